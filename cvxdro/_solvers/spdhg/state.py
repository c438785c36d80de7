"""What the solver carries from one round to the next."""

from dataclasses import dataclass, replace

import numpy as np

from cvxdro._inputs import Array, Mask
from cvxdro._problem import Outcome, SaddleProblem, TermState
from cvxdro._runtime import Effort
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.pricer import FULL_PASS_SHARE, Pricer, Quote
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.program import Frame, Program, is_sparse
from cvxdro._solvers.spdhg.progress import Record
from cvxdro._solvers.spdhg.residuals import Iterate, Measures, measure
from cvxdro._solvers.spdhg.settings import Settings
from cvxdro._solvers.spdhg.working_set import Patience, WorkingSet
from cvxdro._solvers.units import Units, measure_units


@dataclass(frozen=True)
class Memory:
    """What a later solve starts from."""

    u: Array
    y: Array
    patience: Patience  # kept only for going on with the same `problem`, to a tighter tolerance
    problem: SaddleProblem


class State:
    """The working sets, the last accepted point, and the best point that was priced on the whole support."""

    def __init__(self, problem: SaddleProblem, settings: Settings, effort: Effort, start: Outcome | None) -> None:
        self._problem = problem
        self._settings = settings
        self._layout = Layout(problem)
        self._pricers = [Pricer(term, effort, tuning.POINTS_PER_MOMENT) for term in problem.terms]
        self._sets = [WorkingSet(pricer.first_rows()) for pricer in self._pricers]
        self.is_sparse = is_sparse(self._layout, [held.rows for held in self._sets])
        self._frame = Frame(self._layout, settings.whiten and self._layout.shared <= tuning.MOST_DENSE_UNKNOWNS)
        self._u, self._y = np.zeros(self._layout.size), np.zeros(self._frame.height)
        self._first_scale = self._units(0.0).objective
        for slot, held, weight in zip(self._layout.slots, self._sets, self._layout.direct, strict=True):
            self._y[slot.rows.start] = weight
            held.mass = weight * (slot.term.plans.weights / np.bincount(held.rows.sample))[held.rows.sample]
        if start is not None:
            self._resume(start)
        self._merit: float | None = None  # of the accepted point, once one has been priced
        self._rejections = 0  # of rounds in a row
        self._full_below = np.inf  # the error of the pools at which the whole support is priced
        self._pool_is_spent = False
        self.patience = Patience(settings.idle_rounds, any(not t.loss.piecewise_linear for t in problem.terms))
        self.trust = tuning.TRUST
        self.record = Record(Outcome("user_limit", self._u), settings.tol)
        if start is not None and isinstance(start.memory, Memory) and start.memory.problem is problem:
            self.patience = start.memory.patience
            self.price(self.restricted(), last=True)  # so that going on never returns a worse point

    def restricted(self) -> Iterate:
        program = Program(self._frame, self._sets, self._units(tuning.SCALE_FLOOR * self._first_scale))
        return Iterate(program, self._u, np.concatenate([self._y, *(held.mass for held in self._sets)]))

    def price(self, iterate: Iterate, last: bool) -> tuple[list[Quote], Measures]:
        """Price the candidate pools, and the whole support when their error is small or the solve is ending."""
        self._y = iterate.y[: self._frame.height]
        for held, span in zip(self._sets, iterate.program.spans, strict=True):
            held.mass = iterate.y[span]
        is_due = self._pool_is_spent and iterate.error < self._full_below * iterate.program.units.objective
        for complete in (last or is_due, True):
            quotes = self._quotes(iterate.u, complete, [iterate.in_use[span] for span in iterate.program.spans])
            measures = measure(iterate, quotes, self._first_scale)
            if all(quote.complete for quote in quotes):
                break
            if measures.error > self._full_below:
                self._pool_is_spent = False
                return quotes, measures
        self._pool_is_spent = measures.error < tuning.SPENT_POOL
        self._full_below = max(FULL_PASS_SHARE * min(measures.error, 1), self._settings.tol)
        terms = [
            TermState(s.rows, s.mass, q.multipliers, q.bound, q.exact) for s, q in zip(self._sets, quotes, strict=True)
        ]
        x, y = iterate.u, iterate.y[: len(self._layout.rhs)]
        outcome = Outcome(
            "user_limit",
            x,
            y,
            terms=terms,
            measures=measures.summary(),
            memory=Memory(x, self._y, self.patience, self._problem),
        )
        self.record.offer(outcome, measures)
        return quotes, measures

    def advance(self, iterate: Iterate, quotes: list[Quote], measures: Measures) -> None:
        """Add the new rows. Move to the new point too, unless it overshot."""
        before = (
            self._layout.base.objective(self._u[: len(self._layout.base.c)]) if self._merit is None else self._merit
        )
        rise = (measures.merit - before) / (abs(before - self._layout.base.offset) + iterate.program.units.objective)
        strict = self._merit is not None and self._rejections < tuning.MOST_REJECTIONS
        self.patience.note(measures.error)
        if rise <= (tuning.OVERSHOOT if strict else tuning.WILD):
            self._u, self._merit, self._rejections = iterate.u, measures.merit, 0
            self.trust = min(2 * self.trust, tuning.TRUST)
            for held, span, term in zip(self._sets, iterate.program.spans, self._problem.terms, strict=True):
                held.drop_idle(iterate.in_use[span], self.patience.rounds, self.patience.spare_rows(term))
        else:
            self._rejections, self.trust = self._rejections + 1, max(self.trust / 3, 1e-6)
        for held, quote in zip(self._sets, quotes, strict=True):
            held.add(quote.fresh)

    def stalled(self) -> Outcome:
        """The best point, with the present working rows beside its own, for another solver to start from."""
        best = self.record.best("optimal_inaccurate")
        return replace(best, working_rows=[held.rows for held in self._sets])

    def diverged(self, status: str, iterate: Iterate, y: Array) -> Outcome:
        """A claim of infeasibility or unboundedness, with the multipliers y and the iterate as its evidence."""
        terms = [
            TermState(held.rows, y[span], iterate.u[slot.multipliers])
            for held, span, slot in zip(self._sets, iterate.program.spans, self._layout.slots, strict=True)
        ]
        return Outcome(status, iterate.u, y[: len(self._layout.rhs)], terms=terms)

    def bounds_at(self, u: Array) -> list[float]:
        return [quote.bound for quote in self._quotes(u, complete=True)]

    def _resume(self, start: Outcome) -> None:
        # New parameter values can change the layout, for instance by closing a band to an equality.
        memory = start.memory
        if isinstance(memory, Memory) and (memory.u.shape, memory.y.shape) == (self._u.shape, self._y.shape):
            self._u, self._y = memory.u, memory.y
        for held, term, old in zip(self._sets, self._problem.terms, start.terms, strict=True):
            rows, kept = term.retaken(old.rows)
            held.restore(rows, old.mass[kept])
        # The new solution is likely to want the rows that nearby prices want, and pricing is cheaper than a round.
        for factor in tuning.NEARBY_PRICES:
            u = self._u.copy()
            u[len(self._layout.base.c) : self._layout.shared] *= factor
            for held, quote in zip(self._sets, self._quotes(u, complete=False), strict=True):
                held.add(quote.fresh)

    def _units(self, least: float) -> Units:
        rows, mass = [held.rows for held in self._sets], [held.mass for held in self._sets]
        return measure_units(self._layout, rows, mass, self._u[: len(self._layout.base.c)], least)

    def _quotes(self, u: Array, complete: bool, in_use: list[Mask] | None = None) -> list[Quote]:
        in_use = in_use or [held.mass > 0 for held in self._sets]
        return [
            pricer.quote(slot.decision(u), u[slot.multipliers], held.rows, active, complete)
            for pricer, slot, held, active in zip(self._pricers, self._layout.slots, self._sets, in_use, strict=True)
        ]
