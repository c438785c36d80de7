"""``prob.solve(method="dro")``: choosing a route from the problem's size and kind."""

from contextlib import suppress
from typing import Any

import cvxpy as cp

from cvxdro._cvxpy.compiled import forget_compilation
from cvxdro._errors import SolverError
from cvxdro._reductions.conic_dual import why_no_conic_dual
from cvxdro._reductions.dual import dual_nonzeros, why_ill_scaled, worst_cases
from cvxdro._reductions.saddle import Reduction, require_solvable
from cvxdro._routes.cutting_plane import run_cutting_plane
from cvxdro._routes.log import Log
from cvxdro._routes.options import Options, parse, time_limit_option
from cvxdro._routes.run import Run
from cvxdro._routes.spdhg import refusal, run_spdhg
from cvxdro._support.box import Box
from cvxdro._worst_case.atom import ConicWorstCaseExpectation

# The measured crossovers; see docs/choosing.md.
SMALL_DUAL = 4_000  # nonzeros, above which SPDHG overtakes the dual on Clarabel
MANY_MOMENTS = 150  # from which cutting planes overtake SPDHG, if there are at most half as many samples


def solve_automatic(problem: cp.Problem, *args: Any, **given: Any) -> float:
    options = parse("dro", args, given)
    reason = _why_not_dual(problem, options, given)
    return _solve_dual(problem, options) if reason is None else _iterate(problem, options, reason)


def _iterate(problem: cp.Problem, options: Options, reason: str) -> float:
    run = Run(problem, options)
    against = _why_not_spdhg(run.reduction, options)
    run.notes["reason"] = reason if against is None else f"{reason}, and {against}"
    return run_spdhg(run) if against is None else run_cutting_plane(run)


def _why_not_spdhg(reduction: Reduction, options: Options) -> str | None:
    if refused := refusal(reduction):
        return f"spdhg does not take {refused}"
    if options.names_a_solver:
        return "a solver was named"
    for case in reduction.cases if reduction.is_linear else ():
        counts = [len(block.samples) for block in case.ambiguity._blocks if block.samples is not None]
        if counts and (moments := case.ambiguity._table().features.size) >= max(MANY_MOMENTS, 2 * min(counts)):
            return f"{moments} moments from only {min(counts)} samples slow spdhg down"
    return None


def _why_not_dual(problem: cp.Problem, options: Options, given: dict[str, Any]) -> str | None:
    atoms = [atom for atom in worst_cases(problem) if atom._case.variables]
    for atom in atoms:
        if isinstance(atom._case.ambiguity.xi.support, Box) and (reason := why_no_conic_dual(atom._case)):
            return f"there is no exact dual on a box when {reason}"
        if reason := why_ill_scaled(atom._case):
            return reason
    size = sum(dual_nonzeros(atom._case) for atom in atoms)
    if size > SMALL_DUAL:
        return f"the dual would have about {size:.2g} nonzeros"
    if problem.is_mixed_integer() and any(isinstance(atom, ConicWorstCaseExpectation) for atom in atoms):
        return "the dual would be a mixed-integer cone program"
    for name in ("tol", "max_iters"):
        if given.get(name) is not None and _dual_solver(problem, options) != cp.CLARABEL:
            return f"{name} was given, which we can only pass to the dual on Clarabel"
    if options.time_limit is not None and time_limit_option(_dual_solver(problem, options), 1) is None:
        return "the solver has no time limit that we know of"
    return None


def _dual_solver(problem: cp.Problem, options: Options) -> str:
    return options.solver or (cp.HIGHS if problem.is_mixed_integer() else cp.CLARABEL)


def _solve_dual(problem: cp.Problem, options: Options) -> float:
    solver, arguments = _dual_solver(problem, options), dict[str, Any]()
    if solver == cp.CLARABEL:
        # Clarabel's tolerances are absolute for small values, so they are set well below ours.
        arguments = {
            "tol_gap_abs": options.tol * 1e-5,
            "tol_gap_rel": options.tol * 1e-2,
            "tol_feas": options.tol * 1e-2,
        }
        arguments |= {} if options.max_iters is None else {"max_iter": options.max_iters}
    elif solver == cp.HIGHS:
        arguments = {"mip_rel_gap": options.tol}
    if options.time_limit is not None:
        arguments |= time_limit_option(solver, options.time_limit) or {}
    if solver == cp.CLARABEL and not options.names_a_solver and problem.variables():
        # The steps of problem.solve(), so that the answer can be judged before it is stored.
        require_solvable(problem)
        log = Log(options.verbose, solver, 1)
        data, chain, inverse = problem.get_problem_data(solver, verbose=options.verbose, solver_opts=arguments)
        answer = chain.solve_via_data(problem, data, options.warm_start, options.verbose, arguments)
        if _fell_short(answer, chain.invert(answer, inverse), options.tol):
            forget_compilation(problem)
            with suppress(SolverError):  # what the iterative methods refuse keeps Clarabel's answer and status
                return _iterate(problem, options, "Clarabel did not reach tol on the dual")
        problem.unpack_results(answer, chain, inverse)
        log.summary(problem)
    else:
        arguments |= options.solver_options
        problem.solve(solver=solver, warm_start=options.warm_start, verbose=options.verbose, **arguments)
    if not options.warm_start:
        forget_compilation(problem)
    stats = problem.solver_stats
    stats.extra_stats = {"method": "dual", "reason": "the dual is small", "solver": stats.extra_stats}
    return problem.value


def _fell_short(answer: Any, solution: Any, tol: float) -> bool:
    """Whether Clarabel stalled, or stopped at a gap that is small beside one but not beside the value."""
    if solution.status == cp.OPTIMAL:
        return bool(abs(answer.obj_val - answer.obj_val_dual) > tol * abs(solution.opt_val))
    return solution.status not in (cp.INFEASIBLE, cp.UNBOUNDED, cp.USER_LIMIT)
