import nibabel
import nrrd
import numpy as np
import pytest
from PIL import Image

from tcrefine.io.readers import read, read_labels

VALUES = np.random.default_rng(0).integers(-900, 900, (12, 10, 6), np.int16)
# Its axes run to the back, the top and the left.
LPS = {
    "space": "left-posterior-superior",
    "space directions": [[0, 0.5, 0], [0, 0, 2], [3, 0, 0]],
    "space origin": [10, 20, 30],
}
AFFINE = np.array([[0, 0, -3, -10], [-0.5, 0, 0, -20], [0, 2, 0, 30], [0, 0, 0, 1]])

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def saved(path, values, header=LPS, **more):
    nrrd.write(str(path), values, header | more)
    return path


def segments(*rows):
    fields = ("Name", "LabelValue", "Layer")
    return {
        f"Segment{n}_{field}": value
        for n, row in enumerate(rows)
        for field, value in zip(fields, row, strict=False)
    }


def layered(*rows):
    directions = [[np.nan] * 3, *LPS["space directions"]]
    return (
        LPS | {"kinds": ["list", *["domain"] * 3], "space directions": directions} | segments(*rows)
    )


@pytest.mark.parametrize(
    ("name", "header"),
    [
        *(
            ("a.nrrd", LPS | {"encoding": encoding})
            for encoding in ("raw", "gzip", "bzip2", "ascii")
        ),
        ("a.nhdr", LPS),
        (
            "a.nrrd",
            {"space": "RAS", "space directions": AFFINE[:3, :3].T, "space origin": AFFINE[:3, 3]},
        ),
    ],
)
def test_a_volume_is_what_nibabel_makes_of_the_same_nifti(tmp_path, name, header):
    record = read(saved(tmp_path / name, VALUES, header)).across(2)
    expected = nibabel.as_closest_canonical(nibabel.Nifti1Image(VALUES, AFFINE))
    np.testing.assert_array_equal(record.values[..., 0], expected.dataobj)
    np.testing.assert_allclose(record.place.affine, expected.affine)
    assert (record.spacing, record.suffix) == ((3, 0.5, 2), ".nrrd")


def test_a_mask_is_written_in_the_scans_place_and_with_none_of_its_text(tmp_path):
    scan = read(saved(tmp_path / "a.nrrd", VALUES, content="Jane", DICOM_0010_0010="Jane"))
    nibabel.Nifti1Image(VALUES, AFFINE).to_filename(tmp_path / "a.nii")
    for source, name in ((scan, "b.nrrd"), (read(tmp_path / "a.nii"), "c.nrrd")):
        source.write_mask(tmp_path / name, source.values[..., 0] > 0, overwrite=False)
        values, header = nrrd.read(str(tmp_path / name))
        np.testing.assert_array_equal(values, VALUES > 0)
        for field, expected in LPS.items():
            np.testing.assert_array_equal(header[field], expected)
        assert b"Jane" not in (tmp_path / name).read_bytes()
    scan.write_mask(tmp_path / "b.nii", scan.values[..., 0] > 0, overwrite=False)
    np.testing.assert_allclose(nibabel.load(tmp_path / "b.nii").affine, AFFINE)


@pytest.mark.parametrize("header", [LPS, {"spacings": [1, 2, 3]}, {}])
def test_the_probabilities_of_classes_read_back(tmp_path, header):
    scan = read(saved(tmp_path / "a.nrrd", VALUES, header))
    inside = np.pad(np.full(np.subtract(scan.shape, 2), 0.8), 1)
    soft = np.stack([1 - inside, inside / 4, inside * 3 / 4], -1)
    scan.write_probability(tmp_path / "p.nrrd", soft, overwrite=False)
    np.testing.assert_allclose(read_labels(tmp_path / "p.nrrd", scan).values, soft, atol=1e-6)


@pytest.mark.parametrize("shape", [(12, 10), (12, 10, 1), (12, 1, 10), (1, 12, 10)])
def test_one_plane_is_a_picture_whose_first_axis_runs_along_its_rows(tmp_path, shape):
    plane, steps = VALUES[..., 0], [{12: 0.5, 10: 2, 1: 1}[n] for n in shape]
    record = read(saved(tmp_path / "a.nrrd", plane.reshape(shape), {"spacings": steps}))
    assert (record.axes, record.spacing) == ("YXC", (2, 0.5))
    Image.fromarray(plane.T > 0).save(tmp_path / "a.png")
    labels = read_labels(tmp_path / "a.png", record).values
    np.testing.assert_array_equal(labels, record.values[..., 0] > 0)
    record.write_mask(tmp_path / "b.nrrd", labels, overwrite=False)
    np.testing.assert_array_equal(nrrd.read(str(tmp_path / "b.nrrd"))[0], plane.reshape(shape) > 0)


def test_an_axis_of_colours_is_no_axis_of_slices(tmp_path):
    colours = VALUES[..., :3].astype(np.uint8)
    record = read(saved(tmp_path / "a.nrrd", colours.T, {"kinds": ["RGB-color", "space", "space"]}))
    np.testing.assert_array_equal(record.values, colours)
    assert record.spacing is None


@pytest.mark.parametrize("rows", [[("liver", 1, 0), ("tumour", 1, 1)], [("liver",), ("tumour",)]])
def test_layers_become_one_map_with_the_smaller_segment_on_top(tmp_path, rows):
    scan = read(saved(tmp_path / "a.nrrd", VALUES))
    path = saved(tmp_path / "a.seg.nrrd", np.uint8([VALUES > 0, VALUES > 700]), layered(*rows))
    with pytest.warns(UserWarning, match="overlap"):
        mask = read_labels(path, scan)
    assert mask.names == {1: "liver", 2: "tumour"}
    np.testing.assert_array_equal(mask.values, np.digitize(scan.values[..., 0], [1, 701]))


def test_segments_are_numbered_by_name_across_a_folder(tmp_path):
    labels = np.digitize(VALUES, [0, 500]).astype(np.uint8)
    saved(tmp_path / "a.seg.nrrd", labels * 2, **segments(("vein", 2, 0), ("bone", 4, 0)))
    swapped = np.uint8([0, 4, 2])[labels]
    saved(tmp_path / "b.seg.nrrd", swapped, **segments(("bone", 2, 0), ("vein", 4, 0)))
    first, second = (read_labels(tmp_path / f"{name}.seg.nrrd") for name in "ab")
    assert first.names == second.names == {2: "bone", 4: "vein"}
    np.testing.assert_array_equal(first.values, second.values)


def test_a_cropped_segmentation_is_put_back_and_keeps_its_name(tmp_path):
    scan, whole = read(saved(tmp_path / "a.nrrd", VALUES)), np.zeros(VALUES.shape, np.uint8)
    whole[2:9, 3:7, 1:4] = 3
    header = LPS | {"space origin": [13, 21, 36]} | segments(("XXXXXXX", 3, 0))
    path = saved(tmp_path / "a.seg.nrrd", whole[2:9, 3:7, 1:4], header)
    path.write_bytes(path.read_bytes().replace(b"XXXXXXX", "Läsion".encode()))
    mask = read_labels(path, scan)
    out = tmp_path / "out" / f"a{scan.suffix_for(mask)}"
    scan.write_mask(out, mask.values, mask, overwrite=False)
    values, header = nrrd.read(str(out))
    np.testing.assert_array_equal(values, whole)
    assert (out.name, header["Segment0_LabelValue"]) == ("a.seg.nrrd", "3")
    assert read_labels(out).names == {3: "Läsion"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda content: content[:-4], "cut off"),
        (lambda content: content[:-6] + bytes([content[-6] ^ 1]) + content[-5:], "CRC"),
        (lambda content: content[:60], "cut off"),
        (lambda content: b"words", "another format"),
        (lambda content: content.replace(b"12 10 6", b"700 700 700"), "declares"),
        (lambda content: content.replace(b"12 10 6", b"9000 9000 9000"), "over the limit"),
        (lambda content: content.replace(b"\n\n", b"\ndata file: ../b.raw\n\n", 1), "beside it"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, change, message):
    (tmp_path / "scans").mkdir()
    path = saved(tmp_path / "scans/a.nrrd", VALUES)
    (tmp_path / "b.raw").write_bytes(path.read_bytes().split(b"\n\n", 1)[1])
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(ValueError, match=rf"a\.nrrd.*{message}"):
        read(path)
