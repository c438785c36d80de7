"""A second opinion on a mixed-integer linear program.

Branch and bound leaves no certificate, and on badly scaled rows it can cut off the optimum. A short search in other
units cannot prove its bound, but a point that it finds can refute it. For the integers that it chose,
the bound must be proven.
"""

from functools import partial
from itertools import chain

import numpy as np

from cvxdro._conic.certificates import farkas_multipliers, lower_bound, primal_residual
from cvxdro._conic.highs import new_model, run, simplex
from cvxdro._conic.mixed import OuterApproximation
from cvxdro._conic.rescaling import balanced, solutions, unscaled
from cvxdro._conic.solvers import Clarabel, solved
from cvxdro._inputs import Array
from cvxdro._problem import ConeProgram, ConeSolution
from cvxdro._runtime import Clock

_NODES = 200
_FEASIBLE = 1e-7


def least_value_found(program: ConeProgram, clock: Clock) -> float:
    """The objective at a point that meets every row, or infinity if none was found."""
    if not (program.is_linear and program.is_mixed_integer) or clock.remaining <= 0:
        return np.inf
    x = balanced(program).solve(program, lambda scaled: _search(scaled, clock)).x
    return _value_if_feasible(program, x)


def seems_infeasible(program: ConeProgram, clock: Clock) -> bool:
    """Whether to take the word of branch and bound that no integers meet the rows.

    Without the integers, there must be a proof of that or else a point. In the second case, searches in two sets of
    units must both come back with nothing.
    """
    relaxed = program.relaxed()
    found = solved(relaxed, clock)
    if found.status == "infeasible" and found.y is not None:
        return farkas_multipliers(relaxed, found.y) is not None
    if found.status != "optimal":
        return False
    search = _search if program.is_linear else partial(OuterApproximation(), accuracy=_FEASIBLE / 100)
    for units in (balanced(program), unscaled(program)):
        x = units.solve(program, partial(search, clock=clock)).x
        if clock.remaining <= 0 or _value_if_feasible(program, x) < np.inf:
            return False
    return True


def is_proven_at(program: ConeProgram, x: Array, least: float, clock: Clock) -> bool:
    """Whether multipliers prove that no point with the integers of x has a value below `least`."""
    if not (program.is_linear and program.is_mixed_integer):
        return True
    fixed = program.with_integers_of(x)
    tries = (solutions(fixed, solver, clock, _FEASIBLE / 100) for solver in (Clarabel(), simplex))
    for found in chain.from_iterable(tries):
        if found.x is not None and found.y is not None and lower_bound(fixed, found.x, found.y).value >= least:
            return True
        if clock.remaining <= 0:
            break
    return False


def _value_if_feasible(program: ConeProgram, x: Array | None) -> float:
    if x is None:
        return np.inf
    residual, cleaning = primal_residual(program, x, np.abs(x), _FEASIBLE)
    return program.objective(x) + cleaning if residual <= _FEASIBLE else np.inf


def _search(program: ConeProgram, clock: Clock) -> ConeSolution:
    highs = new_model(program)
    highs.setOptionValue("mip_max_nodes", _NODES)
    run(highs, max(clock.remaining, 1e-3))
    if not (solution := highs.getSolution()).value_valid:
        return ConeSolution("user_limit")
    x = np.array(solution.col_value)
    x[program.discrete] = x[program.discrete].round()
    return ConeSolution("optimal_inaccurate", x)
