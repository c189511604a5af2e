"""`measure`, `totals.csv` and meshes, against closed forms."""

import csv
import re
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
import trimesh
from PIL import Image
from scipy.special import ellipe

from tcrefine.cli import main
from tests.drawn import disc, painted

SIZE = (90, 120)
EYE = np.uint8(disc(SIZE, 50.3, 44.6, 36)) + disc(SIZE, 54.2, 44.1, 18)
AFFINE = nibabel.affines.from_matvec([[0, -1, 0], [-0.8, 0, 0], [0, 0, 2.5]], (30, -20, 7))
CENTRE = np.array([-4.0, -50, 38])  # RAS


@pytest.fixture(autouse=True)
def _here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("masks").mkdir()


def rows(path):
    with open(path, newline="", encoding="utf-8") as table:
        return {(row["file"], row["label"]): row for row in csv.DictReader(table)}


def measured(flags=""):
    assert main(f"measure masks -o table.csv --overwrite {flags}".split()) == 0
    return rows("table.csv")


def numbers(row, size="area"):
    return [float(row[c]) for c in (size, "perimeter", "longest_diameter", "shortest_diameter")]


def ellipsoid(*radii):
    places = nibabel.affines.apply_affine(AFFINE, np.moveaxis(np.indices((76, 70, 26)), 0, 3))
    return np.linalg.norm((places - CENTRE) / radii, axis=3) < 1


def save_heart(path="masks/a.nii.gz"):
    labels = np.uint8(2 * ellipsoid(30, 22, 25) + ellipsoid(22, 14, 17))
    nibabel.Nifti1Image(labels, AFFINE).to_filename(path)
    return labels


@pytest.mark.parametrize(
    ("flags", "unit", "side"), [("", "px", 1), ("--pixel-size 0.2", "mm", 0.2)]
)
def test_a_turned_ellipse(flags, unit, side):
    y, x = np.indices(SIZE) - np.array([44.3, 60.4])[:, None, None]
    Image.fromarray(np.hypot((0.8 * x + 0.6 * y) / 48, (0.8 * y - 0.6 * x) / 26) < 1).convert(
        "L"
    ).save("masks/a.png")
    ((key, row),) = measured(flags).items()
    assert (key, row["unit"], row["objects"]) == (("a.png", "1"), unit, "1")
    true = np.array([np.pi * 48 * 26 * side, 4 * 48 * ellipe(1 - (26 / 48) ** 2), 96, 52]) * side
    assert numbers(row) == pytest.approx(true, rel=0.012)


def test_a_files_own_spacing_wins_and_a_note_says_so(capsys):
    tifffile.imwrite("masks/a.tif", EYE, imagej=True, resolution=(2, 4), metadata={"unit": "mm"})
    assert float(measured("--pixel-size 9")["a.tif", "2"]["area"]) == (EYE == 2).sum() / 8
    assert "--pixel-size is not used" in capsys.readouterr().err


def test_every_file_has_a_row_for_every_class_and_nested_region():
    for name, labels in (("a", EYE), ("b", np.minimum(EYE, 1)), ("c", 0 * EYE)):
        Image.fromarray(labels).save(f"masks/{name}.png")
    table = measured()
    assert [*table] == [(f"{name}.png", label) for name in "abc" for label in ("1", "2", "1+2")]
    assert numbers(table["a.png", "1+2"]) == pytest.approx(
        np.array([36 * np.pi, 2 * np.pi, 2, 2]) * 36, rel=0.015
    )
    areas = [float(table[f"{name}.png", "1+2"]["area"]) for name in "abc"]
    assert areas == [np.count_nonzero(EYE)] * 2 + [0]


def test_touching_instances_are_counted_and_unknown_pixels_are_not():
    cells = np.zeros(SIZE, np.uint16)
    cells[10:30, 10:40], cells[30:40, 10:40], cells[60:] = 4, 9, 500
    Image.fromarray(cells).save("masks/a.png")
    (row,) = measured("--mask-kind instances --ignore 500").values()
    assert (row["objects"], float(row["area"]), float(row["shortest_diameter"])) == ("2", 900, 20)


def test_a_volume_in_millilitres():
    labels = save_heart()
    table = measured()
    assert float(table["a.nii.gz", "2"]["volume_ml"]) == pytest.approx((labels == 2).sum() * 0.002)
    true = [4e-3 / 3 * np.pi * 30 * 22 * 25, 4 * 30 * ellipe(1 - (22 / 30) ** 2), 60, 44]
    assert numbers(table["a.nii.gz", "2+3"], "volume_ml") == pytest.approx(true, rel=0.03)


def test_a_volume_with_skipped_slices_is_refused(capsys):
    labels = np.uint8(ellipsoid(30, 22, 25)) * np.uint8(np.arange(26) % 3 == 0)
    nibabel.Nifti1Image(labels, AFFINE).to_filename("masks/a.nii")
    assert main(["measure", "masks", "-o", "table.csv"]) == 1
    assert "only some of its slices" in capsys.readouterr().err


@pytest.mark.parametrize("form", ["stl", "ply", "obj"])
def test_a_mesh_is_watertight_in_lps_millimetres_with_the_masks_volume(form):
    labels = save_heart()
    measured(f"--mesh {form}")
    for label in (2, 3):
        mesh = trimesh.load_mesh(f"a.{label}.{form}")
        assert mesh.is_volume
        assert mesh.volume == pytest.approx((labels == label).sum() * 2, rel=0.005)
        assert mesh.center_mass == pytest.approx(CENTRE * (-1, -1, 1), abs=0.3)
    radii = np.linalg.norm((mesh.vertices - CENTRE * (-1, -1, 1)) / (22, 14, 17), axis=1)
    assert radii.std() < 0.012


def test_totals_are_what_measure_gives_for_the_same_folder():
    Path("images").mkdir()
    for name, labels in (("a", EYE), ("b", np.minimum(EYE, 1))):
        Image.fromarray(np.uint8(255 * painted(labels))).save(f"images/{name}.png")
        Image.fromarray(labels).save(f"masks/{name}.png")
    line = "refine images masks -o out --measure --overlay --contours geojson --pixel-size 2"
    assert main(line.split()) == main(["measure", "out", "-o", "t.csv", "--pixel-size", "2"]) == 0
    assert Path("t.csv").read_text() == Path("out/totals.csv").read_text()


def test_a_table_is_never_replaced_unasked_and_measuring_needs_no_torch():
    Image.fromarray(EYE).save("masks/a.png")
    script = "import sys; sys.modules.update(torch=None); import tcrefine.__main__"
    command = [sys.executable, "-c", script, "measure", "masks", "-o", "t.csv"]
    subprocess.check_call(command, env={"PYTHONPATH": ":".join(sys.path)})
    assert main(command[3:]) == 2


def test_the_manuals_script_gives_the_ejection_fraction(capsys):
    for frame, radius in (("01", 20), ("12", 14)):
        labels = np.uint8(2 * ellipsoid(28, 24, 25) + ellipsoid(radius, radius, 20))
        nibabel.Nifti1Image(labels, AFFINE).to_filename(f"masks/p7_frame{frame}.nii.gz")
    assert main(["measure", "masks", "-o", "volumes.csv"]) == 0
    page = Path(__file__).parents[2].joinpath("docs/measuring.md").read_text("utf-8")
    exec(page.split("```py\n")[1].split("```")[0], {})
    full, empty, fraction = map(int, re.findall(r" (\d+)", capsys.readouterr().out))
    assert (full, empty, fraction) == pytest.approx((33.5, 16.4, 51), abs=1)
