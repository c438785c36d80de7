"""A bounded box with no ball: the support function of each piece's slope, or each coordinate at its worse side.

With the centre c and the half-widths h of the box, a piece ``a . xi + b`` is at most ``a . c + b + |a| . h``, as in
Soyster (1973). Bounds on the mean are affine in xi too, so their multipliers just shift a and b.
"""

from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxdro._duals.algebra import magnitude, maxima, row_sums
from cvxdro._duals.base import DualGraphs, Emitted, StandIns
from cvxdro._duals.continuous import ContinuousDual
from cvxdro._duals.separable import Split, by_coordinate
from cvxdro._duals.writer import at_points
from cvxdro._expressions.coefficients import Coefficients
from cvxdro._expressions.graph import Node, add, scale
from cvxdro._expressions.lift import nonzeros_per_point
from cvxdro._inputs import Array
from cvxdro._problem import TermState
from cvxdro._runtime import Clock

_FEW_PIECES = 16  # for each entry; with more, finding the worst piece in each round is quicker than listing all


class BareDual(ContinuousDual):
    def suits_set(self) -> bool:
        return not self.has_ball and self.is_bounded and self.is_plain

    def refusal(self) -> str | None:
        return None if self._split is not None else self.why_no_pieces()

    def nonzeros(self) -> float:
        if self._split is not None or self.case.root.degree <= 1:
            return 2.0 * (nonzeros_per_point(self.case.root) + self.entries * self.dimension)
        return 5.0 * self.piece_count * self.dimension

    def beats_rows(self) -> bool:
        return self._split is not None or self.piece_count <= _FEW_PIECES * self.entries

    @property
    def multipliers(self) -> list[cp.Variable]:
        return self.moments.variables

    def emit(self, stand_ins: StandIns) -> Emitted:
        return self.moments.added_to(DualGraphs(self._value), stand_ins).lifted(stand_ins)

    def graphs(self) -> DualGraphs:
        return self.moments.added_to(DualGraphs(self._value))

    def bounds(self, x: Array, multipliers: Array | None, clock: Clock) -> Array:
        plans = self.case.plans(clock)
        gamma = np.zeros((self.entries, self.moments.count))
        if multipliers is not None:
            gamma = np.array([plans.project(row) for row in multipliers.reshape(gamma.shape)])
        levels = self.numbers(self._value, x, gamma.ravel())
        return np.array([plans.bound(row, level[None]) for row, level in zip(gamma, levels, strict=True)])

    def worst(self, entry: int, x: Array, clock: Clock) -> TermState | None:
        if self._split is None:
            return None
        ends = self.function(self._split.summands, x)(np.array([self.lower, self.upper]))
        low, high = ends[entry * self.dimension :][: self.dimension].T
        corner = np.where(high > low, self.upper, self.lower)
        return self.plan(entry, x, np.zeros(1, np.intp), corner[None], np.ones(1))

    @cached_property
    def _split(self) -> Split | None:
        """The loss as a sum over the coordinates, if it is one and that saves listing its pieces."""
        if self.has_moments or self.case.root.degree <= 1:
            return None
        return by_coordinate(self.case.root, (self.lower + self.upper) / 2)

    @cached_property
    def _value(self) -> Node:
        """Each entry's largest value on the box, less its charge for the moments."""
        if self._split is not None:
            ends = at_points(self._split.summands, np.array([self.lower, self.upper]))
            worse = maxima(ends, np.arange(ends.size) // 2, ends.size // 2)
            return add([row_sums(worse, self.dimension), self._split.rest])
        pieces = self.moments.charged(*self.pieces)
        centre = (self.lower + self.upper) / 2
        coefficients = Coefficients(centre)
        swings = scale(coefficients.slopes(pieces), np.tile(self.upper - centre, pieces.size))
        tops = add([coefficients.heights(pieces), row_sums(magnitude(swings), self.dimension)])
        return maxima(tops, self.pieces[1], self.entries)
