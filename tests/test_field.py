"""Small versions of the benchmark's field models, on the routes that differ, against their reformulations by hand."""

from functools import cache

import cvxpy as cp
import pytest

from benchmarks.field import MODELS, SMALL
from benchmarks.field.model import solve_by_hand
from tests.ways import FOR_CONIC_DUALS, FOR_LINEAR_DUALS, FOR_ROWS, assert_no_hand_over, assert_own_algorithm

ROUTES = {"plain": {}} | {name: {"method": name, "time_limit": 10} for name in ("dro", "spdhg", "cutting_plane")}
# At these sizes. The rest have compact duals that are linear.
WITH_ROWS = ("safety-100", "kelly", "hedge", "radiotherapy")
CONIC = (
    "assets-500",
    "variance",
    "control",
    "hinge",
    "logistic",
    "credit",
    "quantile",
    "ellipsoid",
    "label-flips",
    "fixed-target",
    "spectra",
    "depot",
)


def routes_that_differ(name):
    if name == "reservoir":  # in cubic metres, a plain Clarabel misses the hand-written model's optimum too
        return ("dro", "cutting_plane")
    if name == "warehouses":  # it has integers, so dro is HiGHS
        return ("plain", "dro")
    if name in WITH_ROWS:
        return FOR_ROWS
    return FOR_CONIC_DUALS if name in CONIC else FOR_LINEAR_DUALS


CASES = [(name, route) for name in MODELS for route in routes_that_differ(name)]


@cache
def solved_by_hand(name):
    model = MODELS[name](**SMALL[name])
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
    if name in WITH_ROWS:
        assert_own_algorithm(problem, ROUTES[route])
    elif route != "plain":
        assert_no_hand_over(problem, ROUTES[route])


def test_negligible_coefficients_do_not_make_a_large_value_count_as_zero():
    """Most doses are below 1e-9 of the largest. An early stop is far from the optimum, and must say so."""
    model = MODELS["radiotherapy"](voxels=40)
    solve_by_hand(reference := model.by_hand())
    problem = model.as_stated()
    with pytest.warns(UserWarning, match="reached its limit"):
        problem.solve(method="spdhg", max_iters=30)
    assert problem.status == cp.USER_LIMIT
    assert problem.value < 1e3 * reference.value
