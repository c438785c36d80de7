"""The inner problem alone: the worst case at a fixed decision, and whether a set has a member at all.

With the decision fixed, the dual is a program in the set's multipliers and the samples' levels. Row generation solves
it, and the multipliers of its rows are the worst-case plan. A ball alone has one multiplier, which a scalar search
finds.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxdro._conic.solvers import Quickest
from cvxdro._errors import SolverError, warn
from cvxdro._inputs import Array, Indices, group_maxima, group_sums
from cvxdro._problem import (
    ConeProgram,
    Cones,
    Evaluated,
    Loss,
    Maxima,
    Outcome,
    PlanSet,
    SaddleProblem,
    Term,
    TermState,
)
from cvxdro._problem.protocols import Stages, UpperBounds
from cvxdro._runtime import PLAIN_PAIRS, Clock, Effort, OutOfTime, current_effort
from cvxdro._solvers.cutting_plane.conic import ConicMaster
from cvxdro._solvers.cutting_plane.generation import RowGeneration
from cvxdro._solvers.cutting_plane.highs import HighsMaster
from cvxdro._solvers.cutting_plane.master import Master
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.price_search import Moves, best_plan
from cvxdro._tolerances import ROUNDING

EXACT_TOL = 1e-9  # relative accuracy of a worst case that a user asks for
UNBOUNDED_TOL = 1e-7  # where mass may escape to infinity, which the search cuts off, and where the master has cones
_HEURISTIC_TOL = 1e-6  # and where local ascent makes more accuracy pointless
_VIOLATION_TOL = 1e-7  # of a set's least violation
_FIXED = np.zeros(0)  # the decision of a loss that has none left


@dataclass
class FixedLoss:
    """A `Loss` of no variables: another loss at the decision x, or else zero. It ignores the x of each method."""

    loss: Loss | None
    x: Array
    dimension: int

    def __post_init__(self) -> None:
        self.size = 0
        self.piecewise_linear = True
        self.has_domain = False
        self.width = self.loss.width if self.loss else 1
        self.is_sum_of_maxima = self.loss.is_sum_of_maxima if self.loss else False
        self.point_by_point = self.loss.point_by_point if self.loss else False
        self.stages = _FixedStages(self, self.loss.stages) if self.loss and self.loss.stages else None

    def at(self, x: Array) -> Callable[[Array], Array]:
        return self.loss.at(self.x) if self.loss else lambda points: np.zeros(len(points))

    def tangents(self, x: Array, points: Array) -> tuple[Array, Array]:
        values = self.at(x)(points) if len(points) else np.zeros(0)
        return values, np.zeros((len(points), 0))

    def grouped(self, points: Array, group: Indices) -> Callable[[Array], Evaluated]:
        values = self.loss.grouped(points, group)(self.x[None]).values if self.loss else np.zeros(len(points))

        def sums(weights: Array, by_group: bool) -> Array:
            return group_sums(group if by_group else np.zeros_like(group), weights * values)[:, None]

        return lambda _: Evaluated(values, sums)

    def pieces(self, x: Array) -> tuple[Array, Array] | None:
        return self.loss.pieces(self.x) if self.loss else (np.zeros((1, self.dimension)), np.zeros(1))

    def why_no_pieces(self) -> str | None:
        return self.loss.why_no_pieces() if self.loss else None

    def maxima(self, x: Array) -> Maxima:
        assert self.loss is not None
        return self.loss.maxima(self.x)

    def pinned(self, axis: int, value: float) -> "FixedLoss":
        return replace(self, loss=self.loss.pinned(axis, value) if self.loss else None)

    def in_domain(self, x: Array, points: Array) -> bool:
        return True

    def require_defined(self, points: Array) -> None:
        if self.loss:
            self.loss.require_defined(points)


class _FixedStages:
    """The second stages of a `FixedLoss`."""

    def __init__(self, loss: FixedLoss, stages: Stages) -> None:
        self._loss = loss
        self._stages = stages
        self.can_bound = stages.can_bound
        self.why_not_one_program = stages.why_not_one_program

    def optimistic(self) -> FixedLoss:
        return replace(self._loss, loss=self._stages.optimistic())

    def remember(self, x: Array, points: Array) -> None:
        self._stages.remember(self._loss.x, points)

    def upper_bounds(self, x: Array, points: Array) -> UpperBounds:
        return self._stages.upper_bounds(self._loss.x, points)

    def one_program(self, x: Array, sizes: Array) -> Any:
        return self._stages.one_program(self._loss.x, sizes)


def fixed_term(loss: Loss | None, x: Array, plans: PlanSet) -> Term:
    """The worst case of the loss at x, in a program whose only variable is its epigraph."""
    return Term(FixedLoss(loss, x, len(plans.features.centre)), plans, sp.csr_array((0, 1)), 0)


def effort_for(plans: PlanSet, clock: Clock) -> Effort:
    """The current effort, with compiled kernels only if the search is large enough to repay loading them."""
    pairs = max(plans.space.listed, 1) * len(plans.weights)
    return replace(current_effort(), clock=clock, compiled=pairs > PLAIN_PAIRS)


class Priced(NamedTuple):
    bound: float
    levels: Array


def price(loss: Loss, x: Array, plans: PlanSet, multipliers: Array, clock: Clock, repair: bool = True) -> Priced:
    """The bound that any multipliers give, from one pass over the support. `repair` keeps mass from escaping."""
    term = fixed_term(loss, x, plans)
    multipliers = plans.project(multipliers)
    search = plans.space.search(term, effort_for(plans, clock))
    known = term.rows(*plans.anchors, _FIXED)
    if repair:
        multipliers = search.repair(_FIXED, multipliers)
    levels = group_maxima(known.sample, known.values(_FIXED, multipliers), np.full(len(plans.weights), -np.inf))
    levels = search(_FIXED, multipliers, levels, 1).best
    return Priced(plans.bound(multipliers, levels), levels)


def worst_case(
    loss: Loss, x: Array, plans: PlanSet, exact: bool, hint: tuple[Indices, Array] | None, clock: Clock
) -> TermState:
    """The largest expected loss at x, and a plan that attains it. `hint` holds moves to start from."""
    term = fixed_term(loss, x, plans)
    if exact and plans.transport.budgets and not plans.features.size:
        return _over_ball(term, effort_for(plans, clock))
    known = None if hint is None else [term.rows(*hint, _FIXED)]
    layout = layout_of(term)
    if not exact:
        tol = _HEURISTIC_TOL
    elif plans.space.bounded and plans.cone is None:
        tol = EXACT_TOL
    else:
        tol = UNBOUNDED_TOL
    effort = effort_for(plans, clock)
    outcome = RowGeneration(layout, master_for(layout, tol), effort, tol, known=known).run()
    if outcome.status == "optimal_inaccurate" and exact and plans.transport.budgets and not plans.space.bounded:
        # Margins on remote rows inflate the price of transport. The search holds mass back without them.
        with suppress(SolverError):
            second = RowGeneration(layout, master_for(layout, tol), effort, tol, known=known, margins=False).run()
            if second.status == "optimal":
                outcome = second
    state = _only_term(outcome)
    _warn_of_gap(state, state.bound - outcome.measures["lower_bound"])
    return state


def _warn_of_gap(state: TermState, gap: float) -> None:
    """Warn if the bounds are far apart. The status cannot tell, since it rests on a scale that a wide support inflates.

    The loss's size excuses only rounding, unless the value cannot be told from zero and has no size of its own.
    """
    loss_size = np.abs(state.rows.constant / state.rows.stretch).max()
    may_be_zero = abs(state.bound) <= 10 * gap  # the master's own error is about as large as the gap
    noise = (EXACT_TOL if may_be_zero else ROUNDING) * loss_size
    if gap > _HEURISTIC_TOL * abs(state.bound) + noise:
        warn(f"This worst case is only an upper bound, too high by up to {gap:.2g}. Try a narrower support.")


def _over_ball(term: Term, effort: Effort) -> TermState:
    """The worst case over a ball alone, by a search for the price of transport."""
    plans = term.plans
    transport, weights = plans.transport, plans.weights
    search = plans.space.search(term, effort)
    values = term.loss.at(_FIXED)
    home = plans.cheapest_moves()  # each sample's nearest point of the support
    term.loss.require_defined(home)
    every = np.arange(len(weights))
    home_values = values(home)
    home_costs = transport.cost(every, home)

    def best_moves(price: float) -> Moves:
        found = search(_FIXED, np.array([price]), home_values - price * home_costs, 1)
        sample, first = np.unique(found.sample, return_index=True)  # a sample's best move is listed first
        points = home.copy()
        points[sample] = found.points[first]
        return Moves(points, float(weights @ values(points)), float(weights @ transport.cost(every, points)))

    least_price = search.repair(_FIXED, np.zeros(1))[0]
    cheapest = Moves(home, float(weights @ home_values), float(weights @ home_costs))
    best = best_plan(best_moves, cheapest, weights, plans.upper[-1], least_price)
    return TermState(term.rows(best.sample, best.points, _FIXED), best.mass, np.array([best.price]), best.bound)


def least_violation(plans: PlanSet, soft: slice, clock: Clock) -> TermState:
    """The plan that violates the `soft` bounds least, in total, and meets the rest. `bound` is minus the violation.

    It is the worst case of a zero loss, with the soft bounds' multipliers held within [-1, 1].
    """
    layout = layout_of(fixed_term(None, _FIXED, plans))
    limits = np.full(layout.size, np.inf)
    limits[layout.slots[0].multipliers[soft]] = 1.0
    master = master_for(layout, EXACT_TOL, limits)
    return _only_term(RowGeneration(layout, master, effort_for(plans, clock), _VIOLATION_TOL).run())


def layout_of(term: Term) -> Layout:
    """The layout of the program that minimises the term's epigraph."""
    program = ConeProgram(np.ones(1), sp.csr_array((0, 1)), np.zeros(0), Cones())
    return Layout(SaddleProblem(program, [term]).with_moment_cones()[0])


def master_for(layout: Layout, tol: float, limits: Array | None = None) -> Master:
    """A master for such a layout. `limits` bound the absolute values of its unknowns."""
    if not layout.base.is_linear:
        return ConicMaster(layout, Quickest(), 100 * tol, limits=limits)
    # Presolve removes little from these dense rows, and can overrun the time limit by a second.
    return HighsMaster(layout, tol, limits=limits, options={"presolve": "off"} if limits is None else None)


def _only_term(outcome: Outcome) -> TermState:
    if outcome.status == "user_limit":
        raise OutOfTime
    if not outcome.status.startswith("optimal"):
        raise SolverError(
            f"The program for the worst-case distribution came out {outcome.status}. The set is probably on the "
            "edge of being empty: loosen its bounds a little."
        )
    return outcome.terms[0]
