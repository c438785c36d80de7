"""Small versions of the benchmark's field models, on every route, against their hand-written reformulations."""

from functools import cache

import cvxpy as cp
import pytest

from benchmarks.field import FURTHER, MODELS, SMALL
from benchmarks.field.model import solve_by_hand

METHODS = ("dro", "spdhg", "cutting_plane")
ROUTES = {"plain": {"solver": cp.CLARABEL}} | {name: {"method": name, "time_limit": 10} for name in METHODS}
EXPONENTIAL_CONES = ("kelly", "logistic")


@cache
def solved_by_hand(name):
    model = (MODELS | FURTHER)[name](**SMALL[name])
    problem = model.by_hand()
    solve_by_hand(problem)
    assert problem.status == cp.OPTIMAL
    return model, problem.value


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", MODELS | FURTHER)
def test_a_route_finds_the_hand_written_value(name, route):
    model, expected = solved_by_hand(name)
    problem = model.as_stated()
    try:
        problem.solve(**ROUTES[route])
    except cp.SolverError:
        if route == "spdhg" and name in EXPONENTIAL_CONES:
            pytest.skip("spdhg takes no exponential cones")
        raise
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(expected, rel=1e-5)
