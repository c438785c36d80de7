"""One small linear program, solved for many right-hand sides by the dual simplex method (Lemke, 1954).

An optimal basis for one side is dual feasible for every side. On a small program, a call to HiGHS costs ten times what
its pivots do. So HiGHS only finds a first basis, and the kernel in `pivots.py` goes on from there. Each answer is
checked, and may be turned down.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from cvxdro._conic.highs import new_model, own_scheduler
from cvxdro._conic.optimality import LinearPrograms, Matrices
from cvxdro._inputs import Array, Indices, Mask
from cvxdro._problem import ConeProgram

_MOST_ROWS = 200  # the basis has a dense inverse, which is slower than HiGHS's sparse factors beyond this
TIGHTEST_HIGHS = 1e-10  # the least feasibility tolerance that HiGHS accepts
DISTANT = 1e6  # in balanced units, a bound beyond this probably stands for no bound


class _Basis(NamedTuple):
    columns: Indices
    inverse: Array
    point: Array
    reduced_costs: Array


@dataclass(frozen=True)
class DualSimplex:
    """Minimise ``costs @ w`` with ``matrix @ w == side``, within bounds. The last columns are the rows' slacks."""

    matrix: sp.csc_array
    costs: Array
    lower: Array
    upper: Array
    start: _Basis
    original: LinearPrograms  # without the slacks, and with all its bounds

    @classmethod
    def of(cls, program: ConeProgram, lower: Array, upper: Array) -> "DualSimplex | None":
        """None if the program has too many rows, or is unbounded."""
        height, width = program.A.shape
        if not (0 < height <= _MOST_ROWS and program.A.nnz):
            return None
        original = LinearPrograms(Matrices(program.A), program.c, lower, upper, program.cones.zero)
        lower, upper = nearby_bounds(lower, upper)
        with own_scheduler():
            highs = new_model(replace(program, b=program.A @ np.clip(0, lower, upper)))  # a side that is feasible
            highs.changeColsBounds(width, np.arange(width, dtype=np.int32), lower, upper)
            highs.setOptionValue("presolve", "off")
            highs.setOptionValue("dual_feasibility_tolerance", TIGHTEST_HIGHS)
            highs.run()
            if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                return None
            basic = highs.getBasicVariables()[1]
            point = np.append(highs.getSolution().col_value, np.zeros(height))
        basic = np.where(basic < 0, width - 1 - basic, basic).astype(np.intp)  # HiGHS numbers the rows from -1 down
        matrix = sp.hstack([program.A, sp.eye_array(height)], "csc")
        costs = np.append(program.c, np.zeros(height))
        inverse = np.linalg.inv(matrix[:, basic].toarray())
        start = _Basis(basic, inverse, point, costs - costs[basic] @ inverse @ matrix)
        largest_slacks = np.where(np.arange(height) < program.cones.zero, 0, np.inf)
        return cls(matrix, costs, np.append(lower, np.zeros(height)), np.append(upper, largest_slacks), start, original)

    def solve(self, sides: Array) -> tuple[Array, Array, Mask]:
        """For each side: the point, the value's slopes in the side, and whether they prove each other optimal."""
        from cvxdro._conic.pivots import solve_each

        points = np.empty((len(sides), len(self.costs)))
        slopes = np.zeros(sides.shape)
        # Numba skips its test for a negative index when the index is unsigned.
        columns = self.matrix.indptr.astype(np.uint32), self.matrix.indices.astype(np.uint32), self.matrix.data
        start = [part.copy() for part in self.start]
        solve_each(*columns, self.costs, self.lower, self.upper, *start, np.ascontiguousarray(sides), points, slopes)
        # In this order, SciPy's sparse products need no further copy.
        points = np.asfortranarray(points[:, : len(self.original.costs)])
        multipliers = np.asfortranarray(-slopes)
        is_optimal = self.original.are_optimal(sides, points, multipliers)
        return points, -multipliers, is_optimal


def nearby_bounds(lower: Array, upper: Array) -> tuple[Array, Array]:
    """The bounds without the distant ones. A vertex out there would cost the other unknowns their digits."""
    return np.where(lower < -DISTANT, -np.inf, lower), np.where(upper > DISTANT, np.inf, upper)
