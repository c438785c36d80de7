"""The covering radius beta_N of (3.5): how far a point of a box can lie from a finite support.

That is the maximum over the box of the distance to the nearest support point. It is bounded from both sides by branch
and bound: no point of a cell is farther from the support than the cell's farthest corner is from any one support point.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from cvxdro._inputs import METRICS, Array, as_count, as_norm
from cvxdro._supports.box import Box, Continuum, Support, aligned_box, all_points, as_support, space_of
from cvxdro._tolerances import ROUNDING

_NEIGHBOURS = 4  # support points tried as the one that covers a cell
_ACCURACY = 1e-3  # cells whose bound is this close to the lower one are not split again
_CELLS = 20_000  # the most by default
_WORK = 2e8  # coordinates compared by default in looking for neighbours: under a second
_POINTS_PER_CELL = 8  # more points than this hardly shorten the distance from a cell's corners


@dataclass(frozen=True)
class CoveringRadius:
    """Proven bounds on a covering radius.

    Attributes
    ----------
    lower
        The distance to the support from a point of the box that was found.
    upper
        No point of the box is farther from the support than this.
    """

    lower: float
    upper: float

    @property
    def exact(self) -> bool:
        """Whether the bounds meet."""
        return self.upper <= self.lower * (1 + ROUNDING)


def covering_radius(
    support: Support | ArrayLike, box: Continuum | None = None, *, norm: float = 2, max_cells: int | None = None
) -> CoveringRadius:
    """Bound ``beta_N = max over the box of the distance to the nearest support point``, (3.5).

    It is exact in one dimension and for any product grid. Otherwise the box is split into at most
    `max_cells` cells, and each cell is covered by a ball around a support point, which proves `upper`.

    Parameters
    ----------
    support
        Points of shape (K,) or (K, d).
    box
        Needed unless `support` came from ``Box.sample`` or ``Box.grid``.
    norm
        1, 2 or ``numpy.inf``.
    max_cells
        By default 20,000, or fewer where neighbours are slow to find, so that it takes about a second.

    Examples
    --------
    >>> covering_radius([0.0, 0.25, 1.0], Box(0, 1))
    CoveringRadius(lower=0.375, upper=0.375)
    """
    support = as_support(support)
    box = enclosing_box(support, box)
    norm = as_norm(norm)
    if not space_of(box).bounded:
        return CoveringRadius(np.inf, np.inf)
    points = all_points(space_of(support))
    space = space_of(support)
    lower = np.minimum(np.ravel(box.lower), space.lower)
    upper = np.maximum(np.ravel(box.upper), space.upper)
    if not isinstance(box, Box):  # the box around it gives an upper bound, and its own points a lower one
        found = KDTree(points).query(space_of(box).probes(_CELLS // 10), p=norm)[0].max()
        around = covering_radius(points, Box(lower, upper), norm=norm, max_cells=max_cells)
        return CoveringRadius(float(found), around.upper)
    if (ticks := _grid_ticks(points)) is not None:
        gaps = [
            max(axis[0] - low, high - axis[-1], np.diff(axis).max(initial=0) / 2)
            for axis, low, high in zip(ticks, lower, upper, strict=True)
        ]
        radius = float(np.linalg.norm(gaps, norm))
        return CoveringRadius(radius, radius)
    cells = _CELLS if max_cells is None else as_count(max_cells, "max_cells")
    work = _WORK if max_cells is None else np.inf
    # A ball around any point covers as well as before, so leaving points out keeps the upper bound true.
    most = _POINTS_PER_CELL * max(cells, _CELLS)
    kept = points if len(points) <= most else points[np.random.default_rng(0).choice(len(points), most, replace=False)]
    farthest, bound = _branch_and_bound(kept, lower, upper, norm, cells, work)
    found = float(cdist(farthest[None], points, METRICS[norm]).min())
    return CoveringRadius(found, max(found, bound))


def enclosing_box(support: Support, box: Continuum | None) -> Continuum:
    """The given box, checked against the points, or else the one they remember."""
    if box is not None:
        return aligned_box(support, box)
    if support.box is None:
        raise ValueError("This support is a plain array, so its region is unknown. Pass box=Box(lower, upper).")
    return support.box


def _grid_ticks(points: Array) -> list[Array] | None:
    """The values along each axis, if the points hold every combination of them."""
    ticks = []
    size = 1
    place = np.zeros(len(points), np.intp)
    for column in points.T:
        ticks.append(np.unique(column))
        size *= len(ticks[-1])
        if size > len(points):
            return None
        if points.shape[1] > 1:
            place = place * len(ticks[-1]) + np.searchsorted(ticks[-1], column)
    return ticks if len(ticks) == 1 or np.bincount(place, minlength=size).all() else None


def _branch_and_bound(
    points: Array, lower: Array, upper: Array, norm: float, cells: int, work: float
) -> tuple[Array, float]:
    """The point of the box that was found farthest from the points, and a bound on that distance for any other."""
    tree = KDTree(points, balanced_tree=False)
    neighbours = list(range(1, min(_NEIGHBOURS, len(points)) + 1))

    def examine(low: Array, high: Array) -> tuple[float, Array, Array]:
        """The largest distance seen in these cells, where it was seen, and a bound for each cell."""
        near = points[tree.query((low + high) / 2, neighbours, p=norm)[1]]
        below, above = np.abs(near - low[:, None]), np.abs(near - high[:, None])
        farthest_corner = np.where(below[:, 0] > above[:, 0], low, high)
        seen = tree.query(farthest_corner, p=norm)[0]
        bound = np.linalg.norm(np.maximum(below, above), norm, axis=2).min(1)
        return float(seen.max()), farthest_corner[seen.argmax()], bound

    def affordable(distance: float) -> int:
        """A cell takes four searches, and each compares at worst the points in a cube that reaches this far."""
        width = upper - lower
        share = np.prod(2 * distance / width[width > 2 * distance])
        return int(min(cells, work / (4 * len(lower) * (1 + share * len(points)))))

    low, high = lower[None], upper[None]
    found, farthest, bound = examine(low, high)
    while True:
        # Halve the cells with the largest bounds along their longest axes, about a quarter of them in each round.
        count = np.clip(affordable(found) - len(bound), 0, max(32, len(bound) // 4))
        worst = np.argsort(-bound)[:count]
        worst = worst[bound[worst] > found * (1 + _ACCURACY)]
        if not len(worst):
            return farthest, float(bound.max())
        cell = np.arange(len(worst))
        axis = (high - low)[worst].argmax(1)
        new_low, new_high = np.tile(low[worst], (2, 1)), np.tile(high[worst], (2, 1))
        new_high[cell, axis] = new_low[cell + len(worst), axis] = (low + high)[worst, axis] / 2
        seen, place, new_bound = examine(new_low, new_high)
        if seen > found:
            found = seen
            farthest = place
        low = np.vstack([np.delete(low, worst, 0), new_low])
        high = np.vstack([np.delete(high, worst, 0), new_high])
        bound = np.r_[np.delete(bound, worst), np.minimum(new_bound, np.tile(bound[worst], 2))]
