"""What a solve has spent, and what it has to show for it."""

from dataclasses import dataclass, replace

import numpy as np

from cvxdro._problem import Outcome
from cvxdro._runtime import Clock
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.residuals import Measures


@dataclass
class Budget:
    clock: Clock
    most_epochs: int
    epochs: int = 0

    @property
    def epochs_left(self) -> int:
        return self.most_epochs - self.epochs

    @property
    def exhausted(self) -> bool:
        return self.epochs_left <= 0 or self.clock.remaining <= 0


class Stall:
    """Counts the rounds in a row that have failed to halve the least error, and the epochs that they took."""

    def __init__(self) -> None:
        self.rounds, self.epochs, self._least, self._epochs_then = 0, 0, np.inf, 0

    def note(self, error: float, epochs_so_far: int) -> None:
        self.rounds += 1
        if error < self._least / 2:
            self.rounds, self._least, self._epochs_then = 0, error, epochs_so_far
        self.epochs = epochs_so_far - self._epochs_then


class Record:
    """The best of the points that were priced on the whole support."""

    def __init__(self, start: Outcome, tol: float) -> None:
        self._accurate = self._feasible = start
        self._tol, self._rank, self._accurate_value, self._feasible_value = tol, (np.inf, np.inf), np.inf, np.inf

    def offer(self, outcome: Outcome, measures: Measures) -> None:
        rank = (min(measures.error, max(tuning.TELLING_ERROR, 2 * self._tol)), measures.merit)
        if rank <= self._rank:
            self._accurate, self._rank, self._accurate_value = outcome, rank, measures.upper_bound
        value = max(measures.upper_bound, measures.merit)  # a violation within the tolerance may be what made it low
        if measures.primal_residual <= self._tol and value < self._feasible_value:
            self._feasible, self._feasible_value = outcome, value

    def best(self, status: str) -> Outcome:
        """The point with the least error, unless a feasible one has a lower value by more than the tolerance."""
        beaten = self._feasible_value < self._accurate_value - self._tol * abs(self._accurate_value)
        return replace(self._feasible if beaten and status != "optimal" else self._accurate, status=status)
