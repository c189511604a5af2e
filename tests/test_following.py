import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

from examples.figures import around_line, followed, hairpin
from tcrefine import follow
from tests.drawn import MODELS


def wavy_tube(seed, radius=3):
    rng, x = np.random.default_rng(seed), np.linspace(10, 140, 900)
    line = np.stack(
        [x, 40 + rng.uniform(8, 22) * np.sin(x / rng.uniform(14, 30) + rng.uniform(0, 6))], 1
    )
    return around_line(line, (80, 150), radius, 0.15, seed), line[
        np.r_[0:900:150, -1]
    ] + rng.normal(0, 2, (7, 2))


def gap(path, line):
    """The mean distance from the path to the line, or from the line to the path if that is more."""
    return max(
        KDTree(line).query(path.points[:, :2])[0].mean(),
        KDTree(path.points[:, :2]).query(line)[0].mean(),
    )


@given(st.integers(0, 1000), st.sampled_from([1.5, 3, 5]), st.sampled_from(MODELS), st.booleans())
def test_the_centre_line_of_a_noisy_tube_is_found_within_a_pixel(seed, radius, model, dark):
    figure, guide = wavy_tube(seed, radius)
    image = 1 - figure.image if dark else figure.image
    assert (
        gap(follow(image, figure.line[0], figure.line[-1], guide=guide, model=model), figure.line)
        < 1
    )


def test_guides_of_every_kind():
    figure, guide = wavy_tube(1)
    colour = np.dstack([figure.image, 1 - figure.image, 0 * figure.image])
    for options in (
        {"guide": guide[::-1], "band_width": 15, "width": 6},
        {"guide": np.roll(figure.mask, 3, 0)},
        {"direction_field": np.broadcast_to([1.0, 0], (80, 150, 2)), "alignment": 0.2},
        {},
    ):
        assert gap(follow(colour, figure.line[0], figure.line[-1], **options), figure.line) < 1


@pytest.mark.parametrize(
    ("alignment", "follows"), [(None, False), (0.5, False), (np.sqrt(3) / 2, True)]
)
def test_only_a_tight_constraint_rounds_the_hairpin(alignment, follows):
    figure = hairpin()
    path = followed(figure, alignment)
    assert gap(path, figure.line) < 1 if follows else path.points[:, 0].max() < 60


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"direction_field": np.broadcast_to([-1.0, 0], (80, 150, 2))}, "No path.*Lower alignment"),
        ({"target": (150, 200)}, "outside the image"),
        ({"guide": [(3, 3)]}, "two or more"),
        ({"guide": np.zeros((80, 150), bool)}, "not empty"),
    ],
)
def test_bad_input_says_what_to_change(change, message):
    figure, _ = wavy_tube(0)
    with pytest.raises(ValueError, match=message):
        follow(
            **{"image": figure.image, "source": figure.line[0], "target": figure.line[-1], **change}
        )
