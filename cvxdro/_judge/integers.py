"""A second opinion on a mixed-integer linear program.

Branch and bound leaves no certificate, and on badly scaled rows it can cut off the optimum. A short search in other
units cannot prove its bound, but a point that it finds can refute it.
"""

import highspy
import numpy as np

from cvxdro._judge.bounds import primal_residual
from cvxdro._problem import Outcome, SaddleProblem
from cvxdro._runtime import Clock
from cvxdro._solvers.conic import balanced
from cvxdro._solvers.cutting_plane.highs import own_scheduler

_NODES = 200
_FEASIBLE = 1e-7


def least_value_found(program: SaddleProblem, clock: Clock) -> float:
    """The objective at a point that meets every row, or infinity if none was found."""
    if not (program.is_linear and len(program.whole)) or clock.remaining <= 0:
        return np.inf
    x = balanced(program).solve(program, lambda scaled: _search(scaled, clock)).x
    return (
        np.inf if x is None or primal_residual(program, x, np.abs(x), _FEASIBLE) > _FEASIBLE else program.objective(x)
    )


def _search(program: SaddleProblem, clock: Clock) -> Outcome:
    highs, A, size, whole = highspy.Highs(), program.A, len(program.c), program.whole.astype(np.int32)
    for name, value in {
        "output_flag": False,
        "mip_max_nodes": _NODES,
        "time_limit": max(clock.remaining, 1e-3),
    }.items():
        highs.setOptionValue(name, value)
    is_boolean = np.isin(np.arange(size), program.boolean)
    highs.addVars(size, np.where(is_boolean, 0, -np.inf), np.where(is_boolean, 1, np.inf))
    highs.changeColsCost(size, np.arange(size, dtype=np.int32), program.c)
    highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8))
    lower = np.where(np.arange(len(program.b)) < program.zero, program.b, -np.inf)
    highs.addRows(
        len(lower), lower, program.b, A.nnz, A.indptr[:-1].astype(np.int32), A.indices.astype(np.int32), A.data
    )
    with own_scheduler():
        highs.run()
    if not (solution := highs.getSolution()).value_valid:
        return Outcome("user_limit")
    x = np.array(solution.col_value)
    x[whole] = x[whole].round()
    return Outcome("optimal_inaccurate", x)
