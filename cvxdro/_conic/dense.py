"""Mehrotra's predictor and corrector, with Nesterov-Todd scaling. It finds solutions, and no certificates."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from cvxdro._conic.newton import NewtonSystem, Partition
from cvxdro._conic.symmetric_cones import DualSteps, SymmetricCones
from cvxdro._inputs import Array
from cvxdro._problem import ConeProgram, ConeSolution
from cvxdro._runtime import Clock, OutOfTime
from cvxdro._stall import Stall

_MOST_STEPS = 80
_PATIENCE = 12  # steps in which the error must halve, or a third as many once it is nearly small enough
_NEARLY = 1e3  # times the accuracy that was asked for
_TO_BOUNDARY = 0.99
_REFINE_BELOW = 1e-4  # the error from which the factor's rounding shows


@np.errstate(all="ignore")
def solve(program: ConeProgram, parts: Partition, accuracy: float, clock: Clock) -> ConeSolution:
    """The status is ``solver_error`` if it came nowhere near a solution, as when there is none."""
    best = ConeSolution("solver_error", algorithms=("dense_interior_point",))
    least, stall = np.inf, Stall()
    with suppress(FloatingPointError, OutOfTime):
        point = _Point(program, parts, clock)
        for count in range(_MOST_STEPS):
            if (error := point.error()) < least:
                best = replace(best, x=point.x, y=point.y, iterations=count)
                least = error
            patience = _PATIENCE / (3 if least < _NEARLY * accuracy else 1)
            if not error > accuracy or stall.note(error) > patience or clock.remaining <= 0:
                break
            point.advance(refinements=int(error < _REFINE_BELOW))
    if least <= accuracy:
        best.status = "optimal"
    elif clock.remaining <= 0:
        best.status = "user_limit"
    elif least < _NEARLY * accuracy:
        best.status = "optimal_inaccurate"
    return best


class _Point:
    """x, and the slacks and multipliers, which lie inside the cones."""

    def __init__(self, program: ConeProgram, parts: Partition, clock: Clock) -> None:
        self._program, self._system = program, NewtonSystem(program, parts, clock)
        self._cones = cones = SymmetricCones.of(program.cones)
        self._system.update(self._scaling(cones.identity))
        self.x, misfit = self._system.solve(0 * program.c, program.b, 0)
        y, slack = self._system.solve(-program.c, 0 * program.b, 0)[1], -misfit
        slack[cones.zero] = 0
        slack, y = (v + (1e-8 - 1.5 * cones.smallest(v).min(initial=0)) * cones.identity for v in (slack, y))
        self._slack = slack + (slack @ y) / (2 * y @ cones.identity) * cones.identity
        self.y = y + (slack @ y) / (2 * slack @ cones.identity) * cones.identity

    def error(self) -> float:
        """The largest of the relative gap and residuals. It also keeps the residuals for the next step."""
        program, system, x, y = self._program, self._system, self.x, self.y
        pull, flow = system.pull(x), system.transposed_times(y)
        self._dual, self._primal = program.c + pull + flow, system.times(x) + self._slack - program.b
        value, gap = abs(program.c @ x + x @ pull / 2), self._slack @ y
        doubt = abs(self._dual @ x) + abs(self._primal @ y)
        sizes = [max(1, _largest(program.b), _largest(x)), max(1, _largest(program.c), _largest(y))]
        residuals = _largest(self._primal) / sizes[0], _largest(self._dual) / sizes[1]
        return float(np.max([(gap + doubt) / max(value, 1e-3), *residuals]))

    def advance(self, refinements: int) -> None:
        cones, around_slack = self._cones, self._scaling(self._slack)
        middle = around_slack.times_root(cones.apply(lambda v: v**-0.5, around_slack.times_root(self.y, -1)), -1)
        self._system.update(steps := self._scaling(middle))
        mean = steps.times_root(self._slack)  # of the slacks and the multipliers: in these units they are equal
        around_mean, blur = self._scaling(mean), self._slack @ self.y / cones.identity.sum()

        def direction(target: Array, refinements: int) -> tuple[Array, Array, Array, Array, Array, float]:
            """It changes the scaled slacks plus multipliers by `target`. The last entry is its longest step."""
            dx, dy = self._system.solve(-self._dual, -self._primal - steps.times_root(target, -1), refinements)
            ds = -self._primal - self._system.times(dx)
            ds[cones.zero] = 0
            scaled = steps.times_root(ds), steps.times_root(dy, -1)
            fall = -min(cones.smallest(around_mean.times_root(v)).min(initial=0) for v in scaled)
            return dx, dy, ds, *scaled, 1 / max(fall, 1e-300)

        *_, slack_change, y_change, longest = direction(-mean, 0)
        wanted = (1 - min(longest, 1)) ** 3 * blur * cones.identity - cones.product(slack_change, y_change)
        dx, dy, ds, *_, longest = direction(cones.quotient(wanted, mean) - mean, refinements)
        step = min(_TO_BOUNDARY * longest, 1)
        self.x, self.y, self._slack = self.x + step * dx, self.y + step * dy, self._slack + step * ds

    def _scaling(self, point: Array) -> DualSteps:
        return DualSteps(self._cones, point, 1.0, np.ones(self._program.cones.zero))


def _largest(v: Array) -> float:
    return float(np.abs(v).max(initial=0))
