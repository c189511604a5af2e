import numpy as np

from tcrefine.training import SegmentationData
from tests.io.test_masks import SHAPE, WHITE, saved


def test_training_pairs_by_role_and_ignores_a_lone_255_among_classes(tmp_path):
    for part, name in (("images", "a_0000.png"), ("masks", "A_Mask.png")):
        (tmp_path / "val" / part).mkdir(parents=True)
        saved(tmp_path / "val" / part, name, WHITE)
    one, three = (SegmentationData(tmp_path, classes=n).samples("val", None)[0] for n in (1, 3))
    np.testing.assert_array_equal(one["target"][0], SHAPE)
    np.testing.assert_array_equal(three["weight"][0], ~SHAPE)
