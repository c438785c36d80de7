"""Handing a cone program to an ordinary solver."""

from dataclasses import dataclass
from typing import Any, Protocol

import clarabel
import numpy as np
import scipy.sparse as sp

from cvxdro._conic import dense
from cvxdro._conic.newton import partition
from cvxdro._problem import Outcome, SaddleProblem
from cvxdro._problem.cones import Cone
from cvxdro._runtime import Clock
from cvxdro._sparse import from_entries, row_numbers

_STATUSES = {
    "Solved": "optimal",
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded",
    "MaxIterations": "user_limit",
    "MaxTime": "user_limit",
}
_LARGE_FACTOR = 1_000_000  # nonzeros, below which the plain factorisation beats the supernodal one up to threefold
_LARGE_LINEAR = 10_000  # nonzeros; refining each step doubles the time, and a linear program seldom needs it


class ConicSolver(Protocol):
    name: str

    def __call__(self, program: SaddleProblem, accuracy: float, clock: Clock) -> Outcome:
        """Solve a program without terms to about the given relative accuracy."""


@dataclass
class Clarabel:
    """Called directly, which spares a compilation and gives its rays and its last iterate."""

    max_iters: int | None = None
    verbose: bool = False
    name: str = "CLARABEL"

    def __call__(self, program: SaddleProblem, accuracy: float, clock: Clock) -> Outcome:
        settings, size = clarabel.DefaultSettings(), len(program.c)
        settings.verbose, settings.time_limit = self.verbose, max(clock.remaining, 1e-3)
        settings.tol_gap_rel = settings.tol_feas = accuracy
        settings.tol_gap_abs, settings.max_iter = accuracy / 1e3, self.max_iters or settings.max_iter
        settings.chordal_decomposition_enable = False  # its multipliers are only completed approximately
        cones = [clarabel.ZeroConeT(program.zero), clarabel.NonnegativeConeT(program.nonneg)]
        cones += [*map(clarabel.SecondOrderConeT, program.second_order), *map(_clarabel_cone, program.other_cones)]
        P = sp.csc_array((size, size)) if program.P is None else _upper_triangle(program.P)
        data = P, program.c, sp.csc_array(program.A), program.b, cones
        settings.iterative_refinement_enable = not (program.is_linear and program.A.nnz > _LARGE_LINEAR)
        found = _clarabel_solver(data, settings).solve()
        if not settings.iterative_refinement_enable and str(found.status) not in ("Solved", "MaxTime"):
            settings.iterative_refinement_enable, settings.time_limit = True, max(clock.remaining, 1e-3)
            found = _clarabel_solver(data, settings).solve()
        status, x, y = _STATUSES.get(str(found.status), "optimal_inaccurate"), np.array(found.x), np.array(found.z)
        if str(found.status) == "MaxIterations" and self.max_iters is None:
            status = "optimal_inaccurate"
        if not (np.isfinite(x).all() and np.isfinite(y).all()):
            return Outcome("solver_error", iterations=found.iterations)
        return Outcome(status, x, y, iterations=found.iterations)


@dataclass
class Quickest:
    """Our dense method where the program has a large dense block, and Clarabel elsewhere or where that fails."""

    verbose: bool = False
    name: str = "CLARABEL"

    def __call__(self, program: SaddleProblem, accuracy: float, clock: Clock) -> Outcome:
        parts = partition(program)
        found = None if parts is None else dense.solve(program, parts, accuracy, clock)
        self.name = "CLARABEL" if found is None else "DENSE_INTERIOR_POINT"
        return found or Clarabel(verbose=self.verbose)(program, accuracy, clock)


def _upper_triangle(symmetric: sp.csr_array) -> sp.csc_array:
    """Its columns are the rows of the lower one."""
    row = row_numbers(symmetric)
    kept = symmetric.indices <= row
    return from_entries(symmetric.data[kept], row[kept], symmetric.indices[kept], symmetric.shape).T


def _clarabel_solver(data: tuple[Any, ...], settings: Any) -> Any:
    """With the factorisation that suits the size of the factor."""
    settings.direct_solve_method = "qdldl"
    if (solver := clarabel.DefaultSolver(*data, settings)).get_info().linsolver.nnzL <= _LARGE_FACTOR:
        return solver
    settings.direct_solve_method = "auto"
    return clarabel.DefaultSolver(*data, settings)


def _clarabel_cone(cone: Cone) -> Any:
    if cone.kind == "semidefinite":
        return clarabel.PSDTriangleConeT(int(np.sqrt(2 * cone.size)))
    if cone.kind == "exponential":
        return clarabel.ExponentialConeT()
    return clarabel.PowerConeT(cone.exponents[0]) if cone.size == 3 else clarabel.GenPowerConeT(cone.exponents, 1)
