"""The epochs and time that SPDHG has spent, and its incumbent."""

from dataclasses import dataclass, replace

import numpy as np

from cvxdro._problem import Outcome
from cvxdro._runtime import Clock
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.residuals import Measures


@dataclass
class Budget:
    """The limits of one solve, and the epochs that it has used."""

    clock: Clock
    most_epochs: int
    epochs: int = 0

    @property
    def epochs_left(self) -> int:
        return self.most_epochs - self.epochs

    @property
    def exhausted(self) -> bool:
        return self.epochs_left <= 0 or self.clock.remaining <= 0


class Incumbent:
    """The incumbent: the best of the points that were priced on the whole support."""

    def __init__(self, start: Outcome, tol: float) -> None:
        self._tol = tol
        self._accurate = start  # the one with the least error
        self._accurate_rank = (np.inf, np.inf)
        self._accurate_value = np.inf
        self._feasible = start  # the feasible one with the least value
        self._feasible_value = np.inf

    def offer(self, outcome: Outcome, measures: Measures) -> None:
        # Large errors say little, so they all count as equal, and the merit decides.
        rank = (min(measures.error, max(tuning.TELLING_ERROR, 2 * self._tol)), measures.merit)
        if rank <= self._accurate_rank:
            self._accurate = outcome
            self._accurate_rank = rank
            self._accurate_value = measures.upper_bound
        value = max(measures.upper_bound, measures.merit)  # a violation within the tolerance may be what made it low
        if measures.primal_residual <= self._tol and value < self._feasible_value:
            self._feasible = outcome
            self._feasible_value = value

    def best(self, status: str) -> Outcome:
        """The point with the least error, unless a feasible one has a lower value by more than the tolerance."""
        is_beaten = self._feasible_value < self._accurate_value - self._tol * abs(self._accurate_value)
        if is_beaten and status != "optimal":
            return replace(self._feasible, status=status, bounding=self._accurate)
        return replace(self._accurate, status=status)
