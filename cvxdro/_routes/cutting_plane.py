"""``prob.solve(method="cutting_plane")``."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp

from cvxdro._routes.cvxpy_master import CvxpyMaster
from cvxdro._routes.options import parse
from cvxdro._routes.run import Run
from cvxdro._solvers.cutting_plane import driver
from cvxdro._solvers.cutting_plane.highs import HighsMaster
from cvxdro._solvers.cutting_plane.master import Master
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.problem import Outcome, SaddleProblem

_MAX_ROUNDS = 10_000


def solve_cutting_plane(problem: cp.Problem, *args: Any, **given: Any) -> float:
    return run_cutting_plane(Run(problem, parse("cutting_plane", args, given, without=("seed",))))


def run_cutting_plane(run: Run) -> float:
    options, reduction = run.options, run.reduction
    native = reduction.is_linear and options.solver in (None, cp.HIGHS)

    def solve(saddle: SaddleProblem, report: Callable[[dict[str, float]], None], start: Outcome | None) -> Outcome:
        layout, form = Layout(saddle), reduction.form
        master: Master = (
            HighsMaster(layout, options.tol, boolean=form.boolean, integer=form.integer, options=options.solver_options)
            if native
            else CvxpyMaster(reduction, layout, options.solver, options.solver_options)
        )
        known = None
        if start is not None:
            used = (state.rows[state.mass > 0] for state in start.terms)
            known = [term.retaken(rows)[0] for term, rows in zip(saddle.terms, used, strict=True)]
        outcome = driver.solve(layout, master, run.effort, options.tol, options.max_iters or _MAX_ROUNDS, report, known)
        run.notes["master_solver"] = master.name
        return outcome

    return run("cutting_plane", reduction.saddle if native else reduction.terms_alone, solve)
