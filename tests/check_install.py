"""Install a wheel, and `git+file://`, and use each from elsewhere: offline and read-only.

Run by `make check-install`. The git route installs the last commit, not the working tree.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
# Permissions mean nothing to root, so an audit hook refuses writes too, and any use of the network.
USE = """
import os, runpy, sys
site = os.environ["PYTHONPATH"]

def guard(event, arguments):
    if event in ("socket.connect", "socket.getaddrinfo"):
        raise AssertionError("tcrefine used the network")
    writes = event == "os.mkdir" or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR))
    if (writes or event == "tempfile.mkstemp") and str(arguments[0]).startswith(site):
        raise PermissionError("read-only")

sys.addaudithook(guard)
import numpy as np, tcrefine
from PIL import Image
assert tcrefine.__file__.startswith(site) and os.path.exists(site + "/tcrefine/py.typed")
truth = np.hypot(*np.mgrid[-60:60, -80:80]) < 35
image = np.where(truth[..., None], (220, 60, 40), (60, 130, 70)).astype(np.uint8)
assert (tcrefine.refine(image, np.roll(truth, 3, 0)).mask != truth).sum() < 100
assert tcrefine.TCSegmenter.load("atrium").preparation.spacing
Image.fromarray(image).save("photo.png")
sys.argv = "tcrefine segment photo.png -o out".split()
try:
    runpy.run_path(site + "/bin/tcrefine", run_name="__main__")
except SystemExit as stop:
    assert not stop.code
assert ((np.array(Image.open("out/photo.png")) > 0) != truth).sum() < 100
assert "lightning" not in sys.modules

from tcrefine.cli import main
for part, values in (("images", image), ("masks", truth)):
    os.makedirs(f"data/{part}")
    for n in range(3):
        Image.fromarray(np.roll(values, 5 * n, 1)).save(f"data/{part}/{n}.png")
quick = "--steps 5 --size 32 --no-pretrained"
assert main(f"train data -o run {quick}".split()) == 0
assert main("segment photo.png --checkpoint run/model.safetensors -o mine.png".split()) == 0
assert main(f"ablate data -o study --seeds 1 {quick}".split()) == 0
assert os.path.getsize("study/report.html") > 10_000
"""


def pip(*arguments):
    subprocess.run([sys.executable, "-m", "pip", *arguments, "-q", "--no-deps"], check=True)


def check(source, folder):
    site, elsewhere = folder / "site", folder / "elsewhere"
    elsewhere.mkdir(parents=True)
    pip("install", "--target", site, source)
    before = set(site.rglob("*"))
    subprocess.run(["chmod", "-R", "a-w", site], check=True)
    environment = {**os.environ, "PYTHONPATH": str(site), "XDG_CACHE_HOME": str(folder / "cache")}
    subprocess.run([sys.executable, "-B", "-c", USE], cwd=elsewhere, env=environment, check=True)
    assert set(site.rglob("*")) == before
    assert list((folder / "cache").rglob("*.nbi")), "compiled code should go to the user's cache"
    print(f"ok: {source}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        pip("wheel", "--wheel-dir", name, ROOT)
        check(next(Path(name).glob("*.whl")), Path(name, "wheel"))
        check(f"git+{ROOT.as_uri()}", Path(name, "git"))
