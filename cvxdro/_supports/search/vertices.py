"""Searching a box for a loss that is a linear program with xi on its right-hand side.

Each solution gives a plane below the loss, and the best move for planes has a closed form. Under the 1-norm, a sample's
worst point keeps each coordinate or moves it to a side, so a mixed-integer program can prove that there is no better
one (Byeon, Fang and Kim, arXiv 2211.05903).
"""

from dataclasses import replace
from functools import partial

import highspy
import numpy as np
import scipy.sparse as sp

from cvxdro._conic.highs import new_model, own_scheduler
from cvxdro._conic.value_function import ValueFunction
from cvxdro._errors import SolverError
from cvxdro._inputs import Array, Indices
from cvxdro._problem import ConicSet, Found, SaddleProblem, Search, Term
from cvxdro._runtime import Effort, OutOfTime
from cvxdro._supports.search.box import BoxSearch

_CLIMBS = 4
_STARTS = 24  # random corners
_STEEPER = 10.0  # where slopes have no bound, they are normalised to so many times the steepest that was seen
_EXACT = 1e-9
_MOST_PROOFS = 30
# The best point is nearly always known, so only the proof is wanted.
_SMALL_PROGRAM = {
    "mip_rel_gap": 0.0,
    "mip_abs_gap": _EXACT,
    "mip_feasibility_tolerance": _EXACT,
    "mip_heuristic_effort": 0.0,
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
    **{f"mip_heuristic_run_{name}": False for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")},
}


class PlaneSearch(BoxSearch):
    """It can miss the worst point."""

    def __init__(self, term: Term, effort: Effort) -> None:
        super().__init__(term, effort)
        assert term.loss.stages is not None
        self._stages, self._in_use, self._key = term.loss.stages, term.plans.anchors[1], b"none"
        random = np.random.default_rng(0).random((_STARTS, len(self._lower)))
        sides = np.vstack([random < np.linspace(0, 1, _STARTS)[:, None], np.eye(len(self._lower))[:_STARTS] > 0])
        middle = term.plans.features.centre
        self._corners = np.where(sides, self._upper, self._lower)
        if not self._region.bounded:  # far along one axis at a time, so that the others keep their digits
            along = np.vstack([np.where(np.eye(len(middle)), side, middle) for side in (self._lower, self._upper)])
            self._corners = np.vstack(
                [
                    np.where(np.isinf(np.where(sides, self._region.upper, self._region.lower)), middle, self._corners),
                    along,
                ]
            )
        self._sizes = np.abs(self._region.probes(64, self._in_use)).mean(0)

    def recall(self, sample: Indices, points: Array) -> None:
        self._in_use = points if len(points) else self._in_use

    def __call__(self, x: Array, multipliers: Array, level: Array, wanted: int) -> Found:
        self._function(x)
        self._touch(self._in_use)
        for _ in range(_CLIMBS):
            found = super().__call__(x, multipliers, level, wanted)
            if not self._touch(found.points):
                break
        return replace(found, best=np.maximum(found.best, level), exact=False)

    def _function(self, x: Array) -> ValueFunction:
        if self._key != x.tobytes():
            self._key, self._program = x.tobytes(), self._stages.one_program(x, self._sizes)
            self._known = np.zeros((0, len(self._lower) + 1))
            self._touch(self._corners)
        return self._program

    def _touch(self, points: Array) -> bool:
        """Add the planes at these points, and say whether any is new."""
        values, slopes = self._program(points, np.zeros((len(points), 0)))
        planes, before = np.vstack([self._known, np.c_[slopes, values - (slopes * points).sum(1)]]), len(self._known)
        planes = planes[np.isfinite(planes).all(1)]
        keys = np.round(planes[:, :-1] * self._program.lengths / self._program.unit, 10)
        self._known = planes[np.sort(np.unique(keys, axis=0, return_index=True)[1])]
        return len(self._known) > before

    def _planes(self, x: Array) -> tuple[Array, Array]:
        self._function(x)
        return self._known[:, :-1], self._known[:, -1]


class VertexSearch(PlaneSearch):
    """For a ball of order 1 in the 1-norm, or no ball."""

    def __init__(self, term: Term, effort: Effort) -> None:
        super().__init__(term, effort)
        self._pool = _Unproven(term, effort)

    @property
    def pool(self) -> Search:
        return self._pool

    def __call__(self, x: Array, multipliers: Array, level: Array, wanted: int) -> Found:
        plans, function = self._term.plans, self._function(x)
        constant, tilt, _ = plans.features.polynomial(multipliers[: plans.features.size])
        origins = np.clip(self._transport.samples, self._lower, self._upper)
        costs = plans.transport_price(multipliers) * self._transport.metric.stretched(np.ones(len(tilt)))
        paid = constant + (origins - plans.features.centre) @ tilt + np.abs(origins - self._transport.samples) @ costs
        found, proven = super().__call__(x, multipliers, level, wanted), np.full(len(level), np.inf)
        for _ in range(_MOST_PROOFS):
            if not len(waiting := np.flatnonzero(np.isinf(proven))):
                break
            task = partial(
                _best_vertex,
                function,
                self._ranges(),
                tilt,
                costs,
                self._sides(origins[0]),
                self._effort.clock.remaining,
            )
            starts = [(origins[i], found.best[i] + paid[i]) for i in waiting]
            points, excess = map(
                np.array, zip(*self._effort.map(task, starts, f"{len(starts):,} samples' proofs"), strict=True)
            )
            self._touch(points)
            before, found = found.best, super().__call__(x, multipliers, level, wanted)
            is_settled = self._is_bounded | (found.best[waiting] <= before[waiting] + _EXACT * function.unit)
            proven[waiting[is_settled]] = (before[waiting] + excess)[is_settled]
        return replace(found, best=np.maximum(found.best, proven), exact=True)

    def _sides(self, origin: Array) -> Array:
        """NaN where a coordinate has no side to go to."""
        sides = np.array([self._region.lower, self._region.upper])
        return np.where(np.isfinite(sides) & self._transport.metric.movable(len(origin)), sides, np.nan)

    def _ranges(self) -> tuple[Array, bool]:
        ranges = self._program.slope_range(np.zeros(0))
        self._is_bounded = bool(np.isfinite(ranges).all())
        steepest = np.maximum(np.abs(self._known[:, :-1]).max(0), self._program.unit / self._program.lengths)
        if not self._is_bounded:
            ranges = np.where(np.isinf(ranges), _STEEPER * steepest * np.sign(ranges), ranges)
            ranges = np.array([np.minimum(ranges[0], 0), np.maximum(ranges[1], 0)])
        return ranges, self._is_bounded


class _Unproven(PlaneSearch):
    def __call__(self, x: Array, multipliers: Array, level: Array, wanted: int) -> Found:
        return replace(super().__call__(x, multipliers, level, wanted), exact=True)


def _best_vertex(
    function: ValueFunction,
    ranges: tuple[Array, bool],
    tilt: Array,
    costs: Array,
    sides: Array,
    seconds: float,
    start: tuple[Array, float],
) -> tuple[Array, float]:
    """A sample's best point, and a bound on how far its worth exceeds a level.

    The unknowns are the program's multipliers y, their weight w, and for each move its gain and whether it is made.
    With unbounded slopes, w may fall below one, which scales every y into the ranges and keeps the excess's sign.
    """
    (origin, level), program, d, unit, lengths = (
        start,
        function.scaled.program,
        len(tilt),
        function.unit,
        function.lengths,
    )
    (least, most), tilt, costs, level = (
        ranges[0] * lengths / unit,
        tilt * lengths / unit,
        costs * lengths / unit,
        level / unit,
    )
    slopes = sp.hstack([program.A[:, :d].T, program.c[:d, None]], format="csr")  # of (y, w)
    weight, height = sp.eye_array(1, slopes.shape[1], k=slopes.shape[1] - 1, format="csr"), slopes.shape[1]
    room, signs = np.abs(sides - origin).ravel() / np.tile(lengths, 2), np.repeat([-1.0, 1.0], d)
    charge, top, bottom = signs * np.tile(tilt, 2) + np.tile(costs, 2), np.append(-least, most), np.append(-most, least)
    top, bottom = (
        top - (charge if ranges[1] else np.minimum(charge, 0)),
        bottom - (charge if ranges[1] else np.maximum(charge, 0)),
    )
    moves = np.flatnonzero((room > 0) & (top > 0))
    rates, count = (sp.vstack([-slopes, slopes]) - sp.csr_array(charge[:, None]) @ weight).tocsr()[moves], len(moves)
    each, bottom = sp.eye_array(count), np.minimum(bottom[moves], 0)
    lower = np.r_[np.where(np.arange(height - 1) < program.zero, -np.inf, 0), ranges[1], np.zeros(2 * count)]
    box = ConicSet.box(lower, np.r_[np.full(height - 1, np.inf), 1, np.full(2 * count, np.inf)])
    rows = sp.block_array(
        [
            [sp.hstack([program.A[:, d:].T, program.c[d:, None]]), None, None],
            [sp.vstack([slopes, -slopes]), None, None],
            [None, each, sp.diags_array(-top[moves])],
            [-rates, each, sp.diags_array(-bottom)],
        ],
        format="csr",
    )
    b = np.r_[np.zeros(len(program.c) - d), most, -least, np.zeros(count), -bottom, box.b]
    gain = np.r_[
        np.append(-program.b, program.offset - level) + origin / lengths @ slopes, room[moves], np.zeros(count)
    ]
    A, boolean = sp.vstack([rows, box.A], format="csr"), range(height + count, height + 2 * count)
    highs = new_model(
        SaddleProblem(-gain, A, b, (), zero=len(program.c) - d, nonneg=len(b) - len(program.c) + d, boolean=boolean)
    )
    for name, value in (_SMALL_PROGRAM | {"time_limit": max(seconds, 0) + 0.4}).items():
        highs.setOptionValue(name, value)
    with own_scheduler():
        highs.run()
    if (status := highs.getModelStatus()) == highspy.HighsModelStatus.kTimeLimit:
        raise OutOfTime
    if status in (highspy.HighsModelStatus.kUnbounded, highspy.HighsModelStatus.kUnboundedOrInfeasible):
        return origin, 0.0  # the second stage is infeasible whatever xi is, and its own constraint says so
    if status != highspy.HighsModelStatus.kOptimal:
        raise SolverError(f"HiGHS ended the search of the box with the status {highs.modelStatusToString(status)!r}.")
    point, made = origin.copy(), moves[np.array(highs.getSolution().col_value[height + count :]) > 0.5]
    point[made % d] = sides.ravel()[made]
    return point, unit * max(-(highs.getInfo().mip_dual_bound if count else highs.getObjectiveValue()), 0.0)
