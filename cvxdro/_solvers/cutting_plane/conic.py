"""A master problem for any conic solver, solved afresh in each round."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from cvxdro._conic.rescaling import rescalings
from cvxdro._conic.solvers import ConicSolver
from cvxdro._errors import SolverError
from cvxdro._inputs import Array
from cvxdro._problem import ConicSet, Outcome
from cvxdro._runtime import Clock
from cvxdro._solvers.cutting_plane.master import Step
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.units import Units


class ConicMaster:
    points_per_moment = 5  # with no warm start, a round costs far more than its rows

    def __init__(self, layout: Layout, solver: ConicSolver, tol: float, *, limits: Array | None = None) -> None:
        """`limits` bounds the magnitude of each unknown."""
        self._layout, self._solver, self._accuracy = layout, solver, max(min(tol / 1e3, 1e-9), 1e-12)
        self._limits = np.full(layout.size, np.inf) if limits is None else limits
        self.relaxed = bool(len(layout.problem.whole))

    @property
    def name(self) -> str:
        return self._solver.name

    def start(self, units: Units) -> None:
        self._matrices, self._rhs = list[sp.csr_array](), list[Array]()

    def add(self, matrix: sp.csr_array, rhs: Array, size: Array) -> None:
        self._matrices.append(matrix)
        self._rhs.append(rhs)

    def enforce_integers(self) -> bool:
        was_relaxed, self.relaxed = self.relaxed, False
        return was_relaxed

    def solve(self, clock: Clock, reach: Array | None) -> Step:
        upper = np.minimum(self._limits, np.inf if reach is None else reach)
        lower, boolean = -upper, list(self._layout.problem.boolean)
        lower[boolean], upper[boolean] = 0, 1
        box = ConicSet.box(lower, upper)
        program, places = self._layout.program([*self._matrices, box.A], [*self._rhs, box.b])
        program = replace(program, boolean=(), integer=()) if self.relaxed else program
        solve, found = partial(self._solver, accuracy=self._accuracy, clock=clock), list[Outcome]()
        for rescaling in rescalings(program, found):
            found.append(rescaling.solve(program, solve))
            if found[-1].status not in ("optimal_inaccurate", "solver_error") or clock.remaining <= 0:
                break
        last = next((outcome for outcome in reversed(found) if outcome.status != "solver_error"), None)
        if last is None or (last.status == "unbounded" and reach is not None):
            raise SolverError(f"The solver {self.name} failed on a master problem. Try another solver.")
        if last.x is None or last.status in ("infeasible", "unbounded"):
            return Step("unbounded" if "unbounded" in last.status else last.status)
        step = Step(last.status, last.x, None, program.objective(last.x))
        if last.y is None:
            return replace(step, open_gap=step.objective - last.measures["lower_bound"])
        return replace(step, y=last.y[places[: len(places) - len(box.b)]])
