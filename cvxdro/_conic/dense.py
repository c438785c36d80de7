"""A primal-dual interior-point method for cone programs whose rows are dense in some hundreds of unknowns.

    minimise  c.x + x.Px / 2   subject to  Ax + s = b,  s in a product of symmetric cones

It is the predictor-corrector method of Mehrotra (1992), with the scaling of Nesterov and Todd (1997), in the form that
Vandenberghe (2010) gives in "The CVXOPT linear and quadratic cone program solvers". There is no homogeneous embedding,
so it finds solutions and no certificates. `newton.py` solves its linear systems.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from cvxdro._conic.newton import NewtonSystem, Partition
from cvxdro._conic.symmetric_cones import BarrierHessian, SymmetricCones
from cvxdro._inputs import Array
from cvxdro._problem import ConeProgram, ConeSolution
from cvxdro._runtime import Clock, OutOfTime
from cvxdro._stall import Stall
from cvxdro._tolerances import TINY

_MOST_STEPS = 80
_PATIENCE = 12  # steps in which the error must halve, or a third as many once it is nearly small enough
_NEARLY = 1e3  # times the accuracy that was asked for
_TO_BOUNDARY = 0.99  # the share of the longest step inside the cones that is taken
_REFINE_BELOW = 1e-3  # the error from which the factor's rounding shows
_QR_ABOVE = 1e-2  # the error of a direction from which a linear program turns from the Gram matrix to a QR factor
_LEAST_VALUE = 1e-3  # the gap is relative to at least this, since the program comes scaled to a value near one


@np.errstate(all="ignore")
def solve(program: ConeProgram, parts: Partition, accuracy: float, clock: Clock) -> ConeSolution:
    """The iterate with the least error. The status is ``solver_error`` if none came near a solution."""
    best = ConeSolution("solver_error", algorithms=("dense_interior_point",))
    least_error = np.inf
    stall = Stall()
    with suppress(FloatingPointError, OutOfTime):
        iterate = _Iterate(program, parts, clock)
        for count in range(_MOST_STEPS):
            error = iterate.error()
            if error < least_error:
                best = replace(best, x=iterate.x, y=iterate.y, iterations=count)
                least_error = error
            if error <= accuracy or np.isnan(error):
                break
            patience = _PATIENCE / 3 if least_error < _NEARLY * accuracy else _PATIENCE
            if stall.note(error) > patience or clock.remaining <= 0:
                break
            iterate.advance(refinements=1 if error < _REFINE_BELOW else 0)
    if least_error <= accuracy:
        best.status = "optimal"
    elif clock.remaining <= 0:
        best.status = "user_limit"
    elif least_error < _NEARLY * accuracy:
        best.status = "optimal_inaccurate"
    return best


@dataclass(frozen=True)
class _Direction:
    x: Array
    y: Array
    slack: Array
    scaled_y: Array
    scaled_slack: Array
    longest_step: float  # that stays inside the cones


class _Iterate:
    """x, and the slacks and the multipliers y, which lie strictly inside the cones."""

    def __init__(self, program: ConeProgram, parts: Partition, clock: Clock) -> None:
        """Mehrotra's start: least-squares solutions of the primal and dual equations, shifted into the cones."""
        self._by_qr = False
        self._program = program
        self._system = NewtonSystem(program, parts, clock)
        self._cones = SymmetricCones.of(program.cones)
        identity = self._cones.identity
        self._system.update(BarrierHessian(self._cones, identity))
        self.x, residual = self._system.solve(np.zeros_like(program.c), program.b, refinements=0)
        _, y = self._system.solve(-program.c, np.zeros_like(program.b), refinements=0)
        slack = -residual
        slack[self._cones.zero] = 0
        slack = self._shifted_inside(slack)
        y = self._shifted_inside(y)
        # A second shift evens out the products of slacks and multipliers.
        self._slack = slack + (slack @ y) / (2 * y @ identity) * identity
        self.y = y + (slack @ y) / (2 * slack @ identity) * identity
        self._find_residuals()

    def error(self) -> float:
        """The largest of the relative gap and residuals."""
        program = self._program
        x = self.x
        y = self.y
        value = abs(float(program.c @ x + x @ self._Px / 2))
        # Neither point is feasible, so each bound can be off by its residual times the other point.
        uncertainty = abs(self._dual_residual @ x) + abs(self._primal_residual @ y)
        gap = (self._slack @ y + uncertainty) / max(value, _LEAST_VALUE)
        primal = _largest(self._primal_residual) / max(1, _largest(program.b), _largest(x))
        dual = _largest(self._dual_residual) / max(1, _largest(program.c), _largest(y))
        return float(np.max([gap, primal, dual]))  # unlike `max`, it passes on a NaN

    def advance(self, refinements: int) -> None:
        """Take one step. The corrector's linear system gets so many rounds of iterative refinement."""
        cones = self._cones
        scaling = self._nesterov_todd_scaling()
        self._by_qr |= self._program.is_linear and self._system.error > _QR_ABOVE
        self._system.update(scaling, self._by_qr)
        scaled = scaling.times_root(self._slack)  # Vandenberghe's lambda: the scaled multipliers are the same
        to_identity = BarrierHessian(cones, scaled)
        barrier = self._slack @ self.y / cones.identity.sum()

        predictor = self._direction(-scaled, scaling, to_identity, refinements=0)
        centring = (1 - min(predictor.longest_step, 1)) ** 3
        second_order = cones.product(predictor.scaled_slack, predictor.scaled_y)
        wanted_product = centring * barrier * cones.identity - second_order
        corrector = self._direction(cones.quotient(wanted_product, scaled) - scaled, scaling, to_identity, refinements)

        step = min(_TO_BOUNDARY * corrector.longest_step, 1)
        self.x = self.x + step * corrector.x
        self.y = self.y + step * corrector.y
        self._slack = self._slack + step * corrector.slack
        self._find_residuals()

    def _find_residuals(self) -> None:
        program, system = self._program, self._system
        self._Px = system.hessian_times(self.x)
        self._dual_residual = program.c + self._Px + system.transposed_times(self.y)
        self._primal_residual = system.times(self.x) + self._slack - program.b

    def _shifted_inside(self, v: Array) -> Array:
        most_negative = self._cones.smallest(v).min(initial=0)
        return v + (1e-8 - 1.5 * most_negative) * self._cones.identity

    def _nesterov_todd_scaling(self) -> BarrierHessian:
        """The barrier's Hessian at the one point where that takes the slacks to the multipliers."""
        at_slack = BarrierHessian(self._cones, self._slack)
        inverse_root = self._cones.apply(lambda v: v**-0.5, at_slack.times_root(self.y, -1))
        return BarrierHessian(self._cones, at_slack.times_root(inverse_root, -1))

    def _direction(
        self, target: Array, scaling: BarrierHessian, to_identity: BarrierHessian, refinements: int
    ) -> _Direction:
        """Newton's direction that removes the residuals, and changes the scaled slacks plus multipliers by `target`.

        The root of `to_identity` takes the scaled point to the identity, where eigenvalues give the longest step.
        """
        bottom = -self._primal_residual - scaling.times_root(target, -1)
        dx, dy = self._system.solve(-self._dual_residual, bottom, refinements)
        ds = -self._primal_residual - self._system.times(dx)
        ds[self._cones.zero] = 0
        scaled_ds = scaling.times_root(ds)
        scaled_dy = scaling.times_root(dy, -1)
        lowest = min(self._cones.smallest(to_identity.times_root(v)).min(initial=0) for v in (scaled_ds, scaled_dy))
        return _Direction(dx, dy, ds, scaled_dy, scaled_ds, 1 / max(-lowest, TINY))


def _largest(v: Array) -> float:
    return float(np.abs(v).max(initial=0))
