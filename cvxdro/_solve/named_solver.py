"""Giving a cone program to any solver that CVXPY has."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro._cvxpy.compiled import solve_aside
from cvxdro._cvxpy.cones import in_cone, runs
from cvxdro._inputs import Array, Indices
from cvxdro._problem import ConeProgram, ConeSolution
from cvxdro._problem.cones import Cone, triangle
from cvxdro._runtime import Clock
from cvxdro._solve.options import accuracy_options, merged, time_limit_option


@dataclass
class NamedSolver:
    """Without a name, CVXPY chooses. The user's `options` override ours."""

    solver: str | None
    options: dict[str, Any]
    verbose: bool = False

    def __post_init__(self) -> None:
        self.name = str(self.solver)

    def __call__(self, program: ConeProgram, accuracy: float, clock: Clock) -> ConeSolution:
        indices = {"boolean": program.boolean, "integer": program.integer}
        x = cp.Variable(len(program.c), **{kind: (np.array(index),) for kind, index in indices.items() if len(index)})
        objective = program.c @ x + program.offset
        if program.P is not None and program.P.nnz:
            objective += cp.quad_form(x, program.P, assume_PSD=True) / 2
        parts = [
            (cone, rows, in_cone(cone, rows, lambda chosen: program.b[chosen] - program.A[chosen] @ x))
            for cone, rows in runs(program.cones)
        ]
        problem = cp.Problem(cp.Minimize(objective), [constraint for *_, constraint in parts])
        limit = time_limit_option(self.name, max(clock.remaining, 0.1)) if np.isfinite(clock.remaining) else None
        for ours in (
            accuracy_options(self.name, accuracy),
            {},
        ):  # a solver may fail at an accuracy, yet cope at its own
            solution = solve_aside(problem, self.solver, merged(ours, limit or {}, self.options), self.verbose)
            self.name = solution.attr["solver_name"]
            if solution.status not in (cp.SOLVER_ERROR, cp.OPTIMAL_INACCURATE) or clock.remaining <= 0 or not ours:
                break
        status, count = solution.status, solution.attr.get("num_iters") or 0
        if status != cp.OPTIMAL and clock.remaining <= 0:
            status = cp.USER_LIMIT
        if solution.primal_vars.get(x.id) is None or solution.status not in cp.settings.SOLUTION_PRESENT:
            return ConeSolution(status.removesuffix("_inaccurate"), iterations=count)
        point = np.array(solution.primal_vars[x.id], dtype=float).ravel()
        point[program.discrete] = point[program.discrete].round()
        if len(program.discrete) or not all(constraint.id in solution.dual_vars for *_, constraint in parts):
            bound = program.objective(point) if status == cp.OPTIMAL else -np.inf
            return ConeSolution(status, point, iterations=count, lower_bound=bound)
        y = np.zeros(len(program.b))
        for cone, rows, constraint in parts:
            constraint.save_dual_value(solution.dual_vars[constraint.id])
            y[rows] = _multipliers(cone, rows, constraint.dual_value)
        return ConeSolution(status, point, y, iterations=count)


def _multipliers(cone: Cone, rows: Indices, dual_value: Array | list[Array]) -> Array:
    if cone.kind == "semidefinite":
        row, column, factor = triangle(cone.size)
        return (np.asarray(dual_value)[row, column] * factor)[:, None]
    parts = dual_value if isinstance(dual_value, list) else [dual_value]
    return np.vstack([np.reshape(part, (-1, rows.shape[1])) for part in parts])
