"""A second opinion on a mixed-integer linear program.

Branch and bound leaves no certificate, and on badly scaled rows it can cut off the optimum. A short search in other
units cannot prove its bound, but a point that it finds can refute it. For the integers that it chose,
the bound must be proven.
"""

import numpy as np

from cvxdro._conic.highs import new_model, own_scheduler
from cvxdro._conic.rescaling import balanced, rescalings
from cvxdro._conic.solvers import Clarabel
from cvxdro._inputs import Array
from cvxdro._judge.bounds import lower_bound, primal_residual
from cvxdro._problem import ConeProgram, ConeSolution
from cvxdro._runtime import Clock

_NODES = 200
_FEASIBLE = 1e-7


def least_value_found(program: ConeProgram, clock: Clock) -> float:
    """The objective at a point that meets every row, or infinity if none was found."""
    if not (program.is_linear and len(program.discrete)) or clock.remaining <= 0:
        return np.inf
    x = balanced(program).solve(program, lambda scaled: _search(scaled, clock)).x
    return (
        np.inf if x is None or primal_residual(program, x, np.abs(x), _FEASIBLE) > _FEASIBLE else program.objective(x)
    )


def is_proven_at(program: ConeProgram, x: Array, least: float, clock: Clock) -> bool:
    """Whether multipliers prove that no point with the integers of x has a value below `least`."""
    if not (program.is_linear and len(program.discrete)):
        return True
    fixed, found = program.with_integers_of(x), list[ConeSolution]()
    for rescaling in rescalings(fixed, found):
        found.append(last := rescaling.solve(fixed, lambda scaled: Clarabel()(scaled, _FEASIBLE / 100, clock)))
        if last.x is not None and last.y is not None and lower_bound(fixed, last.x, last.y).value >= least:
            return True
    return False


def _search(program: ConeProgram, clock: Clock) -> ConeSolution:
    highs, whole = new_model(program), program.discrete
    highs.setOptionValue("mip_max_nodes", _NODES)
    highs.setOptionValue("time_limit", max(clock.remaining, 1e-3))
    with own_scheduler():
        highs.run()
    if not (solution := highs.getSolution()).value_valid:
        return ConeSolution("user_limit")
    x = np.array(solution.col_value)
    x[whole] = x[whole].round()
    return ConeSolution("optimal_inaccurate", x)
