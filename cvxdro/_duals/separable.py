"""The 1-norm on a box, and a loss that is a sum of functions that are each convex in one coordinate.

The worst case separates: each coordinate of a sample stays, or goes to a side of the box. So each adds

    max(f(s), f(upper) - price * (upper - s), f(lower) - price * (s - lower))

to the dual, and the price must be at least each summand's growth toward an open side.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._duals.algebra import along_xi, maxima, row_sums
from cvxdro._duals.continuous import AverageDual, Samples
from cvxdro._duals.writer import Writer, at_points
from cvxdro._expressions.coefficients import Coefficients, split_by_degree
from cvxdro._expressions.graph import Node, add, combine, constant, scale, stack, take
from cvxdro._expressions.growth import coordinates_seen, growth_rate, is_convex_in_xi
from cvxdro._inputs import Array, Indices, group_maxima
from cvxdro._problem import TermState
from cvxdro._runtime import Clock
from cvxdro._solvers.price_search import Moves, best_plan
from cvxdro._supports.search.box import FAR


class Split(NamedTuple):
    """A loss as d summands for each entry, convex in one coordinate each, and a rest that is free of xi."""

    summands: Node
    rest: Node


def by_coordinate(root: Node, centre: Array) -> Split | None:
    """The loss as a sum over the coordinates, if it is one. The affine part is expanded around the centre."""
    if not is_convex_in_xi(root):
        return None
    straight, curved = split_by_degree(root)
    d = len(centre)
    seen = coordinates_seen(curved, d)
    terms = []
    for matrix, child in zip(curved.matrices, curved.children, strict=True):
        used = sp.coo_array(matrix)
        if np.diff(seen[child].indptr)[used.col].max() > 1:  # a curved term sees several coordinates
            return None
        axis = (seen[child] @ np.arange(d))[used.col].astype(np.intp)
        rows = used.row.astype(np.intp) * d + axis
        terms.append((sp.csr_array((used.data, (rows, used.col)), (root.size * d, child.size)), child))
    coefficients = Coefficients(centre)
    parts = [along_xi(coefficients.slopes(straight), centre)]
    if terms:
        parts.append(combine(terms))
    return Split(add(parts), coefficients.heights(straight))


class SeparableDual(AverageDual):
    def suits_set(self) -> bool:
        axes_separate = self.has_ball_of_order(1) and self.norm == 1 and self.has_weights_alone
        return axes_separate and not (self.has_moments or self.is_everywhere)

    def refusal(self) -> str | None:
        self._centre = self.samples.weights @ self.samples.points
        if (split := by_coordinate(self.case.root, self._centre)) is None:
            return "the loss is not a sum of functions that are each convex in one coordinate of xi"
        self._split = split
        self._growth = None if self.is_bounded else growth_rate(split.summands)
        if self._growth is None and not self.is_bounded:
            return "the loss is not convex and Lipschitz in xi"
        return self.why_samples_outside()

    def nonzeros(self) -> float:
        return super().nonzeros() + 6.0 * self.entries * self.samples.points.size

    @property
    def multipliers(self) -> list[cp.Variable]:
        return [self.price.leaf]

    @cached_property
    def per_sample(self) -> Node:
        summands, rest = self._split
        d = self.dimension
        every = np.arange(summands.size)
        choices = [summands]
        groups = [every]
        prices = scale(take(self.price, every // d), self._weights[every % d])
        for sign, side in ((1, self.upper), (-1, self.lower)):
            finite = every[np.isfinite(side)[every % d]]
            if len(finite):
                wall = np.where(np.isfinite(side), side, self._centre)
                at_wall = add([at_points(summands, wall[None]), along_xi(scale(prices, sign), wall)])
                choices.append(take(at_wall, finite))
                groups.append(finite)
        return add([row_sums(maxima(stack(choices), np.concatenate(groups), summands.size), d), rest])

    def least_prices(self, writer: Writer, samples: Samples) -> tuple[Node, Indices]:
        return self._outward_rates

    def bounds(self, x: Array, multipliers: Array | None, clock: Clock) -> Array:
        if multipliers is None:
            return np.array([self.worst(entry, x, clock).bound for entry in range(self.entries)])
        price = np.maximum(multipliers, self._price_floors(x))
        return self.average_at(x, price) + self.ball.radius_value() * price

    def worst(self, entry: int, x: Array, clock: Clock) -> TermState:
        d = self.dimension
        radius = self.ball.radius_value()
        points, weights = self.samples.points, self.samples.weights
        far = FAR * (np.ptp(points, axis=0) + radius * np.diagonal(self.unit_moves))
        lower = np.where(np.isfinite(self.lower), self.lower, self._centre - far)
        upper = np.where(np.isfinite(self.upper), self.upper, self._centre + far)
        # Three choices for each sample and coordinate: to stay, to go down, and to go up.
        choices = np.where(self.movable, np.stack(np.broadcast_arrays(points, lower, upper)), points)
        summands = self.function(self._split.summands, x)
        values = [summands(places)[entry * d :][:d].T for places in (points, lower[None], upper[None])]
        gains = np.where(self.movable, np.stack(np.broadcast_arrays(*values)), values[0])
        costs = np.abs(choices - points) * self._weights
        rest = self.numbers(self._split.rest, x)[entry]

        def moves(choice: Indices) -> Moves:
            moved, gain, cost = (np.take_along_axis(table, choice[None], 0)[0] for table in (choices, gains, costs))
            return Moves(moved, weights @ gain.sum(1) + rest, weights @ cost.sum(1))

        def best_moves(price: float) -> Moves:
            return moves((gains - price * costs).argmax(0))

        staying = moves(np.zeros(points.shape, np.intp))
        best = best_plan(best_moves, staying, weights, radius, self._price_floors(x)[entry])
        return replace(self.plan(entry, x, best.sample, best.points, best.mass), bound=best.bound)

    @cached_property
    def _outward_rates(self) -> tuple[Node, Indices]:
        """Each summand's growth toward each open side, and its entry."""
        rates: list[Node] = [constant([])]
        owners = [np.zeros(0, np.intp)]
        for sign, side in ((1, self.upper), (-1, self.lower)):
            outward = np.flatnonzero(np.tile(np.isinf(side), self.entries))
            if self._growth is not None and len(outward):
                rates.append(take(at_points(self._growth, sign * np.diagonal(self.unit_moves)[None]), outward))
                owners.append(outward // self.dimension)
        return stack(rates), np.concatenate(owners)

    @property
    def _weights(self) -> Array:
        """The metric's weight on each axis."""
        return self.ball.metric.stretched(np.ones(self.dimension))

    def _price_floors(self, x: Array) -> Array:
        """For each entry, the least price at which no mass escapes."""
        rates, owner = self._outward_rates
        return group_maxima(owner, self.numbers(rates, x), np.zeros(self.entries))
