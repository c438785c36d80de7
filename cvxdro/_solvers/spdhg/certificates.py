"""Recognising that a problem is infeasible or unbounded, from the direction in which the iterates diverge."""

from collections.abc import Callable

import numpy as np

from cvxdro._inputs import Array
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.residuals import Iterate, violations

_FURTHER = 1e6  # how many times further out a ray is priced


def farkas_multipliers(iterate: Iterate) -> Array | None:
    """y scaled so that ``A'y = 0`` and ``rhs.y = -1``, if it can be. More rows could not undo such a proof."""
    program = iterate.program
    y = np.where(program.curvature > 0, 0, iterate.y)
    reach, deficit = np.abs(iterate.u) + program.units.objective / program.units.flow, -(program.rhs @ y)
    if deficit > 0 and np.abs(program.reduced_cost(y) - program.cost) @ reach < tuning.CERTAINTY * deficit:
        return y / deficit
    return None


def is_unbounded(iterate: Iterate, bounds_at: Callable[[Array], list[float]]) -> bool:
    """Whether u is a ray along which the objective falls and every constraint, on the whole support, holds."""
    program, u = iterate.program, iterate.u
    layout, allowed = program.frame.layout, -tuning.CERTAINTY * (program.cost @ u)
    outside = violations(program, iterate.slack - program.rhs)
    curved = outside[program.frame.quadratic]
    outside[program.frame.quadratic] = 0
    if not program.typical @ outside + curved @ curved < allowed:
        return False
    slopes = np.array(bounds_at(_FURTHER * u)) / _FURTHER
    return all(
        program.typical[slot.rows.start] * (slope - u[slot.term.epigraph]) < allowed
        for slot, slope in zip(layout.slots, slopes, strict=True)
    )
