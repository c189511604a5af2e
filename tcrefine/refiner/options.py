"""Every option of a refinement: its default, its meaning and its check."""
# ruff: noqa: RUF009  (`_option` makes a dataclass field)

import difflib
import functools
import inspect
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from inspect import Parameter
from numbers import Integral, Real
from typing import Any, TypeVar, cast

import numpy as np
from torch import Tensor

from tcrefine._types import Floats
from tcrefine.geometry.band import BAND_SHARE, Priors
from tcrefine.geometry.closed import Search
from tcrefine.geometry.priors import DISTANCES
from tcrefine.refiner.costs.paper import COLOUR_MODELS
from tcrefine.solver.dense import MAX_ORIENTATIONS
from tcrefine.solver.geodesic import DEFAULT_SOLVER, check_solver
from tcrefine.solver.models import DEFAULT_MODEL, checked_model, checked_prior

MOST_TRUST = 16
_PRESETS: dict[str | None, dict[str, Any]] = {
    None: {},
    "paper": {"rounds": 3, "relax_alignment": False, "band_width": 10.0},
}
_EntryPoint = TypeVar("_EntryPoint", bound=Callable[..., Any])
_Rule = tuple[Callable[[Any], object], str]  # a test of a value, and what it asks for in words


def _is_array(value: Any, ranks: tuple[int, ...], last: int | None = None) -> bool:
    return (
        isinstance(value, np.ndarray)
        and value.ndim in ranks
        and last in (None, value.shape[-1] if value.ndim else None)
        and bool(np.isfinite(value).all())
    )


def _is_alignment(value: Any) -> bool:
    is_numeric = isinstance(value, Real) or _is_array(value, (2,))
    return is_numeric and bool(0 <= np.min(value) <= np.max(value) <= 1)


def _is_curvature(value: Any) -> bool:
    if isinstance(value, str):
        return value == "estimate"
    return _is_array(np.asarray(value, float), (0, 2, 3))


def _is_nesting(value: Any) -> bool:
    """Whether it is a forest of classes. Stored as JSON, its keys are text."""
    try:
        pairs = [(int(outer), operator.index(n)) for outer, inner in value.items() for n in inner]
    except (AttributeError, TypeError, ValueError):
        return False
    around = {inner: outer for outer, inner in pairs}
    labels = set(around)
    for _ in pairs:  # going outwards must come to an end
        labels = {around[label] for label in labels if label in around}
    return (
        len(around) == len(pairs)
        and not labels & set(around)
        and min(map(min, pairs), default=1) > 0
    )


def _between(low: float, high: float, what: str = "a number", kind: Any = Real) -> _Rule:
    return lambda v: isinstance(v, kind) and low <= v <= high, f"{what} from {low:g} to {high:g}"


def _one_of(values: Collection[Any]) -> _Rule:
    return lambda value: value in values, f"one of {values}"


def _or_none(test: Callable[[Any], object], words: str) -> _Rule:
    return lambda value: value is None or test(value), f"{words}, or None"


def _option(default: Any, stage: str, rule: _Rule | None = None) -> Any:
    """`stage` says what reads it. Options with no `rule` are checked by the solver."""
    return field(default=default, metadata={"stage": stage, "rule": rule})


_FLAG: _Rule = (lambda value: isinstance(value, bool), "True or False")
_SHARE = _between(0, 1)
_SIDE = _or_none(*_between(8, 4096, "a whole number of pixels", Integral))
_WIDTH = _or_none(
    lambda v: isinstance(v, Real) and 0 < float(v) <= 1000, "above 0 and at most 1000"
)


@dataclass(frozen=True, eq=False)
class Options:
    """The keyword options of the refiner and of the functions that draw curves.

    Each entry point's signature lists those that it takes, and it refuses the others.

    Attributes:
        model: The curvature penalty: "rsf", "dubins" or, a learned score's default, "elastica".
        turning_radius: Its length scale ξ, in pixels. By default 1, or 2 for "dubins";
            for a learned score's "elastica", 6 on a grid of 128.
        alignment: The least cosine ρ between the curve and the tangent prior: a number in [0, 1],
            an (H, W) map of them, or None for no constraint.
        relax_alignment: Lower ρ wherever the mask's own outline would break it.
        orientations: The number K of angles.
        band_width: How far the curve may move each way, in pixels. By default it grows with the
            piece, from 2 to 32; with a learned score it is 16 on a grid of 128.
        rounds: The most times that the band is rebuilt and the curve found; 2 with a learned score.
        curvature_prior: ς, for "elastica": a number, (H, W), (H, W, K), or "estimate" to take it
            from the current contour.
        distance: What the tangent prior follows: "euclidean" distance, or the Riemannian distance
            that "image" edges or the "mask" slow down.
        landmarks: Points (N, 2) inside objects, to use in place of their skeletons.
        direction_field: Your own tangent prior, (H, W, 2) as (x, y).
        preset: "paper" for the paper's cost and pipeline.
        colour_model: The paper's region model: Gaussian "mixture", or "histogram".
        multilabel: Treat channels as separate sigmoids instead of one softmax.
        nested: The classes that lie directly within each class: {1: [2]} puts class 2 within 1.
            One curve goes round each union, and the outer class always surrounds the inner.
        solver: "numba", or "agd" for agd's own solver, without gradients.
        threshold: The probability at which a refiner takes its first outline.
        smoothing: The σ of a blur before that, as a share of the image's side.
        min_piece: Connected components (pieces) and holes under this share of the mask's area are
            dropped. The largest always stays, so 1 keeps one filled piece.
        evidence: A piece whose mean probability is under this is dropped, so none may be left.
        relative_evidence: So is a piece or hole whose mean logit, counted from the threshold, is
            under this share of the best piece's, and also under 3.
        flood: Move the first outline to the watershed of a learned score, by up to this share of
            the image's side.
        flood_blur: The σ of a blur after that, in the same unit.
        seed_level: For a model of instances, the depth from 0 to 1 at which their cores begin.
        second_look: Test-time augmentation for `predict` on whole images: run the model again on a
            closer view of what it found, and take the mean. That nearly doubles the time, so "auto"
            does it only where the view is at most three quarters of the image's side.
        trust: The weight of a learned score. At 0 the curve follows the logits alone.
        grid: A refiner draws its curves on a square of this many pixels a side, in which lengths
            then count, and enlarges the result. By default it draws on the image itself.
        score_grid: The square that a learned score reads, if not that one.
    """

    model: str = _option(DEFAULT_MODEL, "curve")
    turning_radius: float | None = _option(None, "curve")
    alignment: float | Floats | None = _option(
        0.5, "curve", _or_none(_is_alignment, "a number in [0, 1], an (H, W) map of them")
    )
    relax_alignment: bool = _option(True, "curve", _FLAG)
    orientations: int = _option(
        16, "curve", _between(8, MAX_ORIENTATIONS, "a whole number", Integral)
    )
    band_width: float | None = _option(None, "curve", _WIDTH)
    rounds: int = _option(
        1, "curve", (lambda v: isinstance(v, Integral) and int(v) >= 1, "a whole number, 1 or more")
    )
    curvature_prior: float | Floats | str | None = _option(
        None,
        "curve",
        _or_none(_is_curvature, "a finite number, an (H, W) or (H, W, K) array, 'estimate'"),
    )
    distance: str = _option("euclidean", "curve", _one_of(DISTANCES))
    landmarks: Floats | None = _option(
        None, "curve", _or_none(lambda v: _is_array(v, (2,), 2), "points (N, 2)")
    )
    direction_field: Floats | None = _option(
        None, "curve", _or_none(lambda v: _is_array(v, (3,), 2), "(H, W, 2) finite vectors")
    )
    preset: str | None = _option(None, "refiner")
    colour_model: str = _option("mixture", "refiner", _one_of(COLOUR_MODELS))
    multilabel: bool = _option(False, "refiner", _FLAG)
    nested: Mapping[int, Sequence[int]] | None = _option(
        None, "refiner", _or_none(_is_nesting, "such as {1: [2]}, with each class within one other")
    )
    solver: str = _option(DEFAULT_SOLVER, "curve")
    threshold: float = _option(0.5, "postprocess", _between(1e-6, 1 - 1e-6, "a probability"))
    smoothing: float = _option(0.0, "postprocess", _between(0, 0.25, "a share of the side"))
    min_piece: float = _option(0.0, "postprocess", _SHARE)
    trust: float = _option(1.0, "refiner", _between(0, MOST_TRUST))
    grid: int | None = _option(None, "refiner", _SIDE)
    score_grid: int | None = _option(None, "refiner", _SIDE)
    evidence: float = _option(0.0, "postprocess", _SHARE)
    relative_evidence: float = _option(0.0, "postprocess", _SHARE)
    flood: float = _option(0.0, "postprocess", _SHARE)
    flood_blur: float = _option(0.0, "postprocess", _SHARE)
    seed_level: float = _option(0.5, "predict", _SHARE)
    second_look: bool | str = _option(False, "predict", _one_of((False, True, "auto")))

    def search(self, *, centred: bool = False) -> Search:
        has_prior = self.curvature_prior is not None
        model = checked_model(self.model, self.turning_radius, has_prior=has_prior)
        return Search(model, self.solver, centred)

    def priors(self, shape: tuple[int, int], band_share: float = BAND_SHARE) -> Priors:
        """The geometry's settings for an image of `shape`, which any maps must match."""
        for name, expected in (("alignment", shape), ("direction_field", (*shape, 2))):
            value = getattr(self, name)
            if isinstance(value, np.ndarray) and value.shape != expected:
                raise ValueError(
                    f"{name} has shape {value.shape}, but this image needs {expected}."
                )
        if self.landmarks is not None:
            check_inside("A landmark", self.landmarks, shape)
        prior = self.curvature_prior
        if prior is not None and not isinstance(prior, str):
            prior = checked_prior(prior, (*shape, self.orientations))
        return Priors(
            orientations=self.orientations,
            alignment=self.alignment,
            relax_alignment=self.relax_alignment,
            band_width=self.band_width,
            band_share=band_share,
            distance=self.distance,
            landmarks=self.landmarks,
            direction_field=self.direction_field,
            curvature_prior=prior,
        )


def _read_by(*stages: str) -> dict[str, Any]:
    return {f.name: f.default for f in fields(Options) if f.metadata["stage"] in stages}


# Names with their defaults: what a curve alone reads, what a refiner's call reads, and all.
CURVE_OPTIONS = _read_by("curve")
REFINER_OPTIONS = _read_by("curve", "postprocess", "refiner")
ALL_OPTIONS = _read_by("curve", "postprocess", "refiner", "predict")
# The post-processing options, at the values that leave the logits as they are.
NO_POSTPROCESSING = _read_by("postprocess")
_OF_A_LEARNED_SCORE = ("trust", "score_grid", "flood", "flood_blur")


class _ClassSignature:
    """Only `inspect` and `help` see it. A YAML parser, which reads `__init__`, fills in nothing."""

    def __init__(self, owner: object, signature: inspect.Signature) -> None:
        self.owner, self.signature = owner, signature

    def __get__(self, instance: object, owner: type) -> inspect.Signature | None:
        return self.signature if instance is None and owner is self.owner else None


def takes_options(
    names: Mapping[str, Any], *, stored: bool = False
) -> Callable[[_EntryPoint], _EntryPoint]:
    """Show these options in place of an entry point's `**options`, and refuse the others.

    `names` holds their defaults. Where a model's `stored` options are the defaults, `...` is shown.
    """

    def decorate(entry: _EntryPoint) -> _EntryPoint:
        signature = inspect.signature(entry)
        *own, rest = signature.parameters.values()
        kinds = Options.__annotations__
        shown = [
            Parameter(n, rest.KEYWORD_ONLY, default=... if stored else default, annotation=kinds[n])
            for n, default in names.items()
        ]
        signature = signature.replace(parameters=[*own, *shown])
        if isinstance(entry, type):
            entry.__signature__ = _ClassSignature(entry, signature)  # type: ignore[attr-defined]
            return entry

        @functools.wraps(entry)
        def checked(*arguments: Any, **keywords: Any) -> Any:
            if unread := [name for name in keywords if name in ALL_OPTIONS and name not in names]:
                raise TypeError(
                    f"{entry.__qualname__} would ignore the option {unread[0]!r}. Leave it out."
                )
            return entry(*arguments, **{k: v for k, v in keywords.items() if v is not ...})

        checked.__signature__ = signature  # type: ignore[attr-defined]
        return cast(_EntryPoint, checked)

    return decorate


def check_used(given: Collection[str], options: Options, *, learned: bool) -> None:
    """Refuse what was `given` for one call, if this refiner would ignore it."""
    needs = {} if learned else dict.fromkeys(_OF_A_LEARNED_SCORE, "a refiner with a learned score")
    if options.preset is None:
        needs["colour_model"] = "preset='paper'"
    for name, need in needs.items():
        if name in given and getattr(options, name) != ALL_OPTIONS[name]:
            raise ValueError(f"{name} would be ignored, since it needs {need}. Leave it out.")


def check_inside(what: str, points: Floats, shape: tuple[int, ...]) -> None:
    outside = ~((points >= -0.5) & (points <= np.subtract(shape[1::-1], 0.5))).all(1)
    if outside.any():
        x, y = points[outside][0]
        raise ValueError(
            f"{what} at ({x:g}, {y:g}) is outside the image, which is {shape[1]} wide and "
            f"{shape[0]} high. Points are (x, y) = (column, row)."
        )


def check_names(given: Collection[str], known: Collection[str], what: str = "option") -> None:
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(name, list(known), 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Known: {', '.join(known)}."
            raise TypeError(f"Unknown {what} {name!r}. {hint}")


def plain(value: Any) -> Any:
    """Tensors and sequences as float arrays, and their scalars as Python's."""
    if isinstance(value, Tensor):
        value = value.detach().cpu().double().numpy()
    if isinstance(value, list | tuple | np.ndarray):
        value = np.array(value, np.float64)
    return value.item() if isinstance(value, np.ndarray | np.generic) and value.ndim == 0 else value


def checked_options(given: Mapping[str, Any], defaults: Mapping[str, Any] | None = None) -> Options:
    """Validate a user's keywords, once. A preset changes defaults, never what was given."""
    check_names(given, ALL_OPTIONS)
    preset = given.get("preset")
    if preset not in _PRESETS:
        raise ValueError(f"Unknown preset {preset!r}. Choose 'paper' or None.")
    defaults = _PRESETS[preset] or defaults or {}
    options = Options(**{**defaults, **{name: plain(v) for name, v in given.items()}})
    for option in fields(Options):
        rule, value = option.metadata["rule"], getattr(options, option.name)
        if rule and not rule[0](value):
            found = repr(value)
            if isinstance(value, np.ndarray):
                found = f"this array of shape {value.shape}"
            raise ValueError(f"{option.name} must be {rule[1]}, not {found}.")
    options.search()
    check_solver(options.solver)
    if options.nested:
        nested = {int(outer): [*map(int, inner)] for outer, inner in options.nested.items()}
        options = replace(options, nested=nested)
    return options
