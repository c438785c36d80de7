"""Handing a cone program to an interior-point method: Clarabel, or ours for dense programs."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxdro._conic import clarabel_call, dense
from cvxdro._conic.certificates import farkas_multipliers, improving_ray, optimality_error
from cvxdro._conic.fill import is_fill_below, least_fill, require_affordable
from cvxdro._conic.newton import partition
from cvxdro._conic.rescaling import solutions
from cvxdro._errors import SolverError
from cvxdro._interrupts import deferred_interrupt, in_a_process
from cvxdro._limits import limits
from cvxdro._problem import ConeProgram, Cones, ConeSolution
from cvxdro._runtime import Clock, OutOfTime, current_effort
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
_BY_USE = ("optimal", "optimal_inaccurate", "infeasible", "unbounded", "solver_error")
_MOST_ITERATIONS = 2**32 - 1  # Clarabel counts them in 32 bits
_PROVEN = 1e-6  # the share of its terms that a solution's gap and residuals may be worth
_LARGE_LINEAR = 10_000  # nonzeros; refining each step doubles the time, and a linear program seldom needs it
# Clarabel cannot be stopped while it sets up or factors, and aborts if memory runs out. Those steps take about a
# second up to these sizes. A larger program gets a process of its own, which costs a third of a second.
_QUICK_SET_UP = 1.5e6  # nonzeros of the Newton system
_QUICK_ANALYSIS = 5e7  # a bound on those of its factor
_QUICK_FACTOR = 4e6  # their true number
_SPARE_SECONDS = 0.2  # by which a set-up in this process may overrun the time limit


@dataclass
class Clarabel:
    """Called directly, which spares a compilation and gives its rays and its last iterate."""

    max_iters: int | None = None
    verbose: bool = False

    def __call__(self, program: ConeProgram, accuracy: float, clock: Clock) -> ConeSolution:
        refines = not (program.is_linear and program.A.nnz > _LARGE_LINEAR)
        found = self._call(program, accuracy, clock, refines)
        if not refines and found["status"] not in ("Solved", "MaxTime"):
            found = self._call(program, accuracy, clock, refines=True)
        status = _STATUSES.get(found["status"], "optimal_inaccurate")
        if found["status"] == "MaxIterations" and self.max_iters is None:
            status = "optimal_inaccurate"
        solution = ConeSolution("solver_error", iterations=found["iterations"], algorithms=("clarabel",))
        if np.isfinite(found["x"]).all() and np.isfinite(found["y"]).all():
            return replace(solution, status=status, x=found["x"], y=found["y"])
        return solution

    def _call(self, program: ConeProgram, accuracy: float, clock: Clock, refines: bool) -> dict[str, Any]:
        require_affordable(nonzeros := least_fill(program), program)
        settings = {
            "verbose": self.verbose,
            "tol_gap_rel": accuracy,
            "tol_feas": accuracy,
            "tol_gap_abs": accuracy / 1e3,
            "iterative_refinement_enable": refines,
            "chordal_decomposition_enable": False,  # its multipliers are only completed approximately
        }
        if self.max_iters is not None:
            settings["max_iter"] = min(self.max_iters, _MOST_ITERATIONS)
        size = len(program.c)
        P = sp.csc_array((size, size)) if program.P is None else _upper_triangle(program.P)
        request = {
            "data": (P, program.c, sp.csc_array(program.A), program.b),
            "cones": _clarabel_cones(program.cones),
            "settings": settings,
            "deadline": time.time() + clock.remaining,
            "most_fill": limits.max_factor_nonzeros,
        }
        has_time = nonzeros / _QUICK_SET_UP < max(clock.remaining, 0) + _SPARE_SECONDS
        if nonzeros <= _QUICK_SET_UP and has_time and is_fill_below(program, _QUICK_ANALYSIS):
            with deferred_interrupt() as pressed:
                most = min(_QUICK_FACTOR, limits.max_factor_nonzeros)
                found = clarabel_call.call(request | {"most_fill": most}, pressed.is_set)
            require_affordable(found["fill"], program)
            if "status" in found:
                return found
        if (found := in_a_process(clarabel_call.__file__, request, clock)) is None:
            raise SolverError('Clarabel died, probably for lack of memory. Pass solver="SCS", which needs far less.')
        require_affordable(found["fill"], program)
        return found


@dataclass
class Quickest:
    """Our dense method where the program has a large dense block, and Clarabel elsewhere or where that fails."""

    verbose: bool = False

    def __call__(self, program: ConeProgram, accuracy: float, clock: Clock) -> ConeSolution:
        tried: tuple[str, ...] = ()
        if (parts := partition(program)) is not None:
            found = dense.solve(program, parts, accuracy, clock)
            if found.status != "solver_error":
                return found
            tried = found.algorithms
        found = Clarabel(verbose=self.verbose)(program, accuracy, clock)
        return replace(found, algorithms=tried + found.algorithms)


def solved(program: ConeProgram, clock: Clock | None = None, accuracy: float = 1e-10) -> ConeSolution:
    """A small program's solution, in the first units in which the solver is sure of it.

    Without a clock, it heeds that of the solve that is under way.
    """
    clock = clock or current_effort().clock
    clock.check()
    doubtful = []
    for found in solutions(program, Quickest(), clock.with_grace(), accuracy, on_retry=min(10 * accuracy, 1e-8)):
        if found.status == "user_limit":
            raise OutOfTime
        if _is_proven(program, found):
            return found
        doubtful.append(found)
    # A claim that there is no solution may be true without a certificate. It stands if no units gave a point.
    return min(reversed(doubtful), key=lambda each: _BY_USE.index(each.status))


def _is_proven(program: ConeProgram, found: ConeSolution) -> bool:
    """In units that hide some columns, a solver calls a point optimal whose multipliers do not balance them."""
    x, y = found.x, found.y
    if x is None or y is None:
        return False
    if found.status == "infeasible":
        return farkas_multipliers(program, y) is not None
    if found.status == "unbounded":
        return improving_ray(program, x) is not None
    if found.status != "optimal":
        return False
    error, terms = optimality_error(program, found)
    return not program.c.any() or error <= _PROVEN * terms


def _upper_triangle(symmetric: sp.csr_array) -> sp.csc_array:
    """Its columns are the rows of the lower one."""
    row = row_numbers(symmetric)
    kept = symmetric.indices <= row
    return from_entries(symmetric.data[kept], row[kept], symmetric.indices[kept], symmetric.shape).T


def _clarabel_cones(cones: Cones) -> list[tuple[Any, ...]]:
    """The name of each cone's class, with its arguments. The classes' own instances cannot be pickled."""
    listed: list[tuple[Any, ...]] = [("ZeroConeT", cones.zero), ("NonnegativeConeT", cones.nonneg)]
    listed += [("SecondOrderConeT", size) for size in cones.second_order]
    for cone in cones.others:
        if cone.kind == "semidefinite":
            listed.append(("PSDTriangleConeT", int(np.sqrt(2 * cone.size))))
        elif cone.kind == "exponential":
            listed.append(("ExponentialConeT",))
        elif cone.size == 3:
            listed.append(("PowerConeT", cone.exponents[0]))
        else:
            listed.append(("GenPowerConeT", cone.exponents, 1))
    return listed
