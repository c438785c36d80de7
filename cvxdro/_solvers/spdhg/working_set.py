"""The rows that the iteration runs on, with their multipliers."""

import numpy as np

from cvxdro._inputs import Array, Indices, Mask, fingerprints
from cvxdro._problem import Rows, Term
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._stall import Stall


class WorkingSet:
    """One term's rows. The first ones, from a member of the ambiguity set, stay for good."""

    def __init__(self, pinned: Rows) -> None:
        self.rows, self.pinned = pinned, len(pinned)
        self.mass, self._idle = np.zeros(len(pinned)), np.zeros(len(pinned))

    def add(self, rows: Rows, mass: Array | None = None) -> None:
        self.rows += rows
        self.mass = np.concatenate([self.mass, np.zeros(len(rows)) if mass is None else mass])
        self._idle = np.concatenate([self._idle, np.zeros(len(rows))])

    def restore(self, rows: Rows, mass: Array) -> None:
        """Take over an earlier solve's rows, which begin with its own pinned ones."""
        repeated = self.pinned * np.array_equal(rows.coefficients[: self.pinned], self.rows.coefficients)
        self.mass = mass[: self.pinned].copy() if repeated else 0 * self.mass
        self.add(rows[repeated:], mass[repeated:])

    def drop_idle(self, in_use: Mask, rounds: float, spare: int) -> None:
        """Count a round, and drop the rows that have been out of use for so many, except up to `spare` of them."""
        self._idle = np.where(in_use, 0, self._idle + 1)
        self._idle[: self.pinned] = 0
        kept = self._idle < rounds
        if spare:
            latest = self._latest_at_each_point()
            kept[latest[~kept[latest]][:spare]] = True
        self.rows, self.mass, self._idle = self.rows[kept], self.mass[kept], self._idle[kept]

    def _latest_at_each_point(self) -> Indices:
        """For each distinct point, the row that has been idle for the shortest time, in that order."""
        order = np.argsort(self._idle, kind="stable")
        return order[np.sort(np.unique(fingerprints(self.rows.points)[order], return_index=True)[1])]


class Patience:
    """How many rounds a row may stay without mass. It grows once many rounds in a row fail to halve the least error.

    Where the multipliers are not unique, rows without mass are all that keeps them in bounds. Dropped too soon,
    the same rows come back for ever. A smooth loss gains new tangents in every round, so it can afford less patience.
    """

    def __init__(self, rounds: float, smooth: bool) -> None:
        self.rounds = rounds
        self._stall = Stall()
        self._sparing = False
        self._most = rounds * (tuning.MOST_SMOOTH_PATIENCE if smooth else tuning.MOST_PATIENCE)

    def note(self, error: float) -> None:
        stalled = self._stall.note(error)
        self._sparing |= stalled >= tuning.SPARING_ROUNDS
        if stalled > tuning.STALLED_ROUNDS:
            self.rounds = min(self.rounds + tuning.PATIENCE_GAIN, self._most)

    def spare_rows(self, term: Term) -> int:
        """How many of a term's rows may stay for longer than that."""
        return tuning.SPARE_ROWS * term.plans.features.size if self._sparing else 0
