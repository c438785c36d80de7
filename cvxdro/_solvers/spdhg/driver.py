"""The rounds of working-set SPDHG."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

import numpy as np

from cvxdro._inputs import Array
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.pricing.finite import Effort
from cvxdro._solvers.pricing.pricer import Pricer, Quote
from cvxdro._solvers.problem import Outcome, SaddleProblem, TermState
from cvxdro._solvers.runtime import OutOfTime
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.certificates import is_infeasible, is_unbounded
from cvxdro._solvers.spdhg.program import Frame, Program
from cvxdro._solvers.spdhg.residuals import Iterate, Measures, measure
from cvxdro._solvers.spdhg.restarts import Restarts
from cvxdro._solvers.spdhg.settings import Settings
from cvxdro._solvers.spdhg.working_set import WorkingSet
from cvxdro._solvers.units import measure_units


def solve(
    problem: SaddleProblem,
    settings: Settings,
    effort: Effort,
    report: Callable[[dict[str, float]], None],
    start: Outcome | None = None,
) -> Outcome:
    state, restarts = _State(problem, settings, effort, start), Restarts(settings, effort.clock)
    history: list[dict[str, float]] = []
    status = None
    try:
        while status is None:
            iterate = state.restrict()
            iterate = restarts.improve(iterate, state.enough)
            quotes, measures = state.price(iterate, last=restarts.exhausted)
            history.append(
                {"iterations": restarts.epochs, "time": effort.clock.elapsed, "rows": len(iterate.y), "restarts": restarts.count, "L": iterate.program.units.objective, "err": iterate.error} | asdict(measures)
            )
            report(history[-1])
            if measures.error <= settings.tol:
                status = "optimal"
            elif is_infeasible(iterate):
                status = "infeasible"
            elif is_unbounded(iterate, state.bounds_at):
                status = "unbounded"
            elif restarts.exhausted:
                status = "user_limit"
            else:
                state.advance(iterate, quotes, measures)
    except OutOfTime:
        status = "user_limit"
    return replace(state.outcome(status), iterations=restarts.epochs, history=history)


@dataclass(frozen=True)
class _Centre:
    u: Array
    merit: float
    scale: float


class _State:
    def __init__(self, problem: SaddleProblem, settings: Settings, effort: Effort, start: Outcome | None) -> None:
        self._settings, self._layout = settings, Layout(problem)
        self._frame = Frame(self._layout, settings.whiten and self._layout.shared <= tuning.MOST_DENSE_UNKNOWNS)
        self._pricers = [Pricer(term, effort) for term in problem.terms]
        self._sets = [WorkingSet(pricer.first_rows()) for pricer in self._pricers]
        self._u, self._y = np.zeros(self._layout.size), np.zeros(self._frame.height)
        self._centre: _Centre | None = None
        self._rejections, self._least_scale, self._full_below = 0, 0.0, np.inf
        self._best = Outcome("user_limit", self._u[: len(problem.c)])
        self._best_error = np.inf
        self.enough = 0.0
        for slot, held in zip(self._layout.slots, self._sets, strict=True):
            self._y[slot.rows.start] = weight = max(problem.c[slot.term.epigraph], 0)
            held.mass = weight * (slot.term.ambiguity.weights / np.bincount(held.rows.sample))[held.rows.sample]
        if start is not None and start.memory is not None:
            if [part.shape for part in start.memory] == [self._u.shape, self._y.shape]:
                self._u, self._y = start.memory
            for held, term, old in zip(self._sets, problem.terms, start.terms, strict=True):
                rows, kept = term.retaken(old.rows)
                held.restore(rows, old.mass[kept])

    def restrict(self) -> Iterate:
        x = self._u[: len(self._layout.problem.c)]
        units = measure_units(self._layout, [s.rows for s in self._sets], [s.mass for s in self._sets], x, self._least_scale)
        self._least_scale = self._least_scale or 1e-4 * units.objective
        program = Program(self._frame, self._sets, units)
        return Iterate(program, self._u, np.concatenate([self._y, *(held.mass for held in self._sets)]))

    def price(self, iterate: Iterate, last: bool) -> tuple[list[Quote], Measures]:
        self._latest = iterate
        self._y = iterate.y[: self._frame.height]
        for held, span in zip(self._sets, iterate.program.spans, strict=True):
            held.mass = iterate.y[span]
        quotes = self._quotes(iterate.u, complete=last)
        measures = measure(iterate, quotes)
        if not all(quote.complete for quote in quotes) and measures.error <= self._full_below:
            quotes = self._quotes(iterate.u, complete=True)
            measures = measure(iterate, quotes)
        if all(quote.complete for quote in quotes):
            self._full_below = max(0.03 * min(measures.error, 1), self._settings.tol)
            if measures.error <= self._best_error:
                self._best_error = measures.error
                terms = [TermState(s.rows, s.mass, q.multipliers, q.bound, q.exact) for s, q in zip(self._sets, quotes, strict=True)]
                problem = self._layout.problem
                self._best = Outcome("user_limit", iterate.u[: len(problem.c)], iterate.y[: len(problem.b)], terms, measures=asdict(measures), memory=(iterate.u, self._y))
        return quotes, measures

    def advance(self, iterate: Iterate, quotes: list[Quote], measures: Measures) -> None:
        centre = self._centre
        overshot = centre is not None and measures.merit > centre.merit + tuning.OVERSHOOT * centre.scale
        if centre is not None and overshot and self._rejections < tuning.MOST_REJECTIONS:
            self._u, self._rejections = centre.u, self._rejections + 1
        else:
            self._u, self._rejections = iterate.u, 0
            self._centre = _Centre(iterate.u, measures.merit, abs(measures.merit - self._layout.problem.offset) + iterate.program.units.objective)
            for held in self._sets:
                held.drop_idle()
        for held, quote in zip(self._sets, quotes, strict=True):
            held.add(quote.fresh)

    def bounds_at(self, u: Array) -> Array:
        return np.array([quote.bound for quote in self._quotes(u, complete=True)])

    def outcome(self, status: str) -> Outcome:
        if status == "infeasible":
            program, y = self._latest.program, self._latest.y
            return Outcome(status, y=y[: len(self._layout.problem.b)] / -(program.rhs @ y))
        return Outcome(status) if status == "unbounded" else replace(self._best, status=status)

    def _quotes(self, u: Array, complete: bool) -> list[Quote]:
        return [
            pricer.quote(slot.decision(u), u[slot.multipliers], held.rows, held.mass > 0, complete)
            for pricer, slot, held in zip(self._pricers, self._layout.slots, self._sets, strict=True)
        ]
