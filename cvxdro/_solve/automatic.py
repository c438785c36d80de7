"""``prob.solve(method="dro")``: trying the routes in the order of their likely cost, until an answer holds."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro._duals.choose import why_no_exact_dual
from cvxdro._errors import SolverError
from cvxdro._limits import limits
from cvxdro._runtime import Clock
from cvxdro._solve.attempt import Attempt, Route, with_bound_of
from cvxdro._solve.cutting_plane import CuttingPlaneRoute
from cvxdro._solve.dual import DualRoute, conic_solver
from cvxdro._solve.host import Host
from cvxdro._solve.options import Options, parse, time_limit_option
from cvxdro._solve.run import Run
from cvxdro._solve.spdhg import SpdhgRoute, refusal
from cvxdro._worst_case.inner_problem import InnerProblem

# The measured crossovers; see docs/choosing.md.
SMALL_DUAL = 4_000  # nonzeros, above which generating rows overtakes the whole dual on Clarabel
SMALL_CURVED_DUAL = 20_000  # the same for losses that are not piecewise linear, whose rows take many more rounds

_DISTANT = 1e4
_PATIENCE = 60  # rounds in which a route must halve its error, or three times those it took to get there


@dataclass(frozen=True)
class Choice:
    route: Route
    reason: str


def solve_automatic(problem: cp.Problem, *args: Any, **given: Any) -> float:
    run = Run(problem, parse("dro", args, given))
    choices, clock, tol = _choices(run.host, run.options, given), run.effort.clock, run.options.tol
    records, kept, refusals = list[dict[str, object]](), None, list[SolverError]()
    for choice in choices:
        start, watch = clock.elapsed, _StallWatch(clock, patient=choice is choices[-1])
        reason = choice.reason if not records else f"{records[-1]['method']} did not succeed: {records[-1]['failure']}"
        try:
            attempt = run.attempt(choice.route, watch)
        except SolverError as error:
            watch.release()
            refusals.append(error)
            status, failure = cp.SOLVER_ERROR, str(error)
        else:
            attempt.at_limit &= not (stalled := watch.release())
            status = attempt.best.status or (cp.USER_LIMIT if attempt.at_limit else cp.OPTIMAL_INACCURATE)
            failure = "its progress stalled" if stalled and not attempt.best.status else attempt.best.failure
            kept = (attempt, reason) if kept is None or attempt.best.status else _better(kept, (attempt, reason), tol)
        records.append(
            {"method": choice.route.method, "status": status, "failure": failure, "time": clock.elapsed - start}
        )
        if kept is not None and (kept[0].best.status or status == cp.USER_LIMIT):
            kept[0].at_limit = status == cp.USER_LIMIT
            break
    if kept is None:
        raise refusals[0]
    return run.finish(kept[0], "dro", {"reason": kept[1], "attempts": records})


def _better(first: tuple[Attempt, str], second: tuple[Attempt, str], tol: float) -> tuple[Attempt, str]:
    """The attempt with the better point, which takes over the other's lower bound."""
    better, worse = sorted((first, second), key=lambda each: each[0].best.rank(tol))
    better[0].best = with_bound_of(better[0].best, worse[0].best, tol)
    return better


class _StallWatch:
    """Stops a route whose error has stood still, by interrupting its clock."""

    def __init__(self, clock: Clock, patient: bool) -> None:
        self._clock, self._patient = clock, patient
        self._rounds, self._record, self._record_round = 0, np.inf, 0

    def __call__(self, entry: dict[str, float]) -> None:
        self._rounds += 1
        if (error := max(entry["gap"], entry["primal_residual"])) < self._record / 2:
            self._record, self._record_round = error, self._rounds
        if not self._patient and self._rounds - self._record_round > max(_PATIENCE, 3 * self._record_round):
            self._clock.interrupt()

    def release(self) -> bool:
        """Whether the route was stopped. The clock then runs on."""
        return self._clock.resume()


def _choices(host: Host, options: Options, given: dict[str, Any]) -> list[Choice]:
    solver, quiet = (
        conic_solver(options, host.program, max_iters=options.max_iters, verbose=v) for v in (options.verbose, False)
    )
    dual, cuts, spdhg = DualRoute(options, solver, quiet), CuttingPlaneRoute(options), SpdhgRoute(options)
    impossible = _why_no_dual(host, options, given, solver.name)
    against_dual, against_spdhg = impossible or _why_dual_is_slow(host, options), _why_not_spdhg(host, options)
    iterative: list[Route] = [cuts] if against_spdhg else [spdhg, cuts]
    if against_dual and (
        host.program.cones.others or any("semidefinite" in p.case.definition.cone_kinds() for p in host.places)
    ):
        iterative.reverse()  # there spdhg needs full sampling, which costs more than a master does
    elif against_dual and any(place.case.reading.stages for place in host.places):
        iterative.reverse()  # exact masters need fewer rounds, each of which solves many second stages
    if against_dual is None:
        return [
            Choice(dual, "the exact duals are small or compact, or cuts stand for their samples"),
            *(Choice(route, "") for route in iterative[::-1]),
        ]
    reason = against_dual if against_spdhg is None else f"{against_dual}, and {against_spdhg}"
    affordable = impossible is None and _generated_size(host) <= limits.slow_dual_nonzeros
    return [Choice(route, reason) for route in [*iterative, *([dual] if affordable else [])]]


def _why_no_dual(host: Host, options: Options, given: dict[str, Any], solver: str) -> str | None:
    for place in host.places:
        if place.case.dual is None:
            return f"there is no exact dual when {why_no_exact_dual(place.case)}"
    is_conic = not all(place.atom.is_pwl() for place in host.places)
    if len(host.program.discrete) and is_conic and not options.solver:
        return "the dual would be a mixed-integer cone program"
    for name in ("tol", "max_iters"):
        if given.get(name) is not None and solver != cp.CLARABEL:
            return f"{name} was given, which we can only pass to the dual on Clarabel"
    if options.time_limit is not None and time_limit_option(solver, 1) is None:
        return "the solver has no time limit that we know of"
    return None


def _generated_size(host: Host) -> float:
    """The nonzeros of the duals that the iterative methods would not build."""
    duals = (place.case.dual for place in host.places)
    return sum(dual.nonzeros() for dual in duals if dual is not None and not dual.beats_rows())


def _why_dual_is_slow(host: Host, options: Options) -> str | None:
    if weakness := next(filter(None, (place.case.dual and place.case.dual.weakness() for place in host.places)), None):
        return weakness
    if len(host.program.discrete) and any(map(_has_distant_points, (place.case for place in host.places))):
        return "branch and bound is unreliable on rows for points so far beyond the radius"
    if host.guards or options.executor is not None:
        return "a second stage may be infeasible, and cuts show where" if host.guards else "an executor was given"
    if any(p.case.dual and p.case.dual.is_last_resort and not p.case.dual.beats_rows() for p in host.places):
        return "a search of the support is quicker than a cone for each sample"
    size, cases = _generated_size(host), [p.case for p in host.places if p.case.dual and not p.case.dual.beats_rows()]
    entries = sum(len(case.losses) for case in cases)  # generating rows has its overhead for each
    small = SMALL_CURVED_DUAL if any(map(_is_curved, cases)) else SMALL_DUAL
    if size <= max(small, min(entries * SMALL_DUAL / 2, limits.slow_dual_nonzeros)):
        return None
    return f"the dual would have about {size:.2g} nonzeros"


def _has_distant_points(case: InnerProblem) -> bool:
    """Whether the dual has a row for a move that costs many times the ball's budget."""
    if case.dual is None or case.dual.beats_rows() or not (plans := case.plans()).transport.budgets:
        return False
    if not plans.transport.metric.is_plain or plans.transport.order == np.inf:
        return False
    corners = np.array([plans.space.lower, plans.space.upper])
    return bool(plans.transport.cost(np.zeros(2, np.intp), corners).max() > _DISTANT * plans.budget > 0)


def _is_curved(case: InnerProblem) -> bool:
    return not all(loss.piecewise_linear for loss in case.losses)


def _why_not_spdhg(host: Host, options: Options) -> str | None:
    if refused := refusal(host.program):
        return f"spdhg does not take {refused}"
    if any(place.case.definition.cone_kinds() & {"exponential", "power"} for place in host.places):
        return "spdhg does not take the cones of the moments"
    return "a solver was named" if options.names_a_solver else None
