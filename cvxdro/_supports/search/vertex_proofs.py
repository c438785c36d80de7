"""Each sample's worst point of a box, with a proof, for a loss that is a linear program in xi.

The problem is to maximise Q(xi), less a linear term and a weighted 1-norm of xi - origin, where Q is convex. Its
solution keeps each coordinate or moves it to a side (Byeon, Fang and Kim, arXiv 2211.05903). If such vertices are few,
they are all tried. Otherwise Q is written by its dual, and a mixed-integer program chooses multipliers and moves.
"""

import itertools
import math
from dataclasses import dataclass
from functools import partial

import highspy
import numpy as np
import scipy.sparse as sp

from cvxdro._conic.highs import new_model, run
from cvxdro._conic.instances import is_compiled, solve_instances
from cvxdro._conic.value_function import ValueFunction
from cvxdro._errors import SolverError
from cvxdro._inputs import Array, Indices
from cvxdro._problem import ConeProgram, Cones, ConicSet
from cvxdro._runtime import Clock, Effort, OutOfTime
from cvxdro._tolerances import FACTOR_ROUNDING, SOLVER_ACCURACY

PROOF_TOLERANCE = FACTOR_ROUNDING  # in the function's scaled units

# So many vertices take about as long to try as one mixed-integer program, by HiGHS and by the compiled simplex method.
_FEW = 2**7
_FEW_IF_QUICK = 2**12
_BATCH = 2**15  # instances that are solved between two looks at the clock
# The best point is nearly always known, so only the proof is wanted, and HiGHS's heuristics are wasted.
_HIGHS_OPTIONS = {
    "mip_rel_gap": 0.0,
    "mip_abs_gap": PROOF_TOLERANCE,
    "mip_feasibility_tolerance": PROOF_TOLERANCE,
    "mip_heuristic_effort": 0.0,
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
    **{f"mip_heuristic_run_{name}": False for name in ("feasibility_jump", "rins", "rens", "root_reduced_cost")},
}
_STATUS = highspy.HighsModelStatus


@dataclass(frozen=True)
class Vertices:
    """A move from an origin is worth the function, less `moment_slope` times the move and `costs` times its sizes.

    `ranges` holds the function's least and largest slopes, or finite stand-ins unless it `is_bounded`.
    `sides` holds the box's lower and upper sides, and NaN where a coordinate has none to go to.
    """

    function: ValueFunction
    ranges: Array
    is_bounded: bool
    moment_slope: Array
    costs: Array
    sides: Array

    def best(self, origins: Array, levels: Array, effort: Effort) -> tuple[Array, Array]:
        """Each origin's best point, and a bound on how far its worth exceeds the level."""
        largest_gains = self.ranges * [[-1], [1]]
        may_pay = (largest_gains > self._charges.reshape(2, -1)) & ~np.isnan(self.sides)
        choices = [[np.nan, *sides[pays]] for sides, pays in zip(self.sides.T, may_pay.T, strict=True)]
        count = math.prod(map(len, choices))
        few = _FEW_IF_QUICK if is_compiled(self.function.scaled) else _FEW
        if self.is_bounded and count <= few:
            ends = np.array(list(itertools.product(*choices)))
            step = _BATCH // count
            tried = (self._by_enumeration(ends, origins[k : k + step], effort) for k in range(0, len(origins), step))
            points, worth = map(np.concatenate, zip(*tried, strict=True))
            if np.isfinite(worth).all():
                return points, np.maximum(worth - levels, 0)
        # Another process cannot read our clock, so it gets the time that is left now.
        time_left = effort.clock.remaining if effort.executor else effort.clock
        starts = list(zip(origins, levels, strict=True))
        results = effort.map(partial(self._by_branching, time_left), starts, f"{len(starts):,} samples' proofs")
        points, excess = map(np.array, zip(*results, strict=True))
        return points, excess

    @property
    def _charges(self) -> Array:
        """For a unit of each move down, and then of each move up."""
        return np.append(self.costs - self.moment_slope, self.costs + self.moment_slope)

    def _by_enumeration(self, ends: Array, origins: Array, effort: Effort) -> tuple[Array, Array]:
        """Each origin's best point and its worth. A row of `ends` says where each coordinate goes, or NaN to stay."""
        effort.clock.check()
        function = self.function
        points = np.where(np.isnan(ends), origins[:, None], ends)
        inputs = points.reshape(-1, len(self.costs)) / function.lengths
        values = function.unit * solve_instances(function.scaled, inputs, inputs[:, :0]).values
        moves = points - origins[:, None]
        worth = values.reshape(len(origins), -1) - moves @ self.moment_slope - np.abs(moves) @ self.costs
        return points[np.arange(len(origins)), worth.argmax(1)], worth.max(1)

    def _by_branching(self, time_left: Clock | float, start: tuple[Array, float]) -> tuple[Array, float]:
        """One origin's best point, and a bound on how far its worth exceeds the level."""
        origin, level = start
        program, moves = self._mixed_integer_program(origin, level)
        clock = time_left if isinstance(time_left, Clock) else Clock(time_left)
        highs = new_model(program)
        for name, value in _HIGHS_OPTIONS.items():
            highs.setOptionValue(name, value)
        status = run(highs, Clock(max(clock.remaining, 0)).with_grace().remaining)
        if status == _STATUS.kTimeLimit:
            raise OutOfTime
        if status in (_STATUS.kUnbounded, _STATUS.kUnboundedOrInfeasible):
            return origin, 0.0  # the second stage is infeasible whatever xi is, and its own constraint says so
        if status != _STATUS.kOptimal:
            raise SolverError(f"HiGHS ended the search of the box with status {highs.modelStatusToString(status)!r}.")
        made = moves[np.array(highs.getSolution().col_value)[program.discrete] > 0.5]
        point = origin.copy()
        point[made % len(origin)] = self.sides.ravel()[made]
        bound = highs.getInfo().mip_dual_bound if len(moves) else highs.getObjectiveValue()
        return point, self.function.unit * max(-bound, 0.0) + self._hidden_excess(origin)

    def _hidden_excess(self, origin: Array) -> float:
        """What HiGHS's tolerance may hide, unless that is mere rounding beside the function's terms on this box.

        The tolerance is in guessed units. If those are far too large, this leaves a gap that the judge will see.
        """
        tolerance = PROOF_TOLERANCE * self.function.unit
        farthest = np.nanmax(np.abs(np.vstack([self.sides, origin])), axis=0)
        # A stand-in for an infinite slope is a guess too, so no slope counts as more than the units expect.
        slopes = np.minimum(np.abs(self.ranges).max(0), self.function.unit / self.function.lengths)
        terms = slopes @ farthest
        return tolerance if tolerance > 10 * SOLVER_ACCURACY * terms > 0 else 0.0

    def _mixed_integer_program(self, origin: Array, level: float) -> tuple[ConeProgram, Indices]:
        """The program for the largest excess over the level, negated, and the moves that its booleans stand for.

        Its unknowns are the stage's multipliers y, their weight w, each move's gain for a unit of length, and whether
        each move is made. A gain is the move's rate times its boolean, by McCormick's inequalities. With unbounded
        slopes, w may fall below one, which scales every y into the ranges and keeps the excess's sign.
        """
        program = self.function.scaled.program
        unit = self.function.unit
        lengths = self.function.lengths
        d = len(origin)
        least, most = self.ranges * lengths / unit
        distances = np.abs(self.sides - origin).ravel() / np.tile(lengths, 2)
        charges = self._charges * np.tile(lengths, 2) / unit

        # A move's rate is the slope along it, less w times its charge.
        least_charges = charges if self.is_bounded else np.minimum(charges, 0)
        largest_charges = charges if self.is_bounded else np.maximum(charges, 0)
        largest_rates = np.append(-least, most) - least_charges
        moves = np.flatnonzero((distances > 0) & (largest_rates > 0))
        least_rates = np.minimum(np.append(-most, least) - largest_charges, 0)[moves]
        count = len(moves)

        # These matrices act on (y, w).
        width = len(program.b) + 1
        slopes = sp.hstack([program.A[:, :d].T, program.c[:d, None]], format="csr")
        reduced_costs = sp.hstack([program.A[:, d:].T, program.c[d:, None]])
        weight = sp.eye_array(1, width, k=width - 1, format="csr")
        rates = (sp.vstack([-slopes, slopes]) - sp.csr_array(charges[:, None]) @ weight).tocsr()[moves]

        gains = sp.eye_array(count)
        rows = sp.block_array(
            [
                [reduced_costs, None, None],  # == 0
                [sp.vstack([slopes, -slopes]), None, None],  # within the ranges
                [None, gains, sp.diags_array(-largest_rates[moves])],  # no gain unless the move is made
                [-rates, gains, sp.diags_array(-least_rates)],  # and then at most its rate
            ],
            format="csr",
        )
        least_multipliers = np.where(np.arange(width - 1) < program.cones.zero, -np.inf, 0)
        least_weight = 1 if self.is_bounded else 0
        box = ConicSet.box(
            np.r_[least_multipliers, least_weight, np.zeros(2 * count)],
            np.r_[np.full(width - 1, np.inf), 1, np.full(2 * count, np.inf)],
        )
        equalities = len(program.c) - d
        b = np.r_[np.zeros(equalities), most, -least, np.zeros(count), -least_rates, box.b]
        excess_at_origin = np.append(-program.b, program.offset - level / unit) + origin / lengths @ slopes
        excess = np.r_[excess_at_origin, distances[moves], np.zeros(count)]
        A = sp.vstack([rows, box.A], format="csr")
        booleans = range(width + count, width + 2 * count)
        return ConeProgram(-excess, A, b, Cones(equalities, len(b) - equalities), boolean=booleans), moves
