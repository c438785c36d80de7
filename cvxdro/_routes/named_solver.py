"""Giving a cone program to any solver that CVXPY has."""

from dataclasses import dataclass
from itertools import groupby
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._cvxpy.compiled import solve_aside
from cvxdro._inputs import Array, Indices
from cvxdro._problem import Outcome, SaddleProblem
from cvxdro._problem.cones import Cone, triangle
from cvxdro._routes.options import accuracy_options, merged, time_limit_option
from cvxdro._runtime import Clock


@dataclass
class NamedSolver:
    """Without a name, CVXPY chooses. The user's `options` override ours."""

    solver: str | None
    options: dict[str, Any]
    verbose: bool = False

    def __post_init__(self) -> None:
        self.name = str(self.solver)

    def __call__(self, program: SaddleProblem, accuracy: float, clock: Clock) -> Outcome:
        indices = {"boolean": program.boolean, "integer": program.integer}
        x = cp.Variable(len(program.c), **{kind: (np.array(index),) for kind, index in indices.items() if len(index)})
        objective = program.c @ x + program.offset
        if program.P is not None and program.P.nnz:
            objective += cp.quad_form(x, program.P, assume_PSD=True) / 2
        parts = [(cone, rows, _constraint(cone, program, rows, x)) for cone, rows in _runs(program)]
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
            return Outcome(status.removesuffix("_inaccurate"), iterations=count)
        point = np.array(solution.primal_vars[x.id], dtype=float).ravel()
        point[program.whole] = point[program.whole].round()
        if len(program.whole) or not all(constraint.id in solution.dual_vars for *_, constraint in parts):
            bound = {"lower_bound": program.objective(point) if status == cp.OPTIMAL else -np.inf}
            return Outcome(status, point, iterations=count, measures=bound)
        y = np.zeros(len(program.b))
        for cone, rows, constraint in parts:
            constraint.save_dual_value(solution.dual_vars[constraint.id])
            y[rows] = _multipliers(cone, rows, constraint.dual_value)
        return Outcome(status, point, y, iterations=count)


def _runs(program: SaddleProblem) -> list[tuple[Cone, Indices]]:
    """Each run of equal cones, with the numbers of its rows as a matrix that has one cone in each column."""
    linear = [Cone("zero", program.zero), Cone("nonneg", program.nonneg)]
    cones = [*linear, *(Cone("second order", size) for size in program.second_order), *program.other_cones]
    runs, start = [], 0
    for cone, equal in groupby(cone for cone in cones if cone.size):
        count = len(list(equal))
        for width in [1] * count if cone.kind == "semidefinite" else [count]:
            runs.append((cone, start + np.arange(width * cone.size).reshape(width, -1).T))
            start += width * cone.size
    return runs


def _constraint(cone: Cone, program: SaddleProblem, rows: Indices, x: cp.Variable) -> cp.Constraint:
    def slack(chosen: Indices) -> cp.Expression:
        return cp.reshape(program.b[chosen.ravel()] - program.A[chosen.ravel()] @ x, chosen.shape, order="C")

    kind = cone.kind
    if kind in ("zero", "nonneg"):
        terms, bound = program.A[rows[:, 0]] @ x, program.b[rows[:, 0]]
        return terms == bound if kind == "zero" else terms <= bound
    if kind == "second order":
        return cp.SOC(slack(rows[0]), slack(rows[1:]), axis=0)
    if kind == "exponential":
        return cp.ExpCone(*map(slack, rows))
    if kind == "power" and cone.size == 3:
        return cp.PowCone3D(*map(slack, rows), np.full(rows.shape[1], cone.exponents[0]))
    if kind == "power":
        return cp.PowConeND(slack(rows[:-1]), slack(rows[-1]), np.tile(np.c_[list(cone.exponents)], rows.shape[1]))
    row, column, factor = triangle(cone.size)
    side, entry = row[-1] + 1, np.arange(cone.size)
    half = sp.csr_array((factor, (row * side + column, entry)), (side**2, cone.size))  # `>>` takes the symmetric part
    return cp.reshape(half @ slack(rows[:, 0]), (side, side), order="C") >> 0


def _multipliers(cone: Cone, rows: Indices, dual_value: Array | list[Array]) -> Array:
    if cone.kind == "semidefinite":
        row, column, factor = triangle(cone.size)
        return (np.asarray(dual_value)[row, column] * factor)[:, None]
    parts = dual_value if isinstance(dual_value, list) else [dual_value]
    return np.vstack([np.reshape(part, (-1, rows.shape[1])) for part in parts])
