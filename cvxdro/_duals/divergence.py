"""A divergence ball: its conjugate in cones, or cuts where there are very many samples.

With s_i the samples' losses less their charge for the moments, and q their weights, the worst case is the least

    kl      eta + radius * lambda                                      with  E_q[exp((s - eta) / lambda)] <= 1
    chi2    E_q[u] + sqrt(radius) * the standard deviation of u        with  u >= s
    tv      E_q[max(s, floor)] + radius * (top - floor)                with  floor <= top
    burg    top + (radius - 1) * lambda + E_q[lambda log(lambda / (top - s))]

where `top` is at least the score of every point of the support. These are the conjugate duals of Ben-Tal, den
Hertog, De Waegenaere, Melenberg and Rennen (2013).
"""

import copy
from functools import cached_property, partial

import cvxpy as cp
import numpy as np

from cvxdro._cvxpy.cones import atoms_needing
from cvxdro._duals.bare import BareDual
from cvxdro._duals.base import DualGraphs, Emitted, ExactDual, LossAndSet, StandIns
from cvxdro._duals.conic import ConicDual
from cvxdro._duals.finite import FiniteDual
from cvxdro._duals.moment_prices import MomentMultipliers
from cvxdro._expressions.graph import Node
from cvxdro._expressions.lift import Lift, nonzeros_per_point
from cvxdro._inputs import Array
from cvxdro._problem import TermState
from cvxdro._runtime import Clock
from cvxdro._sets.definition import Definition
from cvxdro._sets.divergence import DivergenceBall
from cvxdro._sets.moments import Moments
from cvxdro._solvers import inner
from cvxdro._solvers.reweighted import NEEDS_BOUNDS, Reweigher, Top, TopFinder, worst_reweighting

_CONES = {"kl": {"exponential"}, "chi2": {"second order"}, "tv": set(), "burg": {"exponential"}}
_LIGHT = 1e-3  # of the largest weight
_MANY_NONZEROS = 20_000  # from here on, cuts are quicker than the cones, and solvers start to fail on those


class DivergenceDual(ExactDual):
    understands = (DivergenceBall, Moments)

    def __init__(self, case: LossAndSet) -> None:
        super().__init__(case)
        self._space = case.definition.space
        self._found = case.definition.find(DivergenceBall)
        self._oracles: list[Reweigher] = []

    def suits(self) -> bool:
        return self._found is not None

    def refusal(self) -> str | None:
        if not self._escapes or self._space.bounded:
            return None
        return NEEDS_BOUNDS if self.case.definition.bounds else self.why_only_lower_bound()

    def why_only_lower_bound(self) -> str | None:
        if not self._escapes or self._bare is not None:
            return None
        return f"mass may go anywhere in the support, and {ConicDual(self._without_ball).refusal()}"

    def why_heuristic(self, entry: int) -> str | None:
        if self.why_only_lower_bound() is None:
            return None
        return self._space.why_inexact(self.case.losses[entry], self.case.plans())

    def cone_atoms(self) -> list[type]:
        atoms = atoms_needing(_CONES[self._ball.divergence.name])
        if self._escapes and not self._space.listed:
            return atoms + ConicDual(self._without_ball).cone_atoms()
        return atoms

    def nonzeros(self) -> float:
        moments = self.case.definition.table().features.size
        per_sample = nonzeros_per_point(self.case.root) + self.entries * (moments + 6)
        return len(self._ball.distinct_samples[1]) * per_sample + (self._bare.nonzeros() if self._bare else 0)

    @property
    def multipliers(self) -> list[cp.Variable]:
        if self._by_cuts or self._bare is None:
            return self.moments.variables
        return [*self.moments.variables, *self._top_multipliers]

    @cached_property
    def moments(self) -> MomentMultipliers:
        return self._bare.moments if self._bare else MomentMultipliers(self.case)

    def wants_cuts(self) -> bool:
        return self.can_cut() and (self.nonzeros() > _MANY_NONZEROS or self.why_only_lower_bound() is not None)

    def can_cut(self) -> bool:
        return self._space.bounded or not self._escapes

    def oracles(self, clock: Clock) -> list[Reweigher]:
        plans = self.case.plans(clock)
        assert plans.reweighting is not None
        self._oracles = [
            Reweigher(loss, plans.reweighting, plans, clock, self._top_finder(k, clock))
            for k, loss in enumerate(self.case.losses)
        ]
        return self._oracles

    def oracle_multipliers(self, entry: int) -> slice:
        return slice(entry * self.moments.count, (entry + 1) * self.moments.count)

    def around_cuts(self, average: Node) -> DualGraphs:
        self._by_cuts = True
        return self.moments.added_to(DualGraphs(average))

    def emit(self, stand_ins: StandIns) -> Emitted:
        self._by_cuts = False
        points, weights = self._ball.distinct_samples
        count = len(weights)
        lift = Lift(points, stand_ins)
        prices = self.moments.emitted(stand_ins)
        losses = lift(self.case.root)
        moments = self.case.plans().features(points)
        constraints = [*lift.constraints, *prices.constraints]
        tops = None
        if self._bare is not None:
            tops = self._bare.emit(stand_ins)
            constraints += tops.constraints
            gamma = {id(variable) for variable in self.moments.variables}
            self._top_multipliers = [variable for variable in self._bare.multipliers if id(variable) not in gamma]
        values = []
        for k in range(self.entries):
            scores = losses[k * count : (k + 1) * count]
            if self.moments.count:
                cost = cp.Variable()  # in each score, since `tops` has it too
                scores = scores - moments @ self.moments.of(k) + cost
                constraints.append(prices.value[k] <= cost)
            top = cp.Variable()
            if tops is not None:
                constraints.append(tops.value[k] <= top)
            values.append(self._conjugate(scores, weights, top, stand_ins, constraints))
        return Emitted(cp.hstack(values), constraints)

    def bounds(self, x: Array, multipliers: Array | None, clock: Clock) -> Array:
        plans = self.case.plans(clock)
        count = self.moments.count
        gamma = np.zeros(self.entries * count) if multipliers is None else multipliers[: self.entries * count]
        if self._escapes and not self._space.bounded and multipliers is not None:
            assert self._bare is not None and plans.reweighting is not None
            ball = plans.reweighting
            tops = self._bare.bounds(x, multipliers, clock)
            losses = [loss.at(x)(ball.points) for loss in self.case.losses]
            return np.array([ball.tilt(v, max(top, v.max()), 0.0).value for v, top in zip(losses, tops, strict=True)])
        rows = [plans.project(row) for row in gamma.reshape(self.entries, count)]
        oracles = self._oracles or self.oracles(clock)
        values = [oracle(np.append(x, row)).value for oracle, row in zip(oracles, rows, strict=True)]
        return np.array([plans.bound(row, np.array([value])) for row, value in zip(rows, values, strict=True)])

    def worst(self, entry: int, x: Array, clock: Clock) -> TermState:
        loss = self.case.losses[entry]
        return worst_reweighting(loss, x, self.case.plans(clock), clock, self._top_finder(entry, clock))

    @property
    def _ball(self) -> DivergenceBall:
        assert self._found is not None
        return self._found

    @property
    def _is_point(self) -> bool:
        """Whether the radius is zero for good."""
        return not self._ball.parameters() and self._ball.radius_value() == 0

    @property
    def _escapes(self) -> bool:
        """Whether mass may leave the samples."""
        return self._ball.divergence.escape_cost < np.inf and not self._is_point

    @cached_property
    def _without_ball(self) -> LossAndSet:
        """The same loss under the set's other restrictions, with its moments in the same units."""
        other = copy.copy(self.case)
        definition = self.case.definition
        rest = [each for each in definition.restrictions if each is not self._ball]
        other.definition = Definition(definition.xi, definition.columns, rest, scaled_as=definition)
        return other

    @cached_property
    def _bare(self) -> FiniteDual | BareDual | ConicDual | None:
        """The dual of the largest score on the support, if mass may go there and there is one."""
        if not self._escapes:
            return None
        duals = (form(self._without_ball) for form in (FiniteDual, BareDual, ConicDual))
        return next((dual for dual in duals if dual.suits() and dual.refusal() is None), None)

    def _top_finder(self, entry: int, clock: Clock) -> TopFinder | None:
        """What finds the largest score on the support. It is None if a search of the support will do."""
        needs_dual = self._bare is not None and not (self._space.listed or self.case.definition.bounds)
        return partial(self._top, entry, clock) if needs_dual else None

    def _top(self, entry: int, clock: Clock, x: Array, gamma: Array, level: float) -> Top:
        assert self._bare is not None
        loss = self.case.losses[entry]
        plans = self._without_ball.plans(clock)
        if (state := self._bare.worst(entry, x, clock)) is None:
            search = plans.space.search(inner.fixed_term(loss, x, plans), inner.effort_for(plans, clock))
            best = search(np.zeros(0), gamma, np.array([-np.inf]), 2)
            return Top(float(best.best[0]), best.points)
        return Top(state.bound, state.rows.points[np.argsort(-state.rows.constant)])

    def _conjugate(
        self,
        scores: cp.Expression,
        weights: Array,
        top: cp.Variable,
        stand_ins: StandIns,
        constraints: list[cp.Constraint],
    ) -> cp.Expression:
        """The worst mean of the scores. The constraints for that are appended."""
        if self._is_point:
            return weights @ cp.Expression.cast_to_const(scores)
        name = self._ball.divergence.name
        radius = self._radius(stand_ins)
        level = cp.Variable()
        price = cp.Variable()
        each = cp.Variable(len(weights))
        ones = np.ones(len(weights))
        if name == "kl":
            # A light sample's weight goes in its exponent. Outside, it would need a huge unknown to make up for it.
            inside = np.where(weights < _LIGHT * weights.max(), weights / weights.max(), 1.0)
            exponents = scores - level + 0 * each  # it has the cone's shape even if the loss has no xi
            if inside.min() < 1:
                exponents += price * np.log(inside)
            constraints += [cp.ExpCone(exponents, price * ones, each), (weights / inside) @ each <= price]
            return level + radius * price
        if name == "chi2":
            constraints += [scores <= each, cp.SOC(price, cp.multiply(np.sqrt(weights), each - level))]
            return weights @ each + radius * price
        if name == "tv":
            constraints += [scores <= each, level <= each, level + price == top, price >= 0]
            return weights @ each + radius * price
        constraints.append(cp.ExpCone(-each, price * ones, top - scores + 0 * each))
        return top + radius * price - price + weights @ each

    def _radius(self, stand_ins: StandIns) -> cp.Expression | float:
        """The radius, or for chi-squared its root. It follows its parameters, unless CVXPY has put numbers for them."""
        value = partial(_power_of_radius, self._ball, 0.5 if self._ball.divergence.name == "chi2" else 1.0)
        keeps_parameters = any(stand_ins[id(parameter)].parameters() for parameter in self._ball.parameters())
        return cp.CallbackParam(value) if keeps_parameters else value()


def _power_of_radius(ball: DivergenceBall, power: float) -> float:
    return ball.radius_value() ** power
