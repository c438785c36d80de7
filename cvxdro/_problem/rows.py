"""One scalar worst case, and the rows that stand for it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from cvxdro._inputs import Array, Indices, Mask, fingerprints
from cvxdro._problem.plans import PlanSet
from cvxdro._problem.protocols import Loss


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
        return self.coefficients @ np.concatenate([x, multipliers]) + self.constant

    @cached_property
    def stretch(self) -> Array:
        """How many times larger than a typical row each one is, because its point is far away."""
        return np.abs(self.coefficients[:, self.origin.shape[1] :]).max(1, initial=4.0) / 4

    def distinct(self) -> "Rows":
        key = fingerprints(self.coefficients)
        order = np.lexsort((self.constant, key, self.sample))
        keys, first = np.array([self.constant, key, self.sample])[:, order], np.ones(len(order), dtype=bool)
        first[1:] = (keys[:, 1:] != keys[:, :-1]).any(0)
        return self[order[first]]

    @property
    def parts(self) -> tuple[NDArray[Any], ...]:
        return self.sample, self.points, self.origin, self.coefficients, self.constant


@dataclass(frozen=True)
class Term:
    """One scalar worst case. `selection` is the matrix that takes the problem's x to the loss's."""

    loss: Loss
    plans: PlanSet
    selection: sp.csr_array
    epigraph: int
    cone_start: int = 0  # the multipliers of its set's cone are among the problem's x, from here on

    def rows(self, sample: Indices, points: Array, origin: Array) -> Rows:
        constant, slopes = self.loss.tangents(origin, points)
        coefficients = np.hstack([slopes, -self.plans.usage(sample, points)])
        return Rows(sample, points, np.broadcast_to(origin, slopes.shape), coefficients, constant)

    def retaken(self, old: Rows) -> tuple[Rows, Indices]:
        """An earlier solve's rows at the parameters' current values, and which of them those are.

        A row is dropped if the loss is no longer finite there, or if the ball now bars its move.
        """
        rows = self.rows(old.sample, old.points, old.origin)
        kept = np.flatnonzero(np.isfinite(rows.constant) & np.isfinite(rows.coefficients).all(1))
        return rows[kept], kept


@dataclass
class TermState:
    """Where a solver left one term."""

    rows: Rows
    mass: Array  # the rows' multipliers: the worst-case transport plan, times the term's own multiplier
    multipliers: Array
    bound: float = np.inf  # on the worst case at x, over the whole support
    exact: bool = True  # False if the support was searched by a heuristic
    is_member: bool = False  # whether the rows and their masses are a member of the set as they stand
