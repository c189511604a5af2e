import gzip
from pathlib import Path

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from PIL import Image
from pydicom import Dataset, uid
from pydicom.encaps import encapsulate

from tcrefine.io.folders import Partners, files_in, stem
from tcrefine.io.readers import read, read_labels

STORED = np.random.default_rng(0).integers(0, 2000, (5, 8, 12), np.uint16)  # slices, rows, columns
SAGITTAL = [0, 1, 0, 0, 0, -1]
# Of (column, row, slice): columns run to the back, rows down, and slices to the left.
AFFINE = np.array([[0, 0, -3, -10], [-0.5, 0, 0, -20], [0, -2, 0, 30], [0, 0, 0, 1]])
EXPECTED = nibabel.as_closest_canonical(nibabel.Nifti1Image(STORED.T * 2.0 - 1024, AFFINE))

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def dataset(**tags):
    made = Dataset()
    made.update(tags)
    return made


def saved(path, pixels, shown="MONOCHROME2", change=None, **tags):
    file = dataset(SOPClassUID=uid.CTImageStorage, PatientName="Doe^Jane", **tags)
    file.set_pixel_data(pixels, shown, 12 if pixels.itemsize == 2 else 8)
    if change:
        change(file)
    path.parent.mkdir(parents=True, exist_ok=True)
    file.save_as(path, enforce_file_format=True)
    return path


def series(folder, ending=".dcm", number="1.2.3"):
    return [
        saved(
            folder / f"{number}.{name}{ending}",
            STORED[n],
            Modality="CT",
            SeriesInstanceUID=number,
            InstanceNumber=name,
            ImagePositionPatient=[10 + 3 * n, 20, 30],
            ImageOrientationPatient=SAGITTAL,
            PixelSpacing=[2, 0.5],
            SliceThickness=7,
            RescaleSlope=2,
            RescaleIntercept=-1024,
        )
        for n, name in enumerate([3, 1, 4, 0, 2])
    ]


def assert_is_the_scan(record):
    assert record.spacing == (0.5, 2, 3)
    record = record.across(2)
    np.testing.assert_array_equal(record.values[..., 0], EXPECTED.dataobj)
    np.testing.assert_allclose(record.place.affine, EXPECTED.affine)
    assert (record.spacing, record.absolute) == ((3, 0.5, 2), True)


@pytest.mark.parametrize("ending", [".dcm", ""])
def test_a_series_is_one_case_in_order_of_place(tmp_path, ending):
    series(folder := tmp_path / "images" / "case.1", ending)
    assert files_in(folder) == files_in(tmp_path / "images") == [folder]
    assert stem(folder) == "case.1"
    assert_is_the_scan(read(folder))


def test_frames_take_their_geometry_from_functional_groups(tmp_path):
    shared = dataset(
        PlaneOrientationSequence=[dataset(ImageOrientationPatient=SAGITTAL)],
        PixelMeasuresSequence=[dataset(PixelSpacing=[2, 0.5])],
        PixelValueTransformationSequence=[
            dataset(RescaleSlope=2, RescaleIntercept=-1024, RescaleType="HU")
        ],
    )
    places = [dataset(ImagePositionPatient=[10 + 3 * n, 20, 30]) for n in range(5)]
    path = saved(
        tmp_path / "a.dcm",
        STORED,
        SharedFunctionalGroupsSequence=[shared],
        PerFrameFunctionalGroupsSequence=[dataset(PlanePositionSequence=[p]) for p in places],
    )
    assert_is_the_scan(read(path))


def test_a_series_mask_lies_in_its_place_and_names_nobody(tmp_path):
    series(tmp_path / "a")
    scan, out = read(tmp_path / "a"), tmp_path / "out.nii.gz"
    nibabel.Nifti1Image(np.uint8(STORED.T > 999), AFFINE).to_filename(tmp_path / "a.nii")
    mask = read_labels(tmp_path / "a.nii", scan)
    np.testing.assert_array_equal(mask.values, scan.values[..., 0] > 974)
    scan.write_mask(out, mask.values, mask, overwrite=False)
    written = nibabel.as_closest_canonical(nibabel.load(out))
    np.testing.assert_array_equal(written.dataobj, scan.across(2).values[..., 0] > 974)
    np.testing.assert_allclose(written.affine, EXPECTED.affine)
    assert scan.suffix == ".nii.gz"
    assert b"Jane" not in gzip.decompress(out.read_bytes())


def packed(syntax, encode):
    def change(file):
        file.PixelData = encapsulate([bytes(encode(STORED[0]))])
        file.file_meta.TransferSyntaxUID = syntax

    return change


@pytest.mark.parametrize(
    ("pixels", "options"),
    [
        (STORED[0], {}),
        (STORED[0].astype(np.int16), {}),
        (4095 - STORED[0], {"shown": "MONOCHROME1"}),
        (STORED[0], {"change": lambda file: file.compress(uid.RLELossless)}),
        (STORED[0], {"change": packed(uid.JPEGLSLossless, imagecodecs.jpegls_encode)}),
        (STORED[0], {"change": packed(uid.JPEGLosslessSV1, imagecodecs.ljpeg_encode)}),
    ],
)
def test_one_file_is_the_same_picture_however_it_was_stored(tmp_path, pixels, options):
    record = read(saved(tmp_path / "a.dcm", pixels, PixelSpacing=[2, 0.5], **options))
    np.testing.assert_array_equal(record.values, STORED[0, ..., None])
    assert (record.spacing, record.suffix, record.absolute) == ((2, 0.5), ".png", False)


def test_colours_are_channels_and_an_ultrasound_region_gives_the_spacing(tmp_path):
    colours = np.moveaxis(STORED[:3], 0, 2).astype(np.uint8)
    units = {"PhysicalUnitsXDirection": 3, "PhysicalUnitsYDirection": 3}
    region = dataset(PhysicalDeltaX=0.01, PhysicalDeltaY=0.02, **units)
    record = read(saved(tmp_path / "a.dcm", colours, "RGB", SequenceOfUltrasoundRegions=[region]))
    np.testing.assert_array_equal(record.values, colours)
    assert record.spacing == pytest.approx((0.2, 0.1))


def test_padding_is_unknown(tmp_path):
    pixels = np.where(STORED[0] < 300, -2000, STORED[0].astype(np.int16))
    path = saved(tmp_path / "a.dcm", pixels, change=lambda f: f.add_new(0x00280120, "SS", -2000))
    np.testing.assert_array_equal(read(path).unknown, STORED[0] < 300)


def test_files_are_cases_apart_if_unrelated_or_labelled_apart(tmp_path):
    pictures = [saved(tmp_path / "rays" / f"{n}.dcm", STORED[n]) for n in range(3)]
    assert files_in(tmp_path / "rays") == pictures
    slices = series(tmp_path / "images")
    (tmp_path / "masks").mkdir()
    Image.new("L", (12, 8)).save(mask := tmp_path / "masks" / f"{stem(slices[1])}.png")
    assert files_in(tmp_path / "images") == sorted(slices)
    assert Partners(tmp_path / "masks").of(slices[1]) == mask


def resized(path):
    file = pydicom.dcmread(path)
    file.NumberOfFrames, file.Rows, file.Columns = 1, 12_000, 12_000
    file.save_as(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda files: files[2].unlink(), "missing"),
        (lambda files: files[4].write_bytes(files[4].read_bytes()[:-50]), "cut off"),
        (lambda files: files[4].write_bytes(files[4].read_bytes()[:400]), "damaged"),
        (lambda files: files[4].write_text("words"), "damaged"),
        (lambda files: series(files[0].parent, number="1.2.4"), "2 series"),
        (lambda files: [resized(files[0]), *(file.unlink() for file in files[1:])], "declares"),
    ],
)
def test_a_bad_series_is_named_with_its_cause(tmp_path, change, message):
    change(series(tmp_path / "case"))
    with pytest.raises(ValueError, match=f"case as DICOM.*{message}"):
        read(*files_in(tmp_path))


AXIAL = {"ImagePositionPatient": [1, 2, 3], "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}


@pytest.mark.parametrize(
    "name",
    [
        "MR_small_jpeg_ls_lossless",
        "MR_small_jp2klossless",
        "JPEG2000",
        "JPGExtended",
        "SC_rgb_jpeg_gdcm",
        "SC_rgb_gdcm_KY",
        "SC_rgb_jls_lossy_line",
        "SC_rgb_jls_lossy_sample",
        "JPEGLSNearLossless_08",
        "JPEGLSNearLossless_16",
        "CT_small",
    ],
)
def test_pydicoms_samples_are_decoded_as_itk_decodes_them(name):
    path = Path(pydicom.__file__).parent / f"data/test_files/{name}.dcm"
    expected = np.atleast_3d(sitk.GetArrayFromImage(sitk.ReadImage(path))[0])
    np.testing.assert_allclose(read(path).values, expected, atol=1)


def test_high_throughput_jpeg_2000_is_read(tmp_path):
    change = packed(uid.HTJ2KLossless, lambda p: imagecodecs.htj2k_encode(p, reversible=True))
    path = saved(tmp_path / "a.dcm", STORED[0], change=change)
    np.testing.assert_array_equal(read(path).values[..., 0], STORED[0])


def test_white_at_zero_is_inverted_after_the_modality_lut(tmp_path):
    table = np.arange(4096) ** 2 // 4096
    (lut := dataset(LUTDescriptor=[4096, 0, 16])).add_new("LUTData", "US", table.tolist())
    path = saved(tmp_path / "a.dcm", STORED[0], "MONOCHROME1", ModalityLUTSequence=[lut])
    np.testing.assert_array_equal(read(path).values[..., 0], table[-1] - table[STORED[0]])


def test_a_range_of_padding_is_unknown(tmp_path):
    def change(file):
        file.add_new("PixelPaddingValue", "US", 300)
        file.add_new("PixelPaddingRangeLimit", "US", 0)

    record = read(saved(tmp_path / "a.dcm", STORED[0], change=change))
    np.testing.assert_array_equal(record.unknown, STORED[0] <= 300)


@pytest.mark.parametrize("step", [4, -4])
@pytest.mark.parametrize("modality", ["NM", "RTDOSE"])
def test_frames_lie_where_itk_puts_them(tmp_path, modality, step):
    if modality == "NM":
        kind = uid.NuclearMedicineImageStorage
        tags = {"DetectorInformationSequence": [dataset(**AXIAL)], "SpacingBetweenSlices": step}
    else:
        kind, offsets = uid.RTDoseStorage, [step * n for n in range(5)]
        tags = AXIAL | {"GridFrameOffsetVector": offsets, "FrameIncrementPointer": 0x3004000C}
    tags |= {"change": lambda file: setattr(file, "SOPClassUID", kind), "PixelSpacing": [2, 2]}
    record = read(path := saved(tmp_path / "a.dcm", STORED, Modality=modality, **tags))
    np.testing.assert_array_equal(record.as_stored(record.values[..., 0]), STORED.T)
    corner = sitk.ReadImage(path).TransformIndexToPhysicalPoint((11, 7, 4))
    np.testing.assert_allclose(record.affine[:3] @ (11, 7, 4, 1) * (-1, -1, 1), corner)
    assert corner[2] == 3 + 4 * step


def frames(*places):
    groups = [
        dataset(
            PlanePositionSequence=[dataset(ImagePositionPatient=[0, 0, z])],
            PlaneOrientationSequence=[dataset(ImageOrientationPatient=facing)],
        )
        for z, facing in places
    ]
    return {"PerFrameFunctionalGroupsSequence": groups}


@pytest.mark.parametrize(
    ("tags", "message"),
    [
        ({"ImageType": ["ORIGINAL", "PRIMARY", "MOSAIC"]}, "mosaic"),
        ({"FrameTime": 40, "SliceThickness": 8, **AXIAL}, "in time"),
        ({"FrameIncrementPointer": 0x00540020, "SliceThickness": 8}, "no place"),
        ({}, "no place"),
        (frames(*[(0, SAGITTAL)] * 3), "in time"),
        (frames((0, SAGITTAL), (5, [1, 0, 0, 0, 1, 0]), (10, SAGITTAL)), "orientation"),
    ],
)
def test_frames_that_are_no_grid_in_space_are_refused(tmp_path, tags, message):
    with pytest.raises(ValueError, match=message):
        read(saved(tmp_path / "a.dcm", STORED[:3], **tags))


def test_panes_at_different_scales_give_no_millimetres(tmp_path):
    units = {"PhysicalUnitsXDirection": 3, "PhysicalUnitsYDirection": 3}
    panes = [dataset(PhysicalDeltaX=size, PhysicalDeltaY=size, **units) for size in (0.02, 0.04)]
    with pytest.warns(UserWarning, match="scales"):
        record = read(saved(tmp_path / "a.dcm", STORED[0], SequenceOfUltrasoundRegions=panes))
    assert record.spacing is None


@pytest.mark.parametrize(
    ("count", "tags"),
    [(1, {"SeriesInstanceUID": "1.2.3"}), (3, {"ImageType": ["ORIGINAL", "PRIMARY", "LOCALIZER"]})],
)
def test_a_scout_among_a_series_is_passed_over(tmp_path, count, tags):
    series(folder := tmp_path / "case")
    for n in range(count):
        saved(folder / f"0{n}.dcm", STORED[0], **AXIAL | {"ImagePositionPatient": [0, 0, n]} | tags)
    assert files_in(folder) == [folder]
    assert_is_the_scan(read(folder))


def stack(folder, pixels, facing=(1, 0, 0, 0, 1, 0), numbers=range(5)):
    place = {"ImageOrientationPatient": [*facing], "PixelSpacing": [2, 1]}
    return [
        saved(
            folder / f"{n}.dcm",
            pixels[n],
            ImagePositionPatient=[1, 2, 5 * n],
            InstanceNumber=number,
            **place,
        )
        for n, number in enumerate(numbers)
    ]


@pytest.mark.parametrize("name", ["a.nii.gz", "a.nrrd"])
def test_the_mask_of_a_tilted_series_opens_in_itk_and_reads_back(tmp_path, name):
    files = stack(tmp_path / "ct", STORED, (1, 0, 0, 0, 0.96, -0.28))
    scan = read(tmp_path / "ct")
    scan.write_mask(tmp_path / name, mask := scan.values[..., 0] > 999, overwrite=False)
    written, by_itk = sitk.ReadImage(tmp_path / name), sitk.ReadImage(files)
    np.testing.assert_array_equal(sitk.GetArrayFromImage(written), STORED > 999)
    # A NIfTI lies on the series as ITK stacks that, and an NRRD on its true slices.
    image, z = (by_itk, 4) if "nii" in name else (sitk.ReadImage(files[4]), 0)
    corners = (i.TransformIndexToPhysicalPoint((11, 7, k)) for i, k in ((written, 4), (image, z)))
    np.testing.assert_allclose(*corners, atol=1e-4)
    sitk.WriteImage(by_itk > 999, tmp_path / "itk.nii")
    for path in (name, "itk.nii"):
        np.testing.assert_array_equal(read_labels(tmp_path / path, scan).values, mask)


@pytest.mark.parametrize(
    ("columns", "numbers", "fits"),
    [(12, range(5), True), (8, range(5), False), (12, range(5, 0, -1), False)],
)
@pytest.mark.parametrize("order", [(1, 2, 0), (2, 1, 0), (0, 1, 2)])
def test_a_bare_mask_is_laid_on_a_series_only_if_one_way_fits(
    tmp_path, order, columns, numbers, fits
):
    stack(tmp_path / "ct", pixels := STORED[..., :columns].copy(), numbers=numbers)
    nibabel.Nifti1Image(np.uint8(pixels > 999).transpose(order), np.eye(4)).to_filename(
        path := tmp_path / "a.nii"
    )
    scan = read(tmp_path / "ct")
    if fits:
        np.testing.assert_array_equal(read_labels(path, scan).values, scan.values[..., 0] > 999)
    else:
        with pytest.raises(ValueError, match="several ways"):
            read_labels(path, scan)
