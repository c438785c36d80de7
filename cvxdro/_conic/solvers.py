"""Handing a cone program to an ordinary solver."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import clarabel
import numpy as np
import scipy.sparse as sp

from cvxdro._conic import dense
from cvxdro._conic.newton import partition
from cvxdro._conic.rescaling import rescalings
from cvxdro._problem import ConeProgram, ConeSolution
from cvxdro._problem.cones import Cone
from cvxdro._runtime import Clock, OutOfTime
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
_UNBALANCED = 1e-6  # the share of its terms that a solution's dual residual may be worth
_LARGE_FACTOR = 1_000_000  # nonzeros, below which the plain factorisation beats the supernodal one up to threefold
_LARGE_LINEAR = 10_000  # nonzeros; refining each step doubles the time, and a linear program seldom needs it


class ConicSolver(Protocol):
    name: str

    def __call__(self, program: ConeProgram, accuracy: float, clock: Clock) -> ConeSolution:
        """Solve a program without terms to about the given relative accuracy."""


@dataclass
class Clarabel:
    """Called directly, which spares a compilation and gives its rays and its last iterate."""

    max_iters: int | None = None
    verbose: bool = False
    name: str = "CLARABEL"

    def __call__(self, program: ConeProgram, accuracy: float, clock: Clock) -> ConeSolution:
        settings, size = clarabel.DefaultSettings(), len(program.c)
        settings.verbose, settings.time_limit = self.verbose, max(clock.remaining, 1e-3)
        settings.tol_gap_rel = settings.tol_feas = accuracy
        settings.tol_gap_abs, settings.max_iter = accuracy / 1e3, self.max_iters or settings.max_iter
        settings.chordal_decomposition_enable = False  # its multipliers are only completed approximately
        cones = [clarabel.ZeroConeT(program.cones.zero), clarabel.NonnegativeConeT(program.cones.nonneg)]
        cones += [
            *map(clarabel.SecondOrderConeT, program.cones.second_order),
            *map(_clarabel_cone, program.cones.others),
        ]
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
            return ConeSolution("solver_error", iterations=found.iterations)
        return ConeSolution(status, x, y, iterations=found.iterations)


@dataclass
class Quickest:
    """Our dense method where the program has a large dense block, and Clarabel elsewhere or where that fails."""

    verbose: bool = False
    name: str = "CLARABEL"

    def __call__(self, program: ConeProgram, accuracy: float, clock: Clock) -> ConeSolution:
        parts = partition(program)
        found = None if parts is None else dense.solve(program, parts, accuracy, clock)
        self.name = "CLARABEL" if found is None else "DENSE_INTERIOR_POINT"
        return found or Clarabel(verbose=self.verbose)(program, accuracy, clock)


def solved(program: ConeProgram, clock: Clock | None = None, accuracy: float = 1e-10) -> ConeSolution:
    """A small program's solution, in the first units in which the solver is sure of it."""
    clock, found = clock or Clock(), list[ConeSolution]()
    for rescaling in rescalings(program, found):
        clock.check()
        found.append(rescaling.solve(program, partial(Quickest(), accuracy=accuracy, clock=clock.with_grace())))
        if found[-1].status == "user_limit":
            raise OutOfTime
        if found[-1].status in ("infeasible", "unbounded") or _is_solution(program, found[-1]):
            return found[-1]
        accuracy = min(10 * accuracy, 1e-8)
    return min(reversed(found), key=lambda outcome: (outcome.status != "optimal", outcome.x is None))


def _is_solution(program: ConeProgram, outcome: ConeSolution) -> bool:
    """In units that hide some columns, a solver calls a point optimal whose multipliers do not balance them."""
    x, y = outcome.x, outcome.y
    if outcome.status != "optimal" or x is None or y is None:
        return False
    slope = program.c + (0.0 if program.P is None else program.P @ x)
    terms = (np.abs(program.c) + np.abs(slope) + np.abs(y) @ abs(program.A)) @ np.abs(x) + np.abs(program.b) @ np.abs(y)
    return not program.c.any() or bool(np.abs(slope + y @ program.A) @ np.abs(x) <= _UNBALANCED * terms)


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
