"""Constraints for every outcome, and decisions that follow the outcome."""

import itertools

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from benchmarks.stages import Network
from tests.ways import WAYS, assert_solves, conic_dual, crossed, linear_dual, optimum

CORNERS = np.array(list(itertools.product([1.0, 3.0], repeat=3)))
A = np.array([[1.0, -0.2, 0.5], [0.3, 1.0, -0.1]])
# HiGHS does not solve our program for a rule on a box with a known mean, and Clarabel takes over.
MISSED_BY_HIGHS = WAYS["cutting_plane"]


def cube(kind):
    z = cp.Variable(3)
    return dro.RandomVariable(
        {"finite": CORNERS, "box": dro.Box(1, np.full(3, 3)), "region": dro.Region(z, [cp.norm_inf(z - 2) <= 1])}[kind]
    )


@crossed("kind", rows=["finite"], linear=["box", "region"])
def test_a_vector_constraint_and_its_dual_values(kind, way):
    xi, x, room = cube(kind), cp.Variable(3, nonneg=True), cp.Variable(2)
    shifted = room == [5, 4]
    expected = optimum([1, 2, 1.5] @ x, [shifted, *(A @ cp.multiply(corner, x) >= room for corner in CORNERS)])
    covered = dro.for_all(A @ cp.multiply(xi, x) >= [5, 4])
    assert_solves(cp.Problem(cp.Minimize([1, 2, 1.5] @ x), [covered]), way, expected)
    np.testing.assert_allclose(covered.dual_value, np.abs(shifted.dual_value), rtol=1e-4)


@conic_dual
def test_an_ellipsoid_gives_the_second_order_cone(way):
    z, x = cp.Variable(3), cp.Variable(3)
    xi = dro.RandomVariable(dro.Region(z, [cp.norm(z - [1, 2, 3]) <= 0.8]))
    expected = optimum(-cp.sum(x), [[1, 2, 3] @ x + 0.8 * cp.norm(x) <= 1, x >= -1])
    assert_solves(cp.Problem(cp.Minimize(-cp.sum(x)), [dro.for_all(xi @ x <= 1), x >= -1]), way, expected)


@crossed("kind", rows=["finite"], linear=["box", "region"])
def test_a_plan_over_three_periods(kind, way):
    """The stock is a rule of its own, tied to the others by an equality."""
    demand, seen = cube(kind), np.tri(3, k=-1)
    made, stock = dro.decision_rule(demand, 3, sees=seen), dro.decision_rule(demand, 3, sees=np.tri(3))
    rules = [stock == cp.cumsum(made - demand), stock >= 0, made >= 0, made <= 3.5]
    risk = dro.max_expectation([1, 3, 2] @ made + 0.4 * cp.sum(stock), dro.MomentSet(demand, [dro.E(demand) == 2]))
    offset, slopes = cp.Variable(3), cp.Variable((3, 3))
    plans = [offset + cp.multiply(seen, slopes) @ corner for corner in CORNERS]
    stocks = [cp.cumsum(plan - corner) for plan, corner in zip(plans, CORNERS, strict=True)]
    constraints = [cp.hstack(plans) >= 0, cp.hstack(plans) <= 3.5, cp.hstack(stocks) >= 0]
    expected = optimum(([1, 3, 2] @ sum(plans) + 0.4 * cp.sum(sum(stocks))) / 8, constraints)
    problem = cp.Problem(cp.Minimize(risk), list(map(dro.for_all, rules)))
    assert_solves(problem, way, expected, may_hand_over=kind == "box" and way is MISSED_BY_HIGHS)
    decided = made.decide(CORNERS)
    np.testing.assert_allclose(stock.decide(CORNERS), np.cumsum(decided - CORNERS, axis=1), atol=1e-5)
    assert np.ptp(decided[:, 0]) == 0


@linear_dual
def test_a_matrix_rule(way):
    xi = cube("box")
    rule = dro.decision_rule(xi, (2, 3))
    target = cp.vstack([xi, 2 * xi[::-1]])
    risk = dro.max_expectation(cp.sum(rule), dro.MomentSet(xi, [dro.E(xi) == 2]))
    problem = cp.Problem(cp.Minimize(risk), [dro.for_all(rule >= target)])
    assert_solves(problem, way, 18, may_hand_over=way is MISSED_BY_HIGHS)
    np.testing.assert_allclose(rule.decide([[1, 2, 3]]), [[[1, 2, 3], [6, 4, 2]]], atol=1e-4)


@linear_dual
def test_no_decision_suits_every_outcome(way):
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [dro.for_all(cp.abs(cube("box")[0] - x) <= 0.5)])
    problem.solve(**way)
    assert problem.status == cp.INFEASIBLE


@linear_dual
def test_an_unbounded_support_forces_a_zero(way):
    xi, x = dro.RandomVariable(dro.Box([0, -np.inf], [1, np.inf])), cp.Variable(2)
    assert_solves(cp.Problem(cp.Minimize(-cp.sum(x)), [dro.for_all(xi @ x <= 2)]), way, -2)


@linear_dual
def test_a_slope_that_is_zero_but_for_rounding_leaves_the_value_finite(way):
    xi, x = dro.RandomVariable(dro.Box(-np.inf, [np.inf, np.inf])), cp.Variable(2)
    risk = dro.max_expectation(cp.maximum(xi @ x - 1, 0.5 - xi @ x), dro.MomentSet(xi, []))
    assert_solves(cp.Problem(cp.Minimize(risk), [x >= 0, x <= 2]), way, 0.5)


@linear_dual
def test_rules_that_are_zero_at_the_optimum(way):
    """On the whole box no affine rule pays, so every site stocks its capacity."""
    assert_solves(Network(3, 8, 2, None).as_stated(by_rule=True), way, 600)


def test_a_bare_constraint_is_told_of_both_remedies():
    x = cp.Variable(3)
    with pytest.raises((ValueError, TypeError), match=r"(?s)for_all.*max_cvar"):
        cp.Problem(cp.Minimize(cp.sum(x)), [cube("box") @ x >= 5]).solve()


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda xi, x: dro.for_all([xi @ x >= 1]), "each of them"),
        (lambda xi, x: dro.for_all(cp.square(xi @ x) >= 1), "convex"),
        (lambda xi, x: dro.for_all(cp.square(xi) @ x == 1), "affine in xi"),
        (lambda xi, x: dro.for_all(xi @ x >= cube("box")[0]), "one random variable"),
        (lambda xi, x: dro.decision_rule(xi, 2, sees=np.ones((3, 2))), r"\(2, 3\)"),
        (lambda xi, x: dro.decision_rule(xi, 2, sees=np.full((2, 3), 2)), "True and False"),
        (lambda xi, x: dro.decision_rule(x), "RandomVariable"),
    ],
)
def test_refusals(write, cause):
    with pytest.raises((ValueError, TypeError, cp.DCPError), match=cause):
        write(cube("box"), cp.Variable(3))
