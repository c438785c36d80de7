"""The general dual for pieces on a convex support: each sample's level covers a majorant of each piece.

For a majorant with the slope ``M'v`` on the axes that move, where the metric is ``norm(M move)``, a sample gains at
most ``|v|_* distance - price * distance ** order`` by moving. Without a ball, the slope must be zero.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._duals.algebra import copies_in, norms, row_sums
from cvxdro._duals.base import DualGraphs
from cvxdro._duals.continuous import Samples, Strata
from cvxdro._duals.majorants import Majorants
from cvxdro._duals.moment_prices import MomentPrices
from cvxdro._expressions.graph import Input, Node, add, as_affine, combine, constant, scale, stack, take, times
from cvxdro._inputs import DUAL_NORM, Array, Indices, Mask, group_maxima
from cvxdro._problem import ConicSet, PlanSet
from cvxdro._problem.cones import Cone, Cones


@dataclass(frozen=True)
class Pieces:
    """`table` holds each one's value at the centre, then its slopes. Each has an entry of the loss and a stratum."""

    table: Node
    owner: Indices
    stratum: Indices


class Covers:
    """A *pair* is a sample and a piece that it can reach. Those that are `active` have multipliers, and may move."""

    def __init__(
        self,
        plans: PlanSet,
        majorants: Majorants,
        moments: MomentPrices,
        pieces: Pieces,
        strata: Strata,
        samples: Samples,
        *,
        explicit: bool = False,
    ) -> None:
        """If `explicit`, each pair's slopes have equations, whose multipliers are its move times its mass."""
        self._plans, self._majorants, self._moments, self._pieces = plans, majorants, moments, pieces
        transport, self._weights = plans.transport, samples.weights
        self._entries, self._side = int(pieces.owner.max()) + 1, len(majorants.centre) + 1
        self._table = as_affine(pieces.table)
        if moments.count:
            self._table = add([pieces.table, moments.times(-majorants.straight, pieces.owner)])
        origins, detours = strata.origins(transport, samples.points)
        self.sample, self.piece = np.nonzero(np.isfinite(detours[:, pieces.stratum]))
        stratum = pieces.stratum[self.piece]
        self.origins, self._detours = origins[self.sample, stratum], detours[self.sample, stratum]
        self.active = np.flatnonzero(self._may_gain(samples, strata))
        self._level = pieces.owner[self.piece] * len(self._weights) + self.sample
        self.movable = strata.movable & transport.metric.movable(self._side - 1)
        self._matrix = transport.metric.matrix(self._side - 1)[: None if transport.budgets else 0]
        self._inverse = None if explicit or not transport.budgets else transport.inverse
        count, curved = len(self.active), 1 < transport.order < np.inf
        sizes = {
            "price": self._entries * transport.budgets,
            "tilts": count * majorants.size,
            "pulls": count * len(self._matrix) * (self._inverse is None),
            "rates": count * curved,
            "gains": count * curved,
        }
        self._own = {name: Input(cp.Variable(size)) if size else constant([]) for name, size in sizes.items()}

    @property
    def multipliers(self) -> list[cp.Variable]:
        return [*self._moments.variables, *(node.leaf for node in self._own.values() if isinstance(node, Input))]

    def graphs(self, radius: Node | None = None) -> DualGraphs:
        """Without gamma's cost. The rows of the levels come first. `radius` keeps a parameter of a ball of order 1."""
        own, transport, side, count = self._own, self._plans.transport, self._side, len(self.active)
        level, price = Input(cp.Variable(self._entries * len(self._weights))), own["price"]
        value = row_sums(scale(level, np.tile(self._weights, self._entries)), len(self._weights))
        places = np.c_[np.ones(len(self.sample)), self.origins - self._majorants.centre]
        heights = [_weighted_runs(self._table, places, self.piece), scale(take(level, self._level), -1.0)]
        nonpositive, zero, conic = list[Node](), list[Node](), list[tuple[Node, Cones]]()
        if transport.budgets:
            budget = constant(self._budget) if radius is None else radius
            value = add([value, times(take(budget, np.zeros(self._entries, np.intp)), price)])
            nonpositive.append(scale(price, -1.0))
            heights.append(scale(take(price, self._pieces.owner[self.piece]), -self._charges()))
        if count:
            owner, more = self._pieces.owner[self.piece[self.active]], list[Node]()
            functions = take(self._table, self.piece[self.active, None] * side + np.arange(side))
            if own["tilts"].size:
                tilts, conic = (
                    self._majorants.node(own["tilts"]),
                    self._majorants.cones(own["tilts"], self._moments.node, owner),
                )
                functions = add([functions, tilts])
                more.append(_weighted_runs(tilts, places[self.active], np.arange(count)))
            if self._inverse is not None:
                pulls = _each(np.c_[np.zeros(side - 1), self._inverse.T][self.movable], functions, count)
            else:
                pulls, slopes = own["pulls"], _each(np.eye(side)[1:][self.movable], functions, count)
                zero.append(add([slopes, _each(-self._matrix.T[self.movable], pulls, count)]) if pulls.size else slopes)
            if transport.budgets:
                rates = (
                    norms(pulls, pulls.size // count, DUAL_NORM[transport.norm]) if pulls.size else constant(0 * owner)
                )
                more += self._gains(rates, take(price, owner), nonpositive, conic)
            position = np.full(len(self.sample), -1)
            position[self.active] = np.arange(count)
            heights += [take(node, position) for node in more]
        return DualGraphs(value, [add(heights), *nonpositive], [node for node in zero if node.size], conic)

    def levels(self, table: Array, values: Array, others: Array | None = None) -> tuple[Array, Array]:
        """True bounds from a solver's values of the `multipliers`: each entry's worst case, and each sample's level.

        `table` has the pieces in numbers. The levels are those of the samples `others`, if they are given: in a ball
        of order 1, a majorant that suits one sample suits them all.
        """
        plans, transport, moments, entries = self._plans, self._plans.transport, self._moments.count, self._entries
        ends = np.cumsum([entries * moments, *(node.size for node in self._own.values())])
        gamma, price, tilts, pulls, rates, _ = np.split(values, ends[:-1])
        gamma = np.array(
            [plans.project(np.append(row, [0] * transport.budgets))[:moments] for row in gamma.reshape(entries, -1)]
        )
        table = table.reshape(-1, self._side) - gamma[self._pieces.owner] @ self._majorants.straight
        functions, owner, count = table[self.piece], self._pieces.owner[self.piece], len(self.active)
        functions[self.active] += self._majorants.numbers(
            tilts.reshape(count, self._majorants.size), gamma[owner[self.active]]
        )
        slopes, needed = functions[self.active, 1:] * self.movable, np.zeros(len(owner))
        if self._inverse is None:
            pulls = pulls.reshape(count, len(self._matrix))
            functions[self.active, 0] += np.abs(slopes - pulls @ self._matrix) @ self._majorants.extent
            needed[self.active] = np.linalg.norm(pulls, DUAL_NORM[transport.norm], axis=1) if pulls.size else 0
        else:
            needed[self.active] = transport.steepness(slopes)
        price = np.maximum(price, 0) if transport.budgets else np.zeros(entries)
        if transport.order == 1:
            price = group_maxima(owner, needed, price)
        if others is None:
            heights = functions[:, 0] + (functions[:, 1:] * (self.origins - self._majorants.centre)).sum(1)
            price, gains = self._numeric_gains(price, needed, rates, owner)
            levels = group_maxima(self._level, heights + gains, np.full(entries * len(self._weights), -np.inf))
        else:
            levels = self._shared_levels(table, functions, price, others)
        rest = [plans.bound(np.append(row, [0] * transport.budgets), 0 * plans.weights) for row in gamma]
        return rest + self._budget * price, levels.reshape(entries, -1)

    @property
    def _budget(self) -> float:
        """The price is per unit of distance in a ball of order 1, and otherwise per unit of cost."""
        transport = self._plans.transport
        return self._plans.budget * (transport.unit if transport.order == 1 else 1.0)

    def _may_gain(self, samples: Samples, strata: Strata) -> Mask:
        """A piece without slopes is as high at the sample as anywhere."""
        table, plans = self._table, self._plans
        sizes = sum((np.diff(matrix.indptr) for matrix in table.matrices), np.abs(table.offset))
        has_slope = sizes.reshape(-1, self._side)[:, 1:].any(1) | bool(plans.squares)
        mobile = np.ones(len(samples.weights), bool) if samples.mobile is None else samples.mobile
        must = plans.transport.budgets and plans.space.takes_outsiders and ~plans.space.contains(samples.points)
        return (mobile[:, None] & has_slope | np.reshape(must, (-1, 1)).astype(bool))[self.sample, self.piece]

    def _charges(self) -> Array:
        """For each pair, what it pays for its stratum in units of the price, unless `_gains` sees to that."""
        transport = self._plans.transport
        if transport.order in (1, np.inf):
            return self._detours * (transport.order == 1)
        charges = self._detours**transport.order / transport.unit
        charges[self.active] = 0
        return charges

    def _gains(self, rates: Node, price: Node, nonpositive: list[Node], conic: list[tuple[Node, Cones]]) -> list[Node]:
        """What the active pairs gain by moving at these rates. The constraints for that are appended."""
        transport, detours = self._plans.transport, self._detours[self.active]
        if (order := transport.order) == np.inf:
            return [scale(rates, np.maximum(transport.limit - detours, 0))]
        if order == 1:
            nonpositive.append(add([rates, scale(price, -1.0)]))
            return []
        length, rate, gain = transport.unit ** (1 / order), self._own["rates"], self._own["gains"]  # per that length
        nonpositive.append(add([scale(rates, length), scale(rate, -1.0)]))
        if order == 2:
            matrix, cones = np.array([[1.0, 1, 0], [1, -1, 0], [0, 0, 1]]), Cones(0, 0, [3])
        else:
            matrix, cones = (
                np.diag([order, order / (order - 1), 1]),
                Cones(others=[Cone("power", 3, (1 / order, 1 - 1 / order))]),
            )
        triples = take(stack([price, gain, rate]), np.arange(3 * rate.size).reshape(3, -1).T)
        conic.append(copies_in(ConicSet(sp.csr_array(-matrix), sp.csr_array((3, 0)), np.zeros(3), cones), triples))
        return [gain, scale(rate, -detours / length)]

    def _numeric_gains(self, price: Array, needed: Array, rates: Array, owner: Indices) -> tuple[Array, Array]:
        transport = self._plans.transport
        if (order := transport.order) == np.inf:
            return 0 * price, needed * np.maximum(transport.limit - self._detours, 0)
        if order == 1:
            return price, -price[owner] * self._detours
        length = transport.unit ** (1 / order)
        rate, least = needed * length, self._detours / length
        price = np.maximum(price, group_maxima(owner, rate, 0 * price) * 1e-9) + 1e-300
        far = np.minimum(rate / (order * price[owner]), 1e150 ** ((order - 1) / order)) ** (1 / (order - 1))
        gains = rate * (np.maximum(far, least) - least) - price[owner] * np.maximum(far, least) ** order
        widest = np.linalg.norm(np.abs(self._matrix) @ self._majorants.extent, transport.norm) / length
        return price, np.minimum(gains, rate * widest) if self._plans.space.bounded else gains

    def _shared_levels(self, table: Array, functions: Array, price: Array, points: Array) -> Array:
        places, levels = np.c_[np.ones(len(points)), points - self._majorants.centre], []
        for k, (own, owner) in enumerate(zip(table, self._pieces.owner, strict=True)):
            known = functions[self.active[self.piece[self.active] == k]]
            is_calm = not own[1:].any() or (
                self._inverse is not None and self._plans.transport.steepness(own[1:]) <= price[owner]
            )
            known = np.vstack([known, *[own] * int(is_calm)])
            chunks = np.array_split(places, 1 + len(places) * len(known) // 2**20)
            levels.append(np.concatenate([(chunk @ known.T).min(1, initial=np.inf) for chunk in chunks]))
        return np.maximum.reduceat(levels, np.searchsorted(self._pieces.owner, np.arange(self._entries)))


def _weighted_runs(node: Node, weights: Array, run: Indices) -> Node:
    """For each row of weights, its product with one run of the node's entries."""
    count, side = weights.shape
    arrays = weights.ravel(), (run[:, None] * side + np.arange(side)).ravel(), np.arange(count + 1) * side
    return combine([(sp.csr_array(arrays, (count, node.size)), node)])


def _each(matrix: Array, node: Node, count: int) -> Node:
    """The matrix times each of the node's `count` runs."""
    return combine([(sp.csr_array(sp.kron(sp.eye_array(count), sp.csr_array(matrix), "csr")), node)])
