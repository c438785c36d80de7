"""An order-1 ball, and a loss that is convex and Lipschitz in xi: the sample average plus radius * steepest slope.

That is exact on all of R^d, where a little mass can go very far along the steepest direction. On a box with finite
sides, the steepest slope toward its open sides gives a lower bound, and the steepest of all an upper bound.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvxdro._duals.algebra import Coefficients, maxima, norms, positive_part
from cvxdro._duals.on_box import AverageDual, Samples
from cvxdro._duals.writer import Writer, at_points
from cvxdro._expressions.entries import entries
from cvxdro._expressions.evaluate import Folded
from cvxdro._expressions.graph import Node, as_affine, scale, stack
from cvxdro._expressions.growth import coordinates_seen, growth_rate, is_convex_in_xi, without_norms
from cvxdro._expressions.pieces import count_pieces, list_pieces
from cvxdro._inputs import DUAL_NORM, Array, Indices, group_maxima
from cvxdro._limits import limits
from cvxdro._problem import TermState
from cvxdro._runtime import Clock

_FEW_PIECES = 8  # up to here, listing the pieces is cheaper than following the axes
_SHARES = (1.0, 1e-3, 1e-6, 1e-10)  # of a sample's weight, tried in turn for the mass that moves
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Rates:
    """Rows of d growth rates, `up` and `down` each axis. The steepest slope of an entry is that of one of its rows."""

    up: Node
    down: Node
    owner: Indices
    linear: bool  # each row is a piece's slope, so that `down` is minus `up`


class LipschitzDual(AverageDual):
    def suits_set(self) -> bool:
        return self.has_ball_of_order(1) and not (self.has_moments or self.is_bounded)

    def refusal(self) -> str | None:
        if not is_convex_in_xi(self.case.root) or (growth := growth_rate(self.case.root)) is None:
            return "the loss is not convex and Lipschitz in xi"
        if self.norm == 2 and self.is_everywhere:
            growth = without_norms(growth)
        self._growth = growth
        self._each = [growth] if growth.degree <= 1 else entries(growth)
        most = max(map(count_pieces, self._each))
        self._by_axes = most > _FEW_PIECES and (self.norm == 1 or self._axes_add_up())
        if most > limits.max_pieces and not self._by_axes:
            limit = f"more than cvxdro.limits.max_pieces = {limits.max_pieces} pieces"
            return (
                f"outside the 1-norm, the loss's steepest slope has {limit if most < np.inf else 'no convex formula'}"
            )
        return self.why_samples_outside()

    def shortfall(self) -> str | None:
        exact = self.is_everywhere or self._open_sides_are_steepest
        return None if exact else "the loss may be steepest toward a finite side of the box"

    @property
    def per_sample(self) -> Node:
        return self.case.root

    def least_prices(self, writer: Writer, samples: Samples) -> tuple[Node, Indices]:
        rates, rows = self._rates, len(self._rates.owner)
        up = writer.shortened(rates.up)
        if rates.linear and self.is_everywhere:
            return norms(up, self.dimension, DUAL_NORM[self.norm]), rates.owner
        up, down = (
            scale(up, np.tile(np.isinf(self.upper), rows)),
            scale(rates.down, np.tile(np.isinf(self.lower), rows)),
        )
        steeper = positive_part(maxima(stack([up, down]), np.tile(np.arange(up.size), 2), up.size))
        return norms(steeper, self.dimension, DUAL_NORM[self.norm]), rates.owner

    def bounds(self, x: Array, multipliers: Array | None, clock: Clock) -> Array:
        return self.average_at(x, None) + self.ball.radius_value() * self._constants(x, open_only=False)

    def worst(self, entry: int, x: Array) -> TermState:
        """Part of one sample moves along the steepest open direction: as large a part as attains the bound."""
        rows, radius = self._slopes(x, open_only=True)[self._rates.owner == entry], self.ball.radius_value()
        steepness = np.linalg.norm(rows, DUAL_NORM[self.norm], axis=1)
        gain, direction = radius * steepness.max(), steepest_direction(rows[steepness.argmax()], self.norm)
        loss, points, weights = self.case.losses[entry].at(x), self.samples.points, self.samples.weights
        values, mover, mass, far = loss(points), 0, 0.0, points[0]
        for share in _SHARES if gain else ():
            moved = points + np.outer(radius / (share * weights), direction)
            gains = share * weights * (loss(moved) - values)
            mover = int(gains.argmax())
            mass, far = share * weights[mover], moved[mover]
            if gains[mover] >= gain - 1e-10 * (gain + np.abs(values) @ weights):
                break
        every = np.arange(len(weights))
        masses = np.append(weights - mass * (every == mover), mass)
        state = self.plan(entry, x, np.append(every, mover), np.vstack([points, far]), masses)
        exact = radius * self._constants(x, open_only=False)[entry] <= gain + 1e-7 * (gain + np.abs(values) @ weights)
        return replace(state, bound=float(values @ weights + gain), exact=exact)

    @cached_property
    def _rates(self) -> Rates:
        if self._by_axes:  # under the 1-norm the steepest direction is an axis, so no pieces are listed
            up, down = (at_points(self._growth, sign * np.eye(self.dimension)) for sign in (1, -1))
            return Rates(up, down, np.arange(self.entries), linear=False)
        vectors = [vector for rate in self._each if (vector := list_pieces(rate)) is not None]
        sizes = 1 if self._growth.degree <= 1 else [vector.size for vector in vectors]
        slopes = Coefficients(np.zeros(self.dimension)).slopes(stack(vectors))
        return Rates(slopes, scale(slopes, -1.0), np.repeat(np.arange(self.entries), sizes), linear=True)

    def _axes_add_up(self) -> bool:
        """Whether one piece is the steepest along all axes at once, as in a sum over coordinates or in a queue."""
        growth = as_affine(self._growth)
        if growth.has_variables or growth.has_parameters:
            seen = coordinates_seen(growth, self.dimension)
            return all(np.diff(seen[child].indptr).max() <= 1 for child in growth.children if child.degree > 1)
        graph, axes = Folded(growth, {}, self.dimension), np.eye(self.dimension)
        slopes = (self._steeper(graph(axes), graph(-axes), open_only) for open_only in (False, True))
        return all(np.allclose(graph(np.sign(s)).diagonal(), np.abs(s).sum(1), _ROUNDING, 0) for s in slopes)

    def _steeper(self, up: Array, down: Array, open_only: bool) -> Array:
        """The slopes that take the steeper way along each axis."""
        if open_only:
            up, down = up * np.isinf(self.upper), down * np.isinf(self.lower)
        return np.where(up >= down, np.maximum(up, 0), -np.maximum(down, 0))

    def _slopes(self, x: Array, open_only: bool) -> Array:
        up = self.numbers(self._rates.up, x).reshape(-1, self.dimension)
        return self._steeper(
            up, -up if self._rates.linear else self.numbers(self._rates.down, x).reshape(up.shape), open_only
        )

    def _constants(self, x: Array, open_only: bool) -> Array:
        """Each entry's Lipschitz constant."""
        steepness = np.linalg.norm(self._slopes(x, open_only), DUAL_NORM[self.norm], axis=1)
        return group_maxima(self._rates.owner, steepness, np.zeros(self.entries))

    @cached_property
    def _open_sides_are_steepest(self) -> bool:
        """Whether that holds for every decision: the slopes are constants, or each comes with its negative."""
        rates = self._rates
        if not any(node.has_variables or node.has_parameters for node in (rates.up, rates.down)):
            x = np.zeros(sum(variable.size for variable in self.case.variables))
            return bool((self._constants(x, False) <= self._constants(x, True) * (1 + _ROUNDING)).all())
        if not (rates.linear and self.norm == 1 and (np.isinf(self.lower) | np.isinf(self.upper)).all()):
            return False
        # Two affine functions that agree at a random point are the same.
        slopes, random = as_affine(rates.up), np.random.default_rng(0)
        values = sum((matrix @ random.normal(size=matrix.shape[1]) for matrix in slopes.matrices), slopes.offset)
        each = (np.sort(values.reshape(-1, self.dimension)[rates.owner == k], axis=0) for k in range(self.entries))
        return all(np.allclose(rows, -rows[::-1], _ROUNDING, 0) for rows in each)


def steepest_direction(slope: Array, norm: float) -> Array:
    """The direction of unit length along which the slope rises most."""
    if norm == 1:
        return np.sign(slope) * (np.arange(len(slope)) == np.abs(slope).argmax())
    return slope / (np.linalg.norm(slope) or 1) if norm == 2 else np.sign(slope)
