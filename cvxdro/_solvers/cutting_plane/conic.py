"""A master problem for any conic solver, solved afresh in each round."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxdro._conic.rescaling import ConicSolver, solutions
from cvxdro._errors import SolverError
from cvxdro._inputs import Array
from cvxdro._problem import ConeProgram, ConeSolution, ConicSet
from cvxdro._runtime import Clock
from cvxdro._solvers.cutting_plane.master import Step
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.units import Units

# While pricing leaves a large gap, an accurate master would be wasted.
_LARGE_GAP = 0.02
_ROUGH_ACCURACY = 1e-3


class ConicMaster:
    points_per_moment = 5  # with no warm start, a round costs far more than its rows

    def __init__(self, layout: Layout, solver: ConicSolver, tol: float, *, limits: Array | None = None) -> None:
        """`limits` bounds the magnitude of each unknown."""
        self._layout = layout
        self._solver = solver
        self._tol = tol
        self.algorithms: tuple[str, ...] = ()
        self._accuracy = max(min(tol / 1e3, 1e-9), 1e-12)
        self._limits = np.full(layout.size, np.inf) if limits is None else limits
        self.relaxed = layout.base.is_mixed_integer
        self._error = 0.0
        self._retries_help = True

    def start(self, units: Units) -> None:
        self._matrices: list[sp.csr_array] = []
        self._rhs: list[Array] = []

    def add(self, matrix: sp.csr_array, rhs: Array, size: Array) -> None:
        self._matrices.append(matrix)
        self._rhs.append(rhs)

    def expect(self, error: float) -> None:
        self._error = error

    def enforce_integers(self) -> bool:
        was_relaxed = self.relaxed
        self.relaxed = False
        return was_relaxed

    def solve(self, clock: Clock, reach: Array | None) -> Step:
        upper = np.minimum(self._limits, np.inf if reach is None else reach)
        lower = -upper
        boolean = list(self._layout.base.boolean)
        lower[boolean], upper[boolean] = 0, 1
        box = ConicSet.box(lower, upper)
        program, places = self._layout.program([*self._matrices, box.A], [*self._rhs, box.b])
        program = replace(program, boolean=(), integer=()) if self.relaxed else program
        last, rough = self._outcome(program, clock)
        if last is None or (last.status == "unbounded" and reach is not None):
            name = " and ".join(self.algorithms).upper()
            raise SolverError(f"The solver {name} failed on a master problem. Try another solver.")
        if last.x is None or last.status in ("infeasible", "unbounded"):
            return Step("unbounded" if "unbounded" in last.status else last.status, lower_bound=last.lower_bound)
        step = Step(last.status, last.x, None, program.objective(last.x))
        if last.y is None:
            return replace(step, open_gap=step.objective - last.lower_bound)
        open_gap = abs(last.y @ (program.b - program.A @ last.x)) if rough else 0.0
        return replace(step, y=last.y[places[: len(places) - len(box.b)]], open_gap=open_gap, rough=rough)

    def _outcome(self, program: ConeProgram, clock: Clock) -> tuple[ConeSolution | None, bool]:
        """The solver's last, and whether it is rough. Other units are tried while it is inaccurate.

        Where that has been in vain, as it often is on semidefinite cones, it waits until no rows are left to add.
        """
        may_be_rough = self._error > 0 and not program.is_mixed_integer
        is_far = may_be_rough and self._error > _LARGE_GAP
        accepts_inaccurate = may_be_rough and not is_far and not self._retries_help
        last = None
        for found in solutions(program, self._solver, clock, _ROUGH_ACCURACY if is_far else self._accuracy):
            self.algorithms = tuple(dict.fromkeys(self.algorithms + found.algorithms))
            if found.status == "optimal_inaccurate" and self._is_accurate_enough(program, found):
                return replace(found, status="optimal"), is_far
            if found.status == "optimal_inaccurate" and accepts_inaccurate:
                return found, True
            if found.status != "solver_error":
                last = found
            if found.status not in ("optimal_inaccurate", "solver_error") or clock.remaining <= 0:
                return last, is_far
        self._retries_help = False
        return last, is_far

    def _is_accurate_enough(self, program: ConeProgram, found: ConeSolution) -> bool:
        """Where multipliers are far from unique, a solver stalls short of what it was asked, yet well within `tol`."""
        x, y = found.x, found.y
        if x is None or y is None:
            return False
        slack = program.b - program.A @ x
        reduced_cost = program.c + y @ program.A + (0.0 if program.P is None else program.P @ x)
        doubt = abs(y @ slack) + np.abs(y) @ program.cones.violation(slack) + np.abs(reduced_cost) @ np.abs(x)
        return bool(doubt <= self._tol / 10 * abs(program.objective(x)))
