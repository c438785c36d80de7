"""A small linear program, solved for many right-hand sides.

On such a program, a call to HiGHS costs ten times what its pivots do. So HiGHS only finds a first basis, which is
dual feasible for every side, and a kernel pivots from there. Each answer is checked, and may be turned down.
"""

from dataclasses import dataclass, replace

import highspy
import numpy as np
import scipy.sparse as sp

from cvxdro._conic.highs import new_model, own_scheduler
from cvxdro._inputs import Array, Indices, Mask
from cvxdro._problem import ConeProgram

_MOST_ROWS = 200  # the basis has a dense inverse, which is slower than HiGHS's sparse factors beyond this
_TOLERANCE = 1e-9


@dataclass(frozen=True)
class DualSimplex:
    """Minimise ``costs @ w`` with ``matrix @ w == side``, within bounds. The last columns are the rows' slacks."""

    matrix: sp.csc_array
    costs: Array
    lower: Array
    upper: Array
    start: tuple[Indices, Array, Array, Array]  # a basis, its inverse, a point, and the reduced costs

    @classmethod
    def of(cls, program: ConeProgram, lower: Array, upper: Array) -> "DualSimplex | None":
        """None if the program has too many rows, or is unbounded."""
        (height, width), inside = program.A.shape, np.clip(0, lower, upper)
        if not (0 < height <= _MOST_ROWS and program.A.nnz):
            return None
        with own_scheduler():
            highs = new_model(replace(program, b=program.A @ inside))
            highs.changeColsBounds(width, np.arange(width, dtype=np.int32), lower, upper)
            highs.setOptionValue("presolve", "off")
            highs.setOptionValue("dual_feasibility_tolerance", _TOLERANCE / 10)
            highs.run()
            if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                return None
            basis, point = highs.getBasicVariables()[1], np.append(highs.getSolution().col_value, np.zeros(height))
        basis = np.where(basis < 0, width - 1 - basis, basis).astype(np.intp)  # HiGHS numbers the rows from -1 down
        matrix, costs = sp.hstack([program.A, sp.eye_array(height)], "csc"), np.append(program.c, np.zeros(height))
        inverse, room = (
            np.linalg.inv(matrix[:, basis].toarray()),
            np.where(np.arange(height) < program.cones.zero, 0, np.inf),
        )
        start = basis, inverse, point, costs - costs[basis] @ inverse @ matrix
        return cls(matrix, costs, np.append(lower, np.zeros(height)), np.append(upper, room), start)

    def solve(self, sides: Array) -> tuple[Array, Array, Mask]:
        """For each side: the point, the value's slopes in the side, and whether they prove each other optimal."""
        from cvxdro._conic.pivots import solve_each

        matrix, points, duals = self.matrix, np.empty((len(sides), len(self.costs))), np.zeros(sides.shape)
        columns = matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data
        start = (part.copy() for part in self.start)
        solve_each(*columns, self.costs, self.lower, self.upper, *start, np.ascontiguousarray(sides), points, duals)
        reduced, residuals = self.costs - duals @ matrix, (matrix @ points.T).T - sides
        is_within = (points >= self.lower - _TOLERANCE) & (points <= self.upper + _TOLERANCE)
        is_best = (np.abs(reduced) <= _TOLERANCE) | (points == np.where(reduced > 0, self.lower, self.upper))
        return points, duals, (is_within & is_best).all(1) & (np.abs(residuals) <= _TOLERANCE).all(1)
