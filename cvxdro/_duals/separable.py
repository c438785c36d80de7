"""The 1-norm on a box, and a loss that is a sum of functions that are each convex in one coordinate.

The worst case separates: each coordinate of a sample stays, or goes to a side of the box.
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
    if not is_convex_in_xi(root):
        return None
    (straight, curved), d = split_by_degree(root), len(centre)
    seen, terms = coordinates_seen(curved, d), []
    for matrix, child in zip(curved.matrices, curved.children, strict=True):
        counts, used = np.diff(seen[child].indptr), sp.coo_array(matrix)
        if counts[used.col].max() > 1:
            return None
        axis = (seen[child] @ np.arange(d))[used.col].astype(np.intp)
        rows = used.row.astype(np.intp) * d + axis
        terms.append((sp.csr_array((used.data, (rows, used.col)), (root.size * d, child.size)), child))
    coefficients = Coefficients(centre)
    summands = add([along_xi(coefficients.slopes(straight), centre), *([combine(terms)] if terms else [])])
    return Split(summands, coefficients.heights(straight))


class SeparableDual(AverageDual):
    def suits_set(self) -> bool:
        is_first = self.has_ball_of_order(1) and self.norm == 1 and self.has_weights_alone
        return is_first and not (self.has_moments or self.is_everywhere)

    def refusal(self) -> str | None:
        self._centre = self.samples.weights @ self.samples.points
        if (split := by_coordinate(self.case.root, self._centre)) is None:
            return "the loss is not a sum of functions that are each convex in one coordinate of xi"
        self._split, self._growth = split, None if self.is_bounded else growth_rate(split.summands)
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
        (summands, rest), d = self._split, self.dimension
        every = np.arange(summands.size)
        choices, groups, prices = [summands], [every], scale(take(self.price, every // d), self._weights[every % d])
        for sign, side in ((1, self.upper), (-1, self.lower)):
            if len(finite := every[np.isfinite(side)[every % d]]):
                wall = np.where(np.isfinite(side), side, self._centre)
                choices.append(
                    take(add([at_points(summands, wall[None]), along_xi(scale(prices, sign), wall)]), finite)
                )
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
        d, radius, points, weights = self.dimension, self.ball.radius_value(), self.samples.points, self.samples.weights
        graph, far = (
            self.function(self._split.summands, x),
            FAR * (np.ptp(points, axis=0) + radius * np.diagonal(self.unit_moves)),
        )
        sides = np.where(
            np.isfinite([self.lower, self.upper]), [self.lower, self.upper], self._centre + np.array([-far, far])
        )
        choices = np.where(self.movable, np.stack(np.broadcast_arrays(points, *sides)), points)
        gains = np.stack(
            np.broadcast_arrays(*(graph(c)[entry * d :][:d].T for c in (points, sides[:1], sides[1:])), points)[:3]
        )
        gains = np.where(self.movable, gains, gains[0])
        costs, rest = np.abs(choices - points) * self._weights, self.numbers(self._split.rest, x)[entry]

        def moves(choice: Indices) -> Moves:
            moved, gain, cost = (np.take_along_axis(table, choice[None], 0)[0] for table in (choices, gains, costs))
            return Moves(moved, weights @ gain.sum(1) + rest, weights @ cost.sum(1))

        stay, floor = moves(np.zeros(points.shape, np.intp)), self._price_floors(x)[entry]
        best = best_plan(lambda price: moves((gains - price * costs).argmax(0)), stay, weights, radius, floor)
        return replace(self.plan(entry, x, best.sample, best.points, best.mass), bound=best.bound)

    @cached_property
    def _outward_rates(self) -> tuple[Node, Indices]:
        """Each summand's growth toward each open side, and its entry."""
        rates: list[Node] = [constant([])]
        owners = [np.zeros(0, np.intp)]
        for sign, side in ((1, self.upper), (-1, self.lower)):
            if self._growth is not None and len(outward := np.flatnonzero(np.tile(np.isinf(side), self.entries))):
                rates.append(take(at_points(self._growth, sign * np.diagonal(self.unit_moves)[None]), outward))
                owners.append(outward // self.dimension)
        return stack(rates), np.concatenate(owners)

    @property
    def _weights(self) -> Array:
        return self.ball.metric.stretched(np.ones(self.dimension))

    def _price_floors(self, x: Array) -> Array:
        rates, owner = self._outward_rates
        return group_maxima(owner, self.numbers(rates, x), np.zeros(self.entries))
