import json

import nibabel
import numpy as np
import pytest
from PIL import Image

from tcrefine.io.folders import NoPartner, Partners, files_in, labelled_folders, labels_in, stem
from tcrefine.io.readers import read

NOISE = np.random.default_rng(0).integers(0, 255, (6, 8, 3), np.uint8)


def made(root, *names):
    """A name with a colon is a COCO file, followed by the images that it lists."""
    for n, name in enumerate(names):
        name, *listed = name.split(":")
        (path := root / name).parent.mkdir(parents=True, exist_ok=True)
        if listed:
            images = [{"id": n, "file_name": image} for n, image in enumerate(listed)]
            path.write_text(json.dumps({"images": images, "annotations": []}))
        elif name.endswith("json"):
            path.write_text(
                "[]" if "geo" in name else '{"x": 1}' if "set" in name else '{"shapes": []}'
            )
        elif name.endswith(".gz"):
            nibabel.Nifti1Image(NOISE // 9 + n, np.eye(4)).to_filename(path)
        else:
            flat = "mask" in name or "out" in name
            Image.fromarray(NOISE[..., 0] // 9 * (not flat) + np.uint8(n)).save(path)
    return root


def names(paths):
    return [path.name for path in paths]


@pytest.mark.parametrize("ending", [".png", ".nii.gz"])
@pytest.mark.parametrize(("images", "masks"), [("images", "masks"), ("imagesTr", "labelsTr")])
def test_numbered_files_with_one_mask_are_channels(tmp_path, ending, images, masks):
    parts = (f"{images}/{case}_000{n}{ending}" for case in ("a_1", "b") for n in range(2))
    made(tmp_path, *parts, f"{masks}/a_1{ending}")
    folder, labels = labelled_folders(tmp_path)
    first, second = files_in(folder)
    assert (stem(first), stem(second)) == ("a_1", "b")
    assert read(second).values.min(axis=(0, 1)).reshape(-1, 2).min(0).tolist() == [2, 3]
    assert Partners(labels).of(first).name == f"a_1{ending}"
    with pytest.raises(NoPartner):
        Partners(labels).of(second)


@pytest.mark.parametrize(
    "masks",
    [
        ["clip_0000.png", "clip_0001.png", "clip_0002.png"],
        ["clip_0000_mask.png"],
        ["clip_0002.json"],
        ["all.json:clip_0000.png:clip_0001.png"],
        [],
    ],
)
def test_a_clips_frames_are_not_channels(tmp_path, masks):
    frames = [f"clip_000{n}.png" for n in range(3)]
    made(tmp_path, *(f"images/{f}" for f in frames), *(f"masks/{mask}" for mask in masks))
    files = files_in(tmp_path / "images")
    assert (names(files), stem(files[0])) == (frames, "clip_0000")
    assert read(files[0]).values.shape[2] == 1


@pytest.mark.parametrize(("channels", "cases"), [(1, 3), (2, 3), (3, 1), (4, 3)])
def test_files_are_gathered_if_they_give_a_models_channels(tmp_path, channels, cases):
    files = files_in(made(tmp_path, *(f"a_000{n}.png" for n in range(3))), channels=channels)
    assert len(files) == cases
    assert read(files[0], channels=channels).values.shape[2] == 3 // cases


def test_colour_frames_are_not_the_channels_of_a_colour_model(tmp_path):
    for n in range(3):
        Image.fromarray(NOISE).save(tmp_path / f"clip_000{n}.png")
    assert len(files_in(tmp_path, channels=3)) == 3


@pytest.mark.parametrize(
    ("folder", "files", "expected"),
    [
        ("images", ["masks/a.png"], "masks/a.png"),
        ("images", ["labels/a.json"], "labels/a.json"),
        ("images", ["masks/a.geojson", "masks/dataset.json"], "masks/a.geojson"),
        ("images", ["images/a.json"], "images/a.json"),
        ("images", ["images/a.json", "masks/c.png"], "images/a.json"),
        ("images", ["all.json:a.png", "dataset.json"], "all.json"),
        ("images", ["annotations/all.json:a.png"], "annotations/all.json"),
        ("images", ["masks/a.coco.json:a.png", "masks/c.coco.json:c.png"], "masks/a.coco.json"),
        (".", ["a.json"], "a.json"),
        (".", ["_annotations.coco.json:a.png"], "_annotations.coco.json"),
        (".", ["../x_train.json:a.png", "../x_val.json:a.png"], "../x_train.json"),
    ],
)
def test_labels_are_found_wherever_tools_put_them(tmp_path, folder, files, expected):
    root = made(tmp_path / "train", f"{folder}/a.png", f"{folder}/b.png", *files)
    images, labels = labelled_folders(root)
    labelled, unlabelled = files_in(images)
    assert Partners(labels).of(labelled).samefile(root / expected)
    with pytest.raises(NoPartner):
        Partners(labels).of(unlabelled)


def test_a_folder_with_no_labels_says_what_it_needs(tmp_path):
    with pytest.raises(FileNotFoundError, match="masks is missing"):
        labelled_folders(made(tmp_path, "images/a.png", "dataset.json"))


def test_two_partners_are_no_missing_partner(tmp_path):
    made(tmp_path, "a_mask.json", "a_seg.json")
    with pytest.raises(FileNotFoundError, match=r"a_mask\.json and a_seg\.json") as caught:
        Partners(tmp_path).of(tmp_path / "images" / "a.png")
    assert not isinstance(caught.value, NoPartner)


def test_a_damaged_coco_file_is_named_as_the_cause(tmp_path):
    (made(tmp_path, "images/a.png") / "all.json").write_text('{"images": [')
    images, labels = labelled_folders(tmp_path)
    with pytest.raises(ValueError, match=r"all\.json.*cut off"):
        Partners(labels).of(images / "a.png")


def test_a_mask_comes_before_its_exports(tmp_path):
    out = made(tmp_path, "out/a.json", "out/a.geojson", "out/coco.json:a.png", "out/a.png") / "out"
    assert labels_in(out) == [Partners(out).of(tmp_path / "a.jpg")] == [out / "a.png"]


def test_the_labels_of_a_flat_folder_are_its_drawings(tmp_path):
    flat = made(tmp_path, "flat/a.png", "flat/a.json", "flat/b.png") / "flat"
    assert names(labels_in(flat)) == ["a.json"]
    assert Partners(flat).of(flat / "a.json").name == "a.png"
    assert Partners(flat, labels=True).of(tmp_path / "a.png").name == "a.json"
