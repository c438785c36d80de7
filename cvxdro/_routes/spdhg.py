"""``prob.solve(method="spdhg")``."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp

from cvxdro._errors import SolverError
from cvxdro._reductions.saddle import Reduction
from cvxdro._routes.options import parse
from cvxdro._routes.run import Run
from cvxdro._solvers.problem import Outcome, SaddleProblem
from cvxdro._solvers.spdhg import driver
from cvxdro._solvers.spdhg.settings import Settings


def solve_spdhg(problem: cp.Problem, *args: Any, **given: Any) -> float:
    return run_spdhg(Run(problem, parse("spdhg", args, given, without=("solver", "solver_options"))))


def refusal(reduction: Reduction) -> str | None:
    """The part of a problem that SPDHG does not take, if there is one."""
    if reduction.is_mixed_integer:
        return "integer or boolean variables"
    return f"the {' and '.join(reduction.form.other_cones)} cone" if reduction.form.other_cones else None


def run_spdhg(run: Run) -> float:
    if (reason := refusal(run.reduction)) is not None:
        raise SolverError(
            f'This problem needs {reason}, which method="spdhg" does not take. Use method="cutting_plane".'
        )
    settings = Settings(run.options.tol, run.options.max_iters or Settings.max_iters, run.options.seed)

    def solve(saddle: SaddleProblem, report: Callable[[dict[str, float]], None], start: Outcome | None) -> Outcome:
        return driver.solve(saddle, settings, run.effort, report, start)

    return run("spdhg", run.reduction.saddle, solve)
