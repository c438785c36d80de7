"""The worst cases of a problem that have no variables.

CVXPY takes them for constants, which may stand anywhere, so they cannot become epigraph variables. They are solved
first. If one is only known up to a bound, so is the problem's value.
"""

import cvxpy as cp
import numpy as np

from cvxdro._cvxpy import substitute
from cvxdro._errors import SolverError, noting_warnings
from cvxdro._expressions.walk import abridged
from cvxdro._inputs import Array
from cvxdro._runtime import Clock
from cvxdro._worst_case.atom import WorstCaseExpectation, case_of

_NO_DECISION = np.zeros(0)


class Constants:
    """`replacements` and `constraints` take the atoms' place.

    `why_too_low` says if a heuristic found a value, and `is_doubtful` whether an exact search left one unproven.
    """

    def __init__(self, problem: cp.Problem, atoms: list[WorstCaseExpectation], clock: Clock) -> None:
        self.replacements: dict[int, cp.Expression] = {}
        self.constraints: list[cp.Constraint] = []
        self.why_too_low: str | None = None
        self.is_doubtful = False
        self.keeps_lower_bound = True  # whether a value that is too low can only lower the optimal value
        for atom in atoms:
            case = case_of(atom)
            entries = range(atom.size)
            case.forget()  # a value that it remembers would come without its warning
            with noting_warnings() as doubts:
                values = np.array([case.value(entry, _NO_DECISION, clock) for entry in entries])
            if reason := next(filter(None, map(case.why_heuristic, entries)), None):
                self.why_too_low = reason
                self.keeps_lower_bound &= _is_monotone(problem, atom)
            elif doubts:
                self.is_doubtful = True
            if not np.isfinite(values).all():
                self._exclude(problem, atom, values)
                values = np.nan_to_num(values, posinf=0.0)
            self.replacements[id(atom)] = cp.Constant(case.sign * values.reshape(atom.shape))

    def _exclude(self, problem: cp.Problem, atom: WorstCaseExpectation, values: Array) -> None:
        """An infinite worst case leaves no feasible point, as it does with variables."""
        if not ((values == np.inf).all() and _is_monotone(problem, atom)):
            raise SolverError(
                f"The worst case of {abridged(case_of(atom).loss)} has no variables, and its value {values} is not "
                "finite. Leave it out of the problem, or narrow its set."
            )
        nothing = cp.Variable()
        self.constraints += [nothing >= 1, nothing <= 0]


def _is_monotone(problem: cp.Problem, atom: WorstCaseExpectation) -> bool:
    """Whether a worse value of the atom can only hurt. The DCP rules then take a convex function in its place."""
    stand_in = case_of(atom).sign * cp.square(cp.Variable(atom.shape))
    return cp.Problem(*substitute(problem, {id(atom): stand_in})).is_dcp()
