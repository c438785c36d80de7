"""A master problem that any CVXPY solver can take: the user's own problem, plus the rows so far."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._cvxpy import substitute
from cvxdro._cvxpy.compiled import solve_aside
from cvxdro._errors import SolverError
from cvxdro._inputs import Array, as_floats
from cvxdro._reductions.saddle import Reduction
from cvxdro._routes.options import time_limit_option
from cvxdro._solvers.cutting_plane.master import Step
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.runtime import Clock
from cvxdro._solvers.units import Units

# The master must be solved more accurately than the answer is wanted. If it cannot be, the defaults are tried.
_ACCURATE: dict[str, dict[str, Any]] = {
    "CLARABEL": {"tol_gap_abs": 1e-12, "tol_gap_rel": 1e-9, "tol_feas": 1e-10},
    "SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9},
    "OSQP": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 200_000},
    "HIGHS": {"mip_rel_gap": 1e-7},
    "SCIPY": {"scipy_options": {"mip_rel_gap": 1e-7}},
}


class CvxpyMaster:
    relaxed = False

    def __init__(self, reduction: Reduction, layout: Layout, solver: str | None, options: dict[str, Any]) -> None:
        self._reduction, self._layout, self._options = reduction, layout, options
        self._solver = solver or (None if reduction.is_mixed_integer else cp.CLARABEL)
        self.name = str(self._solver)

    def start(self, units: Units) -> None:
        """Give the solver unknowns and an objective of about unit size, whatever the units of the data."""
        layout, reduction = self._layout, self._reduction
        scale = units.objective / units.flow
        for slot in layout.slots:
            scale[slot.levels] = scale[slot.term.epigraph] = units.objective / units.multiplier[slot.rows.start]
        parts, replacements, start = [], {}, 0
        for variable in reduction.watched:
            factor = np.ones(variable.size)
            if any(variable is epigraph for epigraph in reduction.epigraphs):
                factor = scale[start : start + variable.size]
                replacements[id(variable)] = cp.multiply(factor, variable)
            parts.append((variable, factor))
            start += variable.size
        self._parts = parts + ([(cp.Variable(layout.size - start), scale[start:])] if layout.slots else [])
        objective, self._constraints = substitute(cp.Problem(reduction.objective, reduction.constraints), replacements)
        self._objective, self._unit = objective * (1 / units.objective), units.objective
        self._matrix, self._rhs, self._size = layout.matrix[:0], np.zeros(0), np.zeros(0)
        self.add(layout.matrix, layout.rhs, units.objective / units.multiplier)

    def add(self, matrix: Any, rhs: Array, size: Array) -> None:
        self._matrix = sp.vstack([self._matrix, sp.diags_array(1 / size) @ matrix], format="csr")
        self._rhs, self._size = np.r_[self._rhs, rhs / size], np.r_[self._size, size]

    def enforce_integers(self) -> None:
        raise AssertionError("This master never relaxes them.")

    def solve(self, clock: Clock, reach: Array | None) -> Step:
        u = cp.hstack([cp.multiply(factor, cp.vec(variable, order="C")) for variable, factor in self._parts])
        rows = [self._matrix @ u <= self._rhs] if len(self._rhs) else []
        if reach is not None:
            limited = np.flatnonzero(np.isfinite(reach))
            rows.append(cp.abs(cp.multiply(1 / reach[limited], u[limited])) <= 1)
        solution = self._solve(cp.Problem(self._objective, self._constraints + rows), clock)
        if solution.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return Step("unbounded" if "unbounded" in solution.status else solution.status.removesuffix("_inaccurate"))
        point = [factor * as_floats(solution.primal_vars[v.id], "A solution").ravel() for v, factor in self._parts]
        solution.dual_vars = {key: self._unit * dual for key, dual in (solution.dual_vars or {}).items()}
        y = None
        if not self._reduction.is_mixed_integer:
            y = np.ravel(solution.dual_vars[rows[0].id]) / self._size if len(self._rhs) else np.zeros(0)
        sign = -1 if isinstance(self._objective, cp.Maximize) else 1
        return Step(solution.status, np.concatenate(point), y, sign * self._unit * float(solution.opt_val), solution)

    def _solve(self, problem: cp.Problem, clock: Clock) -> Any:
        limit = time_limit_option(self.name, max(clock.remaining, 0.1)) if np.isfinite(clock.remaining) else None
        for defaults in (_ACCURATE.get(self.name, {}), {}):
            solution = solve_aside(problem, self._solver, defaults | (limit or {}) | self._options)
            self.name = solution.attr["solver_name"]
            if solution.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED) or clock.remaining <= 0:
                break
        if solution.status == cp.SOLVER_ERROR and clock.remaining > 0:
            raise SolverError(f"The solver {self.name} failed on a master problem. Try another solver.")
        if solution.status == cp.SOLVER_ERROR:
            solution.status = cp.USER_LIMIT
        return solution
