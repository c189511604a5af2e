import gzip
import tracemalloc
import warnings

import nibabel
import nrrd
import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage import data

from tcrefine.io.readers import read, read_labels
from tcrefine.io.values import limits
from tests.drawn import disc
from tests.io import test_dicom

RGB = data.astronaut()[40:88, 150:214]
GREY = RGB[..., 1]
DISC = disc(GREY.shape, 30, 22, 12)
LPS = nibabel.affines.from_matvec(np.diag([-1.0, -1.5, 4]), (30, 12, 7))
PLACE = [
    (33550, "d", 3, (0.5, 0.5, 0)),
    (33922, "d", 6, (0, 0, 0, 400_000, 5_200_000, 0)),
    (34735, "H", 16, (1, 1, 0, 3, 1024, 0, 1, 1, 1026, 34737, 7, 0, 3072, 0, 1, 32632)),
    (34737, "s", 0, "UTM 32|"),
]

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def tiff(tmp_path, values, **options):
    tifffile.imwrite(tmp_path / "a.tif", values, **options)
    return read(tmp_path / "a.tif")


@pytest.mark.parametrize("channels", [2, 3, 4, 5, 9])
def test_a_short_last_axis_is_channels_and_all_are_kept(tmp_path, channels):
    stains = np.dstack(
        [np.roll(GREY, n) * np.uint16(9) for n in range(channels - 1)] + [0 * GREY + 7]
    )
    with warnings.catch_warnings(action="ignore"):  # tifffile tags a fourth as alpha
        record = tiff(tmp_path, stains)
    np.testing.assert_array_equal(record.values, stains)
    assert record.pixels.shape == stains.shape


@pytest.mark.parametrize("options", [{"imagej": True}, {"ome": True}, {"metadata": None}])
@pytest.mark.parametrize("channels", [1, 2, 6])
def test_the_shape_overrules_axes_that_a_writer_named_blindly(tmp_path, options, channels):
    stains = np.dstack([np.roll(GREY, n) for n in range(channels)])
    np.testing.assert_array_equal(tiff(tmp_path, stains, **options).values, stains)


@pytest.mark.parametrize("shape", [(1, 48, 64), (48, 64, 1), (48, 1, 64), (1, 1, 48, 64, 1)])
@pytest.mark.parametrize("name", ["a.tif", "a.npy", "a.nii"])
def test_one_plane_is_a_picture_however_it_is_stored(tmp_path, name, shape):
    if name == "a.nii":
        nibabel.Nifti1Image(
            GREY.reshape(shape[-4:-1] if len(shape) > 3 else shape), LPS
        ).to_filename(tmp_path / name)
    else:
        (np.save if name == "a.npy" else tifffile.imwrite)(tmp_path / name, GREY.reshape(shape))
    np.testing.assert_array_equal(read(tmp_path / name).values, GREY[..., None])


@pytest.mark.parametrize("shape", [(48, 64), (48, 64, 1)])
def test_a_flat_nifti_takes_and_gives_a_mask_in_its_own_place(tmp_path, shape):
    nibabel.Nifti1Image(GREY.reshape(shape), LPS).to_filename(tmp_path / "a.nii")
    flipped = nibabel.as_closest_canonical(nibabel.Nifti1Image(np.uint8(DISC)[..., None], LPS))
    flipped.to_filename(tmp_path / "m.nii")
    record = read(tmp_path / "a.nii")
    assert (record.spacing, record.suffix) == ((1, 1.5), ".nii.gz")
    record.write_mask(
        tmp_path / "b.nii", read_labels(tmp_path / "m.nii", record).values, overwrite=False
    )
    written = nibabel.load(tmp_path / "b.nii")
    np.testing.assert_array_equal(np.asarray(written.dataobj), DISC.reshape(shape))
    np.testing.assert_array_equal(written.affine, LPS)


def test_a_short_fourth_axis_is_modalities_and_a_long_one_is_refused(tmp_path):
    nibabel.Nifti1Image(np.stack([RGB, ~RGB], 3), np.eye(4)).to_filename(tmp_path / "a.nii")
    np.testing.assert_array_equal(read(tmp_path / "a.nii").values[..., 1], ~RGB)
    nibabel.Nifti1Image(np.stack([RGB] * 20, 3), np.eye(4)).to_filename(tmp_path / "b.nii")
    with pytest.raises(ValueError, match="times"):
        read(tmp_path / "b.nii")


@pytest.mark.parametrize(
    "band", [GREY // 40, np.where(DISC, GREY, 0), np.minimum(GREY, 127) * 2 + 1]
)
def test_a_band_that_is_no_transparency_is_a_channel(tmp_path, band):
    with pytest.warns(UserWarning, match="alpha"):
        record = tiff(tmp_path, np.dstack([RGB, band]), extrasamples=["unassalpha"], metadata=None)
    np.testing.assert_array_equal(record.values, np.dstack([RGB, band]))


@pytest.mark.parametrize(
    ("dtype", "mark"),
    [("f4", "-9999"), ("f4", "nan"), ("f4", "-3.4028235e+38"), ("i2", "-32768"), ("u2", "0")],
)
def test_no_data_is_unknown_and_changes_nothing_else(tmp_path, dtype, mark):
    heights = (GREY // 8 + np.int32(1500 if dtype == "u2" else -20)).astype(dtype)
    gap = np.zeros(GREY.shape, bool)
    gap[:9] = True
    expected = tiff(tmp_path, heights[9:]).pixels
    heights[gap] = float(mark)
    record = tiff(tmp_path, heights, extratags=[(42113, "s", 0, mark)])
    np.testing.assert_array_equal(record.unknown, gap)
    np.testing.assert_array_equal(record.pixels, np.pad(expected, [(9, 0), (0, 0), (0, 0)], "edge"))


@pytest.mark.parametrize("metadata", [None, {}])
@pytest.mark.parametrize("order", ["ti", "it", "im", "mi", "tim"])
@pytest.mark.parametrize("picture", [GREY, RGB])
def test_thumbnails_and_transparency_masks_are_not_the_image(tmp_path, order, picture, metadata):
    pages = {
        "i": (picture, {}),
        "t": (picture[::2, ::2], {"subfiletype": 1}),
        "m": (DISC, {"subfiletype": 4, "photometric": "mask"}),
    }
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for values, options in map(pages.get, order):
            file.write(values, metadata=metadata, **options)
    record = read(tmp_path / "a.tif")
    np.testing.assert_array_equal(record.values, np.atleast_3d(picture))
    np.testing.assert_array_equal(record.unknown, ~DISC if "m" in order else None)


@pytest.mark.parametrize(
    ("unit", "size"),
    [("Å", 1e-7), ("pm", 1e-9), ("mm", 1), ("Mm", 1e9), ("in", 25.4), ("thou", 0.0254)],
)
def test_any_ome_unit_gives_millimetres(tmp_path, unit, size):
    sizes = {"PhysicalSizeX": 2, "PhysicalSizeXUnit": unit, "PhysicalSizeY": 3}
    assert tiff(tmp_path, GREY, ome=True, metadata=sizes).spacing == pytest.approx(
        (3e-3, 2 * size), abs=0
    )


@pytest.mark.parametrize(
    "options", [{"compression": "jpeg"}, {"compression": "jpeg", "tile": (32, 32)}, {"ome": True}]
)
def test_calibration_holds_under_any_storage(tmp_path, options):
    record = tiff(tmp_path, RGB, resolution=(50, 20), resolutionunit="centimeter", **options)
    assert record.spacing == (0.5, 0.2)
    assert np.abs(record.values - RGB.astype(int)).mean() < 4


@pytest.mark.parametrize("mode", ["CMYK", "YCbCr"])
def test_calibration_holds_in_another_colour_space(tmp_path, mode):
    size = {"resolution_unit": 3, "x_resolution": 50, "y_resolution": 20, "compression": "tiff_lzw"}
    Image.fromarray(RGB).convert(mode).save(tmp_path / "a.tif", **size)
    record = read(tmp_path / "a.tif")
    assert record.spacing == (0.5, 0.2)
    assert np.abs(record.values - RGB.astype(int)).mean() < 2


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("turn", [1, 6])
def test_a_geotiffs_mask_keeps_its_place(tmp_path, order, turn):
    record = tiff(tmp_path, GREY, byteorder=order, extratags=[*PLACE, (274, "H", 1, turn)])
    record.write_mask(
        out := tmp_path / f"b{record.suffix}", record.values[..., 0] > 99, overwrite=False
    )
    with tifffile.TiffFile(record.path) as given, tifffile.TiffFile(out) as written:
        assert written.geotiff_metadata == given.geotiff_metadata
        np.testing.assert_array_equal(written.asarray() > 0, GREY > 99)
    with pytest.warns(UserWarning, match="no place on the map"):
        record.write_mask(tmp_path / "b.png", np.zeros(record.shape, bool), overwrite=False)


@pytest.mark.parametrize(("units", "size"), [(2 | 128, 1), (3 | 56, 1e-3), (1 | 8, 1e3), (7, 1)])
def test_only_the_low_bits_are_a_niftis_unit(tmp_path, units, size):
    file = nibabel.Nifti1Image(RGB, np.eye(4))
    file.header["xyzt_units"] = units
    file.to_filename(tmp_path / "a.nii")
    assert read(tmp_path / "a.nii").spacing == (size,) * 3


def test_a_gzip_files_checksum_is_verified(tmp_path):
    content = bytearray(gzip.compress(nibabel.Nifti1Image(RGB, LPS).to_bytes(), compresslevel=0))
    content[-500] ^= 1
    (tmp_path / "a.nii.gz").write_bytes(content)
    with pytest.raises(ValueError, match=r"a\.nii\.gz.*CRC"):
        read(tmp_path / "a.nii.gz")


def overstated(path):
    if path.suffix == ".tif":
        tifffile.imwrite(path, GREY * 1.0, metadata=None, compression=path.stem.strip("a") or None)
        with tifffile.TiffFile(path, mode="r+") as file:
            for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                file.pages.first.tags[name].overwrite(12_000)
    else:
        header = nibabel.Nifti1Header()
        header.set_data_shape((700,) * 3)
        path.write_bytes(
            (gzip.compress if path.suffix == ".gz" else bytes)(header.binaryblock + bytes(99))
        )


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz", "a.tif", "zlib.tif"])
def test_a_tiny_file_that_declares_gigabytes_is_refused_first(tmp_path, name):
    overstated(tmp_path / name)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="declares"):
            read(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 10**8
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["a.npy", "a.nii", "a.nrrd", "a.tif", "a.png", "a.dcm"])
def test_the_limit_on_pixels_holds_for_every_format(tmp_path, monkeypatch, name):
    writers = {
        "a.npy": np.save,
        "a.nii": lambda path, values: nibabel.Nifti1Image(values, LPS).to_filename(path),
        "a.nrrd": lambda path, values: nrrd.write(str(path), values),
        "a.dcm": test_dicom.saved,
    }
    writers.get(name, lambda path, values: Image.fromarray(values).save(path))(
        tmp_path / name, GREY.copy()
    )
    monkeypatch.setattr(limits, "MAX_PIXELS", GREY.size - 1)
    with pytest.raises(ValueError, match="over the limit"):
        read(tmp_path / name)
