"""A warm start keeps only the rows that still belong to the problem."""

import cvxpy as cp
import numpy as np

import cvxdro as dro
from tests.ways import assert_solves


def test_moves_beyond_a_smaller_radius_are_dropped(method):
    """The outermost samples move out by the radius, and the decision stays between them."""
    xi, x, radius = dro.RandomVariable(np.arange(30.0)), cp.Variable(), cp.Parameter(nonneg=True)
    ball = dro.WassersteinSet(xi, [10.0, 20.0], radius, order=np.inf)
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(x - xi), ball)))
    for radius.value in (4, 1):
        assert_solves(problem, {"method": method, "warm_start": True}, 5 + radius.value)
