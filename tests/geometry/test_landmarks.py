import warnings

import numpy as np
import pytest
import torch

from tcrefine import TCGeodesicRefiner
from tcrefine.functional import closed_geodesic
from tcrefine.geometry.landmarks import one_warning
from tcrefine.inference.windows import warn_off_labels
from tests.drawn import disc, hard_logits, image_tensor

LEFT, RIGHT = disc((40, 80), 20, 20, 12), disc((40, 80), 60, 20, 12)
POINTS = [(20, 20), (40, 3), (60, 20)]


def two_channels(landmarks, copies=1):
    logits = torch.cat([hard_logits(LEFT), hard_logits(RIGHT)], 1).tile(copies, 1, 1, 1)
    image = image_tensor(LEFT | RIGHT).tile(copies, 1, 1, 1)
    TCGeodesicRefiner(multilabel=True, rounds=2)(logits, image, landmarks=landmarks)


def own_cost(landmarks):
    mask = torch.from_numpy(LEFT | RIGHT)
    closed_geodesic(torch.ones(40, 80, 16), mask, landmarks=landmarks, rounds=2)


@pytest.mark.parametrize("call", [two_channels, own_cost])
def test_only_a_landmark_on_no_piece_is_named_and_only_once(call):
    with pytest.warns(UserWarning, match=r"1 of 3 landmarks.*landmarks\[1\]") as said:
        call(POINTS)
    assert len(said) == 1
    with warnings.catch_warnings(action="error"):
        call(POINTS[::2])


@pytest.mark.usefixtures("two_threads")
def test_threads_share_one_warning():
    with pytest.warns(UserWarning, match="landmarks") as said, one_warning():
        two_channels(POINTS, copies=2)
    assert len(said) == 1


def test_labels_refined_one_by_one_are_checked_over_the_whole_image():
    with pytest.warns(UserWarning, match=r"1 of 3 landmarks.*landmarks\[1\]"):
        warn_off_labels({"landmarks": np.array(POINTS, float)}, LEFT + 2 * RIGHT)
