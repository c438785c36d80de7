"""The inner problem alone: the worst case at a fixed decision, and whether a set has a member at all."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxdro._errors import SolverError, warn
from cvxdro._inputs import Array, Indices, group_maxima
from cvxdro._solvers.blas import serial_blas
from cvxdro._solvers.cutting_plane import driver
from cvxdro._solvers.cutting_plane.highs import HighsMaster
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.price_search import Moves, best_plan
from cvxdro._solvers.pricing.box import BoxSearch
from cvxdro._solvers.pricing.finite import Effort
from cvxdro._solvers.pricing.pricer import search_for
from cvxdro._solvers.pricing.sweep import PLAIN_PAIRS
from cvxdro._solvers.problem import Ambiguity, Loss, Maxima, Outcome, Region, SaddleProblem, Term, TermState
from cvxdro._solvers.runtime import Clock, OutOfTime, default_threads

_EXACT = 1e-9  # relative accuracy of a worst case that a user asks for
_UNBOUNDED = 1e-7  # where mass may escape to infinity, which the search cuts off
_HEURISTIC = 1e-6  # and where local ascent makes more accuracy pointless
_FIXED = np.zeros(0)  # the decision of a loss that has none left


@dataclass
class FixedLoss:
    """A loss at one decision. Without a loss it is zero."""

    loss: Loss | None
    x: Array
    dimension: int

    def __post_init__(self) -> None:
        self.size, self.piecewise_linear, self.has_domain = 0, True, False
        self.width = self.loss.width if self.loss else 1
        self.is_sum_of_maxima = self.loss.is_sum_of_maxima if self.loss else False
        self.point_by_point = self.loss.point_by_point if self.loss else False

    def at(self, x: Array) -> Callable[[Array], Array]:
        return self.loss.at(self.x) if self.loss else lambda points: np.zeros(len(points))

    def tangents(self, x: Array, points: Array) -> tuple[Array, Array]:
        return self.at(x)(points) if len(points) else np.zeros(0), np.zeros((len(points), 0))

    def pieces(self, x: Array) -> tuple[Array, Array] | None:
        return self.loss.pieces(self.x) if self.loss else (np.zeros((1, self.dimension)), np.zeros(1))

    def why_no_pieces(self) -> str | None:
        return self.loss.why_no_pieces() if self.loss else None

    def maxima(self, x: Array) -> Maxima:
        assert self.loss is not None
        return self.loss.maxima(self.x)

    def in_domain(self, x: Array, points: Array) -> bool:
        return True

    def require_defined(self, points: Array) -> None:
        if self.loss:
            self.loss.require_defined(points)


def fixed_term(loss: Loss | None, x: Array, ambiguity: Ambiguity) -> Term:
    return Term(FixedLoss(loss, x, len(ambiguity.features.centre)), ambiguity, sp.csr_array((0, 1)), 0)


def effort_for(ambiguity: Ambiguity, clock: Clock) -> Effort:
    points = 1 if isinstance(ambiguity.support, Region) else len(ambiguity.support)
    return Effort(clock, default_threads(), compiled=points * len(ambiguity.weights) > PLAIN_PAIRS)


class Priced(NamedTuple):
    bound: float
    levels: Array


def price(loss: Loss, x: Array, ambiguity: Ambiguity, multipliers: Array, clock: Clock, repair: bool = True) -> Priced:
    """The bound that any multipliers give, from one pass over the support. `repair` keeps mass from escaping."""
    term, multipliers = fixed_term(loss, x, ambiguity), ambiguity.project(multipliers)
    search, known = search_for(term, effort_for(ambiguity, clock)), term.rows(*ambiguity.anchors, _FIXED)
    if repair and isinstance(search, BoxSearch):
        multipliers = search.repair(_FIXED, multipliers)
    levels = group_maxima(known.sample, known.values(_FIXED, multipliers), np.full(len(ambiguity.weights), -np.inf))
    levels = search(_FIXED, multipliers, levels, 1).best
    return Priced(ambiguity.bound(multipliers, levels), levels)


def worst_case(
    loss: Loss, x: Array, ambiguity: Ambiguity, exact: bool, hint: tuple[Indices, Array] | None, clock: Clock
) -> TermState:
    """The largest expected loss at x, and a plan that attains it. `hint` holds moves to start from."""
    term = fixed_term(loss, x, ambiguity)
    if exact and ambiguity.transport is not None and not ambiguity.features.size:
        with serial_blas():
            return _over_ball(term, effort_for(ambiguity, clock))
    known = None if hint is None else [term.rows(*hint, np.zeros(0))]
    layout = _layout(term)
    tol = _HEURISTIC if not exact else _EXACT if ambiguity.support.bounded else _UNBOUNDED
    # Presolve removes little from these dense rows, and can overrun the time limit by a second.
    master = HighsMaster(layout, tol, options={"presolve": "off"})
    with serial_blas():
        outcome = driver.solve(layout, master, effort_for(ambiguity, clock), tol, known=known)
    state = _only_term(outcome)
    excess, size = state.bound - outcome.measures["lower_bound"], np.abs(state.rows.constant / state.rows.stretch).max()
    if outcome.status == "optimal_inaccurate" and excess > _HEURISTIC * abs(state.bound) + _EXACT * size:
        warn(f"This worst case is only an upper bound, too high by up to {excess:.2g}. Try a narrower support.")
    return state


def _over_ball(term: Term, effort: Effort) -> TermState:
    ambiguity, search, values = term.ambiguity, search_for(term, effort), term.loss.at(_FIXED)
    transport, weights, home = ambiguity.transport, ambiguity.weights, ambiguity.cheapest_moves()
    assert transport is not None
    term.loss.require_defined(home)
    every = np.arange(len(weights))
    home_values, home_costs = values(home), transport.cost(every, home)

    def best_moves(price: float) -> Moves:
        found, points = search(_FIXED, np.array([price]), home_values - price * home_costs, 1), home.copy()
        sample, first = np.unique(found.sample, return_index=True)  # a sample's best move is listed first
        points[sample] = found.points[first]
        return Moves(points, float(weights @ values(points)), float(weights @ transport.cost(every, points)))

    least = search.repair(_FIXED, np.zeros(1))[0] if isinstance(search, BoxSearch) else 0.0
    cheapest = Moves(home, float(weights @ home_values), float(weights @ home_costs))
    best = best_plan(best_moves, cheapest, weights, ambiguity.upper[-1], least)
    return TermState(term.rows(best.sample, best.points, _FIXED), best.mass, np.array([best.price]), best.bound)


def least_violation(ambiguity: Ambiguity, soft: slice, clock: Clock) -> TermState:
    """The plan that violates the `soft` bounds least, in total, and meets the rest. `bound` is minus the violation.

    It is the worst case of a zero loss, with the soft bounds' multipliers held within [-1, 1].
    """
    layout = _layout(fixed_term(None, np.zeros(0), ambiguity))
    limits = np.full(layout.size, np.inf)
    limits[layout.slots[0].multipliers][soft] = 1.0
    with serial_blas():
        outcome = driver.solve(layout, HighsMaster(layout, _EXACT, limits=limits), effort_for(ambiguity, clock), 1e-7)
    return _only_term(outcome)


def _layout(term: Term) -> Layout:
    return Layout(SaddleProblem(np.ones(1), sp.csr_array((0, 1)), np.zeros(0), [term]))


def _only_term(outcome: Outcome) -> TermState:
    if outcome.status == "user_limit":
        raise OutOfTime
    if not outcome.status.startswith("optimal"):
        raise SolverError(
            f"The program for the worst-case distribution came out {outcome.status}. The set is probably on the "
            "edge of being empty: loosen its bounds a little."
        )
    return outcome.terms[0]
