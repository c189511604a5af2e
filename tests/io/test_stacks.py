import numpy as np
import pytest
import tifffile
from scipy import ndimage

from tcrefine.io.readers import read_labels
from tcrefine.io.records import Record
from tests.drawn import disc

SIZE = (48, 64)
OBJECTS = np.stack([disc(SIZE, 8 + 12 * n, 10 + 7 * n, 5) for n in range(5)])


def numbered(objects):
    return np.tensordot(np.arange(1, len(objects) + 1), objects, 1)


def read(tmp_path, planes, kind="auto", size=None):
    np.save(tmp_path / "a.npy", planes)
    return read_labels(
        tmp_path / "a.npy", size and Record.of_array(np.zeros(size)), kind=kind
    ).hard()


@pytest.mark.parametrize("count", [0, 1, 2, 3, 4, 5])
@pytest.mark.parametrize(
    "stored",
    [
        lambda planes: planes,
        lambda planes: planes[:, None],
        lambda planes: planes.astype("f4"),
        lambda planes: planes * np.uint8(255),
        lambda planes: 0.02 + 0.9 * planes,
    ],
)
def test_separate_masks_are_instances(tmp_path, count, stored):
    labels = read(tmp_path, stored(OBJECTS[:count]))
    np.testing.assert_array_equal(
        np.unique(labels, return_inverse=True)[1], numbered(OBJECTS[:count])
    )


def test_separate_masks_may_lie_on_the_last_axis(tmp_path):
    np.testing.assert_array_equal(read(tmp_path, np.moveaxis(OBJECTS, 0, 2)), numbered(OBJECTS))


def test_the_image_tells_the_axis_when_objects_outnumber_its_columns(tmp_path):
    objects = np.arange(SIZE[0] * SIZE[1]).reshape(SIZE) // 4 == np.arange(90)[:, None, None]
    np.testing.assert_array_equal(read(tmp_path, objects, "auto", SIZE), numbered(objects))


def test_nested_masks_all_show_and_get_a_note(tmp_path):
    nested = np.stack([disc(SIZE, 30, 24, radius) for radius in (5, 20, 12)])
    with pytest.warns(UserWarning, match="overlap"):
        labels = read(tmp_path, nested)
    np.testing.assert_array_equal(labels, np.array([0, 2, 3, 1])[nested.sum(0)])


@pytest.mark.parametrize(
    "stored",
    [lambda p: p, lambda p: np.uint8(255 * ndimage.gaussian_filter(p * 1.0, (0, 0.5, 0.5)))],
)
def test_planes_that_share_out_every_pixel_are_classes(tmp_path, stored):
    planes = stored(np.concatenate([~OBJECTS.any(0)[None], OBJECTS]))
    np.testing.assert_array_equal(read(tmp_path, planes), numbered(OBJECTS))
    np.testing.assert_array_equal(read(tmp_path, planes, "instances"), numbered(OBJECTS) + 1)


def test_a_doubtful_background_plane_is_refused_until_the_user_says(tmp_path):
    with pytest.raises(ValueError, match="--mask-kind labels or --mask-kind instances"):
        read(tmp_path, planes := np.stack([OBJECTS[0], ~OBJECTS[0]]))
    np.testing.assert_array_equal(read(tmp_path, planes, "labels"), ~OBJECTS[0])


def test_a_stack_of_logits_is_read_only_when_told_how(tmp_path):
    with pytest.raises(ValueError, match="logits"):
        read(tmp_path, 9.0 * OBJECTS - 5)
    np.testing.assert_array_equal(read(tmp_path, 9.0 * OBJECTS - 5, "instances"), numbered(OBJECTS))


def test_a_stack_of_label_maps_is_refused(tmp_path):
    with pytest.raises(ValueError, match="stack of label maps"):
        read(tmp_path, np.stack([numbered(OBJECTS), numbered(OBJECTS[::-1])]))


def test_an_array_of_a_picture_is_that_picture(tmp_path):
    colours = np.array([(0, 0, 0), (255, 255, 0), (0, 128, 0)], np.uint8)
    labels = numbered(OBJECTS[:2])
    np.testing.assert_array_equal(
        read(tmp_path, colours[labels]), np.array([0, 0xFFFF00, 0x8000])[labels]
    )
    np.testing.assert_array_equal(read(tmp_path, np.stack([labels] * 3)), labels)


@pytest.mark.parametrize("count", [2, 3, 4, 5])
@pytest.mark.parametrize(
    "options",
    [
        {"photometric": "minisblack"},
        {"imagej": True, "metadata": {"axes": "ZYX"}},
        {"imagej": True, "metadata": {"axes": "TYX"}},
    ],
)
def test_tiff_pages_are_instances_only_when_told(tmp_path, count, options):
    tifffile.imwrite(tmp_path / "a.tif", OBJECTS[:count] * np.uint8(255), **options)
    with pytest.raises(ValueError, match="--mask-kind instances"):
        read_labels(tmp_path / "a.tif")
    labels = read_labels(tmp_path / "a.tif", kind="instances").values
    np.testing.assert_array_equal(labels, numbered(OBJECTS[:count]))


@pytest.mark.parametrize(("count", "mark"), [(3, 1), (4, 1), (4, 255)])
def test_masks_that_tifffile_called_colours_are_instances(tmp_path, count, mark):
    planes = OBJECTS[:count] * np.uint8(mark)
    tifffile.imwrite(tmp_path / "a.tif", planes, photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(read_labels(tmp_path / "a.tif").values, numbered(OBJECTS[:count]))


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_label_slices_that_tifffile_called_colours_are_refused(tmp_path, dtype):
    slices = np.stack([numbered(OBJECTS[n : n + 2]) for n in range(3)]).astype(dtype)
    tifffile.imwrite(tmp_path / "a.tif", slices, photometric="rgb", planarconfig="separate")
    with pytest.raises(ValueError, match="stack of label maps"):
        read_labels(tmp_path / "a.tif")
