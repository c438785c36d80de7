"""Row generation, or Kelley's cutting-plane method (1960), for a program with worst cases in it.

A worst case has a row for every sample, point and tangent. The master holds a few. Its solution is priced on the whole
support, which gives an upper bound and the rows that it violates most. Those are added, until the bounds meet.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxdro._errors import SolverError
from cvxdro._inputs import Array
from cvxdro._problem import Outcome, Rows, TermState
from cvxdro._runtime import Effort, OutOfTime
from cvxdro._solvers.cutting_plane.enclosure import Enclosure
from cvxdro._solvers.cutting_plane.master import Master, Step
from cvxdro._solvers.cutting_plane.scaled import ScaledMaster
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.pricer import FULL_PASS_SHARE, Pricer, Pricing

_FURTHER = 1e9  # a ray is tested by pricing it this many times further out
_RAY_EXCESS = 1e-5  # and fails if a worst case there takes back this share of the objective's fall
_POOLED_ROUNDS = 25  # with second stages, a full pass is dear. It waits for the pool to converge, or for so many rounds


class RowGeneration:
    """One round is `solve` and then `refine`. The caller has the loop, or leaves it to `run`.

    `known` holds rows to start from, one batch for each term. The first tangents are taken at the unknowns `origin`.
    `margins` tighten the rows of remote points.
    """

    def __init__(
        self,
        layout: Layout,
        master: Master,
        effort: Effort,
        tol: float,
        *,
        max_rounds: float = np.inf,
        report: Callable[[dict[str, float]], None] = lambda entry: None,
        known: list[Rows] | None = None,
        origin: Array | None = None,
        margins: bool = True,
    ) -> None:
        self._layout = layout
        self._master = master
        self._clock = effort.clock
        self._tol = tol
        self._max_rounds = max_rounds
        self._report = report
        self._pricers = [
            Pricer(slot.term, effort, master.points_per_moment, None if origin is None else slot.decision(origin))
            for slot in layout.slots
        ]
        self._scaled = ScaledMaster(layout, master, [pricer.first_rows() for pricer in self._pricers], known, margins)
        self._enclosure = Enclosure(self._scaled)
        self._has_stages = any(slot.term.loss.stages is not None for slot in layout.slots)

        self._rounds = 0
        self._pooled_rounds = 0  # since the whole support was last priced
        self._full_pass_below = np.inf  # the error of the pool at which it is priced again

        # The round that `refine` acts on. There is no step once row generation has ended.
        self._step: Step | None = None
        self._violated: list[Rows] = []
        self._error = np.inf

        # The best of the points that were priced on the whole support.
        self._accurate = Outcome("user_limit")  # by its error, at the master's present scale
        self._accurate_rank = (True, np.inf)
        self._cheapest: Outcome | None = None  # by its value, among the feasible ones at any scale
        self._latest: Outcome | None = None  # the last master that was a relaxation, whose bound is the highest
        self._converged: list[Outcome] = []  # the most accurate at each scale that had no more rows to add

    def run(self) -> Outcome:
        outcome = self.solve()
        while self.refine():
            outcome = self.solve()
        return outcome

    def solve(self) -> Outcome:
        """Solve the master and price its solution. The outcome is what stands if `refine` adds nothing."""
        self._step = None
        try:
            outcome = self._round()
        except OutOfTime:
            outcome = self._at_limit()
        except SolverError:
            if not any(earlier.x is not None for earlier in self._converged):
                raise
            outcome = self._inaccurate()  # the master does worse at its new scale
        ran = ("cutting_plane", *self._master.algorithms) if self._layout.slots else self._master.algorithms
        is_masters_limit = outcome.status == "user_limit" and self._has_budget()
        return replace(outcome, iterations=self._rounds, algorithms=ran, solver_stopped=is_masters_limit)

    def refine(self) -> bool:
        """Add the rows that the last point violates, or else mend the master. Say whether there is more to do."""
        step = self._step
        if step is None:
            return False
        if self._violated:
            self._scaled.add(self._violated)
            self._enclosure.follow(step)
            self._master.expect(self._error)
            return True
        if step.rough:
            self._master.expect(0.0)
            return True
        if step.boxed:  # nothing cuts the point off, so the optimum is further out, or nowhere
            may_be_ray = self._enclosure.widen()
            try:
                return not may_be_ray or self._cut_off_ray(step)
            except OutOfTime:
                return True  # the next `solve` ends at the limit, with the best point
        self._converged.append(self._accurate)
        if self._scaled.rescaled(step):
            self._accurate_rank = (True, np.inf)
            return True
        return self._master.enforce_integers()

    def shrinkage(self, u: Array) -> float:
        """How many times as steep as the first tangents those at u are, for the smooth loss where that is least."""
        pairs = zip(self._pricers, self._layout.slots, strict=True)
        return min((pricer.shrinkage(slot.decision(u)) for pricer, slot in pairs), default=1.0)

    def _round(self) -> Outcome:
        step = self._enclosure.solve(self._clock)
        if step.u is None:
            return self._at_limit(step.lower_bound) if step.status == "user_limit" else self._diverged(step)
        pricings, measures = self._price(step)
        self._rounds += 1
        self._report({"iterations": self._rounds, "time": self._clock.elapsed, "rows": self._scaled.count} | measures)

        self._error = max(measures["gap"], measures["primal_residual"])
        is_violated = self._error > self._tol and any(len(pricing.new_rows) for pricing in pricings)
        self._violated = [pricing.new_rows for pricing in pricings] if is_violated else []
        is_unfinished = is_violated or step.rough or step.boxed or self._master.relaxed
        is_solved = not is_unfinished and self._error <= self._tol and self._scaled.resolves(step)
        if step.status == "user_limit" or not (is_solved or self._has_budget()):
            return self._at_limit()
        self._step = step if self._has_budget() else None
        if is_solved:
            return replace(self._accurate, status=step.status)
        if step.boxed and not is_violated:
            return self._diverged(replace(step, status="unbounded"))
        return self._inaccurate()

    def _inaccurate(self) -> Outcome:
        """The feasible point with the least value among those at which a scale converged."""
        ends = (self._accurate, *self._converged)
        feasible = [end for end in ends if end.measures.get("primal_residual", np.inf) <= self._tol]
        best = min(feasible, key=lambda end: end.measures["upper_bound"], default=self._accurate)
        return replace(best, status="optimal_inaccurate", bounding=self._latest)

    def _has_budget(self) -> bool:
        return self._rounds < self._max_rounds and self._clock.remaining > 0

    def _at_limit(self, bound: float = -np.inf) -> Outcome:
        """The best point, with the highest bound. `bound` is what branch and bound had reached when it stopped."""
        if self._latest is not None:
            bound = max(bound, self._latest.lower_bound)
        return replace(self._cheapest or self._accurate, status="user_limit", lower_bound=bound, bounding=self._latest)

    def _diverged(self, step: Step) -> Outcome:
        """The master's claim that it is infeasible or unbounded, with the rows that it holds."""
        terms = [TermState(rows, np.zeros(len(rows)), np.zeros(0)) for rows in self._scaled.rows]
        return Outcome(step.status, step.u, terms=terms)

    def _price(self, step: Step) -> tuple[list[Pricing], dict[str, float]]:
        """Price the pools of candidates, and then the whole support if they have little left to add."""
        masses = [self._scaled.mass(step, k) for k in range(len(self._pricers))]
        pricings = self._pricings(step.u, masses, complete=False)
        measures = self._measure(step, pricings)
        if not all(pricing.complete for pricing in pricings):
            is_due = max(measures["gap"], measures["primal_residual"]) <= self._full_pass_below
            is_due |= self._has_stages and self._pooled_rounds >= _POOLED_ROUNDS
            if is_due or not any(len(pricing.new_rows) for pricing in pricings):
                pricings = self._pricings(step.u, masses, complete=True)
                measures = self._measure(step, pricings)
        outcome = self._outcome(step, pricings, masses, measures)
        if not step.boxed:
            self._latest = outcome
        if all(pricing.complete for pricing in pricings):
            self._after_full_pass(step, outcome)
        else:
            self._pooled_rounds += 1
        return pricings, measures

    def _after_full_pass(self, step: Step, outcome: Outcome) -> None:
        """Schedule the next one, and keep the point if it is the best so far."""
        measures = outcome.measures
        error = max(measures["gap"], measures["primal_residual"])
        self._pooled_rounds = 0
        self._full_pass_below = self._tol if self._has_stages else max(FULL_PASS_SHARE * min(error, 1), self._tol)
        if self._master.relaxed:
            return
        rank = (step.boxed, 0.0 if error <= self._tol else error)
        if rank <= self._accurate_rank:
            self._accurate = outcome
            self._accurate_rank = rank
        least = np.inf if self._cheapest is None else self._cheapest.measures["upper_bound"]
        if measures["primal_residual"] <= self._tol and measures["upper_bound"] <= least:
            self._cheapest = outcome

    def _pricings(self, u: Array | None, masses: list[Array], complete: bool) -> list[Pricing]:
        assert u is not None
        terms = zip(self._pricers, self._layout.slots, self._scaled.rows, masses, strict=True)
        return [
            pricer.price(slot.decision(u), u[slot.multipliers], rows, mass > 0, complete)
            for pricer, slot, rows, mass in terms
        ]

    def _outcome(self, step: Step, pricings: list[Pricing], masses: list[Array], measures: dict[str, float]) -> Outcome:
        terms = [
            TermState(rows, mass, pricing.multipliers, pricing.bound, pricing.exact)
            for rows, mass, pricing in zip(self._scaled.rows, masses, pricings, strict=True)
        ]
        y = None if step.y is None else step.y[: len(self._layout.rhs)]
        return Outcome(step.status, step.u, y, lower_bound=measures["lower_bound"], terms=terms, measures=measures)

    def _cut_off_ray(self, step: Step) -> bool:
        """Whether a term fails much further along a distant solution's direction. If so, its rows are added."""
        assert step.u is not None
        u = _FURTHER * step.u
        pricings = self._pricings(u, [np.zeros(len(rows)) for rows in self._scaled.rows], complete=True)
        excess = [
            self._scaled.units.multiplier[slot.rows.start] * (pricing.bound - u[slot.term.epigraph])
            for slot, pricing in zip(self._layout.slots, pricings, strict=True)
        ]
        if max(excess, default=0) <= _RAY_EXCESS * _FURTHER * abs(step.objective):
            return False
        self._scaled.add([pricing.new_rows for pricing in pricings])
        return True

    def _measure(self, step: Step, pricings: list[Pricing]) -> dict[str, float]:
        """Estimates of the bounds, which say when to stop. The judge has the last word."""
        assert step.u is not None
        slots = self._layout.slots
        units = self._scaled.units_at(step)
        budgets = [slot.rows.start for slot in slots]
        weights = units.multiplier[budgets] if step.y is None else np.maximum(step.y[budgets], 0)
        epigraphs = step.u[[slot.term.epigraph for slot in slots]]
        excess = np.maximum(np.array([pricing.bound for pricing in pricings]) - epigraphs, 0)
        error = float(weights @ excess)
        open_gap = step.open_gap + self._scaled.margin_cost(step, weights)
        return {
            "upper_bound": step.objective + error,
            "lower_bound": -np.inf if step.boxed else step.objective - open_gap,
            "gap": units.relative_gap(error + open_gap, step.objective + error, self._scaled.first_scale),
            "primal_residual": float((excess / units.loss)[self._layout.direct == 0].max(initial=0)),
        }
