"""Row generation: solve a master problem, price its solution on the whole support, add the violated rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxdro._inputs import Array
from cvxdro._solvers.cutting_plane.master import Master, Step
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.pricing.finite import FULL_PASS_SHARE, Effort
from cvxdro._solvers.pricing.pricer import Pricer, Quote
from cvxdro._solvers.problem import Outcome, Rows, TermState
from cvxdro._solvers.runtime import OutOfTime
from cvxdro._solvers.units import Units, measure_units

_FIRST_REACH = 10.0  # an unbounded master is solved in a box this many typical sizes wide
_LAST_REACH = 1e7  # from this width on, a solution that violates no row is tested as a ray
_FURTHER = 1e9  # by pricing it this many times further out
_RESCALE = 3e2  # the master is built afresh when the problem's scale turns out this far off,
_MOST_RESCALINGS = 10  # at most so often,
_LEAST_SCALE = 1e-4  # and never for less than this share of the first scale


def solve(
    layout: Layout,
    master: Master,
    effort: Effort,
    tol: float,
    max_iters: float = np.inf,
    report: Callable[[dict[str, float]], None] | None = None,
    known: list[Rows] | None = None,
) -> Outcome:
    """`known` holds rows to start from, one batch for each term."""
    state = _State(layout, master, effort, tol, known)
    history: list[dict[str, float]] = []
    reach, status = _FIRST_REACH, None
    try:
        while status is None:
            step = master.solve(effort.clock, None)
            boxed = step.status == "unbounded"
            if boxed:
                step = master.solve(effort.clock, reach * state.typical)
                if step.status == "infeasible":
                    reach *= 30
                    status = "infeasible_or_unbounded" if reach > 1e6 * _LAST_REACH else None
                    continue
            if step.u is None:
                status = step.status
                break
            quotes, measures = state.price(step, boxed)
            history.append(
                {"iterations": len(history) + 1, "time": effort.clock.elapsed, "rows": state.count} | measures
            )
            if report is not None:
                report(history[-1])
            met = max(measures["gap"], measures["primal_residual"]) <= tol
            stuck = not any(len(quote.fresh) for quote in quotes)
            if (met or stuck) and not boxed and state.rescaled(step):
                continue
            if (met or stuck) and boxed:
                reach *= 30
                if reach > _LAST_REACH:
                    quotes = state.along_ray(step)
                    status = None if quotes else "unbounded"
            elif (met or stuck) and master.relaxed:
                master.enforce_integers()
            elif met or stuck:
                status = step.status if met else "optimal_inaccurate"
            elif boxed:
                reach *= 2 if reach < _LAST_REACH else 1
            if status is None and (len(history) >= max_iters or effort.clock.remaining <= 0):
                status = "user_limit"
            if status is None:
                state.add([quote.fresh for quote in quotes])
    except OutOfTime:
        status = "user_limit"
    outcome = Outcome(status) if status.startswith(("infeasible", "unbounded")) else state.best
    return replace(outcome, status=status, iterations=len(history), history=history)


class _State:
    """The rows given to the master so far, and the best point seen."""

    def __init__(self, layout: Layout, master: Master, effort: Effort, tol: float, known: list[Rows] | None) -> None:
        self._layout, self._master, self._tol = layout, master, tol
        self._pricers = [Pricer(slot.term, effort) for slot in layout.slots]
        self._rows = [pricer.first_rows() for pricer in self._pricers]
        if known is not None:
            self._rows = [(first + more).distinct() for first, more in zip(self._rows, known, strict=True)]
        self._load(measure_units(layout, self._rows, [0 * rows.constant for rows in self._rows], 0 * layout.problem.c))
        self._first_scale, self._rescalings = self._units.objective, 0
        self._full_below, self._best_rank, self.best = np.inf, (True, np.inf), Outcome("user_limit")

    @property
    def typical(self) -> Array:
        """The size of each shared unknown. The others need no box."""
        sizes = self._units.objective / self._units.flow
        sizes[self._layout.shared :] = np.inf
        sizes[[slot.term.epigraph for slot in self._layout.slots]] *= 1e3
        return sizes

    def add(self, batches: list[Rows]) -> None:
        marks = [
            np.append(np.zeros(len(held)), 1 / rows.stretch) for held, rows in zip(self._rows, batches, strict=True)
        ]
        self._rows = [held + rows for held, rows in zip(self._rows, batches, strict=True)]
        units = measure_units(self._layout, self._rows, marks, 0 * self._layout.problem.c)
        # The first rows can misjudge the scale badly, for instance where the loss is zero at every sample.
        if units.binding > _RESCALE * self._units.objective:
            self._load(units)
        else:
            self._append(batches)

    def rescaled(self, step: Step) -> bool:
        """Build the master afresh if its solution is far from the scale its tolerances refer to."""
        units = self._units_at(step)
        scale = max(units.binding, abs(step.objective), _LEAST_SCALE * self._first_scale)
        if 1 / _RESCALE < scale / self._units.objective < _RESCALE or self._rescalings >= _MOST_RESCALINGS:
            return False
        self._load(replace(units, objective=scale))
        self._best_rank, self._rescalings = (True, np.inf), self._rescalings + 1
        return True

    def _units_at(self, step: Step) -> Units:
        assert step.u is not None
        mass = [self._mass(step, k) for k in range(len(self._rows))]
        return measure_units(self._layout, self._rows, mass, step.u[: len(self._layout.problem.c)])

    def _load(self, units: Units) -> None:
        self._units, self.count = units, len(self._layout.rhs)
        self._places = [np.zeros(0, np.intp) for _ in self._rows]  # of each term's rows in the master
        self._master.start(units)
        self._append(self._rows)

    def _append(self, batches: list[Rows]) -> None:
        for k, (slot, rows) in enumerate(zip(self._layout.slots, batches, strict=True)):
            if len(rows):
                size = self._units.objective / self._units.multiplier[slot.rows.start] * rows.stretch
                self._master.add(self._layout.sparse_rows(slot, rows), -rows.constant, size)
                self._places[k] = np.r_[self._places[k], self.count : self.count + len(rows)]
                self.count += len(rows)

    def price(self, step: Step, boxed: bool) -> tuple[list[Quote], dict[str, float]]:
        assert step.u is not None
        mass = [self._mass(step, k) for k in range(len(self._rows))]
        for complete in (False, True):
            quotes = [
                pricer.quote(slot.decision(step.u), step.u[slot.multipliers], rows, y > 0, complete)
                for pricer, slot, rows, y in zip(self._pricers, self._layout.slots, self._rows, mass, strict=True)
            ]
            measures = self._measure(step, quotes)
            error = max(measures["gap"], measures["primal_residual"])
            if all(quote.complete for quote in quotes):
                break
            if error > self._full_below and any(len(quote.fresh) for quote in quotes):
                return quotes, measures
        self._full_below = max(FULL_PASS_SHARE * min(error, 1), self._tol)
        rank = (boxed, 0.0 if error <= self._tol else error)
        if not self._master.relaxed and rank <= self._best_rank:
            problem = self._layout.problem
            terms = [
                TermState(r, y, q.multipliers, q.bound, q.exact)
                for r, y, q in zip(self._rows, mass, quotes, strict=True)
            ]
            y = None if step.y is None else step.y[: len(problem.b)]
            self._best_rank = rank
            self.best = Outcome(
                step.status, step.u[: len(problem.c)], y, terms, measures=measures, solution=step.payload
            )
        return quotes, measures | ({"lower_bound": -np.inf} if boxed else {})

    def along_ray(self, step: Step) -> list[Quote]:
        """Quotes from much further along a distant solution's direction; none if the terms hold there too."""
        assert step.u is not None
        u, slots = _FURTHER * step.u, self._layout.slots
        quotes = [
            pricer.quote(slot.decision(u), u[slot.multipliers], rows, np.zeros(len(rows), bool))
            for pricer, slot, rows in zip(self._pricers, slots, self._rows, strict=True)
        ]
        excess = [
            self._units.multiplier[s.rows.start] * (q.bound - u[s.term.epigraph])
            for s, q in zip(slots, quotes, strict=True)
        ]
        return quotes if max(excess, default=0) > 1e-5 * _FURTHER * abs(step.objective) else []

    def _mass(self, step: Step, k: int) -> Array:
        """The rows' multipliers; with integers, a mark on the rows that bind."""
        assert step.u is not None
        slot, rows = self._layout.slots[k], self._rows[k]
        if step.y is not None:
            mass = np.maximum(step.y[self._places[k]], 0)
            return mass * (mass * rows.stretch > 1e-12 * mass.sum())
        slack = step.u[slot.levels][rows.sample] - rows.values(slot.decision(step.u), step.u[slot.multipliers])
        return 1.0 * (slack <= 1e-7 * self._units.loss[k])

    def _measure(self, step: Step, quotes: list[Quote]) -> dict[str, float]:
        assert step.u is not None
        layout, x = self._layout, step.u[: len(self._layout.problem.c)]
        units = self._units_at(step)
        budgets = [slot.rows.start for slot in layout.slots]
        weight = units.multiplier[budgets] if step.y is None else np.maximum(step.y[budgets], 0)
        excess = np.maximum([q.bound - x[slot.term.epigraph] for slot, q in zip(layout.slots, quotes, strict=True)], 0)
        error = float(weight @ excess)
        return {
            "upper_bound": step.objective + error,
            "lower_bound": step.objective,
            "gap": units.relative_gap(error, step.objective + error, self._first_scale),
            "primal_residual": float((excess / units.loss)[layout.direct == 0].max(initial=0)),
        }
