"""What the two iterative methods share: the clock, the log, warm starts, and writing the answer back."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro._cvxpy.compiled import solver_memory
from cvxdro._errors import warn
from cvxdro._reductions.saddle import Reduction
from cvxdro._routes.log import Log
from cvxdro._routes.options import Options
from cvxdro._solvers.blas import serial_blas
from cvxdro._solvers.pricing.finite import Effort
from cvxdro._solvers.problem import Outcome, SaddleProblem
from cvxdro._solvers.runtime import Clock, OutOfTime


class Run:
    """One call of ``solve``. It writes nothing to the user's problem until it has an answer."""

    def __init__(self, problem: cp.Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        self.effort = Effort(Clock(options.time_limit), options.threads)
        self.reduction = Reduction(problem)
        self.notes: dict[str, Any] = {}  # for solver_stats.extra_stats
        self._sign = -1 if isinstance(problem.objective, cp.Maximize) else 1

    def __call__(
        self,
        method: str,
        build: Callable[[Clock], SaddleProblem],
        solve: Callable[[SaddleProblem, Callable[[dict[str, float]], None], Outcome | None], Outcome],
    ) -> float:
        """Build the saddle problem, solve it (from an earlier outcome, if asked), and store the answer."""
        name, clock, memory = method.upper(), self.effort.clock, solver_memory(self.problem)
        log = Log(self.options.verbose, name, self._sign)
        saddle, setup_time = None, 0.0
        with serial_blas():
            try:
                saddle, setup_time = build(clock), clock.elapsed
                log.problem(self.problem, saddle.terms)
                outcome = solve(saddle, log.round, memory.get(name) if self.options.warm_start else None)
            except OutOfTime:
                outcome = Outcome(cp.USER_LIMIT)
            terms = [] if saddle is None else saddle.terms
            reasons = (
                case.why_inexact(k, t.ambiguity) for (case, k), t in zip(self.reduction.entries, terms, strict=False)
            )
            reason = next(filter(None, reasons), None)
            if reason is not None:
                self.notes["inexact_pricing"] = f"The box was searched by a heuristic, because {reason}."
                outcome = replace(
                    outcome, status=cp.OPTIMAL_INACCURATE if outcome.status == cp.OPTIMAL else outcome.status
                )
            stats = {
                "solver_name": name,
                "solve_time": clock.elapsed - setup_time,
                "setup_time": setup_time,
                "num_iters": outcome.iterations,
                "extra_stats": {"method": method} | self.notes | self._statistics(outcome),
            }
            self.reduction.store(terms, outcome, self.options.tol, stats, clock)
        if outcome.terms and outcome.status in cp.settings.SOLUTION_PRESENT:
            memory[name] = replace(outcome, solution=None, history=[])
        log.summary(self.problem)
        self._warn(method, outcome)
        return self.problem.value

    def _statistics(self, outcome: Outcome) -> dict[str, Any]:
        def for_user(measures: dict[str, float]) -> dict[str, float]:
            if self._sign > 0 or not measures:
                return measures
            return measures | {"upper_bound": -measures["lower_bound"], "lower_bound": -measures["upper_bound"]}

        points = sum(len(np.unique(state.rows.points, axis=0)) for state in outcome.terms)
        final = dict(outcome.measures)
        if outcome.status == cp.USER_LIMIT:  # an objective bounds the optimum only at a feasible point
            if final.get("primal_residual", 0) > self.options.tol:
                final["upper_bound"] = np.inf
            if final.get("dual_residual", 0) > self.options.tol:
                final["lower_bound"] = -np.inf
        return for_user(final) | {"points": points, "history": list(map(for_user, outcome.history))}

    def _warn(self, method: str, outcome: Outcome) -> None:
        gap = f" Its relative gap is {outcome.measures['gap']:.1e}." if outcome.measures else ""
        if outcome.status == cp.USER_LIMIT:
            found = "found no point" if outcome.x is None else "returns the best point so far"
            limit, remedy = "its limit on time or iterations", "Raise time_limit or max_iters, or loosen tol."
            if outcome.master_stopped:
                limit, remedy = "a limit of the master's solver", "Raise that in solver_options, or try another solver."
            warn(f'Solution may be inaccurate: method="{method}" reached {limit}, and {found}.{gap} {remedy}')
        elif "inexact_pricing" in self.notes and outcome.status == cp.OPTIMAL_INACCURATE:
            warn(
                f"Solution may be inaccurate. {self.notes['inexact_pricing']} Each worst case is therefore a "
                "lower bound on the true largest expected loss."
            )
        elif outcome.status == cp.OPTIMAL_INACCURATE:
            warn(f"Solution may be inaccurate: the master solver could not reach tol.{gap} Try another solver.")
