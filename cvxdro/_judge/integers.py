"""A second opinion on a mixed-integer linear program.

Branch and bound leaves no certificate, and on badly scaled rows it can cut off the optimum. A short search in other
units cannot prove its bound, but a point that it finds can refute it. For the integers that it chose,
the bound must be proven.
"""

from dataclasses import replace

import highspy
import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array
from cvxdro._judge.bounds import lower_bound, primal_residual
from cvxdro._problem import Outcome, SaddleProblem
from cvxdro._runtime import Clock
from cvxdro._solvers.conic import Clarabel
from cvxdro._solvers.cutting_plane.highs import own_scheduler
from cvxdro._solvers.rescaling import balanced, rescalings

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


def is_proven_at(program: SaddleProblem, x: Array, least: float, clock: Clock) -> bool:
    """Whether multipliers prove that no point with the integers of x has a value below `least`."""
    if not (program.is_linear and len(whole := program.whole)):
        return True
    pinned = SaddleProblem(0 * program.c, sp.eye_array(len(x), format="csr")[whole], x[whole], (), zero=len(whole))
    fixed, found = replace(program, boolean=(), integer=()).extended(pinned)[0], list[Outcome]()
    for rescaling in rescalings(fixed, found):
        found.append(last := rescaling.solve(fixed, lambda scaled: Clarabel()(scaled, _FEASIBLE / 100, clock)))
        if last.x is not None and last.y is not None and lower_bound(fixed, last.x, last.y).value >= least:
            return True
    return False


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
