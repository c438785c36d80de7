"""Small versions of the benchmark's field models, on every route, against their hand-written reformulations."""

from functools import cache
from itertools import product

import cvxpy as cp
import pytest

from benchmarks.field import FURTHER, MODELS, SMALL
from benchmarks.field.model import solve_by_hand

METHODS = ("dro", "spdhg", "cutting_plane")
ROUTES = {"plain": {}} | {name: {"method": name, "time_limit": 10} for name in METHODS}
BEYOND_REACH = [
    ("warehouses", "spdhg"),  # it has integers
    ("reservoir", "plain"),  # in cubic metres, Clarabel misses the hand-written model's optimum too
]
CASES = [case for case in product(MODELS | FURTHER, ROUTES) if case not in BEYOND_REACH]


@cache
def solved_by_hand(name):
    model = (MODELS | FURTHER)[name](**SMALL[name])
    problem = model.by_hand()
    solve_by_hand(problem)
    assert problem.status == cp.OPTIMAL
    return model, problem.value


@pytest.mark.parametrize(("name", "route"), CASES)
def test_a_route_finds_the_hand_written_value(name, route):
    model, expected = solved_by_hand(name)
    problem = model.as_stated()
    problem.solve(**ROUTES[route])
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(expected, rel=1e-5)


def test_negligible_coefficients_do_not_make_a_large_value_count_as_zero():
    """Most doses are below 1e-9 of the largest. An early stop is far from the optimum, and must say so."""
    model = FURTHER["radiotherapy"](voxels=40)
    solve_by_hand(reference := model.by_hand())
    problem = model.as_stated()
    with pytest.warns(UserWarning, match="reached its limit"):
        problem.solve(method="spdhg", max_iters=30)
    assert problem.status == cp.USER_LIMIT
    assert problem.value < 1e3 * reference.value
