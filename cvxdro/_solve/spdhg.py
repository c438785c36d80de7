"""``prob.solve(method="spdhg")``."""

from typing import Any

import cvxpy as cp

from cvxdro._errors import SolverError
from cvxdro._problem import ConeProgram, Outcome, SaddleProblem
from cvxdro._solve.attempt import Turn
from cvxdro._solve.options import Options, parse
from cvxdro._solve.run import Run
from cvxdro._solvers.spdhg import driver
from cvxdro._solvers.spdhg.settings import Settings

_TIGHTER = 10.0  # the tolerance is divided by this each time the judge turns an outcome down,
_MOST_TRIES = 4  # up to so many runs


def solve_spdhg(problem: cp.Problem, *args: Any, **given: Any) -> float:
    run = Run(problem, parse("spdhg", args, given, without=("solver", "solver_options")))
    return run.finish(run.attempt(SpdhgRoute(run.options)), "spdhg", {})


def refusal(program: ConeProgram) -> str | None:
    """The part of a problem that SPDHG does not take, if there is one."""
    if len(program.discrete):
        return "integer or boolean variables"
    kinds = sorted({cone.kind for cone in program.cones.others} - {"semidefinite"})
    return f"the {' and '.join(kinds)} cone" if kinds else None


class SpdhgRoute:
    method, solver_name, takes_curves = "spdhg", "SPDHG", False
    generates_rows = True

    def __init__(self, options: Options) -> None:
        self._options, self.notes = options, dict[str, object]()

    def solve(self, saddle: SaddleProblem, turn: Turn) -> Outcome | None:
        if (reason := refusal(saddle.program)) is not None:
            raise SolverError(
                f'This problem needs {reason}, which method="spdhg" does not take. Use method="cutting_plane".'
            )
        options, start = self._options, turn.earlier[-1] if turn.earlier else turn.warm
        if len(turn.earlier) >= _MOST_TRIES or (turn.earlier and turn.earlier[-1].status != cp.OPTIMAL):
            return None
        if (epochs := (options.max_iters or Settings.max_iters) - turn.iterations_used) <= 0:
            return Outcome(cp.USER_LIMIT)
        settings = Settings(max(options.tol / _TIGHTER ** len(turn.earlier), 1e-14), epochs, options.seed)
        start = start if start is not None and len(start.terms) == len(saddle.terms) else None
        return driver.solve(saddle, settings, turn.effort, turn.report, start)
