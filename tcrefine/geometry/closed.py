"""Solve one band's closed curve, and check it."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from tcrefine._compile import kernel
from tcrefine._types import Bools, Floats, Ints
from tcrefine.geometry.band import Band
from tcrefine.geometry.source import choose_cut, elsewhere, source_on_curve
from tcrefine.geometry.tethers import tethered
from tcrefine.solver.domain import Cut
from tcrefine.solver.geodesic import GeodesicWalk, solve_closed
from tcrefine.solver.models import Model

OK = "ok"
_UNCHANGED = 1e-7
_LARGEST_LOOP = 3  # pixels
# In pixels. Round a longer outline than the first, the march drops what lags by the second.
_LONG, _LAG = 4000, 1000.0
_LEAK = 0.01  # of a pixel


@dataclass(frozen=True)
class Search:
    """How curves are sought."""

    model: Model
    solver: str
    # Nodes stand for pixel centres, and the source ignores the cost: both for a user's own cost.
    centred: bool = False
    # Solve again from a point of the curve, if the outline offered no good source.
    free_source: bool = False
    # Whether the mask has a derivative as well as the energy. It takes a far longer walk.
    exact_mask: bool = True


@dataclass(frozen=True, eq=False)
class Curve:
    """A curve, as the change that it makes to its piece. A failed one changes nothing."""

    status: str
    energy: float = np.nan
    rows: Ints = field(default_factory=lambda: np.zeros(0, np.intp))  # on the crop
    columns: Ints = field(default_factory=lambda: np.zeros(0, np.intp))
    change: Floats = field(default_factory=lambda: np.zeros(0))  # winding number minus region
    walk: GeodesicWalk | None = None  # kept only for a gradient


@kernel
def _compare(winding: Floats, region: Bools, wall: Bools) -> tuple[Ints, Ints, Floats, int, int]:
    """The pixels that changed; the count of wall pixels left out; that of pixels in loops."""
    rows, columns = np.empty(region.size, np.intp), np.empty(region.size, np.intp)
    change, count, lost, looped = np.empty(region.size), 0, 0, 0
    for y in range(region.shape[0]):
        for x in range(region.shape[1]):
            if abs(winding[y, x] - region[y, x]) > _UNCHANGED:
                rows[count], columns[count], change[count] = y, x, winding[y, x] - region[y, x]
                count += 1
                lost += wall[y, x] and winding[y, x] < 0.49
                looped += abs(winding[y, x] - 0.5) > 1
    return rows[:count].copy(), columns[:count].copy(), change[:count].copy(), lost, looped


@kernel
def _leaves_band(near: Bools, rows: Ints, columns: Ints, change: Floats, centred: bool) -> bool:
    """Whether a pixel changed by more than its share in the band: a quarter for each corner."""
    for n in range(len(change)):
        y, x = rows[n], columns[n]
        corners = near[y, x] + near[y, x + 1] + near[y + 1, x] + near[y + 1, x + 1]
        if abs(change[n]) > (1.0 * near[y, x] if centred else corners / 4) + _LEAK and corners < 4:
            return True
    return False


def find_curve(band: Band, cost: Floats, search: Search, *, differentiable: bool) -> Curve:
    """Never raises: the status says what went wrong."""

    def attempt(band: Band) -> tuple[Cut | None, Curve]:
        cut = choose_cut(band, None if search.centred else cost) if len(cost) else None
        return cut, _from_cut(band, cut, cost, search, differentiable) if cut else Curve(
            "no_source"
        )

    cut, curve = attempt(band)
    # Tethers are dear to lay, and most curves go the right way round their islands without them.
    if curve.status != OK and (safer := tethered(band)):
        band, (cut, curve) = safer, attempt(safer)
    # On a ragged outline a straight cut can cross the band twice.
    if cut and curve.status in ("no_path", "lost_skeleton") and band.source is None:
        _, again = attempt(elsewhere(band, cut))
        return again if again.status == OK else curve
    return curve


def _from_cut(band: Band, cut: Cut, cost: Floats, search: Search, differentiable: bool) -> Curve:
    lag = _LAG if len(band.starts) > _LONG else np.inf
    solve = partial(
        solve_closed, band.domain, cost, model=search.model, solver=search.solver, lag=lag
    )
    geodesic = solve(cut)
    if geodesic is None:
        return Curve("no_path")
    complete = differentiable and search.exact_mask
    walk = geodesic.walk(differentiable=complete)
    if search.free_source and (better := source_on_curve(band, cost, cut, walk)):
        again = solve(better)
        if again is not None and again.solution.energy < geodesic.solution.energy:
            geodesic, walk = again, again.walk(differentiable=complete)
    winding, wall = walk.winding(centred=search.centred), band.wall
    if search.centred:  # half a pixel off, the curve may run through the wall's own pixels
        wall = wall & (winding < 0.1)
    rows, columns, change, lost, looped = _compare(winding, band.piece.region, wall)
    if lost > (np.count_nonzero(band.wall) // 2 if search.centred else 0):
        return Curve("lost_skeleton")
    if looped > _LARGEST_LOOP:
        return Curve("self_crossing")
    if _leaves_band(band.near, rows, columns, change, search.centred):
        return Curve("left_band")
    energy = float(geodesic.solution.energy)
    return Curve(OK, energy, rows, columns, change, walk if differentiable else None)
