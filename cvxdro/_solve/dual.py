"""The route of ``method="dro"`` that gives the exact duals to an ordinary solver."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import cvxpy as cp

from cvxdro._conic.mixed import OuterApproximation
from cvxdro._conic.rescaling import Rescaling, rescalings
from cvxdro._conic.solvers import Clarabel, ConicSolver, Quickest
from cvxdro._problem import ConeProgram, ConeSolution, Outcome, SaddleProblem
from cvxdro._runtime import Clock
from cvxdro._solve.attempt import Turn
from cvxdro._solve.named_solver import NamedSolver
from cvxdro._solve.options import Options
from cvxdro._solvers.cutting_plane import driver
from cvxdro._solvers.cutting_plane.highs import HighsMaster
from cvxdro._solvers.layout import Layout

_MARGIN = 1e-3  # the solver is asked for this share of tol, and for a tenth of that if it was not enough
_MIXED_CONIC = ("GUROBI", "MOSEK", "CPLEX", "SCIP", "COPT", "XPRESS")


class DualRoute:
    method, takes_curves = "dual", True
    generates_rows = False

    def __init__(self, options: Options, solver: ConicSolver, for_masters: ConicSolver | None = None) -> None:
        """`for_masters` is the same solver without its log, which would bury ours in the rounds of cuts."""
        self._options, self._solver, self._for_masters = options, solver, for_masters or solver
        self._units: Iterator[Rescaling] = iter(())
        self.notes: dict[str, object] = {"solver": None}

    @property
    def solver_name(self) -> str:
        return self._solver.name

    def solve(self, saddle: SaddleProblem, turn: Turn) -> Outcome | None:
        """Each time the judge turns an outcome down, the program is solved in other units."""
        tol, self._solver = self._options.tol, self._for_masters if turn.is_master else self._solver
        if len(saddle.program.discrete) and saddle.program.is_linear and self._options.solver in (None, cp.HIGHS):
            layout, self._solver.name = Layout(saddle), cp.HIGHS
            master = HighsMaster(layout, tol, options=self._options.solver_options)
            return None if turn.earlier else driver.solve(layout, master, turn.effort, tol, report=turn.report)
        if not turn.earlier:
            self._units = rescalings(saddle.program, turn.earlier)
        if (units := next(self._units, None)) is None:
            return None
        accuracy = tol * _MARGIN / (10 if turn.earlier else 1)
        outcome = units.solve(saddle.program, partial(self._solver, accuracy=accuracy, clock=turn.effort.clock))
        has_room = turn.effort.clock.remaining > 0 and not self._options.max_iters
        return Outcome(**vars(outcome), master_stopped=outcome.status == cp.USER_LIMIT and has_room)


@dataclass
class _Unnamed:
    """The solver that suits each program. Integers beside cones go to one that CVXPY has for them, if it has one."""

    max_iters: int | None
    verbose: bool
    name: str

    def __call__(self, program: ConeProgram, accuracy: float, clock: Clock) -> ConeSolution:
        solver: ConicSolver = Clarabel(self.max_iters, self.verbose) if self.max_iters else Quickest(self.verbose)
        if len(program.discrete) and program.is_linear:
            solver = NamedSolver(cp.HIGHS, {}, self.verbose)
        elif len(program.discrete):
            is_taken = not program.cones.others and set(_MIXED_CONIC) & set(cp.installed_solvers())
            solver = NamedSolver(None, {}, self.verbose) if is_taken else OuterApproximation()
        outcome = solver(program, accuracy, clock)
        self.name = solver.name
        return outcome


def conic_solver(options: Options, program: ConeProgram, *, max_iters: int | None, verbose: bool) -> ConicSolver:
    """The solver that the user named. Options without a name are Clarabel's, or for integers HiGHS's."""
    solver = options.solver or (cp.CLARABEL if not len(program.discrete) else cp.HIGHS if program.is_linear else None)
    if not options.names_a_solver:
        return _Unnamed(max_iters, verbose, solver or cp.HIGHS)
    if solver == cp.CLARABEL and not (options.solver_options or len(program.discrete)):
        return Clarabel(max_iters, verbose)
    limit = {"max_iter": max_iters} if max_iters and solver == cp.CLARABEL else {}
    return NamedSolver(solver, limit | options.solver_options, verbose)
