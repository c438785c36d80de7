"""The linear constraints that stand for a worst case, and where a solver left them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cvxdro._inputs import Array, Indices, Mask, fingerprints

_USUAL_USAGE = 4.0  # features and costs are scaled to about one, so a row with no larger entry than this is typical


@dataclass(frozen=True)
class Rows:
    """Constraints ``coefficients @ (x, multipliers) + constant <= level[sample]``.

    Each is the tangent to the loss at the decision `origin`, for one move of a sample to a point.
    """

    sample: Indices
    points: Array
    origin: Array
    coefficients: Array
    constant: Array

    def __len__(self) -> int:
        return len(self.sample)

    def __getitem__(self, index: slice | Indices | Mask) -> "Rows":
        if isinstance(index, slice):
            return Rows(*(part[index] for part in self.parts))
        chosen = np.flatnonzero(index) if index.dtype == bool else index  # `take` is far quicker than a mask
        return Rows(*(part.take(chosen, axis=0) for part in self.parts))

    def __add__(self, other: "Rows") -> "Rows":
        return Rows(*map(np.concatenate, zip(self.parts, other.parts, strict=True)))

    def values(self, x: Array, multipliers: Array) -> Array:
        """The left-hand sides."""
        return self.coefficients @ np.concatenate([x, multipliers]) + self.constant

    @cached_property
    def stretch(self) -> Array:
        """How many times larger than a typical row each one is, because its point is far away."""
        usage = self.coefficients[:, self.origin.shape[1] :]
        return np.abs(usage).max(1, initial=_USUAL_USAGE) / _USUAL_USAGE

    def distinct(self) -> "Rows":
        """The rows without repetitions, sorted by sample."""
        keys = np.array([self.constant, fingerprints(self.coefficients), self.sample])
        order = np.lexsort(keys)
        keys = keys[:, order]
        is_first = np.ones(len(order), dtype=bool)
        is_first[1:] = (keys[:, 1:] != keys[:, :-1]).any(0)
        return self[order[is_first]]

    @property
    def parts(self) -> tuple[NDArray[Any], ...]:
        return self.sample, self.points, self.origin, self.coefficients, self.constant


@dataclass
class TermState:
    """Where a solver left one term."""

    rows: Rows
    mass: Array  # the rows' multipliers: the worst-case transport plan, times the term's own multiplier
    multipliers: Array
    bound: float = np.inf  # on the worst case at x, over the whole support
    exact: bool = True  # False if the support was searched by a heuristic
    is_member: bool = False  # whether the rows and their masses are a member of the set as they stand
