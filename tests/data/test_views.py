"""Training views of pictures, and patches of scans."""

from functools import partial

import nibabel
import numpy as np
import pytest
import torch

from tcrefine.data.describing import described
from tcrefine.data.patches import Patches
from tcrefine.data.views import Views
from tests.data.files import plan_of, shown, spots, write
from tests.geometry.test_shapes import heart


def readers(plan):
    return [partial(plan.data.read, pair) for pair in plan.data.splits["train"]]


def balls(root, count, thickness=1.0, first=0):
    """Scans of a ball (2) in a shell (1)."""
    for n in range(first, first + count):
        places = np.moveaxis(np.indices((24, 28, round(20 / thickness))), 0, -1) * (1, 1, thickness)
        radius = np.linalg.norm(
            places - np.random.default_rng(n).uniform(-2, 2, 3) - (12, 14, 10), axis=3
        )
        labels = np.uint8(radius < 8) + (radius < 5)
        image = shown(labels, n, dtype=np.int16) + 100 * np.int16(labels == 2)
        for part, values in (("images", image), ("masks", labels)):
            (root / part).mkdir(parents=True, exist_ok=True)
            scan = nibabel.Nifti1Image(values, np.diag([1, 1, thickness, 1]))
            scan.to_filename(root / part / f"{n}.nii")
    return root


def test_some_views_are_cut_from_beside_the_object_and_show_none_of_it(tmp_path):
    plan = plan_of(write(tmp_path, spots(4, noise=0)), pretrained=False)
    views = Views(readers(plan), plan.preparation, 1, plan.style)
    empty = [view for n in range(200) if not (view := views[n % 4])["target"].any()]
    assert 12 < len(empty) < 40
    assert all(view["image"].std((1, 2)).max() < 1e-3 for view in empty)


def test_a_close_view_is_no_sign_of_an_empty_one(tmp_path):
    plan = plan_of(write(tmp_path, spots(4)), pretrained=False)
    views = Views(readers(plan), plan.preparation, 1, plan.style)
    shares = np.array([views[n % 4]["target"].mean() for n in range(200)])
    # A spot fills 11% of its image, and no zoom of the whole image brings that to 25%.
    assert np.sum(shares > 0.25) > np.sum(shares == 0) / 2


@pytest.mark.parametrize("thickness", [1.0, 0.6])
def test_a_patch_has_cubic_voxels_and_labels_that_lie_on_its_image(tmp_path, thickness):
    plan = plan_of(balls(tmp_path, 2, thickness))
    patches = Patches(readers(plan), plan.preparation, 3, plan.style._replace(recolour=torch.clone))
    extents = []
    for n in range(12):
        patch = patches[n % 2]
        image, target = patch["image"][:, 0], patch["target"]
        assert image.shape == (plan.preparation.depth, plan.size, plan.size)
        torch.testing.assert_close(target.sum(1), torch.ones_like(image))
        assert (
            np.corrcoef(image.flatten(), (target[:, 1] + 2 * target[:, 2]).flatten())[0, 1] > 0.95
        )
        extents.append((target[:, 2] > 0.5).nonzero().float().std(0))
    millimetres = plan.preparation.spacing * plan.preparation.tile / plan.size
    spread = torch.stack(extents).mean(0) * millimetres
    assert spread.tolist() == pytest.approx([5 / 5**0.5] * 3, rel=0.15)


def test_the_plan_sees_near_cubic_scans_in_3d_and_thick_ones_by_slices(tmp_path):
    cubic, thick = (plan_of(balls(tmp_path / str(t), 4, t), pretrained=False) for t in (1.0, 3.0))
    assert (cubic.encoder, thick.encoder) == ("unet3d", "tu-resnet18")
    assert "axes     all three" in described(cubic)
    assert "axes     slices" in described(thick)
    assert "2 within 1; one component in 3D: 1+2, 2; no holes: 1+2, 2" in described(cubic)


def test_a_nesting_is_given_by_the_labels_of_the_masks_or_turned_off(tmp_path):
    values = np.uint8([0, 10, 20, 30])
    write(tmp_path, [(shown(heart(n), n), values[heart(n)]) for n in range(5)])
    assert plan_of(tmp_path).shapes.nested == {2: [3]}
    assert plan_of(tmp_path, nested={}).shapes.nested == {}
    assert plan_of(tmp_path, nested={"10": ["30"]}).shapes.nested == {1: [3]}
    for nested, cause in (
        ({2: [3]}, "masks hold 10, 20, 30"),
        ({10: [20], 20: [10]}, "within one"),
    ):
        with pytest.raises(ValueError, match=cause):
            plan_of(tmp_path, nested=nested)
