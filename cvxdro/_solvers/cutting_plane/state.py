"""What row generation carries from one round to the next."""

from dataclasses import replace

import numpy as np

from cvxdro._problem import Outcome, Rows, TermState
from cvxdro._runtime import Effort
from cvxdro._solvers.cutting_plane.master import Master, Step
from cvxdro._solvers.cutting_plane.scaled import ScaledMaster
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.pricer import FULL_PASS_SHARE, Pricer, Quote

_FURTHER = 1e9  # a ray is tested by pricing it this many times further out
_POOLED_ROUNDS = 25  # with second stages, a full pass is dear. It waits for the pool to converge, or for so many rounds


class State:
    """The master with its rows, and the best point seen."""

    def __init__(
        self, layout: Layout, master: Master, effort: Effort, tol: float, known: list[Rows] | None, margins: bool
    ) -> None:
        self._layout, self._master, self._tol = layout, master, tol
        self._pricers = [Pricer(slot.term, effort, master.points_per_moment) for slot in layout.slots]
        self.scaled = ScaledMaster(layout, master, [pricer.first_rows() for pricer in self._pricers], known, margins)
        self._full_below, self._best_rank, self.best = np.inf, (True, np.inf), Outcome("user_limit")
        self._has_stages, self._pooled = any(slot.term.loss.stages is not None for slot in layout.slots), 0
        self.finished: list[Outcome] = []  # the best point of each scale that had no more rows to add

    def add(self, quotes: list[Quote]) -> None:
        self.scaled.add([quote.fresh for quote in quotes])

    def rescale(self, step: Step) -> bool:
        """Rescale the master if its solution calls for that. The points found so far then lose their rank."""
        self.finished.append(self.best)
        if changed := self.scaled.rescaled(step):
            self._best_rank = (True, np.inf)
        return changed

    def lowest(self) -> Outcome:
        """The feasible point with the least priced value, at any scale. A master may do worse at its new one."""
        feasible = [o for o in (self.best, *self.finished) if o.measures.get("primal_residual", np.inf) <= self._tol]
        return min(feasible, key=lambda outcome: outcome.measures["upper_bound"], default=self.best)

    def price(self, step: Step) -> tuple[list[Quote], dict[str, float]]:
        assert step.u is not None
        mass = [self.scaled.mass(step, k) for k in range(len(self.scaled.rows))]
        for complete in (False, True):
            quotes = [
                pricer.quote(slot.decision(step.u), step.u[slot.multipliers], rows, y > 0, complete)
                for pricer, slot, rows, y in zip(self._pricers, self._layout.slots, self.scaled.rows, mass, strict=True)
            ]
            measures = self._measure(step, quotes)
            error = max(measures["gap"], measures["primal_residual"])
            if all(quote.complete for quote in quotes):
                break
            is_due = error <= self._full_below or (self._has_stages and self._pooled >= _POOLED_ROUNDS)
            if not is_due and any(len(quote.fresh) for quote in quotes):
                self._pooled += 1
                return quotes, measures
        self._pooled = 0
        self._full_below = max(0 if self._has_stages else FULL_PASS_SHARE * min(error, 1), self._tol)
        rank = (step.boxed, 0.0 if error <= self._tol else error)
        if not self._master.relaxed and rank <= self._best_rank:
            terms = [
                TermState(r, y, q.multipliers, q.bound, q.exact)
                for r, y, q in zip(self.scaled.rows, mass, quotes, strict=True)
            ]
            y = None if step.y is None else step.y[: len(self._layout.rhs)]
            self._best_rank, self.best = (
                rank,
                Outcome(step.status, step.u, y, lower_bound=measures["lower_bound"], terms=terms, measures=measures),
            )
        return quotes, measures

    def ended(self, step: Step) -> Outcome:
        """The outcome when the master has no solution: the best point so far, or the rows that have none."""
        if step.status == "user_limit":
            return replace(self.best, status=step.status)
        terms = [TermState(rows, np.zeros(len(rows)), np.zeros(0)) for rows in self.scaled.rows]
        return Outcome(step.status, step.u, terms=terms)

    def cuts_off_ray(self, step: Step) -> bool:
        """Whether a term fails much further along a distant solution's direction. If so, its rows are added."""
        assert step.u is not None
        u, slots = _FURTHER * step.u, self._layout.slots
        quotes = [
            pricer.quote(slot.decision(u), u[slot.multipliers], rows, np.zeros(len(rows), bool))
            for pricer, slot, rows in zip(self._pricers, slots, self.scaled.rows, strict=True)
        ]
        excess = [
            self.scaled.units.multiplier[s.rows.start] * (q.bound - u[s.term.epigraph])
            for s, q in zip(slots, quotes, strict=True)
        ]
        if max(excess, default=0) <= 1e-5 * _FURTHER * abs(step.objective):
            return False
        self.add(quotes)
        return True

    def _measure(self, step: Step, quotes: list[Quote]) -> dict[str, float]:
        assert step.u is not None
        layout, x = self._layout, step.u[: len(self._layout.base.c)]
        units = self.scaled.units_at(step)
        budgets = [slot.rows.start for slot in layout.slots]
        weight = units.multiplier[budgets] if step.y is None else np.maximum(step.y[budgets], 0)
        excess = np.maximum([q.bound - x[slot.term.epigraph] for slot, q in zip(layout.slots, quotes, strict=True)], 0)
        error, open_gap = float(weight @ excess), step.open_gap + self.scaled.margin_cost(step, weight)
        return {
            "upper_bound": step.objective + error,
            "lower_bound": -np.inf if step.boxed else step.objective - open_gap,
            "gap": units.relative_gap(error + open_gap, step.objective + error, self.scaled.first_scale),
            "primal_residual": float((excess / units.loss)[layout.direct == 0].max(initial=0)),
        }
