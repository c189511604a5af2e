import pytest

from tcrefine.io.folders import Partners, files_in


def folders(root, images, masks):
    for part, names in (("images", images), ("masks", masks)):
        (root / part).mkdir()
        for name in names:
            (root / part / name).touch()
    return root


def pairs(root):
    masks = Partners(root / "masks")
    return {image.name: masks.of(image).name for image in files_in(root / "images")}


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ("{}.jpg", "{}_mask.png"),
        ("{}.jpg", "{}_Segmentation.PNG"),
        ("{}.jpg", "{}-GT.png"),
        ("{}.jpg", "{} labels.tif"),
        ("{}.jpg", "{}.seg.npy"),
        ("{}.jpg", "{}.jpg.png"),
        ("{}.ome.tif", "{}_cp_masks.png"),
        ("{}_0000.nii.gz", "{}.nii.gz"),
        ("{}_0000.nii.gz", "{}_seg.nii"),
        ("{}_leftImg8bit.png", "{}_gtFine_labelIds.png"),
        ("image_{}.png", "mask_{}.png"),
        ("volume-{}.nii", "segmentation-{}.nii"),
    ],
)
def test_names_pair_whatever_tells_their_role(tmp_path, image, mask):
    cases = ("a", "a_1", "a_11", "a1", "masked ball", "Ünï", "7")
    expected = {image.format(case): mask.format(case.upper()) for case in cases}
    assert pairs(folders(tmp_path, expected, expected.values())) == expected
    images = Partners(tmp_path / "images")
    assert [images.of(tmp_path / "masks" / m).name for m in expected.values()] == list(expected)


@pytest.mark.parametrize(
    "expected",
    [
        {"a.png": "a.png", "a_mask.png": "a_mask.png"},
        {"clip_0000.png": "clip_0000_mask.png", "clip_0001.png": "clip_0001_mask.png"},
        {"a.png": "a_mask.png", "a_0000.png": "a_0000_mask.png"},
    ],
)
def test_the_closest_name_wins(tmp_path, expected):
    assert pairs(folders(tmp_path, expected, expected.values())) == expected


@pytest.mark.parametrize(
    ("images", "masks", "message"),
    [
        (["a.png"], ["a_mask.png", "a_seg.png"], "a_mask.png and a_seg.png"),
        (["a.png", "a_0000.png"], ["a.png"], "could go with"),
        (["a.png", "a_mask.png"], ["a_mask.png"], "could go with"),
        (["a.png"], ["a_1.png", "ab.png", "a_dog.png"], "no file"),
    ],
)
def test_a_doubtful_pair_is_refused(tmp_path, images, masks, message):
    with pytest.raises(FileNotFoundError, match=message):
        pairs(folders(tmp_path, images, masks))


def test_images_and_masks_may_share_a_folder(tmp_path):
    folder = folders(tmp_path, ["a.png", "a_mask.png", "b.jpg", "b_GT.png"], []) / "images"
    masks = Partners(folder)
    found = {image.name: masks.of(image).name for image in masks.askers_in(folder)}
    assert found == {"a.png": "a_mask.png", "b.jpg": "b_GT.png"}
