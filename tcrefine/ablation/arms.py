"""The table of an ablation: the models that are trained, and the ways in which each is finished."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

from tcrefine.ablation.crf import Crf, crf_labels, has_crf
from tcrefine.segmenter import TCSegmenter
from tcrefine.training.cases import Method
from tcrefine.training.tuning import Tuned, curve_labels, network_labels

PLAIN, CONTROL, MATCHED, WATERSHED, CURVE = (
    "plain",
    "plain_tidied",
    "matched_tidied",
    "watershed",
    "curve",
)


class Model(NamedTuple):
    """A trained and tuned arm."""

    segmenter: TCSegmenter
    tuned: Tuned
    crf: Callable[[], Crf]  # tunes it, the first time


class Row(NamedTuple):
    title: str
    arm: str
    finish: Callable[[Model], Method]
    is_control: bool = False


def _as_it_is(model: Model) -> Method:
    return partial(network_labels, model.segmenter)


def _with_crf(model: Model) -> Method:
    return partial(crf_labels, model.segmenter, model.tuned.tidy, model.crf())


def _tidied(model: Model) -> Method:
    return partial(model.tuned.tidy.labels, model.segmenter)


def _flooded(model: Model) -> Method:
    assert model.tuned.flooded is not None
    return partial(model.tuned.flooded.labels, model.segmenter)


def _curve(**options: Any) -> Callable[[Model], Method]:
    return lambda model: partial(curve_labels, model.segmenter, options)


# Each model's arguments to its module. A part of the loss needs a run of its own.
ARMS: dict[str, dict[str, Any]] = {
    PLAIN: {"objective": "network"},
    "matched": {"objective": "matched"},
    CURVE: {"objective": "curve"},
    **{
        f"without_{part}": {"objective": "curve", f"{part}_weight": 0.0}
        for part in ("dice", "likelihood")
    },
}
ROWS = {
    PLAIN: Row("plain network", PLAIN, _as_it_is, True),
    CONTROL: Row("plain network, tidied", PLAIN, _tidied, True),
    "plain_crf": Row("plain network with DenseCRF", PLAIN, _with_crf, True),
    MATCHED: Row("network with the score's layers, tidied", "matched", _tidied, True),
    "logits_tidied": Row("end-to-end model's logits, tidied", CURVE, _tidied, True),
    WATERSHED: Row("watershed on the learned score", CURVE, _flooded, True),
    CURVE: Row("end-to-end model's curve", CURVE, _curve()),
    "without_tangent": Row("curve without the tangent constraint", CURVE, _curve(alignment=None)),
    "without_curvature": Row(
        "curve without the curvature penalty", CURVE, _curve(model="rsf", turning_radius=0.05)
    ),
    # The recipe has no margin, so this is the curve itself.
    "without_margin": Row("curve trained without the energy margin", CURVE, _curve()),
    "without_dice": Row("curve trained without Dice through it", "without_dice", _curve()),
    "without_likelihood": Row(
        "curve trained without the likelihood", "without_likelihood", _curve()
    ),
}
PARTS = tuple(name.removeprefix("without_") for name in ROWS if name.startswith("without_"))


def rows_by_arm(without: Collection[str], *, instances: bool) -> dict[str, list[str]]:
    """DenseCRF cannot tell instances apart."""
    chosen: dict[str, list[str]] = {}
    for name, row in ROWS.items():
        wanted = name.removeprefix("without_") in (name, *without)
        if wanted and (name != "plain_crf" or (has_crf() and not instances)):
            chosen.setdefault(row.arm, []).append(name)
    return chosen
