"""Reporting a method's answer: its status, its statistics, and a warning of what is wrong with it."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro._cvxpy.compiled import store_nothing
from cvxdro._errors import SolverError, warn
from cvxdro._judge.verdict import Verdict
from cvxdro._runtime import Clock
from cvxdro._solve.blame import outcomes_to_blame
from cvxdro._solve.log import Log
from cvxdro._solve.loop import Attempt
from cvxdro._solve.write_back import write_back

_INACCURATE = {cp.OPTIMAL: cp.OPTIMAL_INACCURATE, cp.UNBOUNDED: cp.UNBOUNDED_INACCURATE}
_DRIVERS = ("spdhg", "cutting_plane", "outer_approximation")  # the algorithms that call others


def report(
    problem: cp.Problem,
    attempt: Attempt,
    method: str,
    notes: dict[str, object],
    compile_time: float,
    clock: Clock,
    log: Log,
) -> None:
    """Store an attempt's answer in the problem. `method` is the one that the user asked for."""
    best = attempt.best
    model = attempt.model
    status = attempt.status
    if best.proven is None and best.priced is None and not attempt.at_limit:
        other = "another solver" if method == "dro" else 'method="dro"'
        raise SolverError(f'method="{method}" has no answer: {best.failure}. Rescale the model, or try {other}.')
    verdict = best.verdict
    if heuristic := _why_heuristic(attempt):
        notes = notes | {"inexact_pricing": f"The support was searched by a heuristic, because {heuristic}."}
    if heuristic or model.constants.is_doubtful:
        status = _INACCURATE.get(status, status)
        verdict = replace(verdict, upper_bound=np.inf)
    if model.constants.is_doubtful or not model.constants.keeps_lower_bound:
        status = cp.INFEASIBLE_INACCURATE if status == cp.INFEASIBLE else status
        verdict = replace(verdict, lower_bound=-np.inf)
    if best.proven == cp.INFEASIBLE and model.guards:
        notes = notes | {"infeasible_outcomes": outcomes_to_blame(attempt)}

    setup_time = compile_time + attempt.progress.setup_time
    stats = {
        "solver_name": _solver_name(best.outcome.algorithms) or method.upper(),
        "solve_time": clock.elapsed - setup_time,
        "setup_time": setup_time,
        "num_iters": attempt.progress.iterations,
        "extra_stats": notes | _statistics(attempt, verdict, clock),
    }
    write_back(problem, attempt, status, stats, clock)
    log.summary(problem)
    if heuristic and status in cp.settings.INACCURATE and status != cp.USER_LIMIT:
        warn(
            f"Solution may be inaccurate. {notes['inexact_pricing']} Each worst case is therefore a "
            "lower bound on the true largest expected loss."
        )
    elif best.proven is None:
        warn(f'Solution may be inaccurate: method="{method}" {_complaint(attempt, method)}')


def report_no_time(problem: cp.Problem, method: str, clock: Clock, log: Log) -> float:
    """The time limit came before any solver started."""
    extra = {"method": method, "algorithms": [], "points": 0, "history": []} | _measures(Verdict(), 0.0)
    times = {"solve_time": 0.0, "setup_time": clock.elapsed}
    store_nothing(problem, cp.USER_LIMIT, {"solver_name": method.upper(), "num_iters": 0, "extra_stats": extra} | times)
    log.summary(problem)
    warn(
        f'Solution may be inaccurate: method="{method}" reached its limit on time while it set the problem up, and '
        "found no point. Raise time_limit."
    )
    return problem.value


def _solver_name(algorithms: tuple[str, ...]) -> str:
    """Of the algorithm that made a point: the one that called the others, or else the last that was tried."""
    if not algorithms:
        return ""
    return (algorithms[0] if algorithms[0] in _DRIVERS else algorithms[-1]).upper()


def _why_heuristic(attempt: Attempt) -> str | None:
    places = attempt.model.places if attempt.progress.iterations else []
    reasons = (place.case.why_heuristic(entry) for place in places for entry in range(len(place.epigraphs)))
    return next(filter(None, reasons), attempt.model.constants.why_too_low)


def _measures(verdict: Verdict, tol: float) -> dict[str, float]:
    return {
        "upper_bound": verdict.upper_bound,
        "lower_bound": verdict.lower_bound,
        "gap": verdict.gap(tol),
        "primal_residual": verdict.primal_residual,
        "dual_residual": verdict.dual_residual,
    }


def _statistics(attempt: Attempt, verdict: Verdict, clock: Clock) -> dict[str, Any]:
    def for_user(measures: dict[str, float]) -> dict[str, float]:
        if attempt.model.sign > 0:
            return measures
        return measures | {"upper_bound": -measures["lower_bound"], "lower_bound": -measures["upper_bound"]}

    outcome = attempt.best.outcome
    history = attempt.progress.history
    final = _measures(verdict, attempt.route.options.tol)
    if attempt.best.priced is not None:  # the judge's figures replace the last round's estimates
        last = {"time": clock.elapsed, "rows": 0} | (history[-1] if history else {})
        history = [*history[:-1], last | {"iterations": attempt.progress.iterations} | final]
    statistics = {
        "method": attempt.route.name,
        "points": sum(len(np.unique(state.rows.points, axis=0)) for state in outcome.terms),
        "history": [for_user(entry) for entry in history],
    }
    if attempt.route.name == "dual":
        statistics["solver"] = _solver_name(outcome.algorithms)
    elif attempt.route.name == "cutting_plane":
        called = tuple(name for name in outcome.algorithms if name != "cutting_plane")
        statistics["master_solver"] = _solver_name(called)
    return statistics | for_user(final)


def _complaint(attempt: Attempt, method: str) -> str:
    best = attempt.best
    if attempt.at_limit:
        found = "found no point" if best.priced is None else f"returns the best point so far: {best.failure}"
        if attempt.solver_stopped:
            remedy = "Raise that in solver_options, or try another solver."
            return f"reached a limit of the master's solver, and {found}. {remedy}"
        return f"reached its limit on time or iterations, and {found}. Raise time_limit or max_iters, or loosen tol."
    for part in attempt.relaxation.written.values():
        if shortfall := part.dual.why_only_lower_bound():
            return f"could only bound the worst case, because {shortfall}: {best.failure}."
    if attempt.route.options.names_a_solver:
        remedy = "Check solver_options, try another solver, or loosen tol."
    else:
        remedy = "Rescale the model, or loosen tol." if method == "dro" else 'Try method="dro", or loosen tol.'
    return f"could not reach tol: {best.failure}. {remedy}"
