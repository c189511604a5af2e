"""Every option of a refinement: its default, its meaning and its check."""

import difflib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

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


@dataclass(frozen=True, eq=False)
class Options:
    """The keyword options that the refiner, `refine`, `trace` and `closed_geodesic` share.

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
        solver: "numba", or "agd" for agd's own solver, without gradients.
        threshold: The probability at which a refiner takes its first outline.
        smoothing: The σ of a blur before that, as a share of the image's side.
        min_piece: Pieces and holes under this share of the mask's area are dropped. The largest
            piece always stays, so 1 keeps one filled piece.
        evidence: A piece whose mean probability is under this is dropped, so none may be left.
        relative_evidence: So is a piece or hole whose mean logit, counted from the threshold, is
            under this share of the best piece's. 1 keeps one piece.
        flood: Move the first outline to the watershed of a learned score, by up to this share of
            the image's side.
        flood_blur: The σ of a blur after that, in the same unit.
        seed_level: For a model of instances, the depth from 0 to 1 at which their cores begin.
        second_look: For `predict` on whole images: run the model again on a closer view of what it
            found, and take the mean. It doubles the time.
        trust: The weight of a learned score. At 0 the curve follows the logits alone.
        grid: A refiner draws its curves on a square of this many pixels a side, in which lengths
            then count, and enlarges the result. By default it draws on the image itself.
        score_grid: The square that a learned score reads, if not that one.
    """

    model: str = DEFAULT_MODEL
    turning_radius: float | None = None
    alignment: float | Floats | None = 0.5
    relax_alignment: bool = True
    orientations: int = 16
    band_width: float | None = None
    rounds: int = 1
    curvature_prior: float | Floats | str | None = None
    distance: str = "euclidean"
    landmarks: Floats | None = None
    direction_field: Floats | None = None
    preset: str | None = None
    colour_model: str = "mixture"
    multilabel: bool = False
    solver: str = DEFAULT_SOLVER
    threshold: float = 0.5
    smoothing: float = 0.0
    min_piece: float = 0.0
    trust: float = 1.0
    grid: int | None = None
    score_grid: int | None = None
    evidence: float = 0.0
    relative_evidence: float = 0.0
    flood: float = 0.0
    flood_blur: float = 0.0
    seed_level: float = 0.5
    second_look: bool = False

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


def _is_array(value: Any, ranks: tuple[int, ...], last: int | None = None) -> bool:
    return (
        isinstance(value, np.ndarray)
        and value.ndim in ranks
        and (last is None or value.shape[-1] == last)
        and bool(np.isfinite(value).all())
    )


def _within(value: Any, low: float, high: float) -> bool:
    return isinstance(value, Real) and low <= float(value) <= high


def _expectations(o: Options) -> dict[str, tuple[object, str]]:
    alignment, prior = o.alignment, o.curvature_prior
    is_cosine = isinstance(alignment, Real) or _is_array(alignment, (2,))
    return {
        "alignment": (
            alignment is None or (is_cosine and 0 <= np.min(alignment) <= np.max(alignment) <= 1),
            "a number in [0, 1], an (H, W) map of them, or None",
        ),
        "orientations": (
            isinstance(o.orientations, Integral) and 8 <= o.orientations <= MAX_ORIENTATIONS,
            f"a whole number from 8 to {MAX_ORIENTATIONS}",
        ),
        "band_width": (
            o.band_width is None or (isinstance(o.band_width, Real) and 0 < o.band_width <= 1000),
            "a positive number of pixels, at most 1000, or None",
        ),
        "rounds": (isinstance(o.rounds, Integral) and o.rounds >= 1, "a whole number, 1 or more"),
        "curvature_prior": (
            prior == "estimate"
            if isinstance(prior, str)
            else prior is None or _is_array(np.asarray(prior, float), (0, 2, 3)),
            "a finite number, an (H, W) or (H, W, K) array, 'estimate' or None",
        ),
        "distance": (o.distance in DISTANCES, f"one of {DISTANCES}"),
        "landmarks": (o.landmarks is None or _is_array(o.landmarks, (2,), 2), "points (N, 2)"),
        "direction_field": (
            o.direction_field is None or _is_array(o.direction_field, (3,), 2),
            "an (H, W, 2) array of finite vectors",
        ),
        "colour_model": (o.colour_model in COLOUR_MODELS, f"one of {COLOUR_MODELS}"),
        **{
            name: (isinstance(getattr(o, name), bool), "True or False")
            for name in ("relax_alignment", "multilabel", "second_look")
        },
        "threshold": (_within(o.threshold, 1e-6, 1 - 1e-6), "a probability between 0 and 1"),
        "smoothing": (_within(o.smoothing, 0, 0.25), "a share of the image's side, from 0 to 0.25"),
        "min_piece": (_within(o.min_piece, 0, 1), "a share of the mask's area, from 0 to 1"),
        "trust": (_within(o.trust, 0, MOST_TRUST), f"a number from 0 to {MOST_TRUST}"),
        **{
            name: (_within(getattr(o, name), 0, 1), "a number from 0 to 1")
            for name in ("evidence", "relative_evidence", "flood", "flood_blur", "seed_level")
        },
        **{
            name: (
                side is None or (isinstance(side, Integral) and 8 <= side <= 4096),
                "a whole number of pixels from 8 to 4096, or None",
            )
            for name, side in (("grid", o.grid), ("score_grid", o.score_grid))
        },
    }


def checked_options(given: Mapping[str, Any], defaults: Mapping[str, Any] | None = None) -> Options:
    """Validate a user's keywords, once. A preset changes defaults, never what was given."""
    check_names(given, [field.name for field in fields(Options)])
    preset = given.get("preset")
    if preset not in _PRESETS:
        raise ValueError(f"Unknown preset {preset!r}. Choose 'paper' or None.")
    defaults = _PRESETS[preset] or defaults or {}
    options = Options(**{**defaults, **{name: plain(v) for name, v in given.items()}})
    for name, (fine, expected) in _expectations(options).items():
        if not fine:
            value = getattr(options, name)
            found = (
                f"this array of shape {value.shape}"
                if isinstance(value, np.ndarray)
                else repr(value)
            )
            raise ValueError(f"{name} must be {expected}, not {found}.")
    options.search()
    check_solver(options.solver)
    return options
