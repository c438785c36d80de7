"""A worst case with no variables still needs its second stage to be feasible on the whole support."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from tests.ways import METHODS


def worst_cost(capacity):
    demand, supply = dro.RandomVariable([2.0, 4.0, 7.0]), cp.Variable()
    later = dro.recourse(cp.Problem(cp.Minimize(3 * supply), [supply >= demand, supply <= capacity]), [supply])
    return dro.max_expectation(later, dro.MomentSet(demand, []))


@pytest.mark.parametrize(("capacity", "expected"), [(8, 21), (6, np.inf)])
def test_its_value(capacity, expected):
    assert worst_cost(capacity).value == pytest.approx(expected)


def test_a_solve_with_too_little_capacity_is_infeasible():
    risk = worst_cost(6)
    problem = cp.Problem(cp.Minimize(risk + cp.abs(cp.Variable())))
    problem.solve(**METHODS["dro"])
    assert problem.status == cp.INFEASIBLE
    assert risk.value == np.inf
