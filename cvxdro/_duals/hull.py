"""A ball on a finite support, and many losses that are each a maximum of pieces ``u(x) + g(xi)``.

At the price lambda, a sample gets ``u(x) + max over j of (g_j - lambda * cost_j)`` from a piece. Whatever x and lambda
are, a vertex of the rising upper hull of the pairs ``(cost_j, g_j)`` attains that. So only those few points get a row.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxdro._duals.base import DualGraphs, Emitted, StandIns
from cvxdro._duals.finite import FiniteDual
from cvxdro._expressions.additive import AdditivePieces, additive_pieces
from cvxdro._expressions.cone_rows import has_cone_rows
from cvxdro._expressions.evaluate import evaluate
from cvxdro._expressions.graph import Node, add, constant, take
from cvxdro._inputs import Array, Indices, group_maxima, require_defined
from cvxdro._runtime import Clock, current_effort
from cvxdro._supports.box import all_points

_MANY_ENTRIES = 8  # with fewer, generating rows entry by entry is as quick as finding every hull
_MOST_MOVES = 5e8  # entries times samples times points: a few seconds' work
_CHUNK_ENTRIES = 2**21
_PASSES = 12  # a pass drops about half of the points below the hull, and any that stay only cost a row
_TRIAL_PRICES = 2.0 ** np.arange(-6, 7)  # around the typical slope of a hull, where no solver has given a price


class Moves(NamedTuple):
    """Moves of a sample under a piece, with the cost and the g of each."""

    sample: Indices
    piece: Indices
    cost: Array
    gain: Array


class HullDual(FiniteDual):
    def suits(self) -> bool:
        ball = self._ball
        if not super().suits() or ball is None or self.case.definition.bounds or self.entries < _MANY_ENTRIES:
            return False
        if ball.order == np.inf or ball.metric.fixed or ball.metric.function:  # these may bar a move
            return False
        if ball.order != 1 and ball.radius.parameters():  # the budget would not be affine in them
            return False
        is_affordable = self.entries * len(ball.weighted) * self._space.listed <= _MOST_MOVES
        return is_affordable and self._found is not None

    def nonzeros(self) -> float:
        """Of K points in random order, about log K are higher than all before them."""
        assert self._ball is not None
        return 3.0 * len(self._pieces.owner) * len(self._ball.weighted) * (1 + np.log(self._space.listed) / 2)

    def beats_rows(self) -> bool:
        """Rows spare an iterative method the cones of a smooth u(x), which it may not take."""
        return has_cone_rows([self._pieces.decided])

    def why_ill_conditioned(self) -> None:
        """The loss's cones are free of xi, so a remote point does not reach them."""

    def graphs(self) -> DualGraphs:
        moves = self._moves
        score = add([take(self._pieces.decided, moves.piece), constant(moves.gain)])
        return self._charged(score, self._pieces.owner[moves.piece], moves.sample, moves.cost, [])

    def emit(self, stand_ins: StandIns) -> Emitted:
        return self.graphs().lifted(stand_ins)

    def bounds(self, x: Array, multipliers: Array | None, clock: Clock) -> Array:
        plans = self.case.plans(clock)
        moves = self._moves
        entry = self._pieces.owner[moves.piece]
        count = len(plans.weights)
        score = self.numbers(self._pieces.decided, x)[moves.piece] + moves.gain

        def at(price: Array) -> Array:
            nothing = np.full(self.entries * count, -np.inf)
            levels = group_maxima(entry * count + moves.sample, score - price[entry] * moves.cost, nothing)
            return plans.budget * price + levels.reshape(self.entries, count) @ plans.weights

        if multipliers is not None:
            return at(np.maximum(multipliers, 0))
        slope = np.full(self.entries, np.ptp(moves.gain) / (np.ptp(moves.cost) or 1))
        return np.min([at(factor * slope) for factor in _TRIAL_PRICES], axis=0)

    @cached_property
    def _found(self) -> AdditivePieces | None:
        return additive_pieces(self.case.root)

    @property
    def _pieces(self) -> AdditivePieces:
        assert self._found is not None
        return self._found

    @cached_property
    def _moves(self) -> Moves:
        return Moves(*map(np.concatenate, zip(*self._hulls(), strict=True)))

    def _hulls(self) -> Iterator[Moves]:
        """The moves that are on a hull, for a few pieces and one sample at a time."""
        plans = self.case.plans()
        clock = current_effort().clock
        random = self._pieces.random
        points = all_points(plans.space)
        transport = plans.transport
        step = max(1, _CHUNK_ENTRIES // len(points))
        for first in range(0, random.size, step):
            pieces = np.arange(first, min(first + step, random.size))
            gains = _at_points(take(random, pieces), points)
            is_flat = (gains == gains[0]).all(0)  # such a piece needs only the cheapest move
            flat = pieces[is_flat]
            varying = pieces[~is_flat]
            table = np.ascontiguousarray(gains[:, ~is_flat])
            for sample, origin in enumerate(transport.samples):
                clock.check()
                cost = replace(transport, samples=origin[None]).costs(points)[0]
                column, point = upper_hulls(cost, table)
                yield Moves(np.full(len(column), sample), varying[column], cost[point], table[point, column])
                yield Moves(np.full(len(flat), sample), flat, np.full(len(flat), cost.min()), gains[0, is_flat])


def _at_points(node: Node, points: Array) -> Array:
    """A row for each point. They are taken a few at a time, since the node's children may be far longer than it."""
    step = max(1, _CHUNK_ENTRIES // max(part.size for part in (node, *node.children)))
    values = np.empty((len(points), node.size))
    for first in range(0, len(points), step):
        values[first : first + step] = evaluate(node, points[first : first + step], {}).T
    require_defined(values, points, "The loss")
    return values


def upper_hulls(cost: Array, gains: Array) -> tuple[Indices, Indices]:
    """Columns and rows of `gains`, among them a best row for ``gains - price * cost`` in each column at each price."""
    # Keep the points that gain more than every cheaper one.
    order = np.argsort(cost)
    best = np.maximum.accumulate(gains[order], axis=0)
    is_record = np.vstack([np.ones_like(best[0], bool), best[1:] > best[:-1]])
    rank, column = np.divmod(np.flatnonzero(is_record), gains.shape[1])
    by_column = np.argsort(column, kind="stable")
    column = column[by_column]
    row = order[rank[by_column]]
    # Then drop those on or below the chord between their neighbours, in all columns at once.
    for _ in range(_PASSES):
        run = np.diff(cost[row])
        rise = np.diff(gains[row, column])
        below = 1 + np.flatnonzero((column[:-2] == column[2:]) & (rise[:-1] * run[1:] <= rise[1:] * run[:-1]))
        if not len(below):
            break
        column, row = np.delete(column, below), np.delete(row, below)
    return column, row
