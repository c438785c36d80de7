"""Giving a cone program to any solver that CVXPY has."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro._conic.fill import least_fill, require_affordable
from cvxdro._cvxpy.compiled import solve_aside
from cvxdro._cvxpy.cones import in_cone, runs
from cvxdro._inputs import Array, Indices
from cvxdro._interrupts import on_a_thread
from cvxdro._problem import ConeProgram, ConeSolution
from cvxdro._problem.cones import Cone, triangle
from cvxdro._runtime import Clock
from cvxdro._solve.options import INTEGER_GAP, accuracy_options, merged, time_limit_option

_DEFAULT_GAP = dict.fromkeys(("COPT", "CPLEX", "GUROBI", "MOSEK", "XPRESS"), 1e-4)  # the others close theirs


@dataclass(frozen=True)
class NamedSolver:
    """The user's `options` override ours."""

    name: str
    options: dict[str, Any]
    verbose: bool = False

    def __call__(self, program: ConeProgram, accuracy: float, clock: Clock) -> ConeSolution:
        if self.name == cp.CLARABEL:
            require_affordable(least_fill(program), program)
        x, problem, parts = _in_cvxpy(program)
        asked = accuracy_options(self.name, accuracy)
        solution = self._solve(problem, asked, clock)
        if asked and solution.status in (cp.SOLVER_ERROR, cp.OPTIMAL_INACCURATE) and clock.remaining > 0:
            asked = {}  # a solver may fail at our accuracy, yet cope at its own
            solution = self._solve(problem, asked, clock)

        status = solution.status if solution.status == cp.OPTIMAL or clock.remaining > 0 else cp.USER_LIMIT
        found = ConeSolution(status, iterations=solution.attr.get("num_iters") or 0, algorithms=(self.name.lower(),))
        if solution.primal_vars.get(x.id) is None or solution.status not in cp.settings.SOLUTION_PRESENT:
            return replace(found, status=status.removesuffix("_inaccurate"))
        found.x = np.array(solution.primal_vars[x.id], dtype=float).ravel()
        if program.is_mixed_integer:
            found.x[program.discrete] = found.x[program.discrete].round()
            value = program.objective(found.x)
            gap = _reported_gap(solution.attr.get("solver_specific_stats"), value - program.offset)
            if gap is None and status == cp.OPTIMAL and not self.options:  # then no option of the user's loosened it
                gap = abs(value - program.offset) * (
                    INTEGER_GAP * accuracy if asked else _DEFAULT_GAP.get(self.name, 0)
                )
            found.lower_bound = -np.inf if gap is None else value - gap
        elif all(constraint.id in solution.dual_vars for *_, constraint in parts):
            found.y = np.zeros(len(program.b))
            for cone, rows, constraint in parts:
                constraint.save_dual_value(solution.dual_vars[constraint.id])
                found.y[rows] = _multipliers(cone, rows, constraint.dual_value)
        return found

    def _solve(self, problem: cp.Problem, asked: dict[str, Any], clock: Clock) -> Any:
        """Under a time limit it runs on a thread, since neither CVXPY nor a solver's set-up heeds one."""
        if clock.remaining == np.inf:
            return solve_aside(problem, self.name, merged(asked, self.options), self.verbose)
        options = merged(asked, time_limit_option(self.name, max(clock.remaining, 0.1)) or {}, self.options)
        return on_a_thread(partial(solve_aside, problem, self.name, options, self.verbose), clock)


def _in_cvxpy(program: ConeProgram) -> tuple[cp.Variable, cp.Problem, list[tuple[Cone, Indices, cp.Constraint]]]:
    """The unknowns, the problem, and each run of like cones with its rows and its constraint."""
    indices = {"boolean": program.boolean, "integer": program.integer}
    x = cp.Variable(len(program.c), **{kind: (np.array(index),) for kind, index in indices.items() if len(index)})
    objective = program.c @ x + program.offset
    if program.P is not None and program.P.nnz:
        objective += cp.quad_form(x, program.P, assume_PSD=True) / 2
    parts = [
        (cone, rows, in_cone(cone, rows, lambda chosen: program.b[chosen] - program.A[chosen] @ x))
        for cone, rows in runs(program.cones)
    ]
    return x, cp.Problem(cp.Minimize(objective), [constraint for *_, constraint in parts]), parts


def _reported_gap(statistics: Any, value: float) -> float | None:
    """By how much branch and bound fell short of proving its value, if it says. The value has no constant term."""
    if isinstance(statistics, dict) and "mip_dual_bound" in statistics:  # SciPy
        bound = statistics["mip_dual_bound"]
    elif isinstance(statistics, dict) and hasattr(statistics.get("model"), "getDualbound"):  # SCIP
        bound = statistics["model"].getDualbound()
    else:  # HiGHS, Gurobi and COPT
        known = (getattr(statistics, name, None) for name in ("mip_dual_bound", "ObjBound", "BestBnd"))
        bound = next((each for each in known if each is not None), None)
    return None if bound is None else max(value - bound, 0.0)


def _multipliers(cone: Cone, rows: Indices, dual_value: Array | list[Array]) -> Array:
    if cone.kind == "semidefinite":
        row, column, factor = triangle(cone.size)
        return (np.asarray(dual_value)[row, column] * factor)[:, None]
    parts = dual_value if isinstance(dual_value, list) else [dual_value]
    return np.vstack([np.reshape(part, (-1, rows.shape[1])) for part in parts])
