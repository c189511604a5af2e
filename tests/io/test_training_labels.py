import numpy as np

from tcrefine.io.labelled import labelled_pairs
from tcrefine.training.datasets import Photos
from tests.io.test_masks import SHAPE, WHITE, saved


def test_training_pairs_by_role_and_ignores_a_lone_255_among_classes(tmp_path):
    for part, name in (("images", "a_0000.png"), ("masks", "A_Mask.png")):
        (tmp_path / part).mkdir()
        saved(tmp_path / part, name, WHITE)
    pairs = labelled_pairs(tmp_path)
    np.testing.assert_array_equal(Photos(pairs, 1, None)[0]["target"][0], SHAPE)
    np.testing.assert_array_equal(Photos(pairs, 3, None)[0]["weight"][0], ~SHAPE)
