"""Every problem of the catalogue on every route that takes it, against a dual written by hand."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from tests.catalogue import CASES, ByHand, WithCvxdro
from tests.conftest import THOROUGH
from tests.ways import assert_own_algorithm

# Clarabel can stall just short of its default gap of 1e-8, depending on how the processor rounds.
CLARABEL = {"solver": cp.CLARABEL, "tol_gap_abs": 1e-7, "tol_gap_rel": 1e-7}
# The arguments of solve(), and the traits that the route does not take.
ROUTES = {
    "clarabel": (CLARABEL, {"integer"}),
    "highs": ({"solver": cp.HIGHS}, {"conic"}),
    "scs": ({"solver": cp.SCS, "eps": 1e-8}, {"integer"}),
    "spdhg": ({"method": "spdhg"}, {"integer", "exotic"}),
    "cutting_plane": ({"method": "cutting_plane"}, set()),
    "cutting_plane_clarabel": ({"method": "cutting_plane", "solver": cp.CLARABEL}, {"integer"}),
    "dro": ({"method": "dro"}, set()),
}
# `make test` runs every case on the two algorithms on rows, and these on every route.
ON_EVERY_ROUTE = (
    "ball",
    "mixed_cvar",
    "in_a_constraint",
    "vector_valued",
    "exponential",
    "quadratic_constraint",
    "entropy_in_the_objective",
    "semidefinite_variable",
    "one_asset",
)
CROSSED = [
    (name, route)
    for name, (_, traits) in CASES.items()
    for route, (_, refused) in ROUTES.items()
    if not traits & refused and (THOROUGH or name in ON_EVERY_ROUTE or route in ("spdhg", "cutting_plane"))
]


@cache
def by_hand(name):
    build, traits = CASES[name]
    problem = build(ByHand())
    problem.solve(solver=cp.HIGHS if "integer" in traits else cp.CLARABEL)
    assert problem.status == cp.OPTIMAL
    return problem


@pytest.mark.parametrize(("name", "route"), CROSSED)
def test_agrees_with_the_hand_written_dual(name, route):
    (build, traits), expected = CASES[name], by_hand(name)
    problem = build(WithCvxdro())
    problem.solve(**ROUTES[route][0])
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(expected.value, rel=1e-5)
    if (name, route) != ("semidefinite_variable", "spdhg"):  # its kernel has no such cone
        assert_own_algorithm(problem, ROUTES[route][0])
    for ours, theirs in zip(problem.constraints, expected.constraints, strict=False):
        assert np.max(ours.violation()) < 1e-5
        if "duals" in traits:
            # Where the problem is curved, a dual value is only as accurate as the root of the gap.
            tolerance = 1e-3 if "conic" in traits else 1e-5
            np.testing.assert_allclose(ours.dual_value, theirs.dual_value, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", CASES)
def test_reformulate_gives_an_ordinary_problem_with_the_same_value(name):
    build, traits = CASES[name]
    ordinary = dro.reformulate(build(WithCvxdro()))
    assert not any(issubclass(atom, dro.WorstCaseExpectation) for atom in ordinary.atoms())
    value = ordinary.solve(**{"solver": cp.HIGHS} if "integer" in traits else CLARABEL)
    assert value == pytest.approx(by_hand(name).value, rel=1e-5)


@pytest.mark.parametrize("name", [name for name, (_, traits) in CASES.items() if traits & {"integer", "exotic"}])
def test_spdhg_refuses_by_name_and_says_where_to_go(name):
    problem = CASES[name][0](WithCvxdro())
    with pytest.raises(cp.SolverError, match=r"(integer|exponential).*cutting_plane"):
        problem.solve(method="spdhg")
    assert all(variable.value is None for variable in problem.variables())


def test_the_default_solver_sees_cones_hidden_in_a_loss():
    name = "quadratic_objective_and_conic_loss"
    assert CASES[name][0](WithCvxdro()).solve() == pytest.approx(by_hand(name).value, rel=1e-5)
