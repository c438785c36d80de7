"""What our methods share: the clock, the log, warm starts, and reporting the answer."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxdro._cvxpy.compiled import solver_memory
from cvxdro._errors import SolverError, warn
from cvxdro._runtime import Clock, Effort
from cvxdro._solve.attempt import Attempt, Report, Route
from cvxdro._solve.blame import outcomes_to_blame
from cvxdro._solve.host import Host
from cvxdro._solve.log import Log
from cvxdro._solve.options import Options
from cvxdro._solve.write_back import write_back
from cvxdro._worst_case.atom import case_of, worst_cases


class Run:
    """One call of ``solve``. It writes nothing to the user's problem until it has an answer."""

    def __init__(self, problem: cp.Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        clock, self.host = Clock(options.time_limit), Host(problem)
        if options.executor is not None and not any(case_of(atom).reading.stages for atom in worst_cases(problem)):
            raise ValueError("An executor solves second stages, and this problem has none. Leave the option out.")
        self._host_time, self._log = clock.elapsed, Log(options.verbose, self.host.sign)
        self.effort = Effort(clock, options.threads, executor=options.executor, say=self._log.line)

    def attempt(self, route: Route, watch: Report = lambda entry: None) -> Attempt:
        """Try a route, from this problem's last solve by it if a warm start is asked for."""

        def report(entry: dict[str, float]) -> None:
            self._log.round(entry)
            watch(entry)

        attempt, last = Attempt(self.host, route, self.effort, self.options.tol), None
        self._log.problem(route.solver_name, self.problem, [place.case.ambiguity for place in self.host.places])
        if self.options.warm_start and (last := solver_memory(self.problem).get(route.method)) is not None:
            attempt.relaxation.resume(last[1])
        with self.effort.applied():
            return attempt.run(report, last and last[0])

    def finish(self, attempt: Attempt, name: str, notes: dict[str, object]) -> float:
        """Store an attempt's answer, and say what is wrong with it. `name` is the method that the user asked for."""
        best, route, clock = attempt.best, attempt.route, self.effort.clock
        if best.status is None and best.priced is None and not attempt.at_limit:
            other = "another solver" if name == "dro" else 'method="dro"'
            raise SolverError(f'method="{name}" has no answer: {best.failure}. Rescale the model, or try {other}.')
        status = best.status or (cp.USER_LIMIT if attempt.at_limit else cp.OPTIMAL_INACCURATE)
        if heuristic := self._why_heuristic(attempt):
            notes = notes | {"inexact_pricing": f"The support was searched by a heuristic, because {heuristic}."}
            status = {cp.OPTIMAL: cp.OPTIMAL_INACCURATE, cp.UNBOUNDED: cp.UNBOUNDED_INACCURATE}.get(status, status)
        if best.status == cp.INFEASIBLE and self.host.guards:
            notes = notes | {"infeasible_outcomes": outcomes_to_blame(attempt)}
        setup_time = self._host_time + attempt.setup_time
        stats = {
            "solver_name": route.solver_name,
            "solve_time": clock.elapsed - setup_time,
            "setup_time": setup_time,
            "num_iters": attempt.iterations,
            "extra_stats": {"method": route.method} | notes | route.notes | self._statistics(attempt, bool(heuristic)),
        }
        write_back(attempt, status, self.options.tol, stats, clock)
        if best.priced is not None:
            solver_memory(self.problem)[route.method] = replace(best.outcome, history=[]), attempt.relaxation.memory()
        self._log.summary(self.problem)
        if heuristic and status in (cp.OPTIMAL_INACCURATE, cp.UNBOUNDED_INACCURATE):
            warn(
                f"Solution may be inaccurate. {notes['inexact_pricing']} Each worst case is therefore a "
                "lower bound on the true largest expected loss."
            )
        elif best.status is None:
            warn(f'Solution may be inaccurate: method="{name}" {_complaint(attempt, name, self.options)}')
        return self.problem.value

    def _why_heuristic(self, attempt: Attempt) -> str | None:
        places = self.host.places if attempt.iterations else []
        return next(filter(None, (p.case.why_heuristic(k) for p in places for k in range(len(p.epigraphs)))), None)

    def _statistics(self, attempt: Attempt, is_heuristic: bool) -> dict[str, object]:
        def for_user(measures: dict[str, float]) -> dict[str, float]:
            if self.host.sign > 0 or not measures:
                return measures
            return measures | {"upper_bound": -measures["lower_bound"], "lower_bound": -measures["upper_bound"]}

        verdict, final, history = attempt.best.verdict, {}, attempt.history
        if attempt.best.priced is not None:
            verdict = replace(verdict, upper_bound=np.inf) if is_heuristic else verdict
            final = {name: getattr(verdict, name) for name in ("upper_bound", "lower_bound")}
            final |= {"gap": verdict.gap(self.options.tol), "primal_residual": verdict.primal_residual}
            final |= {"dual_residual": verdict.dual_residual}
            progress = {"iterations": attempt.iterations, "time": self.effort.clock.elapsed, "rows": 0}
            history = [*history[:-1], progress | (history[-1] if history else {}) | final]
        points = sum(len(np.unique(state.rows.points, axis=0)) for state in attempt.best.outcome.terms)
        return for_user(final) | {"points": points, "history": list(map(for_user, history))}


def _remedy(name: str, options: Options) -> str:
    if options.names_a_solver:
        return "Check solver_options, try another solver, or loosen tol."
    return "Rescale the model, or loosen tol." if name == "dro" else 'Try method="dro", or loosen tol.'


def _complaint(attempt: Attempt, name: str, options: Options) -> str:
    best = attempt.best
    if not attempt.at_limit:
        if shortfall := next(
            filter(None, (part.dual.shortfall() for part in attempt.relaxation.written.values())), None
        ):
            return f"could only bound the worst case, because {shortfall}: {best.failure}."
        return f"could not reach tol: {best.failure}. {_remedy(name, options)}"
    found = "found no point" if best.priced is None else f"returns the best point so far: {best.failure}"
    if attempt.master_stopped:
        return (
            f"reached a limit of the master's solver, and {found}. Raise that in solver_options, or try another solver."
        )
    return f"reached its limit on time or iterations, and {found}. Raise time_limit or max_iters, or loosen tol."
