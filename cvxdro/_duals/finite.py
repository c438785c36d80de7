"""The dual on a finite support: (5.5), (5.10) and (5.15) in one.

minimise    support(gamma, lambda_0) + sum_i w_i lambda_i
subject to  f(x, xi_j) - gamma . psi_j <= s_j,      s_j - lambda_0 d_ij <= lambda_i

It is the dual of the linear program over transport plans from the samples i to the points j. The numbers are those of
Liu, Yuan and Zhang. The score s_j has a variable of its own, so that each of the N K rows has three nonzeros.
"""

from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxdro._duals.algebra import row_sums
from cvxdro._duals.base import DualGraphs, Emitted, ExactDual, LossAndSet, StandIns
from cvxdro._duals.moment_prices import MomentMultipliers
from cvxdro._duals.writer import Writer
from cvxdro._expressions.cone_rows import has_cone_rows
from cvxdro._expressions.graph import Input, Node, Nonlinear, add, constant, scale, selector, take, times
from cvxdro._expressions.lift import Lift, nonzeros_per_point, scaled
from cvxdro._expressions.translate import Translator
from cvxdro._inputs import Array, Indices
from cvxdro._problem import PlanSet
from cvxdro._runtime import Clock
from cvxdro._sets.wasserstein import Ball
from cvxdro._solvers import inner
from cvxdro._supports.box import all_points

_REMOTE = 30.0  # from this many times the usual size, a point's rows and variables are scaled down
_TOO_REMOTE = 100.0  # and from here its cones are too large for a solver


class FiniteDual(ExactDual):
    def __init__(self, case: LossAndSet) -> None:
        super().__init__(case)
        self._space = case.definition.space
        self._ball = case.definition.find(Ball)

    def suits(self) -> bool:
        return self._space.listed > 0

    def refusal(self) -> None:
        return None

    def nonzeros(self) -> float:
        ball = self._ball
        per_entry = self.case.definition.table().features.size + 2 + (0 if ball is None else 3 * len(ball.weighted))
        rows = sum(1 if pieces is None else pieces.size for pieces in self._few_pieces)
        return self._space.listed * (nonzeros_per_point(self.case.root) + rows * per_entry)

    def beats_rows(self) -> bool:
        return False

    def why_ill_conditioned(self) -> str | None:
        """Unlike linear rows, a loss's cones cannot be scaled."""
        ratio = self.case.definition.table().remoteness(np.array([self._space.lower, self._space.upper])).max()
        if ratio < _TOO_REMOTE or all(loss.piecewise_linear for loss in self.case.losses):
            return None
        return (
            f"the loss is not piecewise linear, and the support is {ratio:.1g} times as wide as the set's distributions"
        )

    @property
    def multipliers(self) -> list[cp.Variable]:
        return self.moments.variables + ([] if self._price is None else [self._price])

    def emit(self, stand_ins: StandIns) -> Emitted:
        plans = self.case.plans()
        levels = [cp.Variable(len(plans.weights)) for _ in range(self.entries)]
        value = cp.hstack([plans.weights @ level for level in levels])
        constraints = self._rows(plans, levels, stand_ins)
        if self._price is not None:
            value += self._budget(plans, stand_ins) * self._price
            constraints.append(self._price >= 0)
        if not self.moments.count:
            return Emitted(value, constraints)
        prices = self.moments.emitted(stand_ins)
        return Emitted(value + prices.value, constraints + prices.constraints)

    def graphs(self) -> DualGraphs | None:
        """For a ball alone and a loss of sums, maxima and norms, unless a point is so remote as to need scaling."""
        ball = self._ball
        root = self.case.root
        definition = self.case.definition
        if ball is None or definition.bounds or (ball.order != 1 and ball.radius.parameters()):
            return None
        plans = self.case.plans()
        points = all_points(plans.space)
        if not has_cone_rows([root]) or definition.table().remoteness(points).max() > _REMOTE:
            return None
        scores = Input(cp.Variable(self.entries * len(points)))
        above = add([Writer(points.mean(0), naming=False).at(root, points), scale(scores, -1.0)])
        sample, point, cost = self._open_moves(plans)
        entry, move = np.divmod(np.arange(self.entries * len(cost)), len(cost))
        return self._charged(take(scores, entry * len(points) + point[move]), entry, sample[move], cost[move], [above])

    def bounds(self, x: Array, multipliers: Array | None, clock: Clock) -> Array:
        plans = self.case.plans(clock)
        count = self.moments.count
        values = np.zeros(self.entries * plans.size) if multipliers is None else multipliers
        gamma, price = np.split(values, [self.entries * count])
        rows = (np.append(gamma[k * count :][:count], price[k : k + 1]) for k in range(self.entries))
        return np.array(
            [inner.price(loss, x, plans, row, clock).bound for loss, row in zip(self.case.losses, rows, strict=True)]
        )

    @cached_property
    def moments(self) -> MomentMultipliers:
        return MomentMultipliers(self.case)

    @cached_property
    def _price(self) -> cp.Variable | None:
        return None if self._ball is None else cp.Variable(self.entries)

    def _charged(self, score: Node, entry: Indices, sample: Indices, cost: Array, rows: list[Node]) -> DualGraphs:
        """The dual of a ball alone. Each move has a score, an entry of the loss, a sample and a cost."""
        weights = self.case.plans().weights
        price = Input(self._price)
        level = Input(cp.Variable(self.entries * len(weights)))
        charge = add([scale(take(price, entry), cost), take(level, entry * len(weights) + sample)])
        excess = scale(add([score, scale(charge, -1.0)]), 1 / row_sizes(cost))
        average = row_sums(scale(level, np.tile(weights, self.entries)), len(weights))
        return DualGraphs(add([times(self._budgets(), price), average]), [*rows, excess, scale(price, -1.0)])

    def _budgets(self) -> Node:
        """The budget, once for each entry. A parameter in the radius stays one."""
        ball = self._ball
        plans = self.case.plans()
        assert ball is not None
        if not ball.radius.parameters():
            return constant(np.full(self.entries, plans.budget))
        return scale(take(Translator()(ball.radius), np.zeros(self.entries, np.intp)), 1 / plans.transport.unit)

    def _open_moves(self, plans: PlanSet) -> tuple[Indices, Indices, Array]:
        """The sample, the point and the cost of each move that is not barred."""
        costs = plans.transport.costs(all_points(plans.space))
        sample, point = np.nonzero(np.isfinite(costs))
        return sample, point, costs[sample, point]

    def _budget(self, plans: PlanSet, stand_ins: StandIns) -> cp.Expression | float:
        """The budget in CVXPY. A parameter in the radius stays one, unless CVXPY has put a number in its place."""
        ball = self._ball
        assert ball is not None
        keeps_parameters = any(stand_ins[id(parameter)].parameters() for parameter in ball.radius.parameters())
        if ball.order == np.inf or not keeps_parameters:
            return plans.upper[-1]
        radius = cp.reshape(ball.radius, (), order="C")
        return (radius if ball.order == 1 else radius**ball.order) / plans.transport.unit

    def _rows(self, plans: PlanSet, levels: list[cp.Variable], stand_ins: StandIns) -> list[cp.Constraint]:
        """The constraints on the levels, each divided by its size."""
        root = self.case.root
        points = all_points(plans.space)
        count = len(points)
        moments = plans.features(points)
        # Solvers equilibrate too mildly for a point that lies far beyond the members' mass.
        distance = row_sizes(self.case.definition.table().remoteness(points))
        size = np.maximum(row_sizes(np.abs(moments).max(1, initial=0)), distance)
        lift = Lift(points, stand_ins, distance)
        constraints = []
        if self._price is None:
            for k, pieces in enumerate(self._few_pieces):
                losses = lift(root)[k * count : (k + 1) * count] if pieces is None else lift(pieces)
                repeats = 1 if pieces is None else pieces.size
                charge = np.tile(moments, (repeats, 1)) @ self.moments.of(k) if moments.size else 0
                constraints.append(scaled(losses - charge - levels[k][0], 1 / np.tile(size, repeats)) <= 0)
            return lift.constraints + constraints
        sample, point, cost = self._open_moves(plans)
        losses = lift(root)
        for k, level in enumerate(levels):
            score = losses[k * count : (k + 1) * count]
            # Each point's score appears once for each sample, so it must be a single variable. The result of a
            # nonlinear node is one already.
            if moments.size or not isinstance(root, Nonlinear):
                net = score - moments @ self.moments.of(k) if moments.size else score
                score = scaled(cp.Variable(count), size)
                constraints.append(scaled(net - score, 1 / size) <= 0)
            excess = selector(point, count) @ score - cost * self._price[k] - selector(sample, level.size) @ level
            constraints.append(scaled(excess, 1 / np.maximum(size[point], row_sizes(cost))) <= 0)
        return lift.constraints + constraints

    @cached_property
    def _few_pieces(self) -> list[Node | None]:
        """For each entry with at most two pieces, those pieces.

        Without a ball they get a row each, as in (5.5). An epigraph variable would save little, and makes the
        simplex method take ten times the iterations.
        """
        if self._ball is not None:
            return [None] * self.entries
        return [loss.piece_vector if loss.piece_count <= 2 else None for loss in self.case.losses]


def row_sizes(magnitudes: Array) -> Array:
    """What to divide rows by whose largest entries are these: one, unless a row is remote."""
    return np.where(magnitudes > _REMOTE, magnitudes / 4, 1.0)
