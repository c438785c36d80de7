"""A finite support, as the solvers see it."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import qr

from cvxdro._inputs import Array, Mask
from cvxdro._problem import Found, Search, Space, Term, Transport
from cvxdro._problem.transport import row_keys
from cvxdro._runtime import Clock, Effort
from cvxdro._supports.search.finite import FiniteSearch
from cvxdro._supports.search.score import HUGE
from cvxdro._supports.search.staged import StagedSearch
from cvxdro._supports.search.sweep import nearest_points
from cvxdro._supports.table import PointTable
from cvxdro._tolerances import ROUNDING

_MOST_DOUBTFUL = 4096  # points that are compared with all others at once
_MOST_ENTRIES = 2**20  # of the points that are looked through for better probes, or of their moments


class FiniteSpace(Space):
    bounded = True
    how_to_include = "put the samples in the support: box.sample(size, include=samples), in a box that contains them"

    def __init__(self, table: PointTable) -> None:
        self.table = table
        self.point_shape = table.point_shape
        self.listed = len(table)
        self.lower, self.upper = table.lower, table.upper

    def search(self, term: Term, effort: Effort) -> Search:
        if term.loss.stages is not None and term.loss.stages.can_bound:
            return StagedSearch(term, self.table, effort)
        return FiniteSearch(term, self.table, effort)

    def nearest(self, transport: Transport, clock: Clock) -> Array:
        return nearest_points(self.table, transport, clock)

    def own_copy(self, data: object) -> Array | None:
        is_alike = type(data) is np.ndarray and data.dtype == np.float64 and not self.table.is_mapped
        return self.table.array if is_alike and np.array_equal(np.asarray(data), self.table.array) else None

    def contains(self, points: Array) -> Mask:
        if points is self.table.array or np.array_equal(points, self.table.read(slice(len(points)))):
            return np.ones(len(points), bool)
        keys = np.concatenate([row_keys(chunk) for chunk in self.chunks()])
        inside = np.isin(row_keys(points), keys)
        if not inside.all():  # a grid's points differ from the same numbers typed in by their rounding
            doubtful = points[~inside][:_MOST_DOUBTFUL]
            misses = np.abs(self.nearest(Transport(doubtful, np.inf, 1.0), Clock()) - doubtful)
            is_rounding = (misses <= ROUNDING * np.maximum(np.abs(self.lower), np.abs(self.upper))).all(1)
            inside[np.flatnonzero(~inside)[:_MOST_DOUBTFUL]] = is_rounding
            if is_rounding.all() and not inside.all():  # go on with the next batch, until a point is truly outside
                inside[~inside] = self.contains(points[~inside])
        return inside

    def spanning(self) -> Array:
        chosen = self.table.read(slice(1))
        widths = np.where(self.upper > self.lower, self.upper - self.lower, 1)
        for chunk in self.chunks():
            candidates = np.vstack([chosen, chunk])
            homogeneous = np.c_[np.ones(len(candidates)), (candidates - self.lower) / widths]
            pivots = qr(homogeneous.T, mode="r", pivoting=True)[1]  # the first ones are affinely independent
            chosen = candidates[pivots[: len(widths) + 1]]
        return chosen

    def probes(self, count: int, around: Array | None = None) -> Array:
        return self.table.read(np.linspace(0, self.listed - 1, count).astype(np.intp))

    def within(self, lower: Array, upper: Array, count: int, width: int = 1) -> Array:
        points = self.probes(min(self.listed, max(count, _MOST_ENTRIES // max(width, len(lower)))))
        return points[((lower <= points) & (points <= upper)).all(1)]

    def zoom(self, probes: Array, keep: Callable[[Array], Array], width: int) -> Iterator[Array]:
        points = np.unique(self.within(self.lower, self.upper, len(probes), width), axis=0)
        while len(kept := keep(points)) < len(points):
            points = kept
            yield points

    def chunks(self) -> Iterator[Array]:
        return (points for _, points in self.table.chunks())

    def require_unchanged(self) -> None:
        self.table.require_unchanged()


class OwnPoints(FiniteSpace):
    """Sample i can only be at point i, so that the worst case is the samples' average."""

    def search(self, term: Term, effort: Effort) -> Search:
        return _OwnSearch(term)


class _OwnSearch(Search):
    """It evaluates the loss at each sample."""

    def __init__(self, term: Term) -> None:
        self._term = term

    def __call__(self, x: Array, multipliers: Array, level: Array, wanted: int) -> Found:
        sample, points = self._term.plans.anchors
        values = np.nan_to_num(self._term.loss.at(x)(points), nan=HUGE, posinf=HUGE)
        return Found(np.maximum(values, level), sample[values > level], points[values > level])
