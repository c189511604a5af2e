import numpy as np
import pytest
from scipy import ndimage

from examples.figures import horseshoe, outlined, spiral
from tcrefine import trace
from tcrefine.geometry.closed import Curve, find_curve
from tcrefine.metrics import dice
from tests.drawn import MODELS, disc, flower, painted

TRUTH = flower(120)
IMAGE = painted(TRUTH, noise=0.08)
STROKE = np.zeros_like(TRUTH)
STROKE[60, 45:90] = STROKE[40:80, 48] = True


@pytest.mark.parametrize(
    "options",
    [
        *({"model": model} for model in MODELS),
        {"source": (106, 60), "tangent": np.pi / 2},
        {"source": (106, 60), "tangent": -np.pi / 2},
        {"source": (106, 60)},
        {"model": "elastica", "curvature_prior": "estimate"},
        {"distance": "image", "alignment": np.full((120, 120), 0.3)},
    ],
)
def test_a_stroke_finds_its_object(options):
    result = trace(IMAGE, STROKE, **options)
    assert dice(result.mask, TRUTH) > 0.98
    assert [contour.status for contour in result.contours] == ["ok"]
    if "source" in options:
        assert np.hypot(*(result.contours[0].points - options["source"]).T).min() < 1.5


def test_thick_strokes_dots_and_landmarks_all_serve():
    dots = disc((120, 120), 85, 60, 3) | disc((120, 120), 48, 38, 3) | disc((120, 120), 48, 82, 1)
    for result in (
        trace(IMAGE, ndimage.binary_dilation(STROKE, iterations=5)),
        trace(IMAGE, dots),
        trace(IMAGE, disc((120, 120), 60, 60, 1)),
        trace(IMAGE, landmarks=[(85, 60), (48, 38), (48, 82)]),
    ):
        assert dice(result.mask, TRUTH) > 0.97


def test_an_object_on_the_border_and_a_large_image():
    truth = disc((900, 1200), 100, 450, 300)
    assert (
        dice(trace(painted(truth, noise=0.05), disc((900, 1200), 150, 450, 9)).mask, truth) > 0.99
    )


@pytest.mark.parametrize("figure", [spiral(), horseshoe()])
def test_concave_shapes_in_noise_are_traced(figure):
    assert dice(trace(figure.image, figure.skeleton).mask, figure.mask) > 0.93


@pytest.mark.parametrize("figure", [spiral(), horseshoe()])
def test_on_edges_alone_only_the_constraint_prevents_the_shortcut(figure):
    assert dice(outlined(figure, 0.8), figure.mask) > 0.93
    assert outlined(figure, None)[ndimage.distance_transform_edt(~figure.mask) > 4].sum() > 1000


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"skeleton": STROKE & False}, "is empty. Draw"),
        ({"skeleton": STROKE[:50]}, "does not lie on the image"),
        ({"landmarks": [(400, 9)]}, "outside the image"),
        ({"source": (60, 60)}, "on the skeleton. Move"),
        ({"source": (600, 60)}, "outside the image"),
        ({"tangent": 1.0}, "Give a source"),
        ({"alignment": 1.0}, "no closed path.*Lower alignment"),
    ],
)
def test_bad_input_says_what_to_change(change, message):
    with pytest.raises(ValueError, match=message):
        trace(**{"image": IMAGE, "skeleton": STROKE, **change})


def test_a_curve_that_loops_is_sought_again_on_a_flatter_cost(monkeypatch):
    spans = []

    def looping_in_the_first_band(band, cost, *rest, **options):
        spans.append(np.ptp(np.log(cost)))
        if len(spans) == 2:
            return Curve("self_crossing")
        return find_curve(band, cost, *rest, **options)

    monkeypatch.setattr("tcrefine.refiner.curves.find_curve", looping_in_the_first_band)
    assert dice(trace(IMAGE, STROKE).mask, TRUTH) > 0.98
    assert spans[2] < spans[1] / 2
