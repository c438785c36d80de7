"""Warning when a plain solve's point violates a constraint on a worst case.

After a solve, CVXPY evaluates no constraint. But it stores their dual values, once the variables have theirs.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any
from weakref import WeakSet

import cvxpy as cp
import numpy as np

from cvxdro._blas import serial_blas
from cvxdro._cvxpy import solves_to_evaluate, substitute
from cvxdro._cvxpy.compiled import solver_objective
from cvxdro._errors import SolverError, warn
from cvxdro._expressions.walk import abridged
from cvxdro._runtime import Clock
from cvxdro._worst_case.atom import WorstCaseExpectation, case_of, worst_cases
from cvxdro._worst_case.plain_check import NOISE, OFF, size_of

_MOST_PRICED = 8  # entries of worst cases, each of which may take a solve

_watched: WeakSet[cp.Problem] = WeakSet()


def watch_constraints(problem: cp.Problem) -> None:
    """Have the problem's constraints on worst cases checked after each plain solve."""
    if problem in _watched:
        return
    _watched.add(problem)
    if (first := next(filter(_bounds_a_worst_case, problem.constraints), None)) is not None:
        first.dual_variables[0].__class__ = _CheckingDual


class _CheckingDual(cp.Variable):
    """A dual variable that runs the check when a solve gives it a value."""

    def save_value(self, *args: Any, **options: Any) -> None:
        super().save_value(*args, **options)
        if (solved := solver_objective()) is not None:
            problem, solution = solved
            with suppress(SolverError, ValueError):  # a check that cannot be made must not undo the solve
                _check(problem, solution.dual_vars)


def _bounds_a_worst_case(constraint: cp.Constraint) -> bool:
    is_inequality = isinstance(constraint, cp.constraints.Inequality)
    return is_inequality and bool(worst_cases(constraint)) and not solves_to_evaluate(constraint)


def _check(problem: cp.Problem, duals: dict[int, Any]) -> None:
    """Warn of the first violated constraint. Only a few are priced, from the largest multiplier down."""

    def largest_multiplier(constraint: cp.Constraint) -> float:
        return float(np.abs(duals.get(constraint.id, 0)).max(initial=0))

    candidates = sorted(filter(_bounds_a_worst_case, problem.constraints), key=largest_multiplier, reverse=True)
    entries_left = _MOST_PRICED
    for constraint in candidates[:_MOST_PRICED]:
        entries = sum(atom.size for atom in worst_cases(constraint))
        if entries > entries_left:
            continue
        entries_left -= entries
        if _is_violated(constraint, _quick_bound) and _is_violated(constraint, lambda atom: atom.value):
            warn(
                f"Solution may be inaccurate: at the solver's solution, {' <= '.join(map(abridged, constraint.args))} "
                f"is violated by {np.max(constraint.violation()):.3g}. Tighten its tolerances, or use "
                'prob.solve(method="dro").'
            )
            return


def _is_violated(constraint: cp.Constraint, value: Callable[[WorstCaseExpectation], Any]) -> bool:
    """Whether it fails even with each worst case a little better than its `value`."""
    eased = {id(atom): _eased(atom, value(atom)) for atom in worst_cases(constraint)}
    _, (rewritten,) = substitute(cp.Problem(cp.Minimize(0), [constraint]), eased)
    left, right = (side.value for side in rewritten.args)
    return bool(np.any(left - right > OFF * np.maximum(np.abs(left), np.abs(right))))


@serial_blas()
@np.errstate(all="ignore")
def _quick_bound(atom: WorstCaseExpectation) -> Any:
    """The worst case, or something worse that a formula gives. A CVaR's best threshold takes far longer to find."""
    case = case_of(atom)
    if case.tail is None or case.reading.stages or case.dual is None or (x := case.decision()) is None:
        return atom.value
    bounds = case.dual.bounds(x, None, Clock())
    return bounds.reshape(atom.shape) if np.isfinite(bounds).all() else atom.value


def _eased(atom: WorstCaseExpectation, value: Any) -> cp.Constant:
    """The value, made better by as much as an ordinary solver may err."""
    case = case_of(atom)
    return cp.Constant(value - case.sign * np.maximum(OFF * np.abs(value), NOISE * (size_of(case) or 1)))
