"""Each sample's worst point of a box, with a proof, for a loss that is a linear program in xi.

Under the 1-norm, that point keeps each coordinate or moves it to a side (Byeon, Fang and Kim, arXiv 2211.05903). If
such vertices are few, they are all tried. Otherwise a mixed-integer program searches them.
"""

import itertools
import math
from dataclasses import dataclass
from functools import partial

import highspy
import numpy as np
import scipy.sparse as sp

from cvxdro._conic.highs import new_model, own_scheduler
from cvxdro._conic.value_function import ValueFunction
from cvxdro._errors import SolverError
from cvxdro._inputs import Array
from cvxdro._problem import ConeProgram, Cones, ConicSet
from cvxdro._runtime import Effort, OutOfTime

EXACT = 1e-9

_FEW, _FEW_IF_QUICK = 2**7, 2**12  # vertices that take about as long to try as one mixed-integer program
_BATCH = 2**15
# The best point is nearly always known, so only the proof is wanted.
_SMALL_PROGRAM = {
    "mip_rel_gap": 0.0,
    "mip_abs_gap": EXACT,
    "mip_feasibility_tolerance": EXACT,
    "mip_heuristic_effort": 0.0,
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
    **{f"mip_heuristic_run_{name}": False for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")},
}


@dataclass(frozen=True)
class Vertices:
    """A move from an origin is worth the function, less `tilt` times the move and `costs` times its sizes.

    `ranges` holds the function's least and largest slopes, or finite stand-ins unless it `is_bounded`.
    `sides` holds the box's lower and upper sides, and NaN where a coordinate has none to go to.
    """

    function: ValueFunction
    ranges: Array
    is_bounded: bool
    tilt: Array
    costs: Array
    sides: Array

    def best(self, origins: Array, levels: Array, effort: Effort) -> tuple[Array, Array]:
        """Each origin's best point, and a bound on how far its worth exceeds the level."""
        may_pay = (self.ranges * [[-1], [1]] > self._charges.reshape(2, -1)) & ~np.isnan(self.sides)
        choices = [[np.nan, *sides[pays]] for sides, pays in zip(self.sides.T, may_pay.T, strict=True)]
        count = math.prod(map(len, choices))
        if self.is_bounded and count <= (_FEW_IF_QUICK if self.function.scaled.is_quick() else _FEW):
            ends, step = np.array(list(itertools.product(*choices))), _BATCH // count
            tried = (self._by_trial(ends, origins[k : k + step], effort) for k in range(0, len(origins), step))
            points, worth = map(np.concatenate, zip(*tried, strict=True))
            if np.isfinite(worth).all():
                return points, np.maximum(worth - levels, 0)
        task, starts = partial(self._by_branching, effort.clock.remaining), list(zip(origins, levels, strict=True))
        points, excess = map(np.array, zip(*effort.map(task, starts, f"{len(starts):,} samples' proofs"), strict=True))
        return points, excess

    @property
    def _charges(self) -> Array:
        """For a unit of each move down, and then of each move up."""
        return np.append(self.costs - self.tilt, self.costs + self.tilt)

    def _by_trial(self, ends: Array, origins: Array, effort: Effort) -> tuple[Array, Array]:
        """A row of `ends` says where each coordinate goes. It stays where that is NaN."""
        effort.clock.check()
        function, points = self.function, np.where(np.isnan(ends), origins[:, None], ends)
        inputs, moves = points.reshape(-1, len(self.tilt)) / function.lengths, points - origins[:, None]
        values = function.unit * function.scaled.solve(inputs, inputs[:, :0]).values.reshape(len(origins), -1)
        worth = values - moves @ self.tilt - np.abs(moves) @ self.costs
        return points[np.arange(len(origins)), worth.argmax(1)], worth.max(1)

    def _by_branching(self, seconds: float, start: tuple[Array, float]) -> tuple[Array, float]:
        """The unknowns are the program's multipliers y, their weight w, and each move's gain and whether it is made.

        With unbounded slopes, w may fall below one, which scales every y into the ranges and keeps the excess's sign.
        """
        function, d = self.function, len(self.tilt)
        program, unit, lengths = function.scaled.program, function.unit, function.lengths
        (least, most), origin, level = self.ranges * lengths / unit, start[0], start[1] / unit
        slopes = sp.hstack([program.A[:, :d].T, program.c[:d, None]], format="csr")  # of (y, w)
        weight, height = sp.eye_array(1, slopes.shape[1], k=slopes.shape[1] - 1, format="csr"), slopes.shape[1]
        room = np.abs(self.sides - origin).ravel() / np.tile(lengths, 2)
        charge = self._charges * np.tile(lengths, 2) / unit
        top = np.append(-least, most) - (charge if self.is_bounded else np.minimum(charge, 0))
        bottom = np.append(-most, least) - (charge if self.is_bounded else np.maximum(charge, 0))
        moves = np.flatnonzero((room > 0) & (top > 0))
        rates = (sp.vstack([-slopes, slopes]) - sp.csr_array(charge[:, None]) @ weight).tocsr()[moves]
        count, each, bottom = len(moves), sp.eye_array(len(moves)), np.minimum(bottom[moves], 0)
        lower = np.r_[
            np.where(np.arange(height - 1) < program.cones.zero, -np.inf, 0), self.is_bounded, np.zeros(2 * count)
        ]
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
            ConeProgram(-gain, A, b, Cones(len(program.c) - d, len(b) - len(program.c) + d), boolean=boolean)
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
            raise SolverError(f"HiGHS ended the search of the box with status {highs.modelStatusToString(status)!r}.")
        point, made = origin.copy(), moves[np.array(highs.getSolution().col_value[height + count :]) > 0.5]
        point[made % d] = self.sides.ravel()[made]
        return point, unit * max(-(highs.getInfo().mip_dual_bound if count else highs.getObjectiveValue()), 0.0)
