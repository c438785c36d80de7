"""``prob.solve(method="dro")``: choosing a route from the problem's size and kind."""

from typing import Any

import cvxpy as cp

from cvxdro._cvxpy import forget_compilation
from cvxdro._reductions.conic_dual import why_no_conic_dual
from cvxdro._reductions.dual import dual_nonzeros, why_ill_scaled, worst_cases
from cvxdro._routes.cutting_plane import run_cutting_plane
from cvxdro._routes.options import Options, parse, time_limit_option
from cvxdro._routes.run import Run
from cvxdro._routes.spdhg import refusal, run_spdhg
from cvxdro._support.box import Box
from cvxdro._worst_case.atom import ConicWorstCaseExpectation

# The measured size at which SPDHG overtakes the dual on Clarabel; see docs/choosing.md.
SMALL_DUAL = 4_000


def solve_automatic(problem: cp.Problem, *args: Any, **given: Any) -> float:
    options = parse("dro", args, given)
    large = _why_not_dual(problem, options, given)
    if large is None:
        return _solve_dual(problem, options)
    run = Run(problem, options)
    refused = refusal(run.reduction)
    if refused is None and options.solver is None and not options.solver_options:
        run.notes["reason"] = large
        return run_spdhg(run)
    run.notes["reason"] = f"{large}, and " + (f"spdhg does not take {refused}" if refused else "a solver was named")
    return run_cutting_plane(run)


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
    problem.solve(
        solver=solver, warm_start=options.warm_start, verbose=options.verbose, **arguments | options.solver_options
    )
    if not options.warm_start:
        forget_compilation(problem)
    stats = problem.solver_stats
    stats.extra_stats = {"method": "dual", "reason": "the dual is small", "solver": stats.extra_stats}
    return problem.value
