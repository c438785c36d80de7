"""What happens inside a loss: signs, domains, parameters, zeros, depth and sharing."""

import copy
import pickle
import sys
import warnings
from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from cvxdro._expressions.domain import implied_constraints
from cvxdro._expressions.graph import in_order
from tests.conftest import ROUTES, THOROUGH
from tests.reference import Set

pytestmark = pytest.mark.filterwarnings("ignore:The atom .* has no batch rule", "ignore:.*not DPP")

POINTS = np.array([[1.0, -2.0], [2.0, 1.0], [3.0, 3.0], [1.5, -0.5]])
REFERENCE = Set(POINTS, POINTS[:3], 0.2)
xi = dro.RandomVariable(POINTS)
ball = dro.WassersteinSet(xi, POINTS[:3], 0.2)


def ours(loss, rest=lambda x: 0):
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(dro.max_expectation(loss(x, xi), ball) + rest(x)))


def by_hand(loss, rest=lambda x: 0):
    """The optimum, with NumPy's points in the place of xi."""
    x, constraints = cp.Variable(2), []
    worst = REFERENCE.dual(cp.hstack([loss(x, point) for point in POINTS]), constraints)
    return pytest.approx(cp.Problem(cp.Minimize(worst + rest(x)), constraints).solve(cp.CLARABEL), rel=2e-5, abs=1e-7)


def test_moments_of_an_odd_power_and_of_a_cumulative_product():
    z = dro.RandomVariable([-3.0, -2.0, 0.0, 1.0])
    assert dro.max_expectation(-z, dro.MomentSet(z, [dro.E(cp.abs(z**3)) <= 8])).value == pytest.approx(2)
    known = dro.MomentSet(xi, [dro.E(cp.cumprod(xi)[1]) <= -2])  # only the first point has so small a product
    assert dro.max_expectation(xi[0], known).value == pytest.approx(1)
    with pytest.raises(ValueError, match=r"cumprod.*not convex"):
        dro.MomentSet(xi, [cp.cumprod(dro.E(xi)) <= 1])


@pytest.mark.parametrize("factor", [xi[1] ** 3, cp.inv_pos(xi[1]), cp.one_minus_pos(xi[0]), xi[0] - 2])
def test_a_factor_that_is_negative_somewhere_is_refused(factor):
    with pytest.raises(cp.DCPError, match="convex"):
        dro.max_expectation(factor * cp.square(cp.Variable()), ball)


@pytest.mark.parametrize(
    "factor", [lambda z: z[0] - 1, lambda z: (z[1] + 2) ** 3, lambda z: 1 / z[0], lambda z: (z[0] - z[1] + 0.5) ** -1]
)
def test_a_factor_that_is_nonnegative_on_the_support(route, factor):
    def loss(x, z):
        return factor(z) * cp.abs(x[0] - z[1]) + cp.norm1(x - 1)

    assert ours(loss).solve(**route) == by_hand(loss)


def test_a_sign_that_only_cvxpy_claims_is_checked(route):
    p = cp.Parameter(value=2.0)
    problem = ours(lambda x, z: cp.inv_pos(p) * cp.norm1(x - z))
    assert problem.solve(**route) == by_hand(lambda x, z: cp.norm1(x - z) / 2)
    p.value = -2.0
    with pytest.raises(ValueError, match=r"not convex.*negative"):
        problem.solve(**route)


def test_the_sign_of_a_worst_case():
    x = cp.Variable(nonneg=True)
    signs = [dro.max_expectation(loss, ball).sign for loss in (xi[1] ** 3, xi[0] * x, xi[1] - 3 - x, cp.log(xi[0]))]
    assert signs == ["UNKNOWN", "NONNEGATIVE", "NONPOSITIVE", "NONNEGATIVE"]


LOSSES = {
    "zero times x": lambda x, z: cp.abs(x[0] - z[0]) + np.zeros(2) @ x,
    "zero times xi": lambda x, z: cp.norm1(x - z) + cp.abs(np.zeros(2) @ z),
    "zero times a variable": lambda x, z: cp.norm1(x - z) + 0 * cp.Variable(),
    "only zero times x": lambda x, z: z[0] + cp.sum(x - x),
    "zero times a domain": lambda x, z: cp.norm1(x + z) + 0 * x[0] ** 3,
    "convolution": lambda x, z: cp.norm1(cp.convolve(z, x) - 1),
    "kronecker product": lambda x, z: cp.sum(cp.abs(cp.kron(z[:, None], x[None]) - 1)),
    "one entry of a domain": lambda x, z: cp.norm1(x + z) - cp.entr(x)[1],
}


@pytest.mark.parametrize("name", LOSSES)
def test_agrees_with_the_model_by_hand(route, name):
    problem = ours(LOSSES[name])
    assert problem.solve(**route) == by_hand(LOSSES[name])
    assert all(variable.value is not None for variable in problem.variables())


@pytest.mark.parametrize(
    "loss",
    [
        lambda x, z: cp.lambda_max(cp.bmat([[x[0] - z[0], x[1]], [x[1], z[1]]])),
        lambda x, z: cp.sigma_max(cp.outer(x, z) - 1) + cp.logistic(x @ z),
        lambda x, z: cp.logistic(x @ z),
    ],
)
@pytest.mark.parametrize("way", [{"solver": cp.CLARABEL}, {"method": "dro"}])
def test_cones_beside_a_quadratic_objective(loss, way):
    assert ours(loss, cp.sum_squares).solve(**way) == by_hand(loss, cp.sum_squares)


def test_the_domain_of_an_atom_without_a_rule_is_kept_or_the_model_refused(route):
    def loss(x, z):
        return cp.quad_over_lin(x[0] - z[0], x[1] + z[0]) + 30 * x[1] + cp.sum_squares(x)

    try:
        assert ours(loss).solve(**route) == by_hand(loss)
    except cp.SolverError as error:
        assert "method" in route and "plain" in str(error)


def test_a_support_point_outside_a_domain_is_refused(route):
    with pytest.raises(ValueError, match=r"quad_over_lin.*outside its domain"):
        ours(lambda x, z: cp.quad_over_lin(x - 1, z[1])).solve(**route)


def test_implied_constraints_of_a_deep_loss():
    x, matrix = cp.Variable(2), cp.Variable((2, 2), symmetric=True)
    inner = x[0]
    for _ in range(500):
        inner = cp.minimum(inner, 5)
        assert not inner.is_constant()  # remembered, so that cp.sqrt need not recurse
    loss = -cp.sqrt(inner - 2) - cp.log(x[1] + xi[0]) + cp.exp(x[1]) ** 3 - cp.log_det(matrix - np.eye(2))
    for source in (loss, dro.max_expectation(loss, ball)._case.reading):
        problem = cp.Problem(cp.Minimize(cp.sum(x) + cp.trace(matrix)), [*implied_constraints(source), x >= -9])
        assert problem.solve(cp.CLARABEL) == pytest.approx(2 - 9 + 2)


def test_a_constant_that_is_undefined_is_named():
    with pytest.raises(ValueError, match=r"NaN in the constant log\(-1.0\)"):
        dro.max_expectation(xi[0] + cp.log(-1), ball)


WITH_PARAMETER = {
    "huber": lambda p: lambda x, z: cp.sum(cp.huber(x - z, p)),
    "huber of xi": lambda p: lambda x, z: cp.norm1(x - cp.huber(z, p)),
    "huber times xi": lambda p: lambda x, z: cp.sum(cp.huber(x, 2 * p)) - z @ x / 3,
    "huber times p": lambda p: lambda x, z: p * cp.sum(cp.huber(x - z, p)),
    "exponent": lambda p: lambda x, z: cp.norm1(x - cp.power(z[0], p)),
    "exponent on a constant": lambda p: lambda x, z: cp.norm1(x - z) + cp.power(cp.Constant(2), p) * cp.abs(x[0]),
    "base": lambda p: lambda x, z: cp.sum(cp.power(x - p * z, 2)),
    "odd power": lambda p: lambda x, z: cp.norm1(x - z) + (p - z[0]) ** 3,
    "divisor": lambda p: lambda x, z: cp.norm1(x - z / (p - 1)) + cp.quad_over_lin(x, p),
}


@pytest.mark.parametrize("name", WITH_PARAMETER)
@pytest.mark.parametrize("wrap", [lambda problem: problem, dro.reformulate], ids=["plain", "reformulated"])
def test_a_parameter_inside_an_atom(name, wrap):
    p = cp.Parameter(nonneg=True, value=0.5)
    problem = wrap(ours(WITH_PARAMETER[name](p)))
    for p.value, ignore_dpp in ((0.5, False), (2.0, False), (1.5, True)):
        expected = by_hand(WITH_PARAMETER[name](float(p.value)))
        assert problem.solve(cp.CLARABEL, ignore_dpp=ignore_dpp) == expected


@pytest.mark.parametrize("factor", [1, 2])
@pytest.mark.parametrize("wrap", [lambda problem: problem, dro.reformulate], ids=["plain", "reformulated"])
def test_a_parameter_as_the_matrix_of_a_quadratic_form(wrap, factor):
    matrix = cp.Parameter((2, 2), PSD=True, value=np.eye(2))
    problem = wrap(ours(lambda x, z: cp.quad_form(x - z, matrix if factor == 1 else matrix + matrix)))
    for matrix.value in (np.eye(2), np.array([[5.0, 2.0], [2.0, 1.0]])):
        expected = by_hand(lambda x, z: cp.quad_form(x - z, factor * matrix.value))
        assert problem.solve(cp.CLARABEL, warm_start=False) == expected  # CVXPY 1.7 cannot restart on new nonzeros


STEPS = 1200
VISITS = np.random.default_rng(0).uniform(0.5, 1.5, (2, STEPS))


def waits(lengths, slot, positive_part):
    found = [0]
    for k in range(STEPS):
        found.append(positive_part(found[-1] + lengths[k] - slot))
    return found[1:]


@pytest.fixture(scope="module", params=["last", "mean"])
def clinic(request):
    """A problem whose best slot is its upper bound, and the optimal value."""
    lengths, slot = dro.RandomVariable(VISITS), cp.Variable()
    all_waits, expected = waits(lengths, slot, cp.pos), np.array(waits(VISITS.T, 0.9, lambda a: np.maximum(a, 0)))
    loss, values = all_waits[-1], expected[-1]
    if request.param == "mean":
        loss, values = cp.mean(cp.hstack(all_waits)), expected.mean(0)
    risk = dro.max_expectation(cp.Parameter(nonneg=True, value=2) * loss, dro.MomentSet(lengths, []))
    return cp.Problem(cp.Minimize(risk), [slot >= 0.8, slot <= 0.9]), 2 * values.max()


def test_a_deep_recursion_can_be_printed_and_copied(clinic):
    problem, expected = clinic
    assert len(str(problem.objective)) < 1000 and problem.is_dpp()
    for twin in (pickle.loads(pickle.dumps(problem.objective)), copy.deepcopy(problem.objective)):
        twin.variables()[0].value = 0.9
        assert twin.value == pytest.approx(expected)


@pytest.mark.parametrize(
    ("clinic", "name"),
    list(product(["last", "mean"], ROUTES))
    if THOROUGH
    else [("last", "dual"), ("last", "cutting_plane"), ("mean", "spdhg")],
    indirect=["clinic"],
)
def test_a_deep_recursion(clinic, name):
    (problem, expected), limit = clinic, sys.getrecursionlimit()
    assert problem.solve(**ROUTES[name]) == pytest.approx(expected, rel=1e-5)
    assert sys.getrecursionlimit() == limit


def test_a_deep_recursion_on_a_box_lists_its_pieces():
    lengths = dro.RandomVariable(dro.Box(0, np.full(STEPS, np.inf)))
    risk = dro.max_expectation(waits(lengths, 0.9, cp.pos)[-1], dro.WassersteinSet(lengths, VISITS, 0.5, norm=1))
    assert risk.value == pytest.approx(waits(VISITS.T, 0.9, lambda a: np.maximum(a, 0))[-1].mean() + 0.5)


def test_a_long_chain_of_products():
    x, growth = cp.Variable(), 1 + xi[1] / 1000
    wealth, per_unit = x, np.ones(len(POINTS))
    for _ in range(STEPS):
        wealth, per_unit = growth * wealth + x, (1 + POINTS[:, 1] / 1000) * per_unit + 1
    problem = cp.Problem(cp.Minimize(dro.max_cvar(wealth, dro.MomentSet(xi, []), 0.5)), [x >= 1e-3])
    assert problem.solve(cp.HIGHS) == pytest.approx(per_unit.max() / 1000)


def test_a_subexpression_used_twice_at_each_step(route):
    x = cp.Variable()
    level = cp.abs(x - xi[0])
    for _ in range(60):  # 2**60 leaves as a tree
        level = cp.maximum(level, level / 2)
    problem = cp.Problem(cp.Minimize(dro.max_expectation(level, ball)))
    assert problem.solve(**route) == by_hand(lambda x, z: cp.abs(x[0] - z[0]))
    with pytest.raises(cp.DCPError, match="not concave"):
        dro.min_expectation(level, ball)


def test_worst_cases_share_a_translation_until_a_constant_changes():
    weights, x = cp.Constant(np.array([1.0, 2.0])), cp.Variable(2, value=np.zeros(2))
    shared = cp.abs(cp.multiply(weights, xi) - x)
    first, second = (dro.max_expectation(shared[k], ball) for k in (0, 1))
    assert first._case.root.children == second._case.root.children
    weights.value[0] = 10
    third, expected = dro.max_expectation(shared[0], ball), REFERENCE.largest_mean(POINTS[:, 0])
    assert (first.value, third.value) == pytest.approx((expected, 10 * expected))


def test_an_entry_of_a_vector_loss_has_a_graph_of_its_own_size():
    points, here = np.random.default_rng(0).normal(size=(3, 300)), np.linspace(-1, 1, 300)
    z, x = dro.RandomVariable(points), cp.Variable(300)
    excess = cp.pos(cp.multiply(z, x) - 1)
    losses = dro.max_expectation(cp.square(excess) + excess[::-1], dro.MomentSet(z, []))._case.losses
    expected = np.maximum(points * here - 1, 0)
    np.testing.assert_allclose([loss.at(here)(points) for loss in losses], (expected**2 + expected[:, ::-1]).T)
    assert max(node.size for loss in losses for node in in_order(loss.root) if node.children) <= 4


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (xi[0] <= 1, "constraint.*max_cvar"),
        ([xi[0] <= 1], "constraint.*max_cvar"),
        ([xi[0], xi[1]], "cp.hstack"),
        (cp.Minimize(xi[0]), "objective"),
        (np.sum, "xi.apply"),
    ],
)
def test_what_is_not_a_loss(loss, message):
    for make in (dro.max_expectation, dro.min_expectation, lambda loss, ball: dro.max_cvar(loss, ball, 0.9)):
        with pytest.raises(TypeError, match=message):
            make(loss, ball)


def test_a_random_option_of_an_atom_is_refused():
    with pytest.raises(ValueError, match="huber is random"):
        dro.max_expectation(cp.huber(cp.Variable(), cp.abs(xi[0])), ball)


def test_more_of_the_largest_than_there_are(route):
    problem = ours(lambda x, z: cp.sum_largest(cp.abs(x - z), 5))
    assert problem.solve(**route) == by_hand(lambda x, z: cp.norm1(x - z))


def test_an_atom_that_writes_to_its_argument_spoils_nothing():
    """``cp.sign`` does so in some releases."""
    risk = dro.max_expectation(cp.sum(cp.sign(xi[1])) + xi[1], ball)
    assert risk.value == pytest.approx(REFERENCE.largest_mean(np.sign(POINTS[:, 1]) + POINTS[:, 1]))


def test_overflow_gives_an_error_and_no_numpy_warning():
    with warnings.catch_warnings(action="error"), pytest.raises(ValueError, match="infinite at the support point"):
        _ = dro.max_expectation(cp.exp(1000 * xi[0]), ball).value
