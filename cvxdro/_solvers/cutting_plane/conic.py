"""A master problem for any conic solver, solved afresh in each round."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from cvxdro._conic.rescaling import rescalings
from cvxdro._conic.solvers import ConicSolver
from cvxdro._errors import SolverError
from cvxdro._inputs import Array
from cvxdro._problem import ConeProgram, ConeSolution, ConicSet
from cvxdro._runtime import Clock
from cvxdro._solvers.cutting_plane.master import Step
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.units import Units

_FAR, _ROUGH = 0.02, 1e-3  # while the rows' error is above the first, the second is accuracy enough


class ConicMaster:
    points_per_moment = 5  # with no warm start, a round costs far more than its rows

    def __init__(self, layout: Layout, solver: ConicSolver, tol: float, *, limits: Array | None = None) -> None:
        """`limits` bounds the magnitude of each unknown."""
        self._layout, self._solver, self._accuracy = layout, solver, max(min(tol / 1e3, 1e-9), 1e-12)
        self._limits = np.full(layout.size, np.inf) if limits is None else limits
        self.relaxed = bool(len(layout.base.discrete))
        self._error, self._retries_help = 0.0, True

    @property
    def name(self) -> str:
        return self._solver.name

    def start(self, units: Units) -> None:
        self._matrices, self._rhs = list[sp.csr_array](), list[Array]()

    def add(self, matrix: sp.csr_array, rhs: Array, size: Array) -> None:
        self._matrices.append(matrix)
        self._rhs.append(rhs)

    def expect(self, error: float) -> None:
        self._error = error

    def enforce_integers(self) -> bool:
        was_relaxed, self.relaxed = self.relaxed, False
        return was_relaxed

    def solve(self, clock: Clock, reach: Array | None) -> Step:
        upper = np.minimum(self._limits, np.inf if reach is None else reach)
        lower, boolean = -upper, list(self._layout.base.boolean)
        lower[boolean], upper[boolean] = 0, 1
        box = ConicSet.box(lower, upper)
        program, places = self._layout.program([*self._matrices, box.A], [*self._rhs, box.b])
        program = replace(program, boolean=(), integer=()) if self.relaxed else program
        last, rough = self._outcome(program, clock)
        if last is None or (last.status == "unbounded" and reach is not None):
            raise SolverError(f"The solver {self.name} failed on a master problem. Try another solver.")
        if last.x is None or last.status in ("infeasible", "unbounded"):
            return Step("unbounded" if "unbounded" in last.status else last.status)
        step = Step(last.status, last.x, None, program.objective(last.x))
        if last.y is None:
            return replace(step, open_gap=step.objective - last.lower_bound)
        open_gap = abs(last.y @ (program.b - program.A @ last.x)) if rough else 0.0
        return replace(step, y=last.y[places[: len(places) - len(box.b)]], open_gap=open_gap, rough=rough)

    def _outcome(self, program: ConeProgram, clock: Clock) -> tuple[ConeSolution | None, bool]:
        """The solver's last, and whether it is rough. Other units are tried while it is inaccurate.

        Where that has been in vain, as it often is on semidefinite cones, it waits until no rows are left to add.
        """
        may_be_rough = self._error > 0 and not len(program.discrete)
        is_far, is_hasty = may_be_rough and self._error > _FAR, may_be_rough and not self._retries_help
        accuracy, found = _ROUGH if is_far else self._accuracy, list[ConeSolution]()
        solve = partial(self._solver, accuracy=accuracy, clock=clock)
        for rescaling in rescalings(program, found):
            found.append(outcome := rescaling.solve(program, solve))
            if outcome.status == "optimal_inaccurate" and is_hasty and not is_far:
                return outcome, True
            if outcome.status not in ("optimal_inaccurate", "solver_error") or clock.remaining <= 0:
                break
        else:
            self._retries_help = False
        return next((outcome for outcome in reversed(found) if outcome.status != "solver_error"), None), is_far
