"""A worst case at given values of the variables, computed once and reused.

This is the inner problem, a maximum over distributions. A dual's own formula solves it if there is one, and otherwise
row generation does. A solver of the whole model leaves a bound and a plan, which are taken where they agree.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxdro._blas import serial_blas
from cvxdro._cvxpy.compiled import IdReserve
from cvxdro._duals.base import ExactDual, LossAndSet
from cvxdro._duals.choose import smallest_dual, why_no_exact_dual
from cvxdro._errors import SolverError, warn
from cvxdro._expressions.evaluate import parameter_value
from cvxdro._expressions.recourse import FEASIBILITY_TOLERANCE, guard_of
from cvxdro._expressions.term_sizes import term_sizes
from cvxdro._expressions.walk import abridged
from cvxdro._inputs import Array, as_floats
from cvxdro._membership import advice_for_unbounded, misses_bounds
from cvxdro._problem import TermState
from cvxdro._runtime import Clock
from cvxdro._sets.base import AmbiguitySet
from cvxdro._sets.moments import every_distribution
from cvxdro._solvers import inner
from cvxdro._tolerances import FACTOR_ROUNDING
from cvxdro._worst_case.plans import Plan, exact_plan, polished, rough_plans
from cvxdro._worst_case.tail import Tail, cvar_gradient, least_over_threshold, quantile

_ATTAINED = 1e-4  # a distribution that is off by a larger share of its terms comes with a warning
_FLAT = 1e-4  # a solver's plan shows its threshold to be the best if the slope in it is below this


@dataclass(frozen=True)
class Answer:
    """One entry's value at the decision x, which differs from the one asked about at most in a CVaR's threshold.

    `tol` is zero if the worst case was solved for itself. Otherwise it is a solver's, which may have left a `state`.
    """

    value: float
    x: Array
    tol: float
    state: TermState | None


@dataclass
class Memo:
    """What is known at the values of the variables and parameters that `key` stands for."""

    key: bytes = b""
    answers: dict[int, Answer] = field(default_factory=dict)
    hints: dict[int, TermState] = field(default_factory=dict)  # a solver's rows, to start a search from


class InnerProblem(LossAndSet):
    """Every copy of an atom shares one of these. With a `tail`, the value is the least over its threshold."""

    def __init__(self, loss: cp.Expression, ambiguity: AmbiguitySet, sign: int, tail: Tail | None = None) -> None:
        super().__init__(loss, ambiguity, sign)
        self.tail = tail
        self.memo = Memo()
        self._ids = IdReserve()
        is_threshold = [tail is not None and variable is tail.threshold for variable in self.variables]
        self._is_threshold = np.repeat(np.array(is_threshold, bool), [variable.size for variable in self.variables])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "dual"}  # its graphs may be deep

    @cached_property
    def dual(self) -> ExactDual | None:
        """The smallest exact dual, for its formulas. A program that holds the dual needs one of its own."""
        return smallest_dual(self)

    @cached_property
    def guards(self) -> list["InnerProblem"]:
        """For each second stage that may be infeasible, a worst case that is at most one if it never is."""
        found = (guard for atom in self.reading.stages if (guard := guard_of(atom)) is not None)
        return [InnerProblem(guard, every_distribution(self.ambiguity.xi), 1) for guard in found]

    def is_feasible(self, x: Array, clock: Clock | None = None) -> bool:
        """Whether the decision leaves every second stage feasible on the whole support."""
        parts = np.split(x, np.cumsum([variable.size for variable in self.variables], dtype=np.intp))
        known = {id(variable): part for variable, part in zip(self.variables, parts, strict=False)}
        decisions = (np.concatenate([x[:0], *(known[id(v)] for v in guard.variables)]) for guard in self.guards)
        values = (guard.value(0, own, clock) for guard, own in zip(self.guards, decisions, strict=True))
        return all(value <= 1 + FEASIBILITY_TOLERANCE for value in values)

    def decision(self, values: Sequence[ArrayLike | None] | None = None) -> Array | None:
        """The variables' values in one vector, or None if one has no value. A threshold needs none."""
        values = [variable.value for variable in self.variables] if values is None else values
        parts = [np.zeros(0)]
        for variable, value in zip(self.variables, values, strict=False):
            if value is None and not (self.tail and variable is self.tail.threshold):
                return None
            if value is None:
                parts.append(np.full(variable.size, np.nan))
            else:
                parts.append(as_floats(value, "A variable's value").ravel())
        return np.concatenate(parts)

    def value(self, entry: int, x: Array, clock: Clock | None = None) -> float:
        """The worst case at x: NaN outside the loss's domain, and infinite if a second stage may be infeasible."""
        if (known := self._memo_at(x).answers.get(entry)) is not None:
            return known.value
        if not self._in_domain(entry, x):
            return np.nan
        if not self.is_feasible(x, clock):
            return np.inf
        return self.solve(entry, x, clock or Clock()).value

    @serial_blas()
    def plan(self, entry: int, x: Array) -> Plan:
        """A member that attains the value: the solver's if it can be made exact, since x is optimal against that."""
        answer = self._answer(entry, x)
        plans = self.plans()
        if answer.tol and answer.state is not None:
            for rough in rough_plans(plans, answer.state):
                if (plan := polished(plans, rough)) is not None and self._attains(entry, plan, answer):
                    return plan
        if answer.tol:
            answer = self.solve(entry, x, Clock())
        assert answer.state is not None
        return exact_plan(plans, answer.state)

    @serial_blas()
    def why_not_attained(self, entry: int, x: Array, plan: Plan) -> str | None:
        """What keeps the plan from being a member of the set that attains the value, if anything does."""
        answer = self._answer(entry, x)
        rows, mass = plan
        if answer.value == np.inf:
            return (
                "the worst case is infinite, and a distribution only comes closer to that by moving mass ever further"
            )
        tol = max(_ATTAINED, 10 * answer.tol)
        if misses_bounds(self.plans(), rows.sample, rows.points, mass, tol):
            return "it misses the set's bounds, as happens when the worst case lets some mass escape to infinity"
        loss = self.losses[entry]
        reached = float(mass @ loss.at(answer.x)(rows.points))
        error = abs(answer.value - reached)
        if error <= tol * abs(answer.value):
            return None
        terms = float(mass @ term_sizes(loss, answer.x, rows.points))
        squared_terms = float(mass @ term_sizes(loss, answer.x, rows.points, squared=True))
        if error <= FACTOR_ROUNDING * squared_terms:  # after a perfect fit
            return None
        if error <= tol * terms or not terms:  # a loss with no terms gives nothing to tell a solver's noise by
            return None
        return f"its expectation is {self.sign * reached:.6g}, and the worst case is {self.sign * answer.value:.6g}"

    @serial_blas()
    def gradient(self, entry: int, x: Array) -> Array | None:
        """A subgradient of the value, or None where that is not finite.

        It is the expected gradient under a worst-case distribution (Danskin's theorem).
        """
        if not np.isfinite(self.value(entry, x)):
            return None
        loss = self.losses[entry]
        plan = self.plan(entry, x)
        if self.tail is None:
            return plan.mass @ loss.tangents(x, plan.rows.points)[1]
        x = np.where(self._is_threshold, 0.0, x)
        return cvar_gradient(loss, x, self._threshold_of(entry), self.tail.beta, plan)

    def dual_point(self, entry: int, x: Array) -> tuple[Array, Array]:
        """The decision with its best threshold, and the set's multipliers there."""
        answer = self._answer(entry, x)
        if answer.state is None:
            answer = self.solve(entry, x, Clock())
        assert answer.state is not None
        return answer.x, answer.state.multipliers

    def remember(self, entry: int, answer: Answer) -> None:
        self._memo_at(answer.x).answers[entry] = answer

    def learn(self, entry: int, x: Array, state: TermState, tol: float) -> None:
        """Take a solver's bound as the value if its plan attains that. For a term that does not bind, it need not."""
        answer = Answer(state.bound, x, tol, state)
        self._memo_at(x).hints[entry] = state
        if tol and any(self._attains(entry, plan, answer) for plan in rough_plans(self.plans(), state)):
            self.remember(entry, answer)

    def knows(self, entry: int, x: Array) -> bool:
        return entry in self._memo_at(x).answers

    def forget(self) -> None:
        self.memo = Memo()

    @serial_blas()
    @np.errstate(all="ignore")
    def solve(self, entry: int, x: Array, clock: Clock) -> Answer:
        """Find the worst case at x exactly. The caller must know that x leaves the second stages feasible."""
        self.definition.space.require_unchanged()
        if not self.variables and not self.is_feasible(x, clock):  # there is no decision to know that of
            return Answer(np.inf, x, 0.0, None)
        plans = self.plans(clock)
        loss = self.losses[entry]
        memo = self._memo_at(x)
        reason = self.why_heuristic(entry)
        hint = memo.hints.get(entry)
        has_warned = hint is not None  # a solve that leaves a hint has said so if its search was a heuristic

        def at(x: Array) -> TermState:
            nonlocal hint
            if self.dual is not None and (state := self.dual.worst(entry, x, clock)) is not None:
                return state
            self.require_searchable()
            start = None if hint is None else (hint.rows.sample, hint.rows.points)
            hint = inner.worst_case(loss, x, plans, reason is None, start, clock)
            return hint

        if self.tail is None:
            state = at(x)
        else:
            start = x if np.isfinite(x).all() else self.with_quantiles(x)
            place = self._threshold_of(entry)
            at_once = None if self.dual is None else self.dual.least_over(entry, start, place, clock)
            x, state = at_once or least_over_threshold(at, loss, start, place, plans)
        if not has_warned and (reason or not state.exact):
            why = f"the support is searched by a heuristic, because {reason}" if reason else why_no_exact_dual(self)
            warn(f"This worst case is a lower bound: {why}.")
        memo.answers[entry] = Answer(state.bound, x, 0.0, state)
        return memo.answers[entry]

    def with_quantiles(self, x: Array) -> Array:
        """The decision with a good guess for each threshold."""
        if self.tail is None:
            return x
        x = np.where(self._is_threshold, 0.0, x)
        plans = self.plans()
        for entry, loss in enumerate(self.losses):
            place = self._threshold_of(entry)
            x[place] = quantile(loss, x, place, self.tail.beta, plans)
        return x

    def why_heuristic(self, entry: int) -> str | None:
        """Why a search of the support may miss the worst point, if it may, and no formula makes up for that."""
        if self.dual is not None:
            return self.dual.why_heuristic(entry)
        return self.definition.space.why_inexact(self.losses[entry], self.plans())

    def require_searchable(self) -> None:
        """Raise if no search of the support can stand in for an exact dual."""
        space = self.definition.space
        plans = self.plans()
        if self.definition.is_linear and all(space.can_search(loss, plans) for loss in self.losses):
            return
        is_heuristic = any(space.why_inexact(loss, plans) for loss in self.losses)
        raise SolverError(
            f"No method takes this model on an unbounded support, because {why_no_exact_dual(self)}. "
            f"{advice_for_unbounded(plans, is_heuristic)}"
        )

    def floor(self, entry: int, x: Array) -> float:
        """The least loss at the points of a member of the set."""
        return float(self.losses[entry].at(x)(self.plans().anchors[1]).min())

    def _threshold_of(self, entry: int) -> int:
        """Where an entry's threshold stands in x."""
        return int(np.flatnonzero(self._is_threshold)[entry])

    def _answer(self, entry: int, x: Array) -> Answer:
        """What is known at x, once it has been solved for. It raises where there is no worst case to find."""
        if np.isnan(self.value(entry, x)):
            raise ValueError(
                f"The loss {abridged(self.loss)} is not defined on the whole support at the variables' values."
            )
        if entry not in self._memo_at(x).answers:
            raise ValueError("At the variables' values, a second stage is infeasible for some outcomes in the support.")
        return self._memo_at(x).answers[entry]

    def _memo_at(self, x: Array) -> Memo:
        """The memo for this decision and the parameters' current values. One for any others is dropped."""
        parts = [x[~self._is_threshold], *map(parameter_value, self.parameters)]
        key = b"".join(part.tobytes() for part in parts)
        memo = self.memo  # read once, since another thread may replace it
        if memo.key != key:
            self.memo = memo = Memo(key)
        return memo

    def _attains(self, entry: int, plan: Plan, answer: Answer) -> bool:
        """Whether a solver's plan reaches its bound, to its tolerance, and a CVaR's threshold is best for that plan."""
        loss = self.losses[entry]
        rows, mass = plan
        if self.tail is not None:
            _, slopes = loss.tangents(answer.x, rows.points)
            if abs(mass @ slopes[:, self._threshold_of(entry)]) > _FLAT:
                return False
        values = loss.at(answer.x)(rows.points)
        size = max(abs(answer.value), float(mass @ np.abs(values)) / 10)
        return bool(abs(answer.value - mass @ values) <= 2 * answer.tol * size)

    def _in_domain(self, entry: int, x: Array) -> bool:
        loss = self.losses[entry]
        x = np.where(self._is_threshold, 0.0, x)
        if not np.isfinite(x).all():
            return False
        return not loss.has_domain or all(loss.in_domain(x, points) for points in self.plans().chunks())
