"""Compiling a problem to arrays, and writing an answer back to it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver

from cvxdro._cvxpy import subexpressions
from cvxdro._inputs import Array, Indices


class _Arrays(CLARABEL):
    """A target for CVXPY's reductions that takes every cone and integers, and never solves."""

    MIP_CAPABLE = True
    MI_SUPPORTED_CONSTRAINTS = CLARABEL.SUPPORTED_CONSTRAINTS
    invert = ConicSolver.invert

    def name(self) -> str:
        return "CVXDRO"


@dataclass
class ConeForm:
    """A problem as ``minimise c.x + x'Px / 2 + offset`` subject to ``b - Ax`` in a product of cones."""

    c: Array
    P: Any
    offset: float
    A: Any
    b: Array
    zero: int
    nonneg: int
    second_order: list[int]
    other_cones: list[str]
    boolean: Indices
    integer: Indices
    selection: Any  # maps x to the watched variables, each flattened in C order
    _chain: Any
    _inverse: Any

    def solution(self, status: str, x: Array | None, y: Array | None) -> Solution:
        """Map a point, and multipliers for the rows of A, back to the variables and constraints."""
        known = np.zeros(len(self.b)) if y is None else y
        raw = {
            "status": status,
            "value": 0.0,
            "primal": np.zeros(len(self.c)) if x is None else x,
            "eq_dual": np.r_[known[: self.zero], np.zeros(self.selection.shape[0])],
            "ineq_dual": known[self.zero :],
        }
        solution = self._chain.invert(raw, self._inverse)
        if x is None:
            solution.primal_vars = {}
        if y is None:
            solution.dual_vars = {}
        elif status == cp.INFEASIBLE:  # the reductions map a certificate back only as part of a solution
            solution.dual_vars = self._chain.invert(raw | {"status": cp.OPTIMAL}, self._inverse).dual_vars
        return solution


def cone_form(objective: Any, constraints: list[cp.Constraint], watched: list[cp.Variable]) -> ConeForm:
    """Run CVXPY's reductions at the parameters' current values."""
    # The reductions rename and repack variables. The rows of one last equality show where ours went.
    marker = cp.hstack([cp.vec(variable, order="C") for variable in watched]) == 0
    problem = cp.Problem(objective, [*constraints, marker])
    forget_compilation(problem)
    data, chain, inverse = problem.get_problem_data(_Arrays(), ignore_dpp=True)
    forget_compilation(problem)
    dims, matrix, unknowns = data["dims"], sp.csr_array(data["A"]), data["param_prob"].x
    zero = dims.zero - marker.size
    kept = np.r_[0:zero, dims.zero : matrix.shape[0]]
    absent = (data["b"][kept] == np.inf) & (kept >= dims.zero) & (kept < dims.zero + dims.nonneg)
    A, b = sp.diags_array(1.0 * ~absent) @ matrix[kept], np.where(absent, 1.0, data["b"][kept])  # 0 <= 1
    if not all(np.isfinite(part).all() for part in (data["c"], A.data, b, data["P"].data if "P" in data else 0)):
        raise ValueError("The problem's data contains NaN or infinity. Check its constants and parameters.")
    others = {"exponential": dims.exp, "semidefinite": dims.psd, "power": dims.p3d or getattr(dims, "pnd", [])}
    return ConeForm(
        c=data["c"],
        P=data.get("P"),
        offset=float(inverse[-1]["offset"]),
        A=A,
        b=b,
        zero=zero,
        nonneg=dims.nonneg,
        second_order=list(dims.soc),
        other_cones=[name for name, present in others.items() if present],
        boolean=np.array([index[0] for index in unknowns.boolean_idx], dtype=np.intp),
        integer=np.array([index[0] for index in unknowns.integer_idx], dtype=np.intp),
        selection=abs(matrix[zero : dims.zero]),
        _chain=chain,
        _inverse=inverse,
    )


def forget_compilation(problem: cp.Problem) -> None:
    """Drop what CVXPY caches on a problem and its expressions. It cannot be pickled, and goes stale in a deepcopy."""
    for node in subexpressions(problem):
        vars(node).pop("_lazy_canonical_form", None)
    problem._cache.invalidate()
    for name in problem._solver_cache.keys() & cp.settings.SOLVERS:
        del problem._solver_cache[name]


def solve_aside(problem: cp.Problem, solver: str | None, options: dict[str, Any]) -> Solution:
    """Solve without writing to any variable or constraint."""
    data, chain, inverse = problem.get_problem_data(solver, ignore_dpp=True, solver_opts=options)
    solution = chain.invert(chain.solve_via_data(problem, data, False, False, dict(options)), inverse)
    forget_compilation(problem)
    solution.attr["solver_name"] = chain.solver.name()
    return solution


def store(
    problem: cp.Problem, solution: Solution, stats: SolverStats | dict[str, Any], value: Callable[[], Any]
) -> None:
    """Fill in a problem's status, values, dual values and statistics. `value` gives the objective once
    the variables have their values.
    """
    found = solution.status in cp.settings.SOLUTION_PRESENT
    for variable in problem.variables():
        variable.save_value(solution.primal_vars.get(variable.id) if found else None)
    for constraint in problem.constraints:
        for dual in constraint.dual_variables:
            dual.save_value(None)
        if constraint.id in (solution.dual_vars or {}):
            constraint.save_dual_value(solution.dual_vars[constraint.id])
    if found:
        solution.opt_val = value()
    problem._value, problem._status, problem._solution = solution.opt_val, solution.status, solution
    problem._solver_stats = SolverStats(**stats) if isinstance(stats, dict) else stats


def solver_memory(problem: cp.Problem) -> dict[str, Any]:
    """Where solvers keep what they need for a warm start."""
    return problem._solver_cache
