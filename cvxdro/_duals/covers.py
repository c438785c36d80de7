"""The general dual for pieces on a convex support: each sample's level covers a majorant of each piece.

A majorant is an affine function that lies above the piece, less its charge for the moments, on the whole support
(`majorants.py`). Let the metric be ``norm(M move)``, and let the majorant have the slope ``M'v`` on the axes that move.
Then a sample gains at most ``|v|_* distance - price * distance ** order`` by moving, and its level must be at least
the majorant at the sample plus the largest such gain. Without a ball, the slope must be zero.
"""

from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._duals.algebra import copies_in, norms, row_sums
from cvxdro._duals.base import DualGraphs
from cvxdro._duals.continuous import Samples, Strata
from cvxdro._duals.majorants import Majorants
from cvxdro._duals.moment_prices import MomentMultipliers
from cvxdro._expressions.graph import Input, Node, add, as_affine, combine, constant, scale, stack, take, times
from cvxdro._inputs import DUAL_NORM, Array, Indices, Mask, group_maxima
from cvxdro._problem import ConicSet, PlanSet
from cvxdro._problem.cones import Cone, Cones
from cvxdro._tolerances import FACTOR_ROUNDING, TINY

_SLOPE_ACCURACY = 1e-6  # the share of its own terms that a solver may leave of a slope that should cancel
_CHUNK_ENTRIES = 2**20


@dataclass(frozen=True)
class Pieces:
    """`table` holds each one's value at the centre, then its slopes. Each has an entry of the loss and a stratum."""

    table: Node
    owner: Indices
    stratum: Indices


class _Values(NamedTuple):
    """A solver's values of the multipliers."""

    gamma: Array  # of the moments: a row for each entry
    price: Array  # of transport: one for each entry, if there is a ball
    tilts: Array  # of the majorants: a row for each active pair
    pulls: Array  # v: a row for each active pair, unless the slopes determine it


class Covers:
    """A *pair* is a sample and a piece that it can reach. Those that are `active` have multipliers, and may move."""

    def __init__(
        self,
        plans: PlanSet,
        majorants: Majorants,
        moments: MomentMultipliers,
        pieces: Pieces,
        strata: Strata,
        samples: Samples,
        *,
        explicit: bool = False,
    ) -> None:
        """If `explicit`, each pair's slopes have equations, whose multipliers are its move times its mass."""
        self._plans = plans
        self._majorants = majorants
        self._moments = moments
        self._pieces = pieces
        self._weights = samples.weights
        self._entries = int(pieces.owner.max()) + 1
        dimension = len(majorants.centre)
        self._width = dimension + 1  # of an affine function: its value at the centre, then its slopes
        self._table = as_affine(pieces.table)
        if moments.count:
            self._table = add([pieces.table, moments.times(-majorants.straight, pieces.owner)])

        transport = plans.transport
        origins, detours = strata.origins(transport, samples.points)
        self.sample, self.piece = np.nonzero(np.isfinite(detours[:, pieces.stratum]))
        stratum = pieces.stratum[self.piece]
        self.origins = origins[self.sample, stratum]
        self._detours = detours[self.sample, stratum]
        self._owner = pieces.owner[self.piece]  # each pair's entry
        self._level = self._owner * len(self._weights) + self.sample
        self.active = np.flatnonzero(self._may_gain(samples))
        self.movable = strata.movable & transport.metric.movable(dimension) & ~majorants.constant
        self._matrix = transport.metric.matrix(dimension) if transport.budgets else np.zeros((0, dimension))
        self._inverse = None if explicit or not transport.budgets else transport.inverse

        count = len(self.active)
        curved_count = count if 1 < transport.order < np.inf else 0
        self._price = _variable(self._entries * transport.budgets)
        self._tilts = _variable(count * majorants.size)
        self._pulls = _variable(count * len(self._matrix) if self._inverse is None else 0)
        self._rates = _variable(curved_count)  # bounds on |v|_*
        self._gains = _variable(curved_count)

    @property
    def multipliers(self) -> list[cp.Variable]:
        own = self._price, self._tilts, self._pulls, self._rates, self._gains
        return [*self._moments.variables, *(node.leaf for node in own if isinstance(node, Input))]

    def graphs(self, radius: Node | None = None) -> DualGraphs:
        """The dual without gamma's cost. The rows of the levels come first.

        `radius` keeps the radius of a ball of order 1 a parameter.
        """
        level = Input(cp.Variable(self._entries * len(self._weights)))
        value = row_sums(scale(level, np.tile(self._weights, self._entries)), len(self._weights))
        places = self._majorants.places(self.origins)
        excess = [_weighted_runs(self._table, places, self.piece), scale(take(level, self._level), -1.0)]
        nonpositive: list[Node] = []
        zero: list[Node] = []
        conic: list[tuple[Node, Cones]] = []
        if self._plans.transport.budgets:
            budget = constant(self._budget) if radius is None else radius
            value = add([value, times(take(budget, np.zeros(self._entries, np.intp)), self._price)])
            nonpositive.append(scale(self._price, -1.0))
            excess.append(scale(take(self._price, self._owner), -self._charges()))
        if len(self.active):
            position = np.full(len(self.sample), -1)  # `take` gives zero for a pair that is not active
            position[self.active] = np.arange(len(self.active))
            terms = self._active_terms(places[self.active], nonpositive, zero, conic)
            excess += [take(node, position) for node in terms]
        return DualGraphs(value, [add(excess), *nonpositive], [node for node in zero if node.size], conic)

    def _active_terms(
        self, places: Array, nonpositive: list[Node], zero: list[Node], conic: list[tuple[Node, Cones]]
    ) -> list[Node]:
        """What each active pair's majorant and move add to its piece. Their constraints are appended to the lists."""
        transport = self._plans.transport
        count = len(self.active)
        width = self._width
        owner = self._owner[self.active]
        functions: Node = take(self._table, self.piece[self.active, None] * width + np.arange(width))
        terms: list[Node] = []
        if self._tilts.size:
            tilts = self._majorants.node(self._tilts)
            conic += self._majorants.cones(self._tilts, self._moments.node, owner)
            functions = add([functions, tilts])
            terms.append(_weighted_runs(tilts, places, np.arange(count)))
        if self._inverse is not None:
            to_pulls = np.c_[np.zeros(width - 1), self._inverse.T][self.movable]
            pulls: Node = _times_each_run(to_pulls, functions, count)
        else:
            pulls = self._pulls
            residuals = _times_each_run(np.eye(width)[1:][self.movable], functions, count)
            if pulls.size:
                residuals = add([residuals, _times_each_run(-self._matrix.T[self.movable], pulls, count)])
            zero.append(residuals)
        if transport.budgets:
            rates: Node = constant(np.zeros(count))
            if pulls.size:
                rates = norms(pulls, pulls.size // count, DUAL_NORM[transport.norm])
            terms += self._gain_terms(rates, take(self._price, owner), nonpositive, conic)
        return terms

    def levels(self, table: Array, multipliers: Array, others: Array | None = None) -> tuple[Array, Array]:
        """True bounds from a solver's multipliers: each entry's cost of its bounds and budget, and each sample's level.

        `table` has the pieces in numbers. The levels are those of the samples `others`, if they are given: in a ball
        of order 1, a majorant that suits one sample suits them all. The bounds hold only where no mass `escapes`.
        """
        transport = self._plans.transport
        values = self._read(multipliers)
        table, functions = self._majorant_values(table, values)
        slopes = functions[self.active, 1:] * self.movable
        rates = np.zeros(len(self.sample))
        if self._inverse is None:  # what the solver left of the slopes' equations is charged for across the support
            functions[self.active, 0] += np.abs(slopes - values.pulls @ self._matrix) @ self._majorants.extent
            if values.pulls.size:
                rates[self.active] = np.linalg.norm(values.pulls, DUAL_NORM[transport.norm], axis=1)
        else:
            rates[self.active] = transport.steepness(slopes)
        price = np.maximum(values.price, 0) if transport.budgets else np.zeros(self._entries)
        if transport.order == 1:
            price = group_maxima(self._owner, rates, price)
        if others is None:
            heights = (functions * self._majorants.places(self.origins)).sum(1)
            price, gains = self._gain_values(price, rates)
            levels = group_maxima(self._level, heights + gains, np.full(self._entries * len(self._weights), -np.inf))
        else:
            levels = self._shared_levels(table, functions, price, others)
        no_levels = np.zeros(len(self._plans.weights))
        moments_cost = [self._plans.bound(self._with_zero_price(row), no_levels) for row in values.gamma]
        return moments_cost + self._budget * price, levels.reshape(self._entries, -1)

    def escapes(self, table: Array, multipliers: Array, noise: Array) -> Mask:
        """For each entry, whether some majorant still rises toward an open side, so that it bounds nothing.

        A slope counts as zero within a small share of the terms that cancel in it, plus the `noise` in the pieces'.
        """
        space = self._plans.space
        majorants = self._majorants
        values = self._read(multipliers)
        residuals = self._majorant_values(table, values)[1][self.active, 1:] - values.pulls @ self._matrix
        is_outward = np.isinf(np.where(residuals > 0, space.upper, space.lower)) & self.movable
        rises = np.where(is_outward, np.abs(residuals), 0)
        piece, owner = self.piece[self.active], self._owner[self.active]
        terms = np.abs(table[piece]) + np.abs(values.gamma[owner]) @ np.abs(majorants.straight)
        terms = (terms + np.abs(values.tilts) @ abs(majorants.tilts))[:, 1:]
        is_open = np.isinf(space.upper - space.lower)
        result = np.zeros(self._entries, bool)
        for entry in np.unique(owner):
            own = self._pieces.owner == entry
            allowed = _SLOPE_ACCURACY * terms[owner == entry].max(0) + noise[own].max(0)
            has_slope = table[own, 1:].any(0)
            if not (has_slope & is_open).any():
                continue  # the loss is bounded on the support
            # On an axis that the loss ignores, all the terms may be a solver's noise. It can only take over another
            # open axis's slope, through a constraint on both, so it is held to the rise that those are allowed.
            allowed_rise = (allowed * majorants.lengths)[has_slope & is_open].max()
            allowed = np.where(has_slope, allowed, np.maximum(allowed, allowed_rise / majorants.lengths))
            result[entry] = (rises[owner == entry] > allowed).any()
        return result

    def without_cut_off(self, multipliers: Array) -> tuple[Array, float]:
        """The multipliers with those of the walls that close open sides set to zero, and what those added at most."""
        multipliers = multipliers.copy()
        tilts = self._read(multipliers).tilts  # a view
        cost = tilts[:, self._majorants.cut_rows].sum(1).max(initial=0)  # those walls are scaled to a distance of one
        tilts[:, self._majorants.cut_rows] = 0
        return multipliers, float(cost)

    def _read(self, multipliers: Array) -> _Values:
        """Split the values of `multipliers`, and give gamma the signs that it must have."""
        moments = self._moments.count
        count = len(self.active)
        ends = np.cumsum([self._entries * moments, self._price.size, self._tilts.size, self._pulls.size])
        gamma, price, tilts, pulls, _ = np.split(multipliers, ends)
        projected = [self._plans.project(self._with_zero_price(row)) for row in gamma.reshape(self._entries, moments)]
        return _Values(
            np.array(projected)[:, :moments],
            price,
            tilts.reshape(count, self._majorants.size),
            pulls.reshape(count, len(self._matrix) if self._inverse is None else 0),
        )

    def _with_zero_price(self, gamma: Array) -> Array:
        return np.append(gamma, np.zeros(self._plans.transport.budgets))

    def _majorant_values(self, table: Array, values: _Values) -> tuple[Array, Array]:
        """Each piece less its charge for the affine moments, and each pair's majorant."""
        table = table - values.gamma[self._pieces.owner] @ self._majorants.straight
        functions = table[self.piece]
        functions[self.active] += self._majorants.numbers(values.tilts, values.gamma[self._owner[self.active]])
        return table, functions

    @property
    def _unit(self) -> float:
        """The ``distance ** order`` that the price is per.

        It is at most the ball's whole budget. Otherwise the price would dwarf the gains, and their cone lose digits.
        """
        transport = self._plans.transport
        if transport.order == 1:
            return 1.0
        return transport.unit * min(self._plans.budget or 1.0, 1.0)

    @property
    def _budget(self) -> float:
        """What the price multiplies."""
        return self._plans.budget * self._plans.transport.unit / self._unit

    def _may_gain(self, samples: Samples) -> Mask:
        """Which pairs need multipliers. A piece without slopes is as high at the sample as anywhere."""
        plans = self._plans
        sizes = sum((np.diff(matrix.indptr) for matrix in self._table.matrices), np.abs(self._table.offset))
        has_slope = np.asarray(sizes.reshape(-1, self._width)[:, 1:].any(1)) | bool(plans.squares)
        may_gain = has_slope[self.piece]
        if samples.mobile is not None:
            may_gain &= samples.mobile[self.sample]
        if plans.transport.budgets and plans.space.takes_outsiders:  # a sample outside the support has to move
            may_gain |= ~plans.space.contains(samples.points)[self.sample]
        return may_gain

    def _charges(self) -> Array:
        """For each pair, what it pays for its stratum in units of the price, unless `_gain_terms` sees to that."""
        transport = self._plans.transport
        if transport.order == 1:
            return self._detours
        if transport.order == np.inf:
            return np.zeros(len(self._detours))
        charges = self._detours**transport.order / self._unit
        charges[self.active] = 0
        return charges

    def _gain_terms(
        self, rates: Node, price: Node, nonpositive: list[Node], conic: list[tuple[Node, Cones]]
    ) -> list[Node]:
        """What the active pairs gain by moving at these rates. The constraints for that are appended."""
        transport = self._plans.transport
        order = transport.order
        detours = self._detours[self.active]
        if order == np.inf:
            return [scale(rates, np.maximum(transport.limit - detours, 0))]
        if order == 1:
            nonpositive.append(add([rates, scale(price, -1.0)]))
            return []
        # ``gain >= rate * t - price * t ** order`` for all t >= 0, where t is in units of `length`, is one cone.
        length = self._unit ** (1 / order)
        nonpositive.append(add([scale(rates, length), scale(self._rates, -1.0)]))
        if order == 2:
            matrix = np.array([[1.0, 1, 0], [1, -1, 0], [0, 0, 1]])
            cones = Cones(second_order=[3])
        else:
            matrix = np.diag([order, order / (order - 1), 1])
            cones = Cones(others=[Cone("power", 3, (1 / order, 1 - 1 / order))])
        triples = take(stack([price, self._gains, self._rates]), np.arange(3 * len(detours)).reshape(3, -1).T)
        conic.append(copies_in(ConicSet(sp.csr_array(-matrix), sp.csr_array((3, 0)), np.zeros(3), cones), triples))
        return [self._gains, scale(self._rates, -detours / length)]

    def _gain_values(self, price: Array, rates: Array) -> tuple[Array, Array]:
        """Each entry's price, raised if need be, and the most that each pair gains by moving at its rate."""
        transport = self._plans.transport
        order = transport.order
        if order == np.inf:
            return np.zeros(len(price)), rates * np.maximum(transport.limit - self._detours, 0)
        if order == 1:
            return price, -price[self._owner] * self._detours
        length = self._unit ** (1 / order)
        rates = rates * length
        detours = self._detours / length
        # A price of zero would make the gains infinite, and any price gives a true bound.
        price = np.maximum(price, FACTOR_ROUNDING * group_maxima(self._owner, rates, np.zeros(len(price)))) + TINY
        pair_price = price[self._owner]
        ratios = np.minimum(rates / (order * pair_price), 1e150 ** ((order - 1) / order))  # so that no power overflows
        distances = np.maximum(ratios ** (1 / (order - 1)), detours)
        gains = rates * (distances - detours) - pair_price * distances**order
        if self._plans.space.bounded:
            diameter = np.linalg.norm(np.abs(self._matrix) @ self._majorants.extent, transport.norm) / length
            gains = np.minimum(gains, rates * diameter)
        return price, gains

    def _shared_levels(self, table: Array, functions: Array, price: Array, points: Array) -> Array:
        """The levels of other samples: for each piece, the least of its known majorants at each sample."""
        places = self._majorants.places(points)
        levels = []
        for k, (piece, owner) in enumerate(zip(table, self._pieces.owner, strict=True)):
            known = functions[self.active[self.piece[self.active] == k]]
            slope = piece[1:]
            is_below_price = self._inverse is not None and self._plans.transport.steepness(slope) <= price[owner]
            if is_below_price or not slope.any():  # then no move pays, and the piece is its own majorant
                known = np.vstack([known, piece])
            chunks = np.array_split(places, 1 + len(places) * len(known) // _CHUNK_ENTRIES)
            levels.append(np.concatenate([(chunk @ known.T).min(1, initial=np.inf) for chunk in chunks]))
        return np.maximum.reduceat(levels, np.searchsorted(self._pieces.owner, np.arange(self._entries)))


def _variable(size: int) -> Node:
    """A new vector of unknowns. CVXPY has no empty one."""
    return Input(cp.Variable(size)) if size else constant([])


def _weighted_runs(node: Node, weights: Array, run: Indices) -> Node:
    """For each row of weights, its product with one run of the node's entries."""
    count, width = weights.shape
    columns = (run[:, None] * width + np.arange(width)).ravel()
    matrix = sp.csr_array((weights.ravel(), columns, np.arange(count + 1) * width), (count, node.size))
    return combine([(matrix, node)])


def _times_each_run(matrix: Array, node: Node, count: int) -> Node:
    """The matrix times each of the node's `count` runs."""
    return combine([(sp.csr_array(sp.kron(sp.eye_array(count), sp.csr_array(matrix), "csr")), node)])
