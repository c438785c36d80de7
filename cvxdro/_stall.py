"""Noticing that an iteration has stopped making progress."""

import numpy as np


class Stall:
    """Counts the rounds in a row that have failed to halve the least error so far.

    Every algorithm here converges at least linearly where it works, so each only chooses how many to put up with.
    """

    def __init__(self) -> None:
        self.rounds = 0
        self.total = 0  # all rounds, stalled or not
        self._least = np.inf

    def note(self, error: float) -> int:
        """Count a round that ended with this error, and return the number of stalled rounds."""
        self.total += 1
        if error < self._least / 2:
            self.rounds = 0
            self._least = error
        else:
            self.rounds += 1
        return self.rounds
