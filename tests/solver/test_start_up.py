import subprocess
import sys

PROBE = """
from tcrefine._compile import kernel

def one():
    return 1

def two():
    return 2

one.__module__ = two.__module__ = {home!r}
print(kernel(one)() + kernel(two)())
"""


def run(*words):
    return subprocess.run([sys.executable, *words], capture_output=True, text=True, check=True)


def test_compiling_is_announced_once_and_loading_from_the_cache_is_not(tmp_path):
    script = tmp_path / "probe.py"
    script.write_text(PROBE.format(home="tcrefine._compile"))
    first, second = run(script), run(script)
    assert (first.stdout, second.stdout) == ("3\n", "3\n")
    assert first.stderr.count("compiling") == 1
    assert second.stderr == ""


def test_the_geometry_loads_no_heavy_library_until_it_needs_one():
    code = "import sys, tcrefine.geometry.statuses; print(*sys.modules)"
    heavy = {"scipy.ndimage", "scipy.sparse", "scipy.spatial", "skimage.graph", "agd"}
    assert not heavy & set(run("-c", code).stdout.split())
