"""PDHG with every block drawn at once, on the homogeneous embedding of a cone program.

The embedding gives x and y a common denominator tau, so that a solution has tau > 0 and a certificate has tau = 0.
Its equations are

    Px + A'y + c tau = 0,     s = b tau - Ax,     kappa = -c.x - b.y - x'Px / tau

with y and s in the cones, tau and kappa nonnegative, and each pair's product zero. A run asks for a product of
`blur` instead, and relaxes the equations in proportion. For a fixed tau, its iteration is

    x    <- x - M^-1 (c + Px + A'ybar)          with M = P + A'WA
    y    <- prox(y + W (Ax - b))
    ybar <- 2 y - the y before

where the prox is that of a barrier of weight `blur`, and each step is reflected: taken twice as far.
"""

from dataclasses import dataclass

import numpy as np

from cvxdro._conic.symmetric_cones import DualSteps, SymmetricCones, positive_part
from cvxdro._inputs import Array
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.conic import ConeProgram
from cvxdro._solvers.spdhg.metric import Metric


@dataclass(frozen=True)
class Point:
    """A point inside the cones, at which each multiplier times its slack is `blur`, and so is tau times kappa."""

    x: Array
    y: Array
    slack: Array
    tau: float
    blur: float


@dataclass(frozen=True)
class Drift:
    """How far the three equations are relaxed for each unit of blur."""

    dual: Array
    primal: Array
    gap: float

    @classmethod
    def through(cls, program: ConeProgram, point: Point) -> "Drift":
        """The drift with which the point solves the relaxed equations."""
        x, y, tau, pull = point.x, point.y, point.tau, program.P @ point.x
        dual, primal = -(pull + program.transposed @ y + program.c * tau), point.slack - program.b * tau + program.A @ x
        gap = point.blur / tau + program.c @ x + program.b @ y + x @ pull / tau
        return cls(dual / point.blur, primal / point.blur, gap / point.blur)


class Run:
    """The iteration from a point, with that point's steps, toward the point at a smaller blur.

    Multipliers are divided by the square root of W and slacks multiplied by it, so that their steps are one. x and the
    equalities' multipliers are measured from tau times their ratio to it at the start, so that nothing cancels.
    All that one iteration hands to the next is x and the sum of the prox's multipliers and slacks.
    """

    def __init__(self, program: ConeProgram, metric: Metric, point: Point, drift: Drift, blur: float) -> None:
        cones, self._program, self._metric, self._blur = program.cones, program, metric, blur
        self._steps = DualSteps(cones, point.slack, point.blur, np.sqrt(_equality_steps(point, cones)))
        self._tau_root = point.tau / np.sqrt(point.blur)
        metric.update(self._steps, tuning.LEAST_RIDGE * point.blur / (np.abs(point.x) + point.tau) ** 2)

        self._x_origin, self._y_origin = point.x / point.tau, np.zeros(cones.size)
        self._y_origin[cones.zero] = point.y[cones.zero] / point.tau
        self._cost = program.c + program.P @ self._x_origin + program.transposed_times(self._y_origin)
        self._rhs = self._steps.times_root(program.b - program.times(self._x_origin))
        self._dual_drift = blur * drift.dual
        self._gap_drift = blur * (drift.gap + self._x_origin @ drift.dual + self._y_origin @ drift.primal)
        # How x and y answer a change in tau. The second pass refines the first.
        self._x_rate, self._y_rate = np.zeros(len(point.x)), -self._rhs
        for _ in range(2):
            self._x_rate -= metric.solve(self._cost + metric.pull(self._x_rate) + metric.adjoint(self._y_rate))
            self._y_rate = metric.forward(self._x_rate) - self._rhs

        self._x, self._tau = np.zeros(len(point.x)), point.tau
        self._slack = point.tau * self._rhs + blur * self._steps.times_root(drift.primal)
        self._tau_sum = (point.blur + blur) / np.sqrt(point.blur)
        self._sum = self._tau_sum * cones.identity

    def primal_step(self) -> float:
        """``x <- x - M^-1 (c + Px + A'ybar)``, and the same for tau. Returns the length of the step, in blurs."""
        metric = self._metric
        gradient = self._cost * self._tau + self._program.P @ self._x + metric.adjoint(self._sum - self._slack)
        gradient += self._dual_drift
        move = metric.solve(gradient)
        self._x -= move
        self._slack += metric.forward(move)
        change = self._tau_change()
        self._x += change * self._x_rate
        self._slack -= change * self._y_rate
        self._tau += change
        return float(np.sqrt(abs(gradient @ move) / self._blur))

    def dual_step(self) -> None:
        """``y <- prox(y + W (Ax - b))``, reflected. The equalities have no prox to reflect."""
        cones, (lead, tau_lead) = self._program.cones, self._lead()
        self._sum = cones.apply(lambda v: np.sqrt(v * v + 4 * self._blur), lead)
        self._sum[cones.zero] += self._slack[cones.zero]
        self._tau_sum = np.sqrt(tau_lead**2 + 4 * self._blur)

    def settle(self) -> float:
        """Repeat the primal step with the prox held still, while that removes what the factor and the equalities left.

        Returns the length of the last step.
        """
        zero, length = self._program.cones.zero, np.inf
        for _ in range(tuning.MOST_REPEATS):
            self._sum[zero] -= self._slack[zero]
            before, length = length, self.primal_step()
            if not tuning.SETTLED < length < tuning.SETTLING * before:
                break
        return length

    def margin(self) -> float:
        """The least ratio of a multiplier or slack to the prox's. It is one at the end, and positive in the cones."""
        cones, (lead, tau_lead) = self._program.cones, self._lead()
        ratios = [self._tau / self._tau_root / positive_part(tau_lead, self._blur)]
        for actual, ahead in ((self._sum - self._slack, lead), (self._slack, -lead)):
            ratios.append((cones.smallest(actual) / positive_part(cones.smallest(ahead), self._blur)).min(initial=1))
        return float(np.min(ratios))

    def centre(self) -> Point:
        """The prox's point, which is inside the cones but only near the equations."""
        cones, (lead, tau_lead) = self._program.cones, self._lead()
        y, slack = cones.split(lead, self._blur)
        y[cones.zero] += self._slack[cones.zero]
        tau = self._tau_root * float(positive_part(tau_lead, self._blur))
        return Point(*self._restored(y, tau), self._steps.times_root(slack, -1), tau, self._blur)

    def estimate(self) -> tuple[Array, Array, float]:
        """The primal step's x, y and tau, which meet the relaxed equations if the margin is positive."""
        y = self._program.cones.apply(lambda v: np.maximum(v, 0), self._sum - self._slack)
        return *self._restored(y, self._tau), self._tau

    def _restored(self, y: Array, tau: float) -> tuple[Array, Array]:
        return self._x + tau * self._x_origin, self._steps.times_root(y) + tau * self._y_origin

    def _lead(self) -> tuple[Array, float]:
        """The argument of the prox: the multipliers less the slacks, and tau less kappa."""
        return self._sum - 2 * self._slack, 2 * self._tau / self._tau_root - self._tau_sum

    def _tau_change(self) -> float:
        """The change in tau that meets the third equation, if x and y follow it."""
        tau, root, curvature = self._tau, self._tau_root, self._program.P
        excess = (tau / root - self._tau_sum) / root + self._gap_drift
        excess -= self._cost @ self._x + self._rhs @ (self._sum - self._slack)
        slope = root**-2 - self._cost @ self._x_rate - self._rhs @ self._y_rate
        if not curvature.nnz:
            return -excess / slope
        # Times tau, the equation is quadratic in it.
        rest, pull = self._x - tau * self._x_rate, curvature @ self._x_rate
        square, linear = slope - self._x_rate @ pull, excess - slope * tau - 2 * rest @ pull
        return float(positive_part(-linear / square, abs(rest @ (curvature @ rest) / square))) - tau


def _equality_steps(point: Point, cones: SymmetricCones) -> Array:
    """An equality has the step of an inequality that binds, within limits on the slack that this stands for."""
    multiplier = np.abs(point.y[cones.zero]) + (np.abs(point.y).sum() + point.tau) / (cones.size + 1)
    least, most = (np.abs(point.x).mean() + point.tau) * np.array(tuning.EQUALITY_SLACKS)
    return multiplier / np.clip(point.blur / multiplier / tuning.EQUALITY_STEP, least, most)
