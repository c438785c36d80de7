"""The stochastic primal-dual hybrid gradient method on a working set of rows.

It solves the saddle problem (5.18) of Liu, Yuan and Zhang by the iteration of Chambolle, Ehrhardt, Richtarik and
Schoenlieb (2018). Few rows bind, and the others only shrink the step. So each round iterates on a working set, prices
the support at the point that it reaches, and then adds and drops rows.
"""

from collections.abc import Callable
from dataclasses import replace

from cvxdro._problem import Outcome, SaddleProblem
from cvxdro._runtime import Effort, OutOfTime
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.certificates import holds_on_supports
from cvxdro._solvers.spdhg.progress import Budget
from cvxdro._solvers.spdhg.restarts import Restarts
from cvxdro._solvers.spdhg.settings import Settings
from cvxdro._solvers.spdhg.state import State


class Spdhg:
    """For a problem with terms, and with no cones but second-order ones. `start` is an earlier outcome."""

    def __init__(
        self,
        problem: SaddleProblem,
        settings: Settings,
        effort: Effort,
        report: Callable[[dict[str, float]], None] = lambda entry: None,
        start: Outcome | None = None,
    ) -> None:
        self._tol = settings.tol
        self._report = report
        self._budget = Budget(effort.clock, settings.max_iters)
        self._state = State(problem, settings, effort, start)
        self._restarts = Restarts(settings, self._budget, warm=start is not None)

    @property
    def is_sparse(self) -> bool:
        """Whether the rows are sparse in so many unknowns that a cone solver is likely to be quicker."""
        return self._state.is_sparse

    def solve(self) -> Outcome:
        """The status is ``optimal_inaccurate`` if the iteration stalls. The outcome then has all the working rows."""
        try:
            outcome = self._iterate()
        except OutOfTime:
            outcome = self._state.incumbent.best("user_limit")
        return replace(outcome, iterations=self._budget.epochs, algorithms=("spdhg",))

    def refine(self) -> bool:
        """It has added its own rows on the way."""
        return False

    def _iterate(self) -> Outcome:
        state = self._state
        restarts = self._restarts
        budget = self._budget
        closed_rounds = 0  # in a row, in which only the dual residual was too large
        while True:
            iterate = restarts.improve(state.restricted(), state.trust)
            is_stalled = restarts.is_stalled(iterate)
            may_end = is_stalled or budget.exhausted or closed_rounds + 1 >= tuning.CLOSED_ROUNDS
            pricings, measures = state.price(iterate, last=may_end)
            progress = {"iterations": budget.epochs, "time": budget.clock.elapsed, "rows": len(iterate.y)}
            self._report(progress | measures.summary())

            is_closed = max(measures.gap, measures.primal_residual) <= self._tol
            closed_rounds = closed_rounds + 1 if is_closed else 0
            if measures.error <= self._tol or closed_rounds >= tuning.CLOSED_ROUNDS:
                return state.incumbent.best("optimal")
            if (certificate := restarts.infeasibility(iterate)) is not None:
                return state.diverged("infeasible", iterate, certificate)
            if (ray := restarts.ray(iterate)) is not None and holds_on_supports(ray, state.bounds_at):
                return state.diverged("unbounded", ray, ray.y)
            if budget.exhausted:
                return state.incumbent.best("user_limit")
            state.advance(iterate, pricings, measures)
            if is_stalled:
                return state.stalled()
            restarts.note(measures.error)
