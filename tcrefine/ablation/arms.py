"""The table of an ablation: the models that are trained, and the ways in which each is finished."""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any, NamedTuple

from tcrefine.ablation.crf import Crf, crf_labels, has_crf
from tcrefine.evaluation import Case, Method
from tcrefine.training.search import Settings

PLAIN, CONTROL, MATCHED, WATERSHED, CURVE = (
    "plain",
    "plain_tidied",
    "matched_tidied",
    "watershed",
    "curve",
)


class ArmTuning(NamedTuple):
    """What was tuned for an arm's model. A search runs when its result is first asked for."""

    postprocessing: Settings
    watershed: Callable[[], Settings]
    crf: Callable[[], Crf]


class Variant(NamedTuple):
    """A row of the table."""

    title: str
    arm: str
    method: Callable[[ArmTuning], Method]
    is_control: bool = False


def _as_it_is(_: ArmTuning) -> Method:
    return Case.network_labels


def _with_crf(tuning: ArmTuning) -> Method:
    return partial(crf_labels, tuning.postprocessing, tuning.crf())


def _post_processed(tuning: ArmTuning) -> Method:
    return partial(Case.post_processed, **tuning.postprocessing)


def _watershed(tuning: ArmTuning) -> Method:
    return partial(Case.post_processed, **tuning.watershed())


def _curve(**options: Any) -> Callable[[ArmTuning], Method]:
    return lambda _: partial(Case.with_curves, **options)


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
    PLAIN: Variant("plain network", PLAIN, _as_it_is, True),
    CONTROL: Variant("plain network, post-processed", PLAIN, _post_processed, True),
    "plain_crf": Variant("plain network with DenseCRF", PLAIN, _with_crf, True),
    MATCHED: Variant(
        "network with the score's layers, post-processed", "matched", _post_processed, True
    ),
    "logits_tidied": Variant(
        "end-to-end model's logits, post-processed", CURVE, _post_processed, True
    ),
    WATERSHED: Variant("watershed on the learned score", CURVE, _watershed, True),
    CURVE: Variant("end-to-end model's curve", CURVE, _curve()),
    "without_tangent": Variant(
        "curve without the tangent constraint", CURVE, _curve(alignment=None)
    ),
    "without_curvature": Variant(
        "curve without the curvature penalty", CURVE, _curve(model="rsf", turning_radius=0.05)
    ),
    "without_dice": Variant("curve trained without Dice through it", "without_dice", _curve()),
    "without_likelihood": Variant(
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
