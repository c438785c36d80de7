"""The rest of CVXPY around a worst case: constraints, attributes of variables, and what may wrap it."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator
from cvxpy.transforms.partial_optimize import partial_optimize

import cvxdro as dro
from tests.conftest import THOROUGH
from tests.reference import Set
from tests.ways import WAYS, assert_solves, linear_dual, optimum, spdhg_refuses

POINTS = np.random.default_rng(6).normal(1, 1, (6, 3))
FINITE = Set(POINTS, POINTS[:3], 0.3)
TARGET = np.array([2.0, -1, 3])
NAMED = {
    f"{method} on {options['solver']}": WAYS[method] | options
    for method in ("dro", "cutting_plane")
    for options in ({"solver": cp.SCS}, {"solver": cp.CLARABEL, "solver_options": {"max_iter": 300}})
}


def worst(loss):
    xi = dro.RandomVariable(POINTS)
    return dro.max_expectation(loss(xi), dro.WassersteinSet(xi, FINITE.samples, FINITE.radius))


def by_hand(loss, constraints):
    """A nonnegative variable that is at least the worst case. Appends to `constraints`."""
    bound = cp.Variable(nonneg=True)
    value = FINITE.dual(cp.hstack([loss(cp.Constant(point)) for point in POINTS]), constraints)
    constraints.append(value <= bound)
    return bound


def misfit(x):
    return lambda xi: cp.abs(xi @ x - 1)


def symmetric(a, b, c):
    return cp.bmat([[a, b], [b, c]])


def flat(dual_value):
    return np.concatenate([np.ravel(part) for part in (dual_value if isinstance(dual_value, list) else [dual_value])])


ONE = cp.Constant(1.0)
CONSTRAINTS = {  # each binds, and comes with what spdhg must name when it refuses
    "Equality": (lambda x: x[:2] == 0.5, None),
    "Inequality": (lambda x: x <= 0.5, None),
    "Zero": (lambda x: cp.Zero(cp.sum(x) - 1), None),
    "NonNeg": (lambda x: cp.NonNeg(x - 0.5), None),
    "NonPos": (lambda x: cp.NonPos(x - 0.5), None),
    "SOC": (lambda x: cp.SOC(ONE, x), None),
    "SOC by rows": (lambda x: cp.SOC(cp.Constant([1.0, 0.8]), cp.vstack([x[:2], x[1:]]), axis=1), None),
    "ExpCone": (lambda x: cp.ExpCone(x[0], ONE, x[1]), "exponential"),
    "PowCone3D": (lambda x: cp.PowCone3D(x[0], x[1], x[2], 0.3), "power"),
    "PowConeND": (lambda x: cp.PowConeND(cp.hstack([x[0], x[1], ONE]), x[2], np.array([0.2, 0.3, 0.5])), "power"),
    "PSD": (lambda x: symmetric(x[0], x[2], x[1]) >> 0, None),
}
# A named solver sees the cone and not how it was written, so `make test` gives it one constraint for each cone.
ONE_FOR_EACH_CONE = ("Inequality", "SOC by rows", "ExpCone", "PowConeND", "PSD")
QUICK_NAMED = ("dro on SCS", "cutting_plane on CLARABEL")
CONSTRAINED = [
    *product(CONSTRAINTS, WAYS),
    *(product(CONSTRAINTS, NAMED) if THOROUGH else product(ONE_FOR_EACH_CONE, QUICK_NAMED)),
]


@pytest.mark.filterwarnings("ignore:(?s).*NonPos")  # deprecated
@pytest.mark.parametrize(("name", "how"), CONSTRAINED)
def test_a_constraint_and_its_dual_value(how, name):
    way, (make, cause), x = (WAYS | NAMED)[how], CONSTRAINTS[name], cp.Variable(3)
    ours, theirs, pull = make(x), [make(x)], cp.sum_squares(x - TARGET)
    problem = cp.Problem(cp.Minimize(worst(misfit(x)) + pull), [ours])
    if not spdhg_refuses(problem, way, cause):
        expected = optimum(by_hand(misfit(x), theirs) + pull, theirs)
        assert_solves(problem, way, expected, may_hand_over=(name, how) == ("PSD", "spdhg"))
        assert np.abs(flat(theirs[0].dual_value)).max() > 0.1
        np.testing.assert_allclose(flat(ours.dual_value), flat(theirs[0].dual_value), atol=1e-2)


def operator_entropy(x):
    first, second, bound = (cp.Variable((2, 2), symmetric=True) for _ in range(3))
    cone = cp.constraints.OpRelEntrConeQuad(first, second, bound, 2, 2)
    return [cone, first == symmetric(x[0], 0.1, 1), second == symmetric(x[1], 0, 1), cp.trace(bound) <= 0.2]


REWRITTEN = {  # CVXPY turns these into other cones
    "RelEntrConeQuad": (lambda x: [cp.constraints.RelEntrConeQuad(x[:1], x[1:2], x[2:] - 2, 2, 2)], None),
    "OpRelEntrConeQuad": (operator_entropy, None),
    "PowCone3DApprox": (lambda x: [cp.constraints.PowCone3DApprox(x[0], x[1], x[2], 0.25)], None),
}


@pytest.mark.parametrize("how", [*WAYS, *(NAMED if THOROUGH else QUICK_NAMED)])
@pytest.mark.parametrize("name", REWRITTEN)
def test_a_constraint_that_cvxpy_approximates(how, name):
    way, (make, cause), x = (WAYS | NAMED)[how], REWRITTEN[name], cp.Variable(3)
    try:
        cp.Problem(cp.Minimize(0), make(x)).get_problem_data(cp.CLARABEL)
    except (AttributeError, cp.SolverError):
        pytest.skip(f"This CVXPY cannot compile {name}, even without a worst case.")
    theirs, pull = make(x), cp.norm1(x - TARGET) * 3
    problem = cp.Problem(cp.Minimize(worst(misfit(x)) + pull), make(x))
    if not spdhg_refuses(problem, way, cause):
        expected = optimum(by_hand(misfit(x), theirs) + pull, theirs)
        assert_solves(
            problem, way, expected, may_hand_over=(name, how) == ("OpRelEntrConeQuad", "spdhg")
        )  # semidefinite


def for_integers(way):
    return way if "method" in way else {"solver": cp.HIGHS}


@pytest.mark.filterwarnings("ignore:(?s).*order of the flatten")  # CVXPY's own call
@pytest.mark.parametrize("inequalities", [False, True])
def test_a_finite_set(way, inequalities):
    x, allowed = cp.Variable(1), [-2, 0.25, 4]
    problem = cp.Problem(cp.Minimize(worst(lambda xi: cp.abs(x[0] - xi[0]))), [cp.FiniteSet(x, allowed, inequalities)])
    if not spdhg_refuses(problem, way, "integer"):
        assert_solves(problem, for_integers(way), min(FINITE.largest_mean(abs(a - POINTS[:, 0])) for a in allowed))


ATTRIBUTES = {
    "nonneg": ({"nonneg": True}, None),
    "nonpos": ({"nonpos": True}, None),
    "bounds": ({"bounds": [-0.5, np.arange(9.0).reshape(3, 3) / 8]}, None),
    "symmetric": ({"symmetric": True}, None),
    "diag": ({"diag": True}, None),
    "sparsity": ({"sparsity": ([0, 1, 2, 2], [1, 0, 0, 2])}, None),
    "PSD": ({"PSD": True}, None),
    "NSD": ({"NSD": True}, None),
    "integer": ({"integer": True}, "integer"),
    "boolean": ({"boolean": True}, "boolean"),
}


@pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")
@pytest.mark.parametrize("name", ATTRIBUTES if THOROUGH else ["bounds", "diag", "sparsity", "PSD", "boolean"])
def test_a_variable_with_an_attribute_inside_the_loss(way, name):
    (attributes, cause), rows = ATTRIBUTES[name], []
    matrix, wanted = cp.Variable((3, 3), **attributes), np.array([[1.4, -2, 0], [1, -0.7, 2.2], [0.6, 0, 1]])
    is_whole = name in ("integer", "boolean")

    def loss(xi):
        return cp.norm1(matrix @ xi - wanted @ xi - 0.3)

    problem = cp.Problem(cp.Minimize(risk := worst(loss)))
    if not spdhg_refuses(problem, way, cause):
        expected = optimum(by_hand(loss, rows), rows, cp.HIGHS if is_whole else cp.CLARABEL)
        matrix.value = None
        may_hand_over = name in ("PSD", "NSD") and way is WAYS["spdhg"]
        assert_solves(problem, for_integers(way) if is_whole else way, expected, may_hand_over)
        at_the_answer = FINITE.largest_mean(np.array([loss(point).value for point in POINTS]))
        assert [risk.value, at_the_answer] == pytest.approx([expected] * 2, rel=1e-5)


NEED_A_SIGN = {
    "square": lambda risk, x: cp.square(risk + cp.norm1(x)),
    "abs": lambda risk, x: cp.abs(risk),
    "norm": lambda risk, x: cp.norm(cp.hstack([risk, cp.abs(x[0] - 3)])),
    "huber": lambda risk, x: cp.huber(risk, 0.2),
    "quad_over_lin": lambda risk, x: cp.quad_over_lin(risk, x[0] + 2) + x[0],
}


@pytest.mark.parametrize("name", NEED_A_SIGN)
def test_an_atom_that_needs_the_sign_of_a_worst_case(way, name):
    outer, x, rows = NEED_A_SIGN[name], cp.Variable(3), []
    expected = optimum(outer(by_hand(misfit(x), rows), x), [*rows, cp.sum(x) == 2])
    problem = cp.Problem(cp.Minimize(outer(worst(misfit(x)), x)), [cp.sum(x) == 2])
    assert_solves(problem, way, expected)
    assert_solves(dro.reformulate(problem), WAYS["plain"], expected)


def test_the_sign_of_a_least_expectation(way):
    xi, x, rows = dro.RandomVariable(POINTS), cp.Variable(3), []
    gain = dro.min_expectation(-misfit(x)(xi), dro.WassersteinSet(xi, FINITE.samples, FINITE.radius))
    expected = optimum(by_hand(misfit(x), rows), [*rows, cp.sum(x) == 2]) ** 2
    problem = cp.Problem(cp.Minimize(cp.square(gain)), [cp.sum(x) == 2])
    assert_solves(problem, way, expected)
    assert_solves(dro.reformulate(problem), WAYS["plain"], expected)


@pytest.mark.parametrize("place", ["objective", "constraint"])
def test_partial_optimize_around_a_worst_case(way, place):
    x, recourse, top, rows = cp.Variable(3), cp.Variable(3), cp.Variable(), []
    loss, small, cost = misfit(x + recourse), [cp.abs(recourse) <= 0.1], cp.norm1(x - TARGET)
    expected = optimum(by_hand(loss, rows) + cost, rows + small)
    inner = partial_optimize(cp.Problem(cp.Minimize(worst(loss)), small), [recourse], solver=cp.CLARABEL)
    value, constraints = (inner, []) if place == "objective" else (top, [inner <= top])
    assert_solves(cp.Problem(cp.Minimize(value + cost), constraints), way, expected)


def test_an_indicator_of_a_bound_on_a_worst_case(way):
    x, rows = cp.Variable(3), []
    limit, cost = by_hand(misfit(x), rows) <= 1, cp.norm1(x - TARGET)
    expected = optimum(cost, [*rows, limit])
    assert_solves(cp.Problem(cp.Minimize(cost + indicator([worst(misfit(x)) <= 1]))), way, expected)


@linear_dual
def test_the_perspective_of_a_worst_case(way):
    x, scale, rows = cp.Variable(3), cp.Variable(nonneg=True), []
    constraints = [cp.sum(x) == 2, scale >= 0.5, scale <= 1.5]
    expected = optimum(by_hand(lambda xi: cp.abs(xi @ x - scale), rows), rows + constraints)
    assert_solves(cp.Problem(cp.Minimize(cp.perspective(worst(misfit(x)), scale)), constraints), way, expected)
