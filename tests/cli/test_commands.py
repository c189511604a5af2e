import csv
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

from examples.figures import hairpin
from tcrefine.cli import main
from tcrefine.metrics import dice
from tests.drawn import disc, flower, painted

TRUTH = flower(120)[10:110]
NAMES = ("a", "две фотографии.v2", "=sum")


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    contents = {
        "images": np.uint8(painted(TRUTH) * 255),
        "rough": np.roll(TRUTH, 3, 1) * np.uint8(255),
        "labels": TRUTH,
    }
    for folder, content in contents.items():
        (tmp_path / folder).mkdir()
        for name in NAMES:
            Image.fromarray(content).save(
                tmp_path / folder / f"{name}.{'PNG' if folder == 'images' else 'png'}"
            )
        for clutter in (".DS_Store", "._a.png", "Thumbs.db"):
            (tmp_path / folder / clutter).write_text("x")


def run(line):
    return main(line.split())


def read(path):
    with Image.open(path) as image:
        return np.array(image)


def test_help_needs_no_torch():
    script = "import sys; sys.modules.update(torch=None, numba=None); import tcrefine.__main__"
    assert "segment" in subprocess.check_output(
        [sys.executable, "-c", script, "--help"], text=True, env={"PYTHONPATH": ":".join(sys.path)}
    )


def test_segment_writes_a_mask_and_the_extras_asked_for(tmp_path):
    assert (
        run(
            "segment images/a.PNG -o out --overlay --contours svg --contours coco "
            "--contours geojson"
        )
        == 0
    )
    assert {p.name for p in (tmp_path / "out").iterdir()} == {
        ".tcrefine",
        "a.png",
        "a.overlay.png",
        "a.svg",
        "a.coco.json",
        "a.geojson",
    }
    assert dice(read("out/a.png") == 255, TRUTH) > 0.97
    colours = set(map(tuple, read("out/a.overlay.png")[100:].reshape(-1, 3).tolist()))
    assert {(255, 59, 107), (255, 225, 77), (25, 255, 210)} <= colours


def test_one_bad_file_is_reported_and_a_second_run_continues(tmp_path, capsys):
    good = (tmp_path / "images/a.PNG").read_bytes()
    (tmp_path / "images/a.PNG").write_text("broken")
    assert run("refine images rough -o out") == 1
    assert "a.PNG" in capsys.readouterr().err
    assert {p.stem for p in (tmp_path / "out").glob("*.png")} == set(NAMES[1:])

    (tmp_path / "out/=sum.png").write_text("mine")
    (tmp_path / "images/a.PNG").write_bytes(good)
    assert run("refine images rough -o out") == 0
    assert "2 skipped" in capsys.readouterr().err
    assert (tmp_path / "out/=sum.png").read_text() == "mine"
    assert run("refine images rough -o out --overwrite") == 0
    assert all(dice(read(f"out/{name}.png") == 255, TRUTH) > 0.985 for name in NAMES)


@pytest.mark.parametrize("out", ["rough", "rough/a.png", "images/a.PNG", "link.png"])
def test_an_input_is_never_overwritten(tmp_path, capsys, out):
    (tmp_path / "link.png").symlink_to("rough/a.png")
    before = {p: p.read_bytes() for p in tmp_path.glob("*/*")}
    assert run(f"refine images/a.PNG rough/a.png -o {out} --overwrite") == 1
    assert "is an input" in capsys.readouterr().err
    assert before == {p: p.read_bytes() for p in tmp_path.glob("*/*")}


def test_two_inputs_never_share_an_output(capsys):
    Image.fromarray(read("images/a.PNG")).save("images/a.bmp")
    assert run("refine images rough -o out --overwrite --refiner none") == 1
    assert "same output" in capsys.readouterr().err


def test_a_voc_mask_keeps_its_palette_and_its_void():
    labels = TRUTH * np.uint8(15)
    labels[:9, :9], labels[disc(TRUTH.shape, 60, 50, 12)] = 255, 4
    mask = Image.fromarray(labels)
    mask.putpalette(np.r_[0, 0, 0, np.arange(765) % 251].astype(np.uint8).tobytes())
    mask.save("voc.png")
    Image.fromarray(np.uint8(painted(TRUTH * 1 + (labels == 4)) * 255)).save("images/a.PNG")
    assert run("refine images/a.PNG voc.png -o result.png --contours coco") == 0
    with Image.open("result.png") as result:
        assert result.getpalette() == mask.getpalette()
        assert np.unique(result).tolist() == [0, 4, 15, 255]
        assert (np.array(result) == labels).mean() > 0.99


def test_the_output_has_the_size_of_the_image_as_displayed():
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(read("images/a.PNG"))).save("turned.jpg", exif=exif, quality=95)
    Image.fromarray(np.rot90(read("rough/a.png"))[::2, ::2]).save("small.jpg")
    assert run("refine turned.jpg small.jpg -o result.png") == 0
    assert dice(read("result.png") == 255, TRUTH) > 0.97


@pytest.mark.parametrize("ink", [0, 255])
def test_trace_takes_light_or_dark_ink(ink):
    scribble = np.full(TRUTH.shape, 255 - ink, np.uint8)
    scribble[49:52, 45:85] = ink
    Image.fromarray(scribble).save("scribble.png")
    assert run("trace images/a.PNG scribble.png -o out --overlay") == 0
    assert dice(read("out/a.png") == 255, TRUTH) > 0.97


def test_follow_writes_the_centre_line():
    figure = hairpin()
    Image.fromarray(np.uint8(figure.image * 255)).save("tube.png")
    Image.fromarray(figure.mask).save("guide.png")
    assert (
        run(
            "follow tube.png --source 15 18 --target 15 42 --guide guide.png "
            "--alignment 0.87 -o line.csv --overlay"
        )
        == 0
    )
    assert np.loadtxt("line.csv", delimiter=",", skiprows=1)[:, 0].max() == pytest.approx(
        252, abs=2
    )


def test_evaluate_scores_folders_and_checkpoints(capsys):
    assert run("evaluate rough labels --baseline labels -o scores.csv") == 0
    expected = dice(np.roll(TRUTH, 3, 1), TRUTH)
    assert f"{expected:.4f} ± 0.0000   {expected - 1:+.4f}" in capsys.readouterr().out
    with open("scores.csv", encoding="utf-8") as stream:
        assert {row["name"] for row in csv.DictReader(stream)} == {*NAMES[:2], "'=sum"}
    assert run("evaluate rough labels -o scores.csv") == 2
    assert run("evaluate images labels --checkpoint photo") == 0
    assert "over the network" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("segment missing.png -o out", "missing.png is not a file"),
        ("evaluate missing labels", "missing does not exist"),
        ("segment images -o one.png", "must be a folder"),
        ("segment images/a.PNG -o mask.jpg", "would blur"),
        ("segment images/a.PNG -o labels/a.png", "--overwrite"),
        ("segment images -o out --checkpoint nope", "No checkpoint"),
        ("refine images rough -o out --model snake", "Unknown model"),
        ("refine images rough/a.png -o out", "must be one too"),
    ],
)
def test_mistakes_get_one_line_and_a_failing_status(line, message, capsys, tmp_path):
    assert run(line) != 0
    assert message in capsys.readouterr().err.splitlines()[0]
    assert not (tmp_path / "out").exists()
