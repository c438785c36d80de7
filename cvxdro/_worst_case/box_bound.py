"""A proven bound on the worst case over a box that can be searched exactly, for a limited amount of work.

Any multipliers give a bound once they are priced over the box. Row generation improves them while the work lasts.
"""

from functools import cached_property

import numpy as np

from cvxdro._errors import SolverError
from cvxdro._inputs import Array
from cvxdro._problem import Loss, Outcome, PlanSet
from cvxdro._runtime import Clock, OutOfTime
from cvxdro._solvers import inner
from cvxdro._solvers.cutting_plane.generation import RowGeneration

# Work is counted, not timed, so that the bound is reproducible. Its unit is about a second of one core, and the
# costs were fitted to balls of 50 to 3,000 samples in 8 to 50 dimensions.
_WORK = 2.0
_PER_ROUND = 2e-3
_PER_ROW = 2e-6  # in each solve of the master
_PER_PIVOT = 1e-9  # for each row, sample and multiplier
_PER_MOVE = 8e-8  # for each sample, piece and axis, where the best move has a closed form
_PER_BISECTED_MOVE = 5e-7
_PER_SOLVED_MOVE = 4e-5
_SECONDS = 4.0  # no count foresees every linear program, so a clock stops row generation too

_ATTAINED = 1e-6  # the relative gap within which a bound counts as sharp


class Work:
    """The work that the entries of one loss share. What one leaves goes to the others."""

    def __init__(self, entries: int) -> None:
        self.left = 0.0
        self._share = _WORK / entries

    @cached_property
    def clock(self) -> Clock:
        """It starts with the first row generation."""
        return Clock(_SECONDS)

    def next_entry(self) -> None:
        """Add one entry's share to what is left."""
        self.left += self._share

    def spend(self, work: float) -> bool:
        """Take that much if it is there, and say whether it was."""
        if work > self.left:
            return False
        self.left -= work
        return True


def bound_on_box(loss: Loss, x: Array, plans: PlanSet, multipliers: Array, budget: Work) -> tuple[float, bool] | None:
    """A bound no worse than the multipliers', and whether it is attained. None if one search is too much work."""
    search_work = _search_work(loss, x, plans)
    budget.next_entry()
    if not budget.spend(search_work):
        return None
    term = inner.fixed_term(loss, x, plans)
    no_decision = np.zeros(0)
    samples = len(plans.weights)
    search = plans.space.search(term, inner.effort_for(plans, Clock()))
    multipliers = search.repair(no_decision, plans.project(multipliers))
    found = search(no_decision, multipliers, np.full(samples, -np.inf), 0)
    bound = plans.bound(multipliers, found.best)

    def charge_round(measures: dict[str, float]) -> None:
        """Pay for the next round, or stop row generation."""
        master_work = (measures["rows"] + 2 * samples) * (_PER_ROW + _PER_PIVOT * samples * plans.size)
        if budget.clock.remaining <= 0 or not budget.spend(_PER_ROUND + 2 * search_work + master_work):
            raise OutOfTime

    layout = inner.layout_of(term)
    tol = inner.EXACT_TOL if plans.space.bounded else inner.UNBOUNDED_TOL
    effort = inner.effort_for(plans, budget.clock)
    try:
        charge_round({"rows": samples})
        master = inner.master_for(layout, tol)
        known = [term.rows(found.sample, found.points, no_decision)]
        outcome = RowGeneration(layout, master, effort, tol, report=charge_round, known=known).run()
    except (OutOfTime, SolverError):
        return bound, False
    return min([bound, *(state.bound for state in outcome.terms)]), _attained(outcome)


def _attained(outcome: Outcome) -> bool:
    return outcome.status == "optimal" or (bool(outcome.terms) and outcome.measures["gap"] <= _ATTAINED)


def _search_work(loss: Loss, x: Array, plans: PlanSet) -> float:
    """The work of one search of the box."""
    pieces = loss.pieces(x)
    assert pieces is not None
    moves = pieces[0].size * len(plans.weights)
    ball, box = plans.transport, plans.space
    if not box.has_closed_form(plans):
        return _PER_ROUND + moves * _PER_SOLVED_MOVE
    has_sample_outside = ((ball.samples < box.lower) | (ball.samples > box.upper)).any()
    is_bisected = ball.order != 1 or ball.norm == np.inf or has_sample_outside
    return moves * (_PER_BISECTED_MOVE if is_bisected else _PER_MOVE)
