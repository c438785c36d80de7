"""Warning when a plain solve's answer is off. Its status is the solver's, which we cannot change."""

import threading
from collections.abc import Callable

import cvxpy as cp
import numpy as np

from cvxdro._cvxpy import solves_to_evaluate
from cvxdro._cvxpy.compiled import solver_objective
from cvxdro._errors import warn
from cvxdro._worst_case.inner_problem import InnerProblem

OFF = 1e-4  # a relative difference that is worth a warning
NOISE = 1e-5  # and the share of the losses' terms below which none is

_checking = threading.local()


def check_plain_answer(cases_in: Callable[[cp.Minimize | cp.Maximize], list[InnerProblem]]) -> None:
    """If a plain solve has just ended, compare its solver's value with the objective's, priced on the whole support."""
    if (solved := solver_objective()) is None:
        return
    problem, solution = solved
    if getattr(_checking, "solution", None) is solution:  # pricing the objective evaluates its atoms, which call this
        return
    _checking.solution = solution
    claimed = solution.opt_val
    if solves_to_evaluate(problem.objective):
        return
    priced = problem.objective.value
    error = abs(priced - claimed)
    if np.isnan(error) or not np.isfinite(claimed) or error <= OFF * abs(priced) < np.inf:
        return
    if error > NOISE * (max(map(size_of, cases_in(problem.objective))) or 1):
        warn(
            f"Solution may be inaccurate: the solver's optimal value is {claimed:.6g}, but at its solution the "
            f'objective is {priced:.6g}. Tighten its tolerances, or use prob.solve(method="dro").'
        )


def size_of(case: InnerProblem) -> float:
    """Of the loss's terms at the solution or at zero. With none at zero, the decisions are taken to be of unit size."""
    x = case.decision()
    assert x is not None
    x = np.nan_to_num(x)  # a threshold may have no value
    here, zero, one = (max(case.usual_size(k, at) for k in range(case.root.size)) for at in (x, 0 * x, 0 * x + 1))
    return max(here, zero or one)
