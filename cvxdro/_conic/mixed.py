"""Integers beside cones, by outer approximation (Duran and Grossmann, 1986; for cones, Lubin and others, 2016).

HiGHS chooses the integers in a linear relaxation. An interior-point method solves the cone program with those fixed.
Its solution is a feasible point, and its multipliers are cuts that tighten the relaxation.
"""

from dataclasses import replace

import highspy
import numpy as np
import scipy.sparse as sp

from cvxdro._conic.certificates import optimality_error
from cvxdro._conic.highs import new_model, run
from cvxdro._conic.solvers import solved
from cvxdro._inputs import Array
from cvxdro._problem import ConeProgram, ConeSolution
from cvxdro._problem.cones import packed, unpacked
from cvxdro._runtime import Clock, OutOfTime
from cvxdro._sparse import scaled, widened
from cvxdro._tolerances import FACTOR_ROUNDING

_GAP = 100.0  # times the accuracy that is asked for


class OuterApproximation:
    def __call__(self, program: ConeProgram, accuracy: float, clock: Clock) -> ConeSolution:
        best = ConeSolution("solver_error")
        value, bound = np.inf, -np.inf
        tried: set[bytes] = set()
        ran: tuple[str, ...] = ("outer_approximation",)
        try:
            relaxed = program.relaxed()
            continuous = solved(relaxed, clock)
            ran += continuous.algorithms
            if not continuous.status.startswith("optimal"):
                return ConeSolution(continuous.status, algorithms=ran)
            master = _Master(program, accuracy)
            master.floor(continuous, relaxed)
            ran += ("highs",)
            while True:
                master.cut(continuous)
                proposal = master.solve(clock)
                bound = max(bound, proposal.lower_bound)
                if proposal.x is None or value - bound <= _GAP * accuracy * abs(bound):
                    break
                integers = proposal.x[program.discrete]
                if integers.tobytes() in tried:
                    break
                tried.add(integers.tobytes())
                continuous = solved(program.with_integers_of(proposal.x), clock)
                x = continuous.x
                if continuous.status.startswith("optimal") and x is not None and program.objective(x) < value:
                    x[program.discrete] = integers
                    best = ConeSolution("optimal", x)
                    value = program.objective(x)
                if proposal.status == "user_limit":
                    break
            is_stopped = proposal.status == "user_limit"
        except OutOfTime:
            is_stopped = True
        if is_stopped:
            best.status = "user_limit"
        elif best.x is None and bound == np.inf:
            best.status = "infeasible"
        return replace(best, iterations=len(tried), lower_bound=min(bound, value), algorithms=ran)


class _Master:
    """The linear rows and the cuts. A last unknown stands for the objective's quadratic part."""

    def __init__(self, program: ConeProgram, accuracy: float) -> None:
        self._program = program
        linear = program.cones.linear
        rows = replace(program, A=widened(program.A[:linear], len(program.c) + 1), b=program.b[:linear])
        self._highs = new_model(replace(rows, c=np.append(program.c, 1)))
        self._highs.changeColBounds(len(program.c), 0, np.inf)
        options = {
            "mip_rel_gap": _GAP * accuracy / 4,
            "mip_abs_gap": 0.0,
            "mip_feasibility_tolerance": FACTOR_ROUNDING,
            "primal_feasibility_tolerance": FACTOR_ROUNDING,
        }
        for name, value in options.items():
            self._highs.setOptionValue(name, value)

    def cut(self, found: ConeSolution) -> None:
        """Any y in a cone's dual gives ``y . (b - A x) >= 0``. A semidefinite one gives a cut for each eigenvector."""
        program = self._program
        cones = self._program.cones
        if found.x is None or found.y is None:
            return
        y = cones.moved_inside(found.y[len(found.y) - len(program.b) :], dual=True)  # only linear rows were added
        curved = np.arange(cones.linear, len(y))
        parts = [sp.csr_array((y[curved], (cones.owner[curved], curved)), (len(cones.sizes), len(y)))]
        for cone, rows in cones.other_rows():
            if cone.kind == "semidefinite":
                values, vectors = np.linalg.eigh(unpacked(y[rows]))
                rank_ones = packed(vectors.T[:, None] * vectors.T[..., None]) * values[:, None]
                parts.append(sp.csr_array(rank_ones) @ sp.eye_array(len(y), format="csr")[rows])
        weights = sp.vstack(parts, format="csr")
        sizes = abs(weights).sum(1)
        kept = sizes > FACTOR_ROUNDING * sizes.max(initial=0)
        weights = scaled(weights[kept], 1 / sizes[kept])
        self._add(widened(weights @ program.A, len(program.c) + 1), weights @ program.b)
        if program.P is not None and found.status.startswith("optimal"):
            slope = program.P @ found.x
            self._add(sp.csr_array(np.append(slope, -1)[None]), np.array([slope @ found.x / 2]))

    def floor(self, found: ConeSolution, relaxed: ConeProgram) -> None:
        """Bound the objective by the continuous optimum. Its cuts do so only up to rounding, which leaves rays."""
        error = optimality_error(relaxed, found)[0]
        if found.x is not None and np.isfinite(error):
            least = relaxed.objective(found.x) - relaxed.offset - 2 * error
            self._add(sp.csr_array(-np.append(relaxed.c, 1)[None]), np.array([-least]))

    def solve(self, clock: Clock) -> ConeSolution:
        """The next integers to try, and a lower bound, which is infinite if there are none."""
        status = run(self._highs, max(clock.remaining, 1e-3))
        if status == highspy.HighsModelStatus.kSolveError:  # the point missed a row once presolve was undone
            self._highs.setOptionValue("presolve", "off")
            self._highs.setOptionValue("mip_feasibility_tolerance", 100 * FACTOR_ROUNDING)
            status = run(self._highs, max(clock.remaining, 1e-3))
        if status == highspy.HighsModelStatus.kInfeasible:
            return ConeSolution("infeasible", lower_bound=np.inf)
        if status not in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kTimeLimit):
            return ConeSolution("solver_error")
        found = ConeSolution("optimal" if status == highspy.HighsModelStatus.kOptimal else "user_limit")
        found.lower_bound = self._highs.getInfo().mip_dual_bound
        if (solution := self._highs.getSolution()).value_valid:
            found.x = np.array(solution.col_value)[:-1]
            found.x[self._program.discrete] = found.x[self._program.discrete].round() + 0.0  # no negative zero
        return found

    def _add(self, matrix: sp.csr_array, rhs: Array) -> None:
        starts = matrix.indptr[:-1].astype(np.int32)
        columns = matrix.indices.astype(np.int32)
        self._highs.addRows(len(rhs), np.full(len(rhs), -np.inf), rhs, matrix.nnz, starts, columns, matrix.data)
