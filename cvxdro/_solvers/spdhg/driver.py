"""Working-set SPDHG."""

from collections.abc import Callable
from dataclasses import replace

from cvxdro._solvers.pricing.finite import Effort
from cvxdro._solvers.problem import Outcome, SaddleProblem
from cvxdro._solvers.runtime import OutOfTime
from cvxdro._solvers.spdhg.certificates import farkas_multipliers, is_unbounded
from cvxdro._solvers.spdhg.restarts import Restarts
from cvxdro._solvers.spdhg.settings import Settings
from cvxdro._solvers.spdhg.state import State


def solve(
    problem: SaddleProblem,
    settings: Settings,
    effort: Effort,
    report: Callable[[dict[str, float]], None],
    start: Outcome | None = None,
) -> Outcome:
    state, restarts = State(problem, settings, effort, start), Restarts(settings, effort.clock, warm=start is not None)
    history: list[dict[str, float]] = []
    outcome = None
    try:
        while outcome is None:
            iterate = state.restricted()  # the saddle problem on the working sets
            iterate = restarts.improve(iterate, state.trust)  # precondition and iterate
            quotes, measures = state.price(iterate, last=restarts.exhausted)  # price and measure
            progress = {"iterations": restarts.epochs, "time": effort.clock.elapsed, "rows": len(iterate.y)}
            history.append(progress | measures.summary())
            report(history[-1])
            if measures.error <= settings.tol:
                outcome = replace(state.best, status="optimal")
            elif (certificate := farkas_multipliers(iterate, restarts.toward_ray)) is not None:
                outcome = state.diverged("infeasible", iterate, certificate)
            elif is_unbounded(iterate, state.bounds_at):
                outcome = state.diverged("unbounded", iterate, iterate.y)
            elif restarts.exhausted:
                outcome = state.best
            else:
                state.advance(iterate, quotes, measures)  # accept or reject the point; add and drop rows
    except OutOfTime:
        outcome = state.best
    return replace(outcome, iterations=restarts.epochs, history=history)
