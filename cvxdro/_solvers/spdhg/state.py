"""What SPDHG carries from one round to the next, and how pricing changes it.

A working set need not bound the problem. So the rows of one member of the set stay for good, a round moves within a
trust region, and a round whose merit blows up keeps its new rows but not its point.
"""

from dataclasses import dataclass, replace

import numpy as np

from cvxdro._inputs import Array, Mask
from cvxdro._problem import Outcome, SaddleProblem, TermState
from cvxdro._runtime import Effort
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.pricer import FULL_PASS_SHARE, Pricer, Pricing
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.program import FixedRows, Program, is_sparse
from cvxdro._solvers.spdhg.progress import Incumbent
from cvxdro._solvers.spdhg.residuals import Iterate, Measures, measure
from cvxdro._solvers.spdhg.settings import Settings
from cvxdro._solvers.spdhg.working_set import Patience, WorkingSet
from cvxdro._solvers.units import Units, measure_units


@dataclass(frozen=True)
class Memory:
    """What a later solve starts from."""

    u: Array
    y: Array  # of the fixed rows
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
        self.is_sparse = is_sparse(self._layout, [working.rows for working in self._sets])
        self._fixed = FixedRows(self._layout, settings.whiten and self._layout.shared <= tuning.MOST_DENSE_UNKNOWNS)
        self._u = np.zeros(self._layout.size)
        self._y = np.zeros(self._fixed.height)  # the working sets have their own multipliers
        self._first_scale = self._units(0.0).objective
        # The first multipliers are the pinned member of each set, spread evenly over each sample's rows.
        for slot, working, weight in zip(self._layout.slots, self._sets, self._layout.direct, strict=True):
            self._y[slot.rows.start] = weight
            sample = working.rows.sample
            working.mass = weight * (slot.term.plans.weights / np.bincount(sample))[sample]
        if start is not None:
            self._resume(start)
        self._merit: float | None = None  # of the accepted point, once one has been priced
        self._rejections = 0  # of rounds in a row
        self._full_pass_below = np.inf  # the error of the pools at which the whole support is priced
        self._may_skip_pools = False  # whether the last full pass left them little to add
        is_smooth = not all(term.loss.piecewise_linear for term in problem.terms)
        self.patience = Patience(tuning.IDLE_ROUNDS, is_smooth)
        self.trust = tuning.TRUST  # how many times its size an unknown may move in a round
        self.incumbent = Incumbent(Outcome("user_limit", self._u), settings.tol)
        if start is not None and isinstance(start.memory, Memory) and start.memory.problem is problem:
            self.patience = start.memory.patience
            self.price(self.restricted(), last=True)  # so that going on never returns a worse point

    def restricted(self) -> Iterate:
        """The accepted point, in the program of the present working sets."""
        program = Program(self._fixed, self._sets, self._units(tuning.SCALE_FLOOR * self._first_scale))
        return Iterate(program, self._u, np.concatenate([self._y, *(working.mass for working in self._sets)]))

    def price(self, iterate: Iterate, last: bool) -> tuple[list[Pricing], Measures]:
        """Price the candidate pools, and the whole support when their error is small or the solve is ending."""
        self._y = iterate.y[: self._fixed.height]
        for working, span in zip(self._sets, iterate.program.spans, strict=True):
            working.mass = iterate.y[span]
        in_use = [iterate.in_use[span] for span in iterate.program.spans]
        is_due = self._may_skip_pools and iterate.error < self._full_pass_below * iterate.program.units.objective
        pricings = self._pricings(iterate.u, last or is_due, in_use)
        measures = measure(iterate, pricings, self._first_scale)
        if not all(pricing.complete for pricing in pricings):
            if measures.error > self._full_pass_below:
                self._may_skip_pools = False
                return pricings, measures
            pricings = self._pricings(iterate.u, True, in_use)
            measures = measure(iterate, pricings, self._first_scale)
        self._may_skip_pools = measures.error < tuning.SPENT_POOL
        self._full_pass_below = max(FULL_PASS_SHARE * min(measures.error, 1), self._settings.tol)
        self.incumbent.offer(self._outcome(iterate, pricings, measures), measures)
        return pricings, measures

    def advance(self, iterate: Iterate, pricings: list[Pricing], measures: Measures) -> None:
        """Add the new rows. Unless the round overshot, also move to its point, and drop idle rows."""
        self.patience.note(measures.error)
        if self._is_acceptable(measures.merit, iterate.program.units):
            self._u = iterate.u
            self._merit = measures.merit
            self._rejections = 0
            self.trust = min(2 * self.trust, tuning.TRUST)
            for working, span, term in zip(self._sets, iterate.program.spans, self._problem.terms, strict=True):
                working.drop_idle(iterate.in_use[span], self.patience.rounds, self.patience.spare_rows(term))
        else:
            self._rejections += 1
            self.trust = max(self.trust / 3, 1e-6)
        for working, pricing in zip(self._sets, pricings, strict=True):
            working.add(pricing.new_rows)

    def stalled(self) -> Outcome:
        """The best point, with the present working rows beside its own, for another solver to start from."""
        best = self.incumbent.best("optimal_inaccurate")
        return replace(best, working_rows=[working.rows for working in self._sets])

    def diverged(self, status: str, iterate: Iterate, y: Array) -> Outcome:
        """A claim of infeasibility or unboundedness, with the multipliers y and the iterate as its evidence."""
        terms = [
            TermState(working.rows, y[span], iterate.u[slot.multipliers])
            for working, span, slot in zip(self._sets, iterate.program.spans, self._layout.slots, strict=True)
        ]
        return Outcome(status, iterate.u, y[: len(self._layout.rhs)], terms=terms)

    def bounds_at(self, u: Array) -> list[float]:
        """Each term's upper bound over its whole support."""
        return [pricing.bound for pricing in self._pricings(u, complete=True)]

    def _is_acceptable(self, merit: float, units: Units) -> bool:
        """Whether the merit has risen by little enough. The method is not monotone, so some rise is usual."""
        base = self._layout.base
        before = base.objective(self._u[: len(base.c)]) if self._merit is None else self._merit
        rise = (merit - before) / (abs(before - base.offset) + units.objective)
        is_strict = self._merit is not None and self._rejections < tuning.MOST_REJECTIONS
        return rise <= (tuning.OVERSHOOT if is_strict else tuning.WILD)

    def _outcome(self, iterate: Iterate, pricings: list[Pricing], measures: Measures) -> Outcome:
        terms = [
            TermState(working.rows, working.mass, pricing.multipliers, pricing.bound, pricing.exact)
            for working, pricing in zip(self._sets, pricings, strict=True)
        ]
        y = iterate.y[: len(self._layout.rhs)]
        memory = Memory(iterate.u, self._y, self.patience, self._problem)
        return Outcome("user_limit", iterate.u, y, terms=terms, measures=measures.summary(), memory=memory)

    def _resume(self, start: Outcome) -> None:
        """Start from the point and the rows of an earlier solve."""
        # New parameter values can change the layout, for instance by closing a band to an equality.
        memory = start.memory
        if isinstance(memory, Memory) and (memory.u.shape, memory.y.shape) == (self._u.shape, self._y.shape):
            self._u, self._y = memory.u, memory.y
        for working, term, old in zip(self._sets, self._problem.terms, start.terms, strict=True):
            rows, kept = term.updated_rows(old.rows)
            working.restore(rows, old.mass[kept])
        # The new solution is likely to want the rows that nearby prices want, and pricing is cheaper than a round.
        for factor in tuning.NEARBY_PRICES:
            u = self._u.copy()
            u[len(self._layout.base.c) : self._layout.shared] *= factor
            for working, pricing in zip(self._sets, self._pricings(u, complete=False), strict=True):
                working.add(pricing.new_rows)

    def _units(self, least: float) -> Units:
        rows = [working.rows for working in self._sets]
        mass = [working.mass for working in self._sets]
        return measure_units(self._layout, rows, mass, self._u[: len(self._layout.base.c)], least)

    def _pricings(self, u: Array, complete: bool, in_use: list[Mask] | None = None) -> list[Pricing]:
        in_use = in_use or [working.mass > 0 for working in self._sets]
        terms = zip(self._pricers, self._layout.slots, self._sets, in_use, strict=True)
        return [
            pricer.price(slot.decision(u), u[slot.multipliers], working.rows, active, complete)
            for pricer, slot, working, active in terms
        ]
