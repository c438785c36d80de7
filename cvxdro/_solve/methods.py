"""``prob.solve(method=...)``: compile the model, try the planned routes until one proves its answer, and report."""

from dataclasses import replace
from typing import Any

import cvxpy as cp

from cvxdro._cvxpy.compiled import solver_memory
from cvxdro._errors import SolverError
from cvxdro._runtime import Clock, Effort, OutOfTime
from cvxdro._solve.checks import require_solvable
from cvxdro._solve.claims import require_within_domain
from cvxdro._solve.finding import NO_POINT, incumbent
from cvxdro._solve.log import Log
from cvxdro._solve.loop import Attempt
from cvxdro._solve.model import CompiledModel
from cvxdro._solve.options import Options, parse
from cvxdro._solve.plan import Route, routes
from cvxdro._solve.progress import Progress
from cvxdro._solve.report import report, report_no_time
from cvxdro._stall import Stall
from cvxdro._worst_case.atom import case_of, worst_cases

_PATIENCE = 60  # rounds in which a route must halve its error, or three times those it took to get there


def solve(method: str, problem: cp.Problem, *args: Any, **given: Any) -> float:
    """It writes nothing to the user's problem until it has an answer."""
    options = parse(method, args, given)
    log = Log(options.verbose, -1 if isinstance(problem.objective, cp.Maximize) else 1)
    effort = Effort(Clock(options.time_limit), options.threads, executor=options.executor, say=log.line)
    require_solvable(problem)
    if options.executor is not None and not any(case_of(atom).reading.stages for atom in worst_cases(problem)):
        raise ValueError("An executor solves second stages, and this problem has none. Leave the option out.")
    with effort.applied():
        try:
            model = CompiledModel(problem, effort.clock)
            compile_time = effort.clock.elapsed
            planned = routes(method, model, options, given)
            run = _Run(problem, model, options, effort, log)
            attempt, reason = run.best_of(planned)
        except OutOfTime:
            return report_no_time(problem, method, effort.clock, log)
    notes: dict[str, object] = {"algorithms": run.algorithms}
    if method == "dro":
        notes |= {"reason": reason, "attempts": run.records}
    report(problem, attempt, method, notes, compile_time, effort.clock, log)
    if attempt.best.priced is not None:
        outcome = replace(attempt.best.outcome, bounding=None, working_rows=None)
        solver_memory(problem)[attempt.route.name] = outcome, attempt.relaxation.memory()
    return problem.value


class _Run:
    """The routes that one call of ``solve`` tries."""

    def __init__(self, problem: cp.Problem, model: CompiledModel, options: Options, effort: Effort, log: Log) -> None:
        self.algorithms: list[str] = []
        self.records: list[dict[str, object]] = []
        self._problem = problem
        self._model = model
        self._options = options
        self._effort = effort
        self._log = log

    def best_of(self, planned: list[Route]) -> tuple[Attempt, str]:
        """The attempt with the best point, which takes over the best lower bound, and the reason why it was made."""
        kept: tuple[Attempt, str] | None = None
        refusals = []
        reason = planned[0].reason
        for route in planned:
            try:
                attempt = self._attempt(route, may_stall=route is not planned[-1])
            except SolverError as refusal:
                refusals.append(refusal)
            except OutOfTime:
                if kept is None:
                    raise
                kept[0].at_limit = True
                break
            else:
                kept = (attempt, reason) if kept is None else self._better(kept, (attempt, reason))
                if kept[0].best.proven or attempt.at_limit:
                    break
            reason = f"{route.name} did not succeed: {self.records[-1]['failure']}"
        if kept is None:
            raise refusals[0]
        return kept

    def _better(self, earlier: tuple[Attempt, str], later: tuple[Attempt, str]) -> tuple[Attempt, str]:
        """The one with the better point. It takes over the other's lower bound, which may prove that point optimal."""
        tol = self._options.tol
        last = later[0]
        best = incumbent(earlier[0].best, last.best, tol)
        attempt, reason = later if best.outcome is last.best.outcome else earlier
        attempt.at_limit = last.at_limit
        attempt.best = best if best.proven else best.with_verdict(best.verdict, tol, strict=False)
        if attempt.best.proven:
            require_within_domain(attempt.best, attempt.relaxation)
        return attempt, reason

    def _attempt(self, route: Route, may_stall: bool) -> Attempt:
        """Try a route, from this problem's last solve by it if a warm start is asked for."""
        clock = self._effort.clock
        stall = Stall()

        def watch(entry: dict[str, float]) -> None:
            """Stop a route whose error has stood still, as a time limit would."""
            stalled = stall.note(max(entry["gap"], entry["primal_residual"]))
            if may_stall and stalled > max(_PATIENCE, 3 * (stall.total - stalled)):
                clock.interrupt()

        self._log.problem(route.name, self._problem, [place.case.ambiguity for place in self._model.places])
        warm = solver_memory(self._problem).get(route.name) if self._options.warm_start else None
        record: dict[str, object] = {"method": route.name, "status": cp.USER_LIMIT, "failure": NO_POINT}
        self.records.append(record)
        start = clock.elapsed
        try:
            attempt = Attempt(
                self._model, route, self._effort, Progress(clock, self._log, self.algorithms, watch), warm
            )
            attempt.run()
        except SolverError as refusal:
            record |= {"status": cp.SOLVER_ERROR, "failure": str(refusal)}
            raise
        finally:
            was_stalled = clock.resume()
            record["time"] = clock.elapsed - start
        attempt.at_limit &= not was_stalled
        failure = "its progress stalled" if was_stalled and not attempt.best.proven else attempt.best.failure
        record |= {"status": attempt.status, "failure": failure}
        return attempt
