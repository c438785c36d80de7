"""Integers beside cones, by outer approximation: HiGHS chooses them, and Clarabel's multipliers are its cuts."""

from dataclasses import dataclass, replace

import highspy
import numpy as np
import scipy.sparse as sp

from cvxdro._conic.highs import new_model, own_scheduler
from cvxdro._conic.solvers import solved
from cvxdro._inputs import Array
from cvxdro._problem import ConeProgram, ConeSolution
from cvxdro._problem.cones import packed, unpacked
from cvxdro._runtime import Clock, OutOfTime
from cvxdro._sparse import scaled, widened

_NEGLIGIBLE = 1e-9  # a multiplier below this share of the largest gives no cut
_GAP = 100.0  # times the accuracy that is asked for


@dataclass
class OuterApproximation:
    name: str = "HIGHS_AND_CLARABEL"

    def __call__(self, program: ConeProgram, accuracy: float, clock: Clock) -> ConeSolution:
        best, value, bound, tried = ConeSolution("user_limit"), np.inf, -np.inf, set[bytes]()
        try:
            found = solved(program.relaxed(), clock)
            if not found.status.startswith("optimal"):
                return ConeSolution(found.status)
            master = _Master(program, accuracy)
            while True:
                master.cut(found)
                x, bound = master.solve(clock)
                if x is None or value - bound <= _GAP * accuracy * abs(bound) or x[program.discrete].tobytes() in tried:
                    break
                tried.add(x[program.discrete].tobytes())
                found = solved(program.with_integers_of(x), clock)
                if found.status.startswith("optimal") and found.x is not None and program.objective(found.x) < value:
                    found.x[program.discrete] = x[program.discrete]
                    best, value = ConeSolution("optimal", found.x), program.objective(found.x)
        except OutOfTime:
            return replace(best, status="user_limit", lower_bound=bound)
        if best.x is None:
            return ConeSolution("infeasible" if bound == np.inf else "solver_error")
        return replace(best, iterations=len(tried), lower_bound=min(bound, value))


class _Master:
    """The linear rows and the cuts. A last unknown stands for the objective's quadratic part."""

    def __init__(self, program: ConeProgram, accuracy: float) -> None:
        self._program, linear = program, program.cones.linear
        rows = replace(program, A=widened(program.A[:linear], len(program.c) + 1), b=program.b[:linear])
        self._highs = new_model(replace(rows, c=np.append(program.c, 1)))
        self._highs.changeColBounds(len(program.c), 0, np.inf)
        options = {"mip_rel_gap": _GAP * accuracy / 4, "mip_abs_gap": 0.0, "mip_feasibility_tolerance": 1e-9}
        for name, value in (options | {"primal_feasibility_tolerance": 1e-9}).items():
            self._highs.setOptionValue(name, value)

    def cut(self, found: ConeSolution) -> None:
        """Any y in a cone's dual gives ``y . (b - A x) >= 0``. A semidefinite one gives a cut for each eigenvector."""
        program, cones = self._program, self._program.cones
        if found.x is None or found.y is None:
            return
        y = cones.entered(found.y[len(found.y) - len(program.b) :], dual=True)  # only linear rows were added
        curved = np.arange(cones.linear, len(y))
        parts = [sp.csr_array((y[curved], (cones.owner[curved], curved)), (len(cones.sizes), len(y)))]
        for cone, rows in cones.other_rows():
            if cone.kind == "semidefinite":
                values, vectors = np.linalg.eigh(unpacked(y[rows]))
                pure = packed(vectors.T[:, None] * vectors.T[..., None]) * values[:, None]
                parts.append(sp.csr_array(pure) @ sp.eye_array(len(y), format="csr")[rows])
        weights = sp.vstack(parts, format="csr")
        sizes = abs(weights).sum(1)
        kept = sizes > _NEGLIGIBLE * sizes.max(initial=0)
        weights = scaled(weights[kept], 1 / sizes[kept])
        self._add(widened(weights @ program.A, len(program.c) + 1), weights @ program.b)
        if program.P is not None and found.status.startswith("optimal"):
            slope = program.P @ found.x
            self._add(sp.csr_array(np.append(slope, -1)[None]), np.array([slope @ found.x / 2]))

    def solve(self, clock: Clock) -> tuple[Array | None, float]:
        """A point, and a bound that is infinite if there is none."""
        self._highs.setOptionValue("time_limit", max(clock.remaining, 1e-3))
        with own_scheduler():
            self._highs.run()
        if (status := self._highs.getModelStatus()) == highspy.HighsModelStatus.kTimeLimit:
            raise OutOfTime
        if status != highspy.HighsModelStatus.kOptimal:
            return None, np.inf if status == highspy.HighsModelStatus.kInfeasible else -np.inf
        x = np.array(self._highs.getSolution().col_value)[:-1]
        x[self._program.discrete] = x[self._program.discrete].round() + 0.0
        return x, self._highs.getInfo().mip_dual_bound

    def _add(self, matrix: sp.csr_array, rhs: Array) -> None:
        starts, columns = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        self._highs.addRows(len(rhs), np.full(len(rhs), -np.inf), rhs, matrix.nnz, starts, columns, matrix.data)
