"""Working-set SPDHG."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from cvxdro._inputs import Array
from cvxdro._problem import Outcome, SaddleProblem
from cvxdro._runtime import Effort, OutOfTime
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.certificates import holds_on_supports
from cvxdro._solvers.spdhg.full import FullSampling
from cvxdro._solvers.spdhg.progress import Budget, Stall
from cvxdro._solvers.spdhg.residuals import Iterate
from cvxdro._solvers.spdhg.restarts import Restarts
from cvxdro._solvers.spdhg.settings import Settings
from cvxdro._solvers.spdhg.state import Memory, Sequel, State


class Sampling(Protocol):
    """A way to run the iteration on the restricted program: one block at a time, or all at once."""

    def improve(self, iterate: Iterate, trust: float) -> Iterate: ...

    def is_stuck(self, iterate: Iterate, stall: Stall) -> bool:
        """Whether further rounds of this kind would be in vain."""

    def infeasibility(self, iterate: Iterate) -> Array | None:
        """Multipliers that prove the restricted program infeasible, if the last round led to them."""

    def ray(self, iterate: Iterate) -> Iterate | None:
        """A ray along which the restricted program is unbounded, if the last round led to one."""


def solve(
    problem: SaddleProblem,
    settings: Settings,
    effort: Effort,
    report: Callable[[dict[str, float]], None],
    start: Outcome | None = None,
) -> Outcome:
    state, budget, stall = State(problem, settings, effort, start), Budget(effort.clock, settings.max_iters), Stall()
    full = FullSampling(budget, state.bookmark)
    sampling: Sampling = full if state.factors else Restarts(settings, budget, warm=start is not None)
    history: list[dict[str, float]] = []
    outcome, closed = None, 0
    try:
        while outcome is None:
            iterate = state.restricted()  # the saddle problem on the working sets
            iterate = sampling.improve(iterate, state.trust)  # precondition and iterate
            stuck = sampling.is_stuck(iterate, stall)
            hopeless = stuck and sampling is full
            may_end = hopeless or budget.exhausted or closed + 1 >= tuning.CLOSED_ROUNDS
            quotes, measures = state.price(iterate, last=may_end)  # price and measure
            progress = {"iterations": budget.epochs, "time": effort.clock.elapsed, "rows": len(iterate.y)}
            history.append(progress | measures.summary())
            report(history[-1])
            closed = closed + 1 if max(measures.gap, measures.primal_residual) <= settings.tol else 0
            if measures.error <= settings.tol or closed >= tuning.CLOSED_ROUNDS:
                outcome = state.record.best("optimal")
            elif (certificate := sampling.infeasibility(iterate)) is not None:
                outcome = state.diverged("infeasible", iterate, certificate)
            elif (ray := sampling.ray(iterate)) is not None and holds_on_supports(ray, state.bounds_at):
                outcome = state.diverged("unbounded", ray, ray.y)
            elif budget.exhausted:
                outcome = state.record.best("user_limit")
            elif hopeless:
                outcome = state.record.best("optimal_inaccurate")
            else:
                state.advance(iterate, quotes, measures)  # accept or reject the point; add and drop rows
                stall.note(measures.error, budget.epochs)
                if stuck:
                    sampling, stall = full, Stall()
    except OutOfTime:
        outcome = state.record.best("user_limit")
    if isinstance(outcome.memory, Memory):
        outcome.memory = replace(
            outcome.memory, sequel=Sequel(problem, state.patience, sampling is full, full.bookmark)
        )
    return replace(outcome, iterations=budget.epochs, history=history)
