"""Compiling a problem to arrays, and writing an answer back to it."""

import inspect
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

from cvxdro._cvxpy import subexpressions
from cvxdro._inputs import Array
from cvxdro._problem import ConeProgram
from cvxdro._problem.cones import Cone, Cones
from cvxdro._sparse import picked

# Arguments of solve() that say how to compile. A cone program of numbers leaves them nothing to choose.
_COMPILER_OPTIONS = ("ignore_dpp", "enforce_dpp", "canon_backend")
# They are looked for on the stack. A profiler or a mock may wrap the methods later.
_UNPACK = inspect.unwrap(cp.Problem.unpack).__code__
_GET_PROBLEM_DATA = inspect.unwrap(cp.Problem.get_problem_data).__code__


class _Arrays(CLARABEL):
    """A target for CVXPY's reductions that takes every cone and integers, and never solves."""

    MIP_CAPABLE = True
    MI_SUPPORTED_CONSTRAINTS = CLARABEL.SUPPORTED_CONSTRAINTS

    def name(self) -> str:
        return "clarabel"  # it may not be an official name, but `perspective` looks a solver up by it, in any case

    def invert(self, solution: dict[str, Any], inverse_data: Any) -> Solution:
        """Through Clarabel's own, which under some versions of CVXPY unpacks the semidefinite multipliers."""
        if solution["status"] not in cp.settings.SOLUTION_PRESENT:
            return failure_solution(solution["status"])
        raw = SimpleNamespace(status="Solved", x=solution["x"], z=solution["y"], obj_val=0, solve_time=0, iterations=0)
        found = super().invert(raw, inverse_data)
        return Solution(solution["status"], found.opt_val, found.primal_vars, found.dual_vars, {})


class Readout(NamedTuple):
    """An affine expression of the problem, flattened in C order, as ``matrix @ x + offset`` in the cone form's x."""

    matrix: sp.csr_array
    offset: Array

    def __call__(self, x: Array) -> Array:
        return self.matrix @ x[: self.matrix.shape[1]] + self.offset


class ConeForm:
    """CVXPY's reductions at the parameters' current values: the `program`, and a `Readout` of each watched expression.

    The reductions rename and repack variables, and keep no map that we could use. But they keep constraints and
    their ids. So one more constraint, ``watched == 0``, is compiled along, and its rows are then taken out again:
    they are the readouts.
    """

    def __init__(self, objective: Any, constraints: list[cp.Constraint], watched: Sequence[cp.Expression]) -> None:
        probe = cp.hstack([part if part.ndim <= 1 else cp.vec(part, order="C") for part in watched]) == 0
        problem = cp.Problem(objective, [*constraints, probe])
        forget_compilation(problem)
        data, self._chain, self._inverse = problem.get_problem_data(_Arrays(), ignore_dpp=True, solver_opts={})
        forget_compilation(problem)
        compiled = data["param_prob"].constraints
        matrix = sp.csr_array(data["A"])
        b = data["b"]
        self._is_probe = np.repeat([c.id == probe.id for c in compiled], [_rows(c) for c in compiled])
        self._is_probe = np.append(self._is_probe, np.zeros(len(b) - len(self._is_probe), bool))
        rows = np.split(np.flatnonzero(self._is_probe), np.cumsum([part.size for part in watched])[:-1])
        self.readouts = [Readout(picked(matrix, part), -b[part]) for part in rows]
        own = np.flatnonzero(~self._is_probe)
        self.program = _program(data, picked(matrix, own), b[own], float(self._inverse[-1]["offset"]))

    def solution(self, status: str, x: Array | None, y: Array | None) -> Solution:
        """Map a point, and multipliers for the program's rows, back to the variables and constraints."""
        duals = np.zeros(len(self._is_probe))
        duals[~self._is_probe] = 0.0 if y is None else y
        raw = {"status": status, "x": np.zeros(len(self.program.c)) if x is None else x, "y": duals}
        solution = self._chain.invert(raw, self._inverse)
        if x is None:
            solution.primal_vars = {}
        if y is None:
            solution.dual_vars = {}
        elif status == cp.INFEASIBLE:  # the reductions map a certificate back only as part of a solution
            solution.dual_vars = self._chain.invert(raw | {"status": cp.OPTIMAL}, self._inverse).dual_vars
        return solution


def _rows(constraint: cp.Constraint) -> int:
    """The equalities come first, so only their rows need counting."""
    return constraint.size if isinstance(constraint, cp.Zero) else 0


def _program(data: dict[str, Any], A: sp.csr_array, b: Array, offset: float) -> ConeProgram:
    dims = data["dims"]
    unknowns = data["param_prob"].x
    zero = dims.zero - (len(data["b"]) - len(b))
    row = np.arange(len(b))
    absent = (b == np.inf) & (row >= zero) & (row < zero + dims.nonneg)
    A, b = picked(A, np.where(absent, -1, row)), np.where(absent, 1.0, b)  # 0 <= 1
    P = sp.csr_array(data["P"]) if "P" in data and data["P"].nnz else None
    if not all(np.isfinite(part).all() for part in (data["c"], A.data, b, 0 if P is None else P.data)):
        raise ValueError("The problem's data contains NaN or infinity. Check its constants and parameters.")
    A.eliminate_zeros()
    others = [Cone("semidefinite", side * (side + 1) // 2) for side in dims.psd] + [Cone("exponential", 3)] * dims.exp
    others += [Cone("power", 3, (alpha, 1 - alpha)) for alpha in dims.p3d]
    others += [Cone("power", len(alphas) + 1, tuple(alphas)) for alphas in getattr(dims, "pnd", [])]
    boolean, integer = ([int(index[0]) for index in kind] for kind in (unknowns.boolean_idx, unknowns.integer_idx))
    return ConeProgram(data["c"], A, b, Cones(zero, dims.nonneg, list(dims.soc), others), P, offset, boolean, integer)


def forget_compilation(problem: cp.Problem) -> None:
    """Drop what CVXPY caches on a problem and its expressions. It cannot be pickled, and goes stale in a deepcopy."""
    for node in subexpressions(problem):
        vars(node).pop("_lazy_canonical_form", None)
    problem._cache.invalidate()
    for name in problem._solver_cache.keys() & cp.settings.SOLVERS:
        del problem._solver_cache[name]


def solve_aside(problem: cp.Problem, solver: str, options: dict[str, Any], verbose: bool) -> Solution:
    """Solve without CVXPY's warnings, and without writing to any variable or constraint."""
    options = {name: value for name, value in options.items() if name not in _COMPILER_OPTIONS}
    data, chain, inverse = problem.get_problem_data(solver, ignore_dpp=True, solver_opts=options)
    solution = chain.invert(chain.solve_via_data(problem, data, False, verbose, dict(options)), inverse)
    forget_compilation(problem)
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
    problem._value = solution.opt_val
    problem._status = solution.status
    problem._solution = solution
    problem._solver_stats = SolverStats(**stats) if isinstance(stats, dict) else stats


def store_nothing(problem: cp.Problem, status: str, stats: dict[str, Any]) -> None:
    """A status that comes with no point."""
    store(problem, Solution(status, np.nan, {}, {}, {}), stats, lambda: np.nan)


def solver_memory(problem: cp.Problem) -> dict[str, Any]:
    """Where solvers keep what they need for a warm start."""
    return problem._solver_cache


def solver_objective() -> tuple[cp.Problem, Solution] | None:
    """The problem and its solver's solution, if CVXPY is now evaluating the objective after a plain solve.

    CVXPY has no hook between a solve and its return. But `Problem.unpack` evaluates the objective, and so calls us.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not _UNPACK:
        frame = frame.f_back
    if frame is None or frame.f_locals["solution"].status != cp.OPTIMAL:
        return None
    return frame.f_locals["self"], frame.f_locals["solution"]


def problem_being_compiled() -> cp.Problem | None:
    """The user's, if CVXPY has called us from its reductions. They are not told which problem they work on."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not _GET_PROBLEM_DATA:
        frame = frame.f_back
    return None if frame is None else frame.f_locals["self"]


class IdReserve:
    """Pickled with a model, it keeps the receiving process from giving out the ids that the model uses.

    CVXPY tells variables and constraints apart by a counter, which starts again in each process.
    """

    def __reduce__(self) -> tuple[Callable[[int], "IdReserve"], tuple[int]]:
        return _reserve_ids, (ID_COUNTER.count,)


def _reserve_ids(count: int) -> IdReserve:
    ID_COUNTER.count = max(ID_COUNTER.count, count)
    return IdReserve()
