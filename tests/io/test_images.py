import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps
from skimage import data

from tcrefine.io.readers import read

RGB = data.astronaut()[40:140, 150:280]
GREY = RGB[..., 1]
OPAQUE = np.full_like(GREY, 255)
INVERTING = np.tile(np.arange(65536, dtype=np.uint16)[::-1], (3, 1))


def pillow(array, mode=None, **options):
    return lambda path: Image.fromarray(array).convert(mode).save(path, **options)


def tiff(array, **options):
    return lambda path: tifffile.imwrite(path, array, **options)


def deep_png(array):
    return lambda path: path.write_bytes(imagecodecs.png_encode(np.ascontiguousarray(array)))


@pytest.mark.parametrize(
    ("name", "save", "expected", "tolerance"),
    [
        ("a.png", pillow(RGB), RGB, 0),
        ("снимок 写真.BMP", pillow(RGB), RGB, 0),
        ("a.webp", pillow(RGB, lossless=True), RGB, 0),
        ("a.JPG", pillow(RGB, quality=98), RGB, 3),
        ("cmyk.jpg", pillow(RGB, "CMYK", quality=98), RGB, 3),
        ("cmyk.tif", pillow(RGB, "CMYK"), RGB, 0),
        ("really-png.jpg", pillow(RGB, format="PNG"), RGB, 0),
        ("alpha.png", pillow(RGB, "RGBA"), RGB, 0),
        ("alpha.tif", pillow(RGB, "RGBA"), RGB, 0),
        ("palette.png", pillow(GREY, "P"), GREY, 0),
        ("palette.tif", pillow(GREY, "P"), GREY, 0),
        ("grey-alpha.png", pillow(GREY, "LA"), GREY, 0),
        ("grey-as-rgb.png", pillow(GREY, "RGB"), GREY, 0),
        ("16.png", pillow(GREY * np.uint16(257)), GREY, 0),
        ("12.png", deep_png(RGB * np.uint16(16)), RGB, 1),
        ("16-alpha.png", deep_png(np.dstack([GREY, OPAQUE]) * np.uint16(257)), GREY, 0),
        ("lzw.tif", tiff(RGB * np.uint16(257), compression="lzw"), RGB, 0),
        (
            "planar.tif",
            tiff(RGB.transpose(2, 0, 1), photometric="rgb", planarconfig="separate"),
            RGB,
            0,
        ),
        ("float.tiff", tiff(RGB / 255, photometric="rgb"), RGB, 0),
        ("big-endian.tif", tiff(GREY.astype(np.float32), byteorder=">"), GREY, 0),
        ("white-is-zero.tif", tiff(255 - GREY, photometric="miniswhite"), GREY, 0),
        ("white-is-zero-16.tif", tiff(~GREY * np.uint16(257), photometric="miniswhite"), GREY, 0),
        ("white-is-zero-12.tif", tiff(~GREY * np.uint16(16), photometric="miniswhite"), GREY, 1),
        ("white-is-zero-float.tif", tiff(~GREY / 255, photometric="miniswhite"), GREY, 0),
        ("white-is-zero-1.tif", tiff(GREY < 99, photometric="miniswhite"), (GREY >= 99) * 255, 0),
        ("4.tif", tiff(GREY // 17, bitspersample=4), GREY // 17 * 17, 0),
        ("lut-16.tif", tiff(~GREY * np.uint16(257), colormap=INVERTING), GREY, 0),
        (
            "composite.tif",
            tiff(RGB.transpose(2, 0, 1), imagej=True, metadata={"axes": "CYX"}),
            RGB,
            0,
        ),
        ("one-page.tif", tiff(GREY[None]), GREY, 0),
        (
            "a.pgm",
            lambda path: path.write_bytes(b"P5 130 100 85 " + (GREY // 3).tobytes()),
            GREY // 3 * 3,
            0,
        ),
        ("a.npy", lambda path: np.save(path, RGB), RGB, 0),
    ],
)
def test_an_image_reads_the_same_however_it_was_saved(tmp_path, name, save, expected, tolerance):
    save(tmp_path / name)
    pixels = read(tmp_path / name).pixels
    assert np.abs(pixels * 255 - np.atleast_3d(expected)).mean() <= tolerance + 1e-3
    assert pixels.shape == np.atleast_3d(expected).shape


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(
    ("name", "mode"), [("a.png", "RGB"), ("a.tif", "RGB"), ("a.tif", "CMYK"), ("a.webp", "RGB")]
)
def test_exif_rotation_is_applied_once(tmp_path, orientation, name, mode):
    image = Image.fromarray(RGB)
    image.getexif()[0x0112] = orientation
    image.convert(mode).save(tmp_path / name, exif=image.getexif(), lossless=True)
    np.testing.assert_array_equal(
        np.rint(read(tmp_path / name).pixels * 255), ImageOps.exif_transpose(image)
    )


def test_colours_under_transparency_count_for_nothing(tmp_path):
    alpha = np.where(GREY > 100, OPAQUE, 0)
    for name, colours in (("a.png", RGB), ("b.png", RGB * (alpha > 0)[..., None])):
        Image.fromarray(np.dstack([colours, alpha])).save(tmp_path / name)
    np.testing.assert_array_equal(*(read(tmp_path / name).pixels for name in ("a.png", "b.png")))


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda path: None, "not a file"),
        (lambda path: path.write_text("words"), "Cannot read"),
        (lambda path: (pillow(RGB)(path), path.write_bytes(path.read_bytes()[:900])), "truncated"),
        (lambda path: Image.new("1", (13_000, 13_000)).save(path), "over the limit"),
        (lambda path: Image.new("1", (20_000, 20_000)).save(path), "over the limit"),
        (tiff(np.zeros((9, 20, 20), np.uint8)), "stack"),
        (tiff(np.stack([GREY] * 2)), "stack"),
        (tiff(np.stack([GREY] * 3), imagej=True, metadata={"axes": "TYX"}), "stack"),
        (
            tiff(
                np.stack([GREY] * 3), ome=True, photometric="minisblack", metadata={"axes": "ZYX"}
            ),
            "stack",
        ),
        (lambda path: [tiff(GREY, append=True)(path) for _ in range(3)], "stack"),
        (pillow(GREY, save_all=True, append_images=[Image.fromarray(~GREY)]), "stack"),
    ],
)
def test_an_unreadable_file_is_named_with_its_cause(tmp_path, save, message):
    save(tmp_path / "bad.png")
    with pytest.raises((OSError, ValueError), match=f"(?=.*bad.png).*{message}"):
        read(tmp_path / "bad.png")


def test_a_transparent_palette_entry_is_laid_on_grey(tmp_path):
    Image.fromarray(GREY).convert("P").save(tmp_path / "a.png", transparency=int(GREY[0, 0]))
    expected = np.where(GREY[0, 0] == GREY, 0.5, GREY / 255)
    np.testing.assert_allclose(read(tmp_path / "a.png").pixels[..., 0], expected, atol=1e-6)


@pytest.mark.parametrize("tag", [0, 9])
def test_an_undefined_exif_orientation_is_no_rotation(tmp_path, tag):
    exif = Image.Exif()
    exif[0x0112] = tag
    Image.fromarray(RGB).save(tmp_path / "a.jpg", exif=exif)
    assert read(tmp_path / "a.jpg").orientation == 1


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"imagej": True, "resolution": (2, 4), "metadata": {"unit": "um"}}, (5e-4, 2.5e-4)),
        ({"ome": True, "metadata": {"PhysicalSizeX": 0.5, "PhysicalSizeY": 2}}, (5e-4, 2e-3)),
        ({"resolution": (50, 20), "resolutionunit": "centimeter"}, (0.2, 0.5)),
        (
            {
                "resolution": (50, 20),
                "resolutionunit": "centimeter",
                "extratags": [(274, "H", 1, 6)],
            },
            (0.5, 0.2),
        ),
        ({"resolution": (72, 72), "resolutionunit": "inch"}, None),
        ({"imagej": True}, None),
        ({}, None),
    ],
)
def test_a_calibrated_tiff_has_a_spacing_in_millimetres(tmp_path, options, expected):
    tifffile.imwrite(tmp_path / "a.tif", GREY, **options)
    assert read(tmp_path / "a.tif").spacing == pytest.approx(expected and expected[::-1])
