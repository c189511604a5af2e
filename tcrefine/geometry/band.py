"""From a mask to one closed-curve problem for each piece and hole."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tcrefine._types import Array, Bools, Floats, Ints
from tcrefine.geometry import priors
from tcrefine.geometry.doubt import Doubt, without_doubtful
from tcrefine.geometry.grids import framed
from tcrefine.geometry.landmarks import on_piece
from tcrefine.geometry.nearest import away_from
from tcrefine.geometry.outlines import Outline, Share, outline_of, share_out
from tcrefine.geometry.pieces import Piece, crop, find_pieces
from tcrefine.geometry.skeleton import as_wall, keeping_to_the_middle, skeleton_of, spanning_tree
from tcrefine.solver.domain import WALL_BELOW, WALL_RIGHT, Domain

BAND_SHARE = 0.06
_NARROWEST, _WIDEST = 2.0, 32.0
_BEYOND_ANY_IMAGE = 2.0**15


def band_width_for(area: int, share: float) -> float:
    """A band grows with its piece: a fixed one shrinks tiny pieces and cramps large ones."""
    return min(max(share * math.sqrt(area), _NARROWEST), _WIDEST * min(share / BAND_SHARE, 1))


class Source(NamedTuple):
    """A point (x, y) that the curve should pass through, and perhaps its angle there."""

    point: tuple[float, float]
    tangent: float | None = None


@dataclass(frozen=True, eq=False)
class Priors:
    """What shapes the problems. Maps and points are in the image's frame."""

    orientations: int
    alignment: float | Floats | None
    relax_alignment: bool
    band_width: float | None  # inf for the whole image
    band_share: float  # of the square root of a piece's area, where `band_width` is None
    distance: str
    trim: float = math.inf  # the most that the skeleton's tips are shortened, within the band
    skeleton: Bools | None = None  # in place of each piece's own
    source: Source | None = None
    landmarks: Floats | None = None  # (N, 2)
    direction_field: Floats | None = None  # (H, W, 2)
    curvature_prior: Floats | str | None = None  # (H, W, K), or "estimate"

    def width_for(self, area: int) -> float:
        if self.band_width == math.inf:
            return _BEYOND_ANY_IMAGE
        if self.band_width is not None:
            return max(1.5, min(self.band_width, math.sqrt(area)))
        return band_width_for(area, self.band_share)

    def resized(self, old: tuple[int, int], new: tuple[int, int]) -> "Priors":
        """The same maps and landmarks on another grid over the image. Lengths stay as they are."""
        scale = np.divide(new, old)
        at = np.ix_(
            *(((np.arange(n) + 0.5) / s).astype(int) for n, s in zip(new, scale, strict=True))
        )
        changes = {
            name: value[at]
            for name in ("alignment", "direction_field", "curvature_prior")
            if isinstance(value := getattr(self, name), np.ndarray)
        }
        if self.direction_field is not None:
            changes["direction_field"] = changes["direction_field"] * scale[::-1]
        if self.landmarks is not None:
            changes["landmarks"] = (self.landmarks + 0.5) * scale[::-1] - 0.5
        return replace(self, **changes) if old != new else self  # type: ignore[arg-type]


class Band(NamedTuple):
    """One closed-curve problem, on its piece's crop."""

    piece: Piece
    wall: Bools  # the skeleton, 4-connected
    domain: Domain
    tangent_prior: Floats  # (N, 2)
    starts: Ints  # nodes that may be the source
    start_normals: Floats  # outward, at each
    away: Ints  # (2, h, w), from the wall's nearest pixel to each pixel
    source: Source | None
    near: Bools  # on the grid of nodes: all within the band's width of this outline

    @property
    def corners(self) -> Ints:
        """The nodes (N, 2) in the image's frame."""
        origin = np.array(self.piece.origin, np.int32)[:, None]
        return np.asarray(np.add(self.domain.nodes.T, origin, order="C").T)  # in two long loops


class Layout(NamedTuple):
    """All the problems of one mask."""

    mask: Bools
    bands: list[Band]
    specks: Bools  # the pixels of pieces and holes too small for a curve


def _sample(values: Array, piece: Piece, nodes: Ints) -> Array:
    """A map's values at the pixel that each node is the top left corner of."""
    x, y = np.clip(nodes + piece.origin, 0, np.subtract(values.shape[1::-1], 1)).T
    return np.asarray(values[y, x])


def _seeds_and_wall(piece: Piece, given: Priors) -> tuple[Bools | None, Bools]:
    """Where distance is measured from, if not from the wall, and the wall."""
    region = piece.region
    if given.landmarks is not None and not piece.is_hole:
        points, found = on_piece(given.landmarks, piece)
        if len(points := points[found]):
            seeds = np.zeros_like(region)
            seeds[points[:, 1], points[:, 0]] = True
            tree = spanning_tree(points, keeping_to_the_middle(region))
            return seeds, as_wall(tree, region)
    if given.skeleton is not None and not piece.is_hole:
        skeleton = crop(given.skeleton, piece) & region
        if skeleton.any():
            return None, as_wall(skeleton, region)
    return None, as_wall(skeleton_of(region, round(min(piece.band_width, given.trim))), region)


def _tangent_prior(
    piece: Piece, nodes: Ints, seeds: Bools, away: Ints | None, given: Priors, image: Floats | None
) -> Floats:
    if given.direction_field is not None:
        field = crop(given.direction_field, piece, repeat_border=True).transpose(2, 0, 1)
        return priors.directions_at(np.ascontiguousarray(field), nodes) * (
            -1 if piece.is_hole else 1
        )
    flow: Array
    if given.distance == "mask":
        flow = priors.riemannian_flow(seeds, priors.mask_tensor(piece.region))
    elif given.distance == "image" and image is not None:
        tensor = priors.image_tensor(crop(image, piece, repeat_border=True))
        flow = priors.riemannian_flow(seeds, tensor)
    else:
        flow = away_from(seeds) if away is None else away
    return priors.quarter_turn(priors.directions_at(flow, nodes))


def fences(wall: Bools, nodes: Ints) -> Ints:
    """The wall runs through pixel centres, and so between nodes."""
    padded, (x, y) = framed(wall), nodes.T
    at, cells = y.astype(np.intp) * padded.shape[1] + x, padded.ravel().view(np.uint8)
    above, before = cells[at + 1], cells[at + padded.shape[1]]
    return np.asarray(cells[at + padded.shape[1] + 1] * (above * WALL_RIGHT + before * WALL_BELOW))


def build_band(
    piece: Piece, outline: Outline, share: Share, given: Priors, image: Floats | None
) -> Band:
    nodes, nearest, near = share
    seeds, wall = _seeds_and_wall(piece, given)
    away = away_from(wall)
    tangent_prior = _tangent_prior(
        piece,
        nodes,
        wall if seeds is None else seeds,
        away if seeds is None else None,
        given,
        image,
    )
    units = priors.unit_vectors(given.orientations)
    lengths = np.maximum(np.hypot(*outline.outward.T), 1e-9)[:, None]
    own_tangent = priors.quarter_turn(outline.outward / lengths).take(nearest, axis=0)

    alignment: Floats
    if isinstance(given.alignment, np.ndarray):
        alignment = _sample(given.alignment, piece, nodes).astype(np.float64)
    else:
        alignment = np.full(len(nodes), -1.0 if given.alignment is None else given.alignment)
    if given.relax_alignment:
        alignment = priors.relaxed(alignment, tangent_prior, own_tangent)
    admissible = priors.admissible_states(tangent_prior, alignment, units)

    curvature_prior = None
    if isinstance(given.curvature_prior, str):
        curvature = priors.outline_curvature(piece.region, outline.corners)[nearest, None]
        curvature_prior = (curvature * np.sign(own_tangent @ units))[admissible]
    elif given.curvature_prior is not None:
        curvature_prior = _sample(given.curvature_prior, piece, nodes)[admissible]

    shape = (piece.region.shape[0] + 1, piece.region.shape[1] + 1)
    domain = Domain(shape, nodes, admissible, fences(wall, nodes), curvature_prior)
    on_outline = nodes.view(np.int64)[:, 0] == outline.corners.view(np.int64)[nearest, 0]
    if given.source is not None:
        on_outline |= np.hypot(*(nodes - 0.5 + piece.origin - given.source.point).T) < 3
    starts = np.flatnonzero(on_outline)
    normals = outline.outward[nearest[starts]]
    return Band(piece, wall, domain, tangent_prior, starts, normals, away, given.source, near)


def lay_out(
    mask: Bools, given: Priors, *, doubt: Doubt | None = None, image: Floats | None = None
) -> Layout:
    """With `doubt`, doubtful parts go first. Only `distance="image"` needs the image (H, W, C)."""
    pieces, specks = find_pieces(mask, given.width_for)
    if doubt and (kept := without_doubtful(mask, pieces, specks, doubt)) is not mask:
        mask, (pieces, specks) = kept, find_pieces(kept, given.width_for)
    outlines = [outline_of(piece.region) for piece in pieces]
    shares = zip(pieces, outlines, share_out(pieces, outlines), strict=True)
    return Layout(mask, [build_band(p, o, share, given, image) for p, o, share in shares], specks)
