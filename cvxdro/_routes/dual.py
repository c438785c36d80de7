"""The route of ``method="dro"`` that gives the exact duals to an ordinary solver."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import cvxpy as cp

from cvxdro._problem import Outcome, SaddleProblem
from cvxdro._routes.attempt import Turn
from cvxdro._routes.named_solver import NamedSolver
from cvxdro._routes.options import Options
from cvxdro._solvers.conic import Clarabel, ConicSolver, Quickest
from cvxdro._solvers.cutting_plane import driver
from cvxdro._solvers.cutting_plane.highs import HighsMaster
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.rescaling import Rescaling, rescalings

_MARGIN = 1e-3  # the solver is asked for this share of tol, and for a tenth of that if it was not enough


class DualRoute:
    method, takes_curves = "dual", True
    generates_rows = False

    def __init__(self, options: Options, solver: ConicSolver) -> None:
        self._options, self._solver = options, solver
        self._units: Iterator[Rescaling] = iter(())
        self.notes: dict[str, object] = {"solver": None}

    @property
    def solver_name(self) -> str:
        return self._solver.name

    def solve(self, saddle: SaddleProblem, turn: Turn) -> Outcome | None:
        """Each time the judge turns an outcome down, the program is solved in other units."""
        tol = self._options.tol
        if len(saddle.whole) and saddle.is_linear and self._solver.name == cp.HIGHS:
            layout = Layout(saddle)
            master = HighsMaster(layout, tol, options=self._options.solver_options)
            return None if turn.earlier else driver.solve(layout, master, turn.effort, tol, report=turn.report)
        if not turn.earlier:
            self._units = rescalings(saddle, turn.earlier)
        if (units := next(self._units, None)) is None:
            return None
        accuracy = tol * _MARGIN / (10 if turn.earlier else 1)
        outcome = units.solve(saddle, partial(self._solver, accuracy=accuracy, clock=turn.effort.clock))
        has_room = turn.effort.clock.remaining > 0 and not self._options.max_iters
        return replace(outcome, master_stopped=outcome.status == cp.USER_LIMIT and has_room)


def conic_solver(options: Options, program: SaddleProblem, *, max_iters: int | None, verbose: bool) -> ConicSolver:
    """The solver that the user named, or else Clarabel; for integers HiGHS, or whichever CVXPY finds."""
    solver = options.solver or (cp.CLARABEL if not len(program.whole) else cp.HIGHS if program.is_linear else None)
    if solver == cp.CLARABEL and not (options.solver_options or len(program.whole)):
        return Clarabel(max_iters, verbose) if options.solver or max_iters else Quickest(verbose)
    limit = {"max_iter": max_iters} if max_iters and solver == cp.CLARABEL else {}
    return NamedSolver(solver, limit | options.solver_options, verbose)
