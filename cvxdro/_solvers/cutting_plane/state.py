"""What row generation carries from one round to the next."""

from dataclasses import replace

import numpy as np

from cvxdro._errors import SolverError
from cvxdro._inputs import Array
from cvxdro._solvers.cutting_plane.master import Master, Step
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.pricing.finite import FULL_PASS_SHARE, Effort
from cvxdro._solvers.pricing.pricer import Pricer, Quote
from cvxdro._solvers.problem import Outcome, Rows, TermState
from cvxdro._solvers.runtime import Clock
from cvxdro._solvers.units import Units, measure_units

_FURTHER = 1e9  # a ray is tested by pricing it this many times further out
_RESCALE = 3e2  # the master is built afresh when the problem's scale turns out this far off,
_MOST_RESCALINGS = 10  # at most so often,
_LEAST_SCALE = 1e-4  # and never for less than this share of the first scale
_RETREAT = 100.0  # a scale at which the master fails is raised by this factor
_MARGIN = 2e-10  # twice the masters' feasibility tolerance


class State:
    """The rows given to the master so far, and the best point seen."""

    def __init__(self, layout: Layout, master: Master, effort: Effort, tol: float, known: list[Rows] | None) -> None:
        self._layout, self._master, self._tol = layout, master, tol
        self._pricers = [Pricer(slot.term, effort) for slot in layout.slots]
        self._rows = [pricer.first_rows() for pricer in self._pricers]
        if known is not None:
            self._rows = [(first + more).distinct() for first, more in zip(self._rows, known, strict=True)]
        self._finest, self._coarsest = 0.0, 0.0  # scales: the least that may work, and the largest tried
        self._load(measure_units(layout, self._rows, [0 * rows.constant for rows in self._rows], 0 * layout.problem.c))
        self._first_scale, self._rescalings = self._units.objective, 0
        self._full_below, self._best_rank, self.best = np.inf, (True, np.inf), Outcome("user_limit")

    @property
    def _typical(self) -> Array:
        """The size of each shared unknown. The others need no box."""
        sizes = self._units.objective / self._units.flow
        sizes[self._layout.shared :] = np.inf
        sizes[[slot.term.epigraph for slot in self._layout.slots]] *= 1e3
        return sizes

    def solve_master(self, clock: Clock, reach: float | None = None) -> Step:
        """Solve it, within `reach` typical sizes if given.

        Where the value is tiny beside the loss at other points, as after a perfect fit, tolerances that suit the
        value can lie below the rounding of those points' rows. So on a failure, retreat toward the rows' scale.
        """
        while True:
            try:
                return self._master.solve(clock, None if reach is None else reach * self._typical)
            except SolverError:
                if self._units.objective >= self._coarsest:
                    raise
                self._finest = min(_RETREAT * self._units.objective, self._coarsest)
                self._load(replace(self._units, objective=self._finest))

    def add(self, quotes: list[Quote]) -> None:
        batches = [quote.fresh for quote in quotes]
        marks = [
            np.append(np.zeros(len(held)), 1 / rows.stretch) for held, rows in zip(self._rows, batches, strict=True)
        ]
        self._rows = [held + rows for held, rows in zip(self._rows, batches, strict=True)]
        units = measure_units(self._layout, self._rows, marks, 0 * self._layout.problem.c)
        # The first rows can misjudge the scale badly, for instance where the loss is zero at every sample.
        # A scale that a solution has already shown to be too coarse is not tried again.
        if units.binding > _RESCALE * self._coarsest:
            self._load(units)
        else:
            self._append(batches)

    def resolves(self, step: Step) -> bool:
        """Whether the master's tolerances are fine enough for its solution."""
        return self._units_for(step).objective > self._units.objective / _RESCALE

    def rescaled(self, step: Step) -> bool:
        """Build the master afresh if its solution is far from the scale its tolerances refer to."""
        units = self._units_for(step)
        scale = max(units.objective, self._finest)
        if 1 / _RESCALE < scale / self._units.objective < _RESCALE or self._rescalings >= _MOST_RESCALINGS:
            return False
        self._load(replace(units, objective=scale))
        self._best_rank, self._rescalings = (True, np.inf), self._rescalings + 1
        return True

    def _units_for(self, step: Step) -> Units:
        """The units that a master should have to find this solution."""
        units = self._units_at(step)
        return replace(units, objective=max(units.binding, abs(step.objective), _LEAST_SCALE * self._first_scale))

    def _units_at(self, step: Step) -> Units:
        assert step.u is not None
        mass = [self._mass(step, k) for k in range(len(self._rows))]
        return measure_units(self._layout, self._rows, mass, step.u[: len(self._layout.problem.c)])

    def _load(self, units: Units) -> None:
        self._units, self.count = units, len(self._layout.rhs)
        self._coarsest = max(self._coarsest, units.objective)
        self._places = [np.zeros(0, np.intp) for _ in self._rows]  # of each term's rows in the master
        self._master.start(units)
        self._append(self._rows)

    def _append(self, batches: list[Rows]) -> None:
        for k, (slot, rows) in enumerate(zip(self._layout.slots, batches, strict=True)):
            if len(rows):
                unit = self._units.objective / self._units.multiplier[slot.rows.start]
                # The master may miss a row by a share of its size, which for a remote point would spoil the bound.
                margin = _MARGIN * unit * (rows.stretch - 1)
                self._master.add(self._layout.sparse_rows(slot, rows), -rows.constant - margin, unit * rows.stretch)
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
                step.status, step.u[: len(problem.c)], y, terms, measures=measures, solution=step.solution
            )
        return quotes, measures | ({"lower_bound": -np.inf} if boxed else {})

    def cuts_off_ray(self, step: Step) -> bool:
        """Whether a term fails much further along a distant solution's direction. If so, its rows are added."""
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
        if max(excess, default=0) <= 1e-5 * _FURTHER * abs(step.objective):
            return False
        self.add(quotes)
        return True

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
            "lower_bound": step.objective - step.open_gap,
            "gap": units.relative_gap(error + step.open_gap, step.objective + error, self._first_scale),
            "primal_residual": float((excess / units.loss)[layout.direct == 0].max(initial=0)),
        }
