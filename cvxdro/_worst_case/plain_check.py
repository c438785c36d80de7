"""Warning when a plain solve's answer is off. Its status is the solver's, which we cannot change."""

import threading
from collections.abc import Callable

import cvxpy as cp
import numpy as np

from cvxdro._cvxpy import solves_to_evaluate
from cvxdro._cvxpy.compiled import solver_objective
from cvxdro._errors import warn
from cvxdro._expressions.loss import GraphLoss
from cvxdro._expressions.term_sizes import term_sizes
from cvxdro._inputs import Array
from cvxdro._worst_case.inner_problem import InnerProblem

OFF = 1e-4  # a relative difference that is worth a warning
NOISE = 1e-5  # and the share of the losses' terms below which none is
_MOST_POINTS = 32  # of a member of the set, at which the terms are measured
_MOST_SPREADS = 100.0  # terms count as at most so many times their spread: an offset in the data excuses no error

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
    if not np.isfinite(claimed) or solves_to_evaluate(problem.objective):
        return
    priced = problem.objective.value
    error = abs(priced - claimed)
    if np.isnan(error) or error <= OFF * abs(priced) < np.inf:
        return
    if error > NOISE * (max(map(size_of, cases_in(problem.objective))) or 1):
        warn(
            f"Solution may be inaccurate: the solver's optimal value is {claimed:.6g}, but at its solution the "
            f'objective is {priced:.6g}. Tighten its tolerances, or use prob.solve(method="dro").'
        )


def size_of(case: InnerProblem) -> float:
    """The size of the terms that the loss compares at the solution, or at zero if they are larger there.

    An ordinary solver's tolerances are partly absolute. So in a loss with no terms at zero, where a solution of zero
    comes back as noise, each decision counts as at least one. This only decides whether to warn.
    """
    x = case.decision()
    assert x is not None
    x = np.nan_to_num(x)  # a threshold may have no value
    anchors = case.plans().anchors[1]
    points = anchors[:: 1 + len(anchors) // _MOST_POINTS]

    def size_at(decision: Array) -> float:
        return max(_typical_terms(loss, decision, points) for loss in case.losses)

    return max(size_at(x), size_at(np.zeros(len(x))) or size_at(np.ones(len(x))))


def _typical_terms(loss: GraphLoss, x: Array, points: Array) -> float:
    sizes = term_sizes(loss, x, points)
    spread = float(max(np.ptp(loss.at(x)(points)), np.ptp(sizes)))
    typical = float(np.quantile(sizes, 0.5, method="lower"))  # a remote point, with hardly any mass, must not count
    return min(typical, _MOST_SPREADS * spread or np.inf)
