"""``prob.solve(method="cutting_plane")``."""

from dataclasses import replace
from typing import Any

import cvxpy as cp

from cvxdro._errors import SolverError
from cvxdro._problem import Outcome, SaddleProblem
from cvxdro._solve.attempt import Turn
from cvxdro._solve.dual import DualRoute, conic_solver
from cvxdro._solve.options import Options, parse
from cvxdro._solve.outer import with_cones_as_terms
from cvxdro._solve.run import Run
from cvxdro._solvers.cutting_plane import driver
from cvxdro._solvers.cutting_plane.conic import ConicMaster
from cvxdro._solvers.cutting_plane.highs import HighsMaster
from cvxdro._solvers.cutting_plane.master import Master
from cvxdro._solvers.layout import Layout

_MAX_ROUNDS = 10_000
_TIGHTER = 30.0  # the tolerance is divided by this when the judge turns an outcome down


def solve_cutting_plane(problem: cp.Problem, *args: Any, **given: Any) -> float:
    run = Run(problem, parse("cutting_plane", args, given, without=("seed",)))
    return run.finish(run.attempt(CuttingPlaneRoute(run.options)), "cutting_plane", {})


class CuttingPlaneRoute:
    method, solver_name, takes_curves = "cutting_plane", "CUTTING_PLANE", True
    generates_rows = True

    def __init__(self, options: Options) -> None:
        self._options, self.notes = options, dict[str, object]()

    def solve(self, saddle: SaddleProblem, turn: Turn) -> Outcome | None:
        """Few solvers take both integers and cones. Unless one is named, second-order cones give way to tangents."""
        only_second_order = (
            saddle.program.cones.second_order and not saddle.program.cones.others and saddle.program.P is None
        )
        only_second_order = only_second_order and all(term.plans.cone is None for term in saddle.terms)
        if not (len(saddle.program.discrete) and only_second_order and self._options.solver in (None, cp.HIGHS)):
            return self._solve(saddle, turn)
        outcome = self._solve(with_cones_as_terms(saddle), replace(turn, warm=None))
        if outcome is not None and outcome.status == cp.UNBOUNDED:
            outcome.x = None  # it is a ray of the tangents, with their unknowns
        return outcome and replace(outcome, terms=outcome.terms[: len(saddle.terms)], y=None)

    def _solve(self, saddle: SaddleProblem, turn: Turn) -> Outcome | None:
        """A linear master is HiGHS's, twice. If that is not enough and no solver was named, it is solved afresh."""
        options, tries = self._options, len(turn.earlier)
        if turn.iterations_used >= (options.max_iters or _MAX_ROUNDS):
            return Outcome(cp.USER_LIMIT)
        is_dense = turn.is_master and not (saddle.terms or len(saddle.program.discrete) or options.names_a_solver)
        native = 2 if saddle.program.is_linear and options.solver in (None, cp.HIGHS) and not is_dense else 0
        if tries >= native and native and options.names_a_solver:
            return None
        if tries >= native and not saddle.terms:
            return self._solve_once(saddle, turn, native)
        if tries >= native + 2:
            return None
        try:
            return self._generate_rows(saddle, turn, tries < native)
        except SolverError:
            if tries >= native or options.names_a_solver:
                raise
            return self._generate_rows(saddle, turn, False)

    def _generate_rows(self, saddle: SaddleProblem, turn: Turn, on_highs: bool) -> Outcome:
        options, layout = self._options, Layout(saddle)
        tol = max(options.tol / _TIGHTER ** min(len(turn.earlier), 2), 1e-14)
        master: Master = (
            HighsMaster(layout, tol, options=options.solver_options)
            if on_highs
            else ConicMaster(layout, conic_solver(options, saddle.program, max_iters=None, verbose=False), tol)
        )
        known, start = None, turn.earlier[-1] if turn.earlier else turn.warm
        if start is not None and len(start.terms) == len(saddle.terms):
            used = (state.rows[state.mass > 0] for state in start.terms)
            known = [term.retaken(rows)[0] for term, rows in zip(saddle.terms, used, strict=True)]
        rounds = (options.max_iters or _MAX_ROUNDS) - turn.iterations_used
        outcome = driver.solve(layout, master, turn.effort, tol, rounds, turn.report, known)
        self.notes["master_solver"] = master.name
        return outcome

    def _solve_once(self, saddle: SaddleProblem, turn: Turn, skipped: int) -> Outcome | None:
        """With no rows to generate, the first master is the whole problem."""
        if len(turn.earlier) == skipped:
            self._once = DualRoute(
                self._options, conic_solver(self._options, saddle.program, max_iters=None, verbose=False)
            )
            self._outcomes: list[Outcome] = []
        if (outcome := self._once.solve(saddle, replace(turn, earlier=self._outcomes))) is None:
            return None
        self._outcomes.append(outcome)
        self.notes["master_solver"] = self._once.solver_name
        stopped = outcome.status == cp.USER_LIMIT and turn.effort.clock.remaining > 0
        return replace(outcome, iterations=1, master_stopped=stopped)
