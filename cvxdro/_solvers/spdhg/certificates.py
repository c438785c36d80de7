"""Recognising that a problem is infeasible or unbounded, from the direction in which the iterates diverge.

On such a problem PDHG's iterates run off along a certificate: see Applegate, Diaz, Lu and Lubin (2024), "Infeasibility
detection with primal-dual hybrid gradient for large-scale linear programming". The judge checks each claim again.
"""

from collections.abc import Callable

import numpy as np

from cvxdro._conic.certificates import improving_ray
from cvxdro._inputs import Array
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.residuals import Iterate, violations

_FURTHER = 1e6  # how many times further out a ray is priced


def farkas_multipliers(iterate: Iterate, toward_ray: Callable[[Iterate], Iterate]) -> Array | None:
    """y with ``A'y = 0`` and ``rhs.y = -1``, if the iterate leads to one. More rows could not undo such a proof."""
    program = iterate.program
    # The sign of infeasibility is a dual objective far above the primal one, and not through a dual residual.
    dual_less_primal = -(program.rhs @ iterate.y) - program.cost @ iterate.u - program.curvature @ iterate.y**2
    if dual_less_primal < max(program.units.objective / 10, iterate.dual_error):
        return None
    ray = toward_ray(iterate)
    dual_value = -(program.rhs @ ray.y)
    sizes = np.abs(ray.u) + program.units.objective / program.units.flow
    is_certificate = np.abs(ray.reduced_cost) @ sizes < tuning.CERTAINTY * dual_value
    return ray.y / dual_value if is_certificate else None


def ray_through(iterate: Iterate) -> Iterate | None:
    """A ray along which the objective falls and every row of the restricted program holds, if u is nearly one."""
    program, u = iterate.program, iterate.u
    violation = violations(program, iterate.slack - program.rhs)  # with every right-hand side zero
    quadratic_cost = violation[program.fixed.quadratic] @ violation[program.fixed.quadratic]
    violation[program.fixed.quadratic] = 0
    rounding = np.finfo(float).eps * (program.units.flow @ np.abs(u))
    error = program.typical_y @ violation + quadratic_cost + rounding
    if not error < -tuning.CERTAINTY * (program.cost @ u):
        return None
    # The judge's own test, row by row, so that a solution that is merely large is not taken for a ray.
    ray = improving_ray(program.cone_form(), u)
    return None if ray is None else Iterate(program, ray, iterate.y)


def holds_on_supports(ray: Iterate, bounds_at: Callable[[Array], list[float]]) -> bool:
    """Whether the terms' constraints hold along a ray of the restricted program, on the whole of their supports."""
    program, u = ray.program, ray.u
    slopes = np.array(bounds_at(_FURTHER * u)) / _FURTHER
    allowed = -tuning.CERTAINTY * (program.cost @ u)
    return all(
        program.typical_y[slot.rows.start] * (slope - u[slot.term.epigraph]) < allowed
        for slot, slope in zip(program.fixed.layout.slots, slopes, strict=True)
    )
