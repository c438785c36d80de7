"""An order-1 ball, and a loss that is convex and Lipschitz in xi: the sample average plus radius * steepest slope.

That is exact on all of R^d, where a little mass can go very far along the steepest direction. On a box with finite
sides, the steepest slope toward its open sides gives a lower bound, and the steepest of all an upper bound. See
Mohajerin Esfahani and Kuhn (2018), and for labels that may change, Shafieezadeh-Abadeh, Kuhn and Mohajerin Esfahani
(2019).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._duals.algebra import maxima, norms, positive_part
from cvxdro._duals.continuous import AverageDual, Samples
from cvxdro._duals.writer import Writer, at_points
from cvxdro._expressions.coefficients import Coefficients
from cvxdro._expressions.entries import entries
from cvxdro._expressions.evaluate import Folded
from cvxdro._expressions.graph import (
    Applied,
    Node,
    add,
    as_affine,
    combine,
    constant,
    nonlinear,
    scale,
    stack,
    take,
    times,
)
from cvxdro._expressions.growth import coordinates_seen, growth_rate, is_convex_in_xi, without_norms
from cvxdro._expressions.pieces import count_pieces, list_pieces
from cvxdro._expressions.rewrite import with_point
from cvxdro._expressions.rules import Max
from cvxdro._inputs import DUAL_NORM, Array, Indices, group_maxima
from cvxdro._limits import limits
from cvxdro._problem import TermState
from cvxdro._runtime import Clock
from cvxdro._solvers.price_search import BestPlan, Moves, best_plan
from cvxdro._tolerances import ROUNDING, SOLVER_ACCURACY

_FEW_PIECES = 8  # up to here, listing the pieces is cheaper than following the axes
_SHARES = (1.0, 1e-3, 1e-6, 1e-10)  # of a sample's weight, tried in turn for the mass that moves


@dataclass(frozen=True)
class Rates:
    """Rows of d growth rates, `up` and `down` each axis. The steepest slope of an entry is that of one of its rows."""

    up: Node
    down: Node
    owner: Indices
    linear: bool  # each row is a piece's slope, so that `down` is minus `up`


class LipschitzDual(AverageDual):
    def suits_set(self) -> bool:
        if not (self.has_ball_of_order(1) and self.is_box) or self.has_moments or self.ball.inverse is None:
            return False
        return self.is_everywhere or (self.ball.metric.is_diagonal and not self.is_bounded)

    def refusal(self) -> str | None:
        rates = [rate for root in self.variants if is_convex_in_xi(root) and (rate := growth_rate(root)) is not None]
        if len(rates) < len(self.variants):
            return "the loss is not convex and Lipschitz in xi"
        growth = rates[0] if len(rates) == 1 else nonlinear(Max(), stack(rates), len(rates))
        if not self.ball.metric.is_plain:  # from here on, directions are in the coordinates of the ball's norm
            growth = with_point(growth, lambda point: combine([(sp.csr_array(self.ball.inverse), point)]))
        if self.norm == 2 and self.is_everywhere:
            growth = without_norms(growth)
        self._growth = growth
        self._entry_growths = [growth] if growth.degree <= 1 else entries(growth)
        most = max(map(count_pieces, self._entry_growths))
        self._by_axes = most > _FEW_PIECES * len(rates) and (self.norm == 1 or self._axes_add_up())
        if not self._by_axes and most > limits.max_pieces:
            too_many = f"more than cvxdro.limits.max_pieces = {limits.max_pieces} pieces"
            fault = too_many if most < np.inf else "no convex formula"
            return f"outside the 1-norm, the loss's steepest slope has {fault}"
        return self.why_samples_outside()

    def why_only_lower_bound(self) -> str | None:
        exact = self.is_everywhere or self._open_sides_are_steepest
        return None if exact else "the loss may be steepest toward a finite side of the box"

    @property
    def multipliers(self) -> list[cp.Variable]:
        return [self.price.leaf] if self._flips else []

    @cached_property
    def per_sample(self) -> Node:
        """The loss. If labels may change, it is the largest of the loss under each, less the charge for the change."""
        if not self._flips:
            return self.case.root
        label = np.repeat(np.arange(self.strata.size), self.entries)
        changed = add([constant(np.ones(len(label))), scale(take(Applied(self.strata), label), -1.0)])
        charge = times(take(self.price, np.tile(np.arange(self.entries), self.strata.size)), changed)
        net = add([stack(self.variants), scale(charge, -(self.ball.metric.label_cost or 0))])
        return nonlinear(Max(), net, self.strata.size)

    @property
    def _flips(self) -> bool:
        """Whether labels may change."""
        return self.ball.metric.label_cost is not None

    def least_prices(self, writer: Writer, samples: Samples) -> tuple[Node, Indices]:
        rates = self._rates
        rows = len(self._rates.owner)
        up = writer.shortened(rates.up)
        if rates.linear and self.is_everywhere:
            return norms(up, self.dimension, DUAL_NORM[self.norm]), rates.owner
        # Only growth toward an open side counts, and along each axis only the steeper way.
        up = scale(up, np.tile(np.isinf(self.upper), rows))
        down = scale(rates.down, np.tile(np.isinf(self.lower), rows))
        steeper = positive_part(maxima(stack([up, down]), np.tile(np.arange(up.size), 2), up.size))
        return norms(steeper, self.dimension, DUAL_NORM[self.norm]), rates.owner

    def bounds(self, x: Array, multipliers: Array | None, clock: Clock) -> Array:
        price = self._constants(x, open_only=False)
        if not self._flips:
            return self.average_at(x, None) + self.ball.radius_value() * price
        if multipliers is None:
            multipliers = np.array([self._best_flips(entry, x, least).price for entry, least in enumerate(price)])
        price = np.maximum(price, multipliers)
        return self.average_at(x, price) + self.ball.radius_value() * price

    def worst(self, entry: int, x: Array, clock: Clock) -> TermState:
        """Labels change where that pays. With the budget that is left, some mass moves along the steepest way."""
        slopes = self._slopes(x, open_only=True)[self._rates.owner == entry]
        steepness = np.linalg.norm(slopes, self.dual_norm, axis=1)
        steepest = steepness.max()
        price = steepest
        budget = self.ball.radius_value()
        points = self.samples.points
        mass = self.samples.weights
        sample = np.arange(len(mass))
        if self._flips:
            _, price, sample, points, mass = self._best_flips(entry, x, steepest)
            spent = float(mass @ self.case.plans().transport.distance(sample, points))
            budget = 0.0 if price > steepest else budget - spent
        loss = self.case.losses[entry].at(x)
        values = loss(points)
        gain = budget * steepest
        direction = self.unit_moves @ steepest_direction(slopes[steepness.argmax()], self.norm)
        mover, share, far = self._escape(loss, points, mass, budget * direction, gain)
        masses = np.append(mass, share * mass[mover])
        masses[mover] -= masses[-1]
        state = self.plan(entry, x, np.append(sample, sample[mover]), np.vstack([points, far]), masses)
        # The loss may be steeper toward a finite side. The true worst case is then higher, by at most this much.
        shortfall = self.ball.radius_value() * (self._constants(x, open_only=False)[entry] - price)
        is_exact = shortfall <= 10 * SOLVER_ACCURACY * (gain + np.abs(values) @ mass)
        return replace(state, bound=float(values @ mass + gain), exact=is_exact)

    def _escape(
        self, loss: Callable[[Array], Array], points: Array, mass: Array, move: Array, gain: float
    ) -> tuple[int, float, Array]:
        """Send a share of one point's mass so far that the mean makes the `move`, and the loss rises by the `gain`.

        Return the point's number, the largest share that attains the gain, and where that goes.
        """
        best = 0, 0.0, points[0]
        if not gain > 0:
            return best
        values = loss(points)
        negligible = 100 * ROUNDING * (gain + np.abs(values) @ mass)
        # A point of almost no mass would have to go so far that its distance overflows.
        heavy = np.flatnonzero(mass >= ROUNDING * mass.max())
        points = points[heavy]
        mass = mass[heavy]
        values = values[heavy]
        best_gain = -np.inf
        for share in _SHARES:
            moved = points + np.outer(1 / (share * mass), move)
            candidates = [moved]
            if self._flips and share == _SHARES[-1]:  # so little mass changes its label at no cost
                candidates += [np.c_[moved[:, :-1], np.full(len(moved), label)] for label in self.space.labels]
            for ends in candidates:
                gains = share * mass * (loss(ends) - values)
                mover = int(gains.argmax())
                if gains[mover] > best_gain:
                    best_gain = gains[mover]
                    best = int(heavy[mover]), share, ends[mover]
            if best_gain >= gain - negligible:
                break
        return best

    def _best_flips(self, entry: int, x: Array, least_price: float) -> BestPlan:
        """The best changes of labels within the radius, at a price of transport of at least `least_price`."""
        weights = self.samples.weights
        radius = self.ball.radius_value()
        origins, costs = self.strata.origins(self.case.plans().transport, self.samples.points)
        losses = np.array([self.case.losses[entry].at(x)(origins[:, k]) for k in range(self.strata.size)]).T

        def moves(label: Indices) -> Moves:
            chosen = np.arange(len(label)), label
            return Moves(origins[chosen], float(weights @ losses[chosen]), float(weights @ costs[chosen]))

        def best_moves(price: float) -> Moves:
            return moves((losses - price * costs).argmax(1))

        first = best_moves(least_price)
        if first.cost <= radius:
            return BestPlan(np.nan, least_price, np.arange(len(weights)), first.points, weights)
        free_moves = moves(np.where(costs > 0, -np.inf, losses).argmax(1))
        found = best_plan(best_moves, free_moves, weights, radius, least_price)
        used = found.mass > 0
        return found._replace(sample=found.sample[used], points=found.points[used], mass=found.mass[used])

    @cached_property
    def _rates(self) -> Rates:
        if self._by_axes:  # under the 1-norm the steepest direction is an axis, so no pieces are listed
            up, down = (at_points(self._growth, sign * np.eye(self.dimension)) for sign in (1, -1))
            return Rates(up, down, np.arange(self.entries), linear=False)
        vectors = [vector for rate in self._entry_growths if (vector := list_pieces(rate)) is not None]
        sizes = 1 if self._growth.degree <= 1 else [vector.size for vector in vectors]
        slopes = Coefficients(np.zeros(self.dimension)).slopes(stack(vectors))
        return Rates(slopes, scale(slopes, -1.0), np.repeat(np.arange(self.entries), sizes), linear=True)

    def _axes_add_up(self) -> bool:
        """Whether one piece is the steepest along all axes at once, as in a sum over coordinates or in a queue."""
        growth = as_affine(self._growth)
        if growth.has_variables or growth.has_parameters:
            seen = coordinates_seen(growth, self.dimension)
            return all(np.diff(seen[child].indptr).max() <= 1 for child in growth.children if child.degree > 1)
        graph = Folded(growth, {}, self.dimension)
        axes = np.eye(self.dimension)
        slopes = (self._steeper(graph(axes), graph(-axes), open_only) for open_only in (False, True))
        return all(np.allclose(graph(np.sign(s)).diagonal(), np.abs(s).sum(1), ROUNDING, 0) for s in slopes)

    def _steeper(self, up: Array, down: Array, open_only: bool) -> Array:
        """The slopes that take the steeper way along each axis."""
        if open_only:
            up, down = up * np.isinf(self.upper), down * np.isinf(self.lower)
        return np.where(up >= down, np.maximum(up, 0), -np.maximum(down, 0))

    def _slopes(self, x: Array, open_only: bool) -> Array:
        """The steepest slopes of each row of rates, or with `open_only`, those toward open sides."""
        up = self.numbers(self._rates.up, x).reshape(-1, self.dimension)
        down = -up if self._rates.linear else self.numbers(self._rates.down, x).reshape(up.shape)
        return self._steeper(up, down, open_only)

    def _constants(self, x: Array, open_only: bool) -> Array:
        """Each entry's Lipschitz constant."""
        steepness = np.linalg.norm(self._slopes(x, open_only), DUAL_NORM[self.norm], axis=1)
        return group_maxima(self._rates.owner, steepness, np.zeros(self.entries))

    @cached_property
    def _open_sides_are_steepest(self) -> bool:
        """Whether the loss is steepest toward an open side at every decision.

        That is known if the slopes are constants, or if each comes with its negative.
        """
        rates = self._rates
        if not any(node.has_variables or node.has_parameters for node in (rates.up, rates.down)):
            x = np.zeros(sum(variable.size for variable in self.case.variables))
            return bool((self._constants(x, False) <= self._constants(x, True) * (1 + ROUNDING)).all())
        if not (rates.linear and self.norm == 1 and (np.isinf(self.lower) | np.isinf(self.upper)).all()):
            return False
        # Two affine functions that agree at a random point are the same.
        slopes = as_affine(rates.up)
        random = np.random.default_rng(0)
        values = sum((matrix @ random.normal(size=matrix.shape[1]) for matrix in slopes.matrices), slopes.offset)
        each = (np.sort(values.reshape(-1, self.dimension)[rates.owner == k], axis=0) for k in range(self.entries))
        return all(np.allclose(rows, -rows[::-1], ROUNDING, 0) for rows in each)


def steepest_direction(slope: Array, norm: float) -> Array:
    """The direction of unit length along which the slope rises most."""
    if norm == 1:
        return np.sign(slope) * (np.arange(len(slope)) == np.abs(slope).argmax())
    if norm == 2:
        return slope / (np.linalg.norm(slope) or 1)
    return np.sign(slope)
