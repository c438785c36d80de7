"""The rows that the iteration runs on, with their multipliers.

At an optimum, only about as many rows bind as there are samples, moments and variables. The others would only shrink
the step. So a row that has had no mass for a few rounds is dropped, and pricing brings it back if it is needed.
"""

import numpy as np

from cvxdro._inputs import Array, Indices, Mask, fingerprints
from cvxdro._problem import Rows, Term
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._stall import Stall


class WorkingSet:
    """One term's rows, and their multipliers `mass`. The first ones, from a member of the set, are pinned for good."""

    def __init__(self, pinned: Rows) -> None:
        self.rows = pinned
        self.mass = np.zeros(len(pinned))
        self._pinned = len(pinned)
        self._idle = np.zeros(len(pinned))  # the rounds since each row was last in use

    def add(self, rows: Rows, mass: Array | None = None) -> None:
        self.rows += rows
        self.mass = np.concatenate([self.mass, np.zeros(len(rows)) if mass is None else mass])
        self._idle = np.concatenate([self._idle, np.zeros(len(rows))])

    def restore(self, rows: Rows, mass: Array) -> None:
        """Take over an earlier solve's rows, which begin with its own pinned ones."""
        count = self._pinned
        if np.array_equal(rows.coefficients[:count], self.rows.coefficients):
            self.mass = mass[:count].copy()
            self.add(rows[count:], mass[count:])
        else:
            self.mass = np.zeros(count)
            self.add(rows, mass)

    def drop_idle(self, in_use: Mask, rounds: float, spare: int) -> None:
        """Count a round, and drop the rows that have been out of use for so many, except up to `spare` of them.

        The spare ones are at distinct points. With fewer samples than moments, they are all that bounds the
        multipliers.
        """
        self._idle = np.where(in_use, 0, self._idle + 1)
        self._idle[: self._pinned] = 0
        kept = self._idle < rounds
        if spare:
            latest = self._latest_at_each_point()
            to_drop = latest[~kept[latest]]
            kept[to_drop[:spare]] = True
        self.rows = self.rows[kept]
        self.mass = self.mass[kept]
        self._idle = self._idle[kept]

    def _latest_at_each_point(self) -> Indices:
        """For each distinct point, the row that has been idle for the shortest time, in that order."""
        order = np.argsort(self._idle, kind="stable")
        _, first = np.unique(fingerprints(self.rows.points)[order], return_index=True)
        return order[np.sort(first)]


class Patience:
    """How many rounds a row may stay without mass. It grows once many rounds in a row fail to halve the least error.

    Where the multipliers are not unique, rows without mass are all that keeps them in bounds. Dropped too soon,
    the same rows come back for ever. A smooth loss gains new tangents in every round, so it can afford less patience.
    """

    def __init__(self, rounds: float, smooth: bool) -> None:
        self.rounds = rounds
        self._stall = Stall()
        self._keeps_spares = False
        self._most = rounds * (tuning.MOST_SMOOTH_PATIENCE if smooth else tuning.MOST_PATIENCE)

    def note(self, error: float) -> None:
        stalled = self._stall.note(error)
        self._keeps_spares |= stalled >= tuning.SPARING_ROUNDS
        if stalled > tuning.STALLED_ROUNDS:
            self.rounds = min(self.rounds + tuning.PATIENCE_GAIN, self._most)

    def spare_rows(self, term: Term) -> int:
        """How many of a term's rows may stay for longer than that."""
        return tuning.SPARE_ROWS * term.plans.features.size if self._keeps_spares else 0
