"""The primal metric of full sampling, ``M = P + A'WA + least_ridge``."""

import numpy as np

from cvxdro._conic.symmetric_cones import DualSteps
from cvxdro._inputs import Array
from cvxdro._runtime import Clock
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.conic import ConeProgram
from cvxdro._solvers.spdhg.factor import Factor
from cvxdro._solvers.spdhg.schur import SchurFactor


class Metric:
    """M is factored with a further ridge, a share of its diagonal: the least with which the factor is accurate.

    That ridge would all but stop the iteration along flat directions, such as those of nearly collinear columns.
    So where it shows, conjugate gradients take it out again.
    """

    def __init__(self, program: ConeProgram, clock: Clock) -> None:
        self._program, self._squares = program, program.A.power(2).T
        self._factor = SchurFactor(program, clock) if program.width else Factor(program, clock)
        self._ridge_share, random = self._factor.least_ridge_share, np.random.default_rng(0)
        self._column_noise, self._row_noise = random.normal(size=len(program.c)), random.normal(size=len(program.b))

    def update(self, steps: DualSteps, least_ridge: Array) -> None:
        """Factor the metric for new dual steps."""
        self._steps, self._least_ridge, cones = steps, least_ridge, steps.cones
        largest = steps.root**2
        largest[cones.conic] *= steps.skew[cones.owner] ** 2
        diagonal = self._program.P.diagonal() + self._squares @ largest
        while True:
            ridge = self._ridge_share * diagonal
            if self._factor.update(steps, least_ridge + ridge):
                # A solution that is of length about one, in the factored metric, along every direction.
                noise = np.sqrt(least_ridge + ridge) * self._column_noise + self.adjoint(self._row_noise)
                probe = self._factor.solve(noise)
                self._ridge_shows = ridge @ probe**2 > tuning.FACTOR_ERROR**2
                if self._refines_fast(noise, probe, ridge):
                    return
            self.stiffen()

    def stiffen(self) -> None:
        """Give the next factor a larger ridge."""
        if self._ridge_share >= tuning.RIDGE_RANGE[1]:
            raise FloatingPointError("The metric has no accurate factor.")
        self._ridge_share *= tuning.RIDGE_GAIN

    def solve(self, gradient: Array) -> Array:
        direction = steepest = self._factor.solve(gradient)
        if not self._ridge_shows:
            return direction
        x, residual, size = np.zeros(len(gradient)), gradient.copy(), gradient @ direction
        target = tuning.SOLVE_ACCURACY**2 * size
        for _ in range(tuning.MOST_CONJUGATE_STEPS):
            if not size > target:
                break
            image, pull = self.forward(direction), self.pull(direction)
            step = size / (image @ image + direction @ pull)
            x += step * direction
            residual -= step * (self.adjoint(image) + pull)
            steepest = self._factor.solve(residual)
            before, size = size, residual @ steepest
            direction = steepest + size / before * direction
        return x + steepest  # long steps along flat directions leave errors along the steep ones

    def forward(self, x: Array) -> Array:
        """The square root of W, times A, times x."""
        return self._steps.times_root(self._program.times(x))

    def adjoint(self, y: Array) -> Array:
        return self._program.transposed_times(self._steps.times_root(y))

    def pull(self, x: Array) -> Array:
        """The part of M times x that does not come from the rows."""
        return self._program.P @ x + self._least_ridge * x

    def _refines_fast(self, residual: Array, x: Array, ridge: Array) -> bool:
        """Whether the corrections to a solution x are short, or shrink fast. The second meets the worst direction."""
        image, pull, lengths = self.forward(x), self.pull(x) + ridge * x, []
        for _ in range(2):
            residual = residual - self.adjoint(image) - pull
            x = self._factor.solve(residual)
            image, pull = self.forward(x), self.pull(x) + ridge * x
            lengths.append(np.sqrt(image @ image + x @ pull))
            if lengths[-1] < tuning.FACTOR_ERROR**2:
                return True
        return bool(lengths[1] < tuning.FACTOR_ERROR * lengths[0])
