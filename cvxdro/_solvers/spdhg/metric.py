"""The primal metric of full sampling, ``M = P + A'WA + ridge``, as a sparse factor.

M itself is never formed, since one dense row would fill it. The factor is that of the quasi-definite matrix

    [ P + ridge    A'    ]
    [ A          -W^-1   ]

On a second-order cone, the inverse of W is a multiple of the identity plus two terms of rank one. Each of those is one
more row and column (Domahidi, Chu and Boyd, 2013).
"""

from collections.abc import Callable
from concurrent.futures import Future, wait
from threading import Thread
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp

from cvxdro._inputs import Array
from cvxdro._solvers.runtime import Clock
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.conic import ConeProgram
from cvxdro._solvers.spdhg.cones import DualSteps


class Metric:
    """Any ridge keeps the iteration convergent. It is the least with which the factor is accurate."""

    def __init__(self, program: ConeProgram, clock: Clock) -> None:
        cones, (height, width) = program.cones, program.A.shape
        self._program, self._clock, self._squares = program, clock, program.A.power(2).T
        self._size, self._ridge_share = width + height + 2 * cones.count, tuning.RIDGE_RANGE[0]
        above, entries = sp.triu(program.P, 1, format="coo"), program.A.tocoo()
        conic, extra = width + np.arange(cones.conic.start, height), width + height + cones.owner
        rows = np.concatenate([above.row, entries.col, np.arange(self._size), conic, conic])
        columns = np.concatenate([above.col, width + entries.row, np.arange(self._size), extra, extra + cones.count])
        self._fixed = np.concatenate([above.data, entries.data])
        self._matrix = sp.csc_matrix((np.arange(1.0, len(rows) + 1), (rows, columns)), (self._size, self._size))
        self._order = self._matrix.data.astype(np.intp) - 1
        self._noise = np.split(np.random.default_rng(0).normal(size=width + height), [width])
        self._factor: Any = None

    def update(self, steps: DualSteps, least_ridge: Array) -> None:
        """Factor the metric for new dual steps."""
        cones, curvature, self._steps = steps.cones, self._program.P.diagonal(), steps
        largest = steps.root**2
        largest[cones.conic] *= steps.skew[cones.owner] ** 2
        diagonal = curvature + self._squares @ largest
        softness, ones = 1 / steps.root[cones.conic], np.ones(cones.count)
        outward = softness * steps.outward * np.sqrt(steps.skew**2 - 1)[cones.owner]
        inward = softness * steps.inward * np.sqrt(1 - steps.skew**-2)[cones.owner]
        self._least_ridge = least_ridge
        while True:
            self._ridge = self._ridge_share * diagonal + least_ridge
            parts = [self._fixed, curvature + self._ridge, -(steps.root**-2), ones, -ones, outward, inward]
            self._matrix.data = np.concatenate(parts)[self._order]
            if self._factored() and self._is_accurate():
                return
            self.stiffen()

    def stiffen(self) -> None:
        """Give the next factor a larger ridge."""
        if self._ridge_share >= tuning.RIDGE_RANGE[1]:
            raise FloatingPointError("The metric has no accurate factor.")
        self._ridge_share *= tuning.RIDGE_GAIN

    def solve(self, gradient: Array) -> Array:
        """M^-1 times the gradient. Where the factor's ridge shows, conjugate gradients take it out again."""
        direction = steepest = self._substitute(gradient)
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
            steepest = self._substitute(residual)
            before, size = size, residual @ steepest
            direction = steepest + size / before * direction
        return x + steepest  # long steps along flat directions leave errors along the steep ones

    def _substitute(self, gradient: Array) -> Array:
        padded = np.zeros(self._size)
        padded[: len(gradient)] = gradient
        return self._factor.solve(padded)[: len(gradient)]

    def forward(self, x: Array) -> Array:
        """The square root of W, times A, times x."""
        return self._steps.times_root(self._program.A @ x)

    def adjoint(self, y: Array) -> Array:
        return self._program.transposed @ self._steps.times_root(y)

    def pull(self, x: Array) -> Array:
        """The part of M times x that does not come from the rows."""
        return self._program.P @ x + self._least_ridge * x

    def _factored(self) -> bool:
        def factor() -> bool:
            try:
                if self._factor is None:
                    self._factor = qdldl.Solver(self._matrix, upper=True)
                else:
                    self._factor.update(self._matrix, upper=True)
            except (RuntimeError, ValueError):  # a pivot was zero
                return False
            return True

        return _patiently(factor, self._clock) if self._matrix.nnz > tuning.PATIENT_NONZEROS else factor()

    def _is_accurate(self) -> bool:
        """Whether refining a solve shrinks its error fast. A second refinement meets the worst direction."""
        residual, lengths = np.sqrt(self._ridge) * self._noise[0] + self.adjoint(self._noise[1]), []
        for _ in range(3):
            x = self._substitute(residual)
            image, pull = self.forward(x), self._program.P @ x + self._ridge * x
            if not lengths:
                self._ridge_shows = x @ ((self._ridge - self._least_ridge) * x) > tuning.FACTOR_ERROR**2
            lengths.append(np.sqrt(image @ image + x @ pull))
            if len(lengths) > 1 and lengths[-1] < tuning.FACTOR_ERROR**2:  # the noise is one in every direction
                return True
            residual -= self.adjoint(image) + pull
        return bool(lengths[2] < tuning.FACTOR_ERROR * lengths[1] < tuning.FACTOR_ERROR * lengths[0])


def _patiently(work: Callable[[], bool], clock: Clock) -> bool:
    """The result of work that cannot be interrupted. At the time limit or Ctrl-C, it is left to finish unheard."""
    result: Future[bool] = Future()

    def run() -> None:
        try:
            result.set_result(work())
        except Exception as error:
            result.set_exception(error)

    Thread(target=run, daemon=True).start()
    while not wait([result], timeout=0.1).done:
        clock.check()
    return result.result()
