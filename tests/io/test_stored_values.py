"""A mask means the values that it stores, less any noise that is plainly not a label."""

import io
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms
from scipy import ndimage

from tcrefine.data.comparison import Comparison
from tcrefine.data.meaning import LabelFolder
from tcrefine.io.readers import read_labels
from tcrefine.metrics import IGNORE, dice
from tests.drawn import disc
from tests.io.test_masks import COLOURS, LABELS, SHAPE, SOFT, WHITE, paletted, saved

INVERTING = np.tile(np.arange(255, -1, -1, dtype=np.uint16) * 257, (3, 1))


def compared(path, ignore="auto"):
    """The labels as `evaluate` scores them, which is as 1 where they are black and white."""
    folder = LabelFolder(path, ignore=ignore)
    mask, how = folder.read(path), Comparison.of(folder.meaning, folder.meaning, binary=False)
    return how.maps(replace(mask, unknown=None), mask)[1]


def through_jpeg(pixels, quality):
    stream = io.BytesIO()
    Image.fromarray(pixels).save(stream, "JPEG", quality=quality)
    return np.array(Image.open(stream))


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (SHAPE, {}),
        (SHAPE, {"photometric": "minisblack", "compression": "zlib"}),
        (WHITE, {"photometric": "miniswhite"}),
        (WHITE, {"imagej": True, "colormap": INVERTING}),
        (LABELS, {"photometric": "miniswhite"}),
        (LABELS, {"colormap": INVERTING}),
        (LABELS, {"bitspersample": 2}),
        (LABELS * np.uint16(300), {"photometric": "miniswhite"}),
        (LABELS * np.uint16(300), {"colormap": np.repeat(INVERTING, 256, 1)}),
        (LABELS[None], {}),
    ],
)
def test_a_tiff_mask_is_its_stored_values_however_they_are_displayed(tmp_path, values, options):
    tifffile.imwrite(tmp_path / "a.tif", values, **options)
    mask = read_labels(tmp_path / "a.tif")
    np.testing.assert_array_equal(mask.values, values.squeeze())
    mask.record.write_mask(tmp_path / "b.png", mask.values, mask, overwrite=False)
    np.testing.assert_array_equal(Image.open(tmp_path / "b.png"), values.squeeze())


def test_a_fax_tiff_where_zero_is_white_is_its_stored_bits(tmp_path):
    path = saved(tmp_path, "a.tif", SHAPE, compression="group4")
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages.first.tags["PhotometricInterpretation"].overwrite(0)
    np.testing.assert_array_equal(read_labels(path).values, SHAPE)


def test_a_pgm_mask_is_not_stretched_to_white(tmp_path):
    (tmp_path / "a.pgm").write_bytes(b"P5 120 100 2 " + LABELS.tobytes())
    np.testing.assert_array_equal(compared(tmp_path / "a.pgm"), LABELS)


def test_a_lossless_webp_with_a_profile_keeps_small_labels(tmp_path):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    path = saved(tmp_path, "a.webp", LABELS, lossless=True, icc_profile=profile)
    np.testing.assert_array_equal(compared(path), LABELS)


@pytest.mark.parametrize(
    "colours",
    [
        [(128, 64, 128), (244, 35, 232), (70, 70, 70)],
        [(255, 255, 255), (0, 0, 0), (255, 0, 0)],
        [(0, 0, 0)] * 3,
        [(9, 9, 9), (9, 9, 9), (200, 200, 200)],
    ],
)
def test_palette_labels_are_their_indices(tmp_path, colours):
    framed = np.pad(LABELS, 2, constant_values=255)
    path = saved(tmp_path, "a.png", paletted(framed, colours + [(0, 0, 0)] * 253))
    expected = np.pad(LABELS.astype(int), 2, constant_values=IGNORE)
    np.testing.assert_array_equal(compared(path), expected)


def test_a_palette_that_an_optimiser_reordered_keeps_its_black_background(tmp_path):
    labels = compared(saved(tmp_path, "a.png", Image.fromarray(WHITE).quantize(2)))
    np.testing.assert_array_equal(labels, SHAPE)
    cut = saved(tmp_path, "b.png", paletted(2 - LABELS[:55], COLOURS[::-1]))
    with pytest.raises(ValueError, match="--mask-kind labels"):
        read_labels(cut)
    np.testing.assert_array_equal(read_labels(cut, kind="labels").values, 2 - LABELS[:55])


@pytest.mark.parametrize("name", ["a.png", "a.gif"])
@pytest.mark.parametrize("clear", [0, 1])
@pytest.mark.parametrize("colours", [[(255, 255, 255), (0, 0, 0)], [(0, 0, 0), (255, 0, 0)]])
def test_a_transparent_palette_entry_is_the_background(tmp_path, name, clear, colours):
    content = paletted(SHAPE ^ bool(clear), colours)
    mask = read_labels(saved(tmp_path, name, content, transparency=clear))
    np.testing.assert_array_equal(mask.values != 0, SHAPE)
    mask.record.write_mask(tmp_path / "b.png", mask.values, mask, overwrite=False)
    np.testing.assert_array_equal(
        np.array(Image.open(tmp_path / "b.png").convert("RGBA"))[..., 3], WHITE
    )


def test_a_transparent_class_inside_the_picture_keeps_its_index(tmp_path):
    path = saved(tmp_path, "a.png", paletted(LABELS, COLOURS), transparency=2)
    np.testing.assert_array_equal(compared(path), LABELS)


def test_soft_grey_in_a_palette_is_probabilities(tmp_path):
    grey = np.uint8(SOFT * 255)
    tifffile.imwrite(tmp_path / "inverting.tif", grey, colormap=INVERTING)
    order = np.random.default_rng(0).permutation(256)
    saved(tmp_path, "shuffled.png", paletted(order.argsort()[grey], np.c_[order, order, order]))
    saved(
        tmp_path, "alpha.png", paletted(grey, [(255, 0, 0)] * 256), transparency=bytes(range(256))
    )
    for path in tmp_path.iterdir():
        np.testing.assert_allclose(read_labels(path).values, SOFT, atol=0.005, err_msg=path.name)


@pytest.mark.filterwarnings("ignore:stray")
@pytest.mark.parametrize("quality", [100, 98, 95, 90, 75, 50, 20])
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("shape", [SHAPE, disc((64, 64), 20, 22, 5), ~SHAPE])
def test_jpeg_ripple_in_a_png_leaves_the_object(tmp_path, quality, channels, shape):
    pixels = through_jpeg(np.dstack([shape * np.uint8(255)] * channels).squeeze(), quality)
    np.testing.assert_array_equal(
        compared(saved(tmp_path, "a.png", pixels)),
        pixels.reshape(*shape.shape, -1)[..., 0] > 127,
    )


@pytest.mark.parametrize("quality", [100, 95, 85])
@pytest.mark.parametrize("content", [COLOURS[LABELS], LABELS * np.uint8(100)])
def test_several_labels_survive_jpeg_ripple_in_a_png(tmp_path, content, quality):
    values = compared(saved(tmp_path, "a.png", through_jpeg(content, quality)))
    assert len(np.unique(values)) == 3
    for where in ((0, 0), (50, 60), (50, 90)):
        assert dice(values == values[where], LABELS[where] == LABELS) > 0.98


@pytest.mark.filterwarnings("ignore:stray")
@pytest.mark.parametrize("stray", [1, 7, 40, 127, 128, 200, 254, (1, 0, 0), (255, 254, 255)])
@pytest.mark.parametrize("where", [(3, 3), (50, 60), np.s_[5:50:9, 7], np.s_[3:5, 3:5]])
def test_stray_pixels_never_turn_the_object_into_ignore(tmp_path, stray, where):
    pixels = np.dstack([WHITE] * 3)
    pixels[where] = stray
    np.testing.assert_array_equal(compared(saved(tmp_path, "a.png", pixels)), pixels[..., 1] > 127)


@pytest.mark.parametrize("share", [0.01, 0.05])
def test_faint_noise_all_over_leaves_a_small_object(tmp_path, share):
    shape = disc(SHAPE.shape, 30, 30, 10)
    noise = np.random.default_rng(0).random(shape.shape) < share
    with pytest.warns(UserWarning, match="stray"):
        labels = compared(saved(tmp_path, "a.png", np.uint8(np.where(shape, 255, 2 * noise))))
    np.testing.assert_array_equal(labels, shape)


def test_thin_labels_in_one_colour_channel_are_kept(tmp_path):
    pixels = np.zeros((20, 30, 3), np.uint8)
    pixels[5, :, 0], pixels[9, :, 0] = 1, 2
    np.testing.assert_array_equal(compared(saved(tmp_path, "a.png", pixels)) >> 16, pixels[..., 0])


def test_stray_pixels_get_a_note_and_can_be_kept(tmp_path):
    pixels = WHITE.copy()
    pixels[3, 3] = 1
    with pytest.warns(UserWarning, match="--mask-kind labels"):
        read_labels(saved(tmp_path, "a.png", pixels))
    np.testing.assert_array_equal(read_labels(tmp_path / "a.png", kind="labels").values, pixels)


@pytest.mark.parametrize("method", [Image.Resampling.BILINEAR, Image.Resampling.LANCZOS])
@pytest.mark.parametrize("size", [(240, 200), (60, 50)])
def test_a_mask_that_was_resized_smoothly_is_still_its_object(tmp_path, method, size):
    image = Image.fromarray(WHITE).resize(size, method)
    assert dice(compared(saved(tmp_path, "a.png", image)) == 1, np.array(image) > 127) > 0.995


@pytest.mark.parametrize(
    "part", [np.s_[20, 10:90], np.s_[20:24, 20:24], np.s_[20:22, 20:22], np.s_[20:70, 20:70]]
)
@pytest.mark.parametrize("label", [1, 15])
def test_a_thin_or_small_class_inside_a_void_border_is_kept(tmp_path, part, label):
    expected = np.zeros(SHAPE.shape, int)
    expected[part] = label
    expected[ndimage.maximum_filter(expected, 7) > expected] = IGNORE
    path = saved(tmp_path, "a.png", expected.astype(np.uint8))
    np.testing.assert_array_equal(compared(path), expected)


@pytest.mark.parametrize(
    ("dtype", "labels"),
    [("u2", (255, 256)), ("u2", (255, 1000)), ("u2", (254, 255)), ("u1", (254, 255))],
)
def test_255_is_a_label_among_instances(tmp_path, dtype, labels):
    values = np.array([0, *labels], dtype)[LABELS]
    np.testing.assert_array_equal(compared(saved(tmp_path, "a.png", values)), values)


@pytest.mark.parametrize(
    "values", [np.array([0, 3, 255], "u2")[LABELS], np.array([0, 255, 1], "u1")[LABELS]]
)
def test_255_that_may_be_a_label_is_refused_until_the_user_says(tmp_path, values):
    with pytest.raises(ValueError, match="--ignore none or --ignore 255"):
        compared(path := saved(tmp_path, "a.png", values))
    np.testing.assert_array_equal(compared(path, None), values)
    np.testing.assert_array_equal(compared(path, 255) == IGNORE, values == 255)


@pytest.mark.parametrize("dtype", ["u1", "u2"])
def test_255_is_unknown_beside_counted_classes_and_a_class_among_spread_greys(tmp_path, dtype):
    for table, expected in ([0, 1, 255], [0, 1, IGNORE]), ([0, 128, 255], [0, 128, 255]):
        path = saved(tmp_path, "a.png", np.array(table, dtype)[LABELS])
        np.testing.assert_array_equal(compared(path), np.array(expected)[LABELS])


@pytest.mark.parametrize("side", [1, 2, 5])
def test_255_instances_in_8_bits_are_all_kept(tmp_path, side):
    cell = np.pad(np.ones((side, side), np.uint8), 1)
    values = np.kron(np.arange(256, dtype=np.uint8).reshape(16, 16), cell)
    np.testing.assert_array_equal(
        read_labels(saved(tmp_path, "a.png", values), kind="labels").values, values
    )


@pytest.mark.parametrize("values", [WHITE, np.full_like(WHITE, 255)])
def test_255_by_itself_is_the_object(tmp_path, values):
    path = saved(tmp_path, "a.png", values)
    np.testing.assert_array_equal(compared(path), values > 0)
    np.testing.assert_array_equal(compared(path, 255), values > 0)


def test_floats_near_whole_numbers_are_labels(tmp_path):
    path = saved(tmp_path, "a.npy", np.array([0, 0.988, 12])[LABELS])
    np.testing.assert_array_equal(compared(path), np.array([0, 1, 12])[LABELS])


def test_interpolated_labels_are_refused(tmp_path):
    with pytest.raises(ValueError, match="nearest neighbour"):
        compared(saved(tmp_path, "a.npy", ndimage.gaussian_filter(LABELS * 1.0, 1)))


def test_a_mask_of_0_and_1_is_not_emptied_by_calling_it_soft(tmp_path):
    path = saved(tmp_path, "a.png", SHAPE.astype(np.uint8))
    np.testing.assert_array_equal(read_labels(path, kind="soft").hard(), SHAPE)
