"""A problem as the iterative solvers see it, for measuring and testing them alone."""

from cvxdro._runtime import Clock
from cvxdro._solve.model import CompiledModel
from cvxdro._solve.relaxation import Relaxation


def saddle_of(problem):
    """Every worst case generates rows."""
    return Relaxation(CompiledModel(problem, Clock()), {}).snapshot(Clock()).saddle
