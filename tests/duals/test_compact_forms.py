"""Each compact dual on a box: its value against a program by hand, and a member of the set that attains it."""

from dataclasses import replace
from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from tests.boxes import BallOnBox, mean_under
from tests.reference import Set
from tests.ways import WAYS, assert_bounds_enclose, assert_solves, conic_dual, crossed, linear_dual, optimum, ways

SAMPLES = np.random.default_rng(3).uniform(0.1, 1.9, (5, 3))
COUNTS = [1, 4, 2, 1, 3]
MIXING = np.array([[1.0, -2, 0.5], [0, 1, 1], [2, 0, -1]])
BOXES = {
    "bounded": {"lower": 0, "upper": 2},
    "open above": {"lower": 0},
    "mixed sides": {"lower": [0, -np.inf, 0], "upper": [np.inf, 2, 2]},
}

each_norm = pytest.mark.parametrize("norm", [1, 2, np.inf])


@pytest.fixture
def x():
    return cp.Variable(3)


def budget(x):
    return [cp.sum(x) == 1, x >= -1]


def assert_attained(risk, ball, loss):
    for entry in np.ndindex(risk.shape):
        distribution = np.asarray(risk.distribution)[entry]
        ball.assert_contains(distribution)
        assert mean_under(distribution, loss)[entry] == pytest.approx(np.asarray(risk.value)[entry], rel=1e-5, abs=1e-8)


def assert_exact(way, ball, loss, x, expected):
    """The sum of the worst cases of ``loss(xi)`` has the `expected` minimum, and each is attained."""
    xi, ambiguity = ball.build()
    risk = dro.max_expectation(loss(xi), ambiguity)
    assert_solves(cp.Problem(cp.Minimize(cp.sum(risk)), budget(x)), way, expected)
    assert_attained(risk, ball, loss)


def least_on(finite, loss, x):
    constraints = budget(x)
    return optimum(finite.dual(cp.hstack([loss(cp.Constant(p)) for p in finite.points]), constraints), constraints)


def largest_of(pieces):
    return lambda xi: cp.maximum(*(xi @ slope + height for slope, height in pieces))


def three_pieces(x):
    return [(-x, 1), (2 * x, -2), (MIXING @ x, -x[0])]


def total_wait(x, xi):
    wait = total = 0
    for k in range(xi.size):
        wait = cp.pos(wait + xi[k] - x[k])
        total += wait
    return total


def stock_cost(x, xi):
    return cp.sum(cp.maximum(x - xi, 3 * (xi - x)))


ANY_LOSS = {
    "not Lipschitz": lambda x, xi: cp.sum_squares(x - xi),
    "not convex in xi": lambda x, xi: cp.abs(cp.sqrt(xi) @ x - xi[0] * xi[1]),
    "a vector": lambda x, xi: cp.abs(MIXING @ xi - x),
}


@crossed("name, order", linear=[("not convex in xi", 2), ("a vector", 1)], conic=[("not Lipschitz", 1)])
def test_radius_zero_is_the_sample_average(way, x, name, order):
    ball, loss = BallOnBox(SAMPLES, 0, order=order, lower=0, weights=COUNTS), lambda xi: ANY_LOSS[name](x, xi)
    assert_exact(way, ball, loss, x, optimum(ball.average(lambda xi: cp.sum(loss(xi))), budget(x)))


LIPSCHITZ = {  # a loss, and its steepest slope
    "hinge": (lambda x, xi: cp.pos(1 - xi @ x), lambda x: x),
    "logistic": (lambda x, xi: cp.logistic(-(xi @ x)), lambda x: x),
    "huber": (lambda x, xi: cp.huber(xi @ x - 1, 0.3), lambda x: 0.6 * x),
    "queue": (total_wait, lambda x: np.array([3.0, 2, 1])),
}
LINEAR_LIPSCHITZ = [("hinge", 1), ("hinge", np.inf), ("queue", 1), ("queue", 2), ("queue", np.inf)]
CONIC_LIPSCHITZ = [("hinge", 2), *product(["logistic", "huber"], [1, 2, np.inf])]


@crossed("name, norm", linear=LINEAR_LIPSCHITZ, conic=CONIC_LIPSCHITZ)
def test_a_lipschitz_loss_costs_its_steepest_slope_times_the_radius(way, x, name, norm):
    ball, (loss, slope) = BallOnBox(SAMPLES, 0.1, norm, weights=COUNTS), LIPSCHITZ[name]
    expected = optimum(ball.average(lambda xi: loss(x, xi)) + 0.1 * ball.steepness(slope(x)), budget(x))
    assert_exact(way, ball, lambda xi: loss(x, xi), x, expected)


@pytest.mark.parametrize(
    ("loss", "slope", "norm"),
    [(total_wait, np.arange(24.0, 0, -1), 1), (stock_cost, np.full(24, 3.0), 2)],
    ids=["queue", "stocks"],
)
@linear_dual
def test_millions_of_pieces_are_never_listed(way, loss, slope, norm):
    ball, x = BallOnBox(np.random.default_rng(0).normal(0, 0.3, (3, 24)), 0.1, norm), cp.Variable(24)
    expected = optimum(ball.average(lambda xi: loss(x, xi)) + 0.1 * ball.steepness(slope), budget(x))
    assert_exact(way, ball, lambda xi: loss(x, xi), x, expected)


@crossed("p", linear=[1, np.inf], conic=[2])
def test_a_norm_under_the_one_norm_grows_along_its_longest_column(way, x, p):
    ball, loss = BallOnBox(SAMPLES, 0.2, 1), lambda xi: cp.norm(MIXING @ xi - x, p)
    expected = optimum(ball.average(loss), budget(x)) + 0.2 * np.linalg.norm(MIXING, p, axis=0).max()
    assert_exact(way, ball, loss, x, expected)


@conic_dual
def test_a_euclidean_norm_grows_by_its_largest_singular_value(way, x):
    ball, loss = BallOnBox(SAMPLES, 0.2), lambda xi: cp.maximum(2 * cp.norm(MIXING @ xi - x), xi[0] + xi[1] + 4)
    expected = optimum(ball.average(loss), budget(x)) + 0.2 * 2 * np.linalg.norm(MIXING, 2)
    assert_exact(way, ball, loss, x, expected)


def test_a_sum_of_euclidean_norms_is_refused(x):
    xi, ball = BallOnBox(SAMPLES, 0.2).build()
    risk = dro.max_expectation(cp.norm(MIXING @ xi - x) + cp.norm(xi), ball)
    with pytest.raises(cp.SolverError, match="no convex formula"):
        cp.Problem(cp.Minimize(risk)).solve(method="dro")


@conic_dual
def test_each_entry_of_a_lipschitz_loss_has_its_own_slope(way, x):
    ball, loss = BallOnBox(SAMPLES, 0.2), lambda xi: cp.hstack([cp.abs(xi @ x - 1), cp.pos(xi @ (MIXING @ x))])
    by_hand = ball.average(lambda xi: cp.sum(loss(xi))) + 0.2 * (cp.norm(x) + cp.norm(MIXING @ x))
    assert_exact(way, ball, loss, x, optimum(by_hand, budget(x)))


@each_norm
@linear_dual
def test_a_half_bounded_box_whose_open_side_is_the_steepest(way, x, norm):
    ball, loss = BallOnBox(SAMPLES, 0.5, norm, lower=0), lambda xi: total_wait(x, xi)
    expected = optimum(ball.average(loss) + 0.5 * ball.steepness(np.array([3.0, 2, 1])), budget(x))
    assert_exact(way, ball, loss, x, expected)


@pytest.fixture
def against_a_wall():
    """A smooth loss that is steepest toward the finite sides of its box, and its least worst case."""
    ball, x = BallOnBox(SAMPLES[:3, :2], 0.8, 1, lower=0), cp.Variable(2, nonneg=True)
    xi, ambiguity = ball.build()
    risk = dro.max_expectation(cp.logistic(1 - xi @ x), ambiguity)
    truth = least_on(ball.lattice(), lambda xi: cp.logistic(1 - xi @ x), x)
    return cp.Problem(cp.Minimize(risk), budget(x)), ball, truth


def test_a_wall_that_may_bind_is_refused_by_a_plain_solve(against_a_wall):
    with pytest.raises(cp.SolverError, match=r'(?s)finite side.*method="dro"'):
        against_a_wall[0].solve(**WAYS["plain"])


@ways("dro")
def test_a_wall_that_binds_gives_the_truth_or_bounds_on_it(way, against_a_wall, recwarn):
    problem, ball, truth = against_a_wall
    problem.solve(**way)
    if problem.status == cp.OPTIMAL:
        assert problem.value == pytest.approx(truth, rel=1e-5)
    else:
        assert problem.status == cp.OPTIMAL_INACCURATE
        assert any("inaccurate" in str(warning.message) for warning in recwarn)
    assert_bounds_enclose(problem, truth)
    ball.assert_contains(problem.objective.expr.distribution)


@pytest.mark.parametrize("mean_tol", [None, 0.05])
@crossed("box, norm", linear=[("open above", np.inf), ("mixed sides", 1)], conic=[("bounded", 2)])
def test_affine_pieces(way, x, box, norm, mean_tol):
    ball, constraints = BallOnBox(SAMPLES, 0.9, norm, weights=COUNTS, mean_tol=mean_tol, **BOXES[box]), budget(x)
    expected = optimum(ball.dual_of_pieces(three_pieces(x), constraints), constraints)
    assert_exact(way, ball, largest_of(three_pieces(x)), x, expected)


@pytest.mark.parametrize("box", [BOXES["bounded"], {}], ids=["bounded", "everywhere"])
@conic_dual
def test_a_vector_of_affine_pieces_with_mean_bounds(way, x, box):
    ball, constraints = BallOnBox(SAMPLES, 0.6, mean_tol=0.05, **box), budget(x)
    entries = [three_pieces(x), three_pieces(-x)[:2]]
    expected = optimum(sum(ball.dual_of_pieces(pieces, constraints) for pieces in entries), constraints)
    assert_exact(way, ball, lambda xi: cp.hstack([largest_of(pieces)(xi) for pieces in entries]), x, expected)


SUMS = {
    "maxima": stock_cost,
    "squares": lambda x, xi: cp.sum_squares(x - xi),
    "smooth and linear": lambda x, xi: cp.sum(cp.logistic(2 * xi - x)) - xi @ x,
}


@crossed("name", linear=["maxima"], conic=["squares", "smooth and linear"])
def test_a_sum_over_coordinates_on_a_bounded_box(way, x, name):
    ball, loss = BallOnBox(SAMPLES[:2], 0.9, 1, lower=0, upper=2, weights=[1, 3]), lambda xi: SUMS[name](x, xi)
    assert_exact(way, ball, loss, x, least_on(ball.lattice(), loss, x))


@pytest.mark.parametrize("radius", [0.3, 6])
@conic_dual
def test_a_vector_of_smooth_summands_on_half_lines(way, x, radius):
    """Mass goes to zero while that pays more than the slope of 0.25 toward the open side."""
    ball, loss = BallOnBox(SAMPLES, radius, 1, lower=0), lambda xi: cp.logistic(x - 3 * xi) + xi / 4
    prices, stay = cp.Variable(3), [loss(sample) for sample in SAMPLES]
    levels = [cp.maximum(own, loss(np.zeros(3)) - cp.multiply(s, prices)) for own, s in zip(stay, SAMPLES, strict=True)]
    assert_exact(way, ball, loss, x, optimum(cp.sum(radius * prices + sum(levels) / 5), [prices >= 0.25, *budget(x)]))


@pytest.mark.parametrize("mean_tol", [None, 0.1])
@pytest.mark.parametrize("name", ["pieces", "sum", "vector"])
@linear_dual
def test_without_a_ball_a_convex_loss_is_worst_at_the_corners(way, x, name, mean_tol):
    loss = {
        "pieces": largest_of(three_pieces(x)),
        "sum": lambda xi: stock_cost(x, xi),
        "vector": lambda xi: cp.abs(MIXING @ xi - x),
    }[name]
    xi, corners = dro.RandomVariable(dro.Box(0, [1, 2, 3])), np.array(list(product([0, 1.0], [0, 2], [0, 3])))
    lower, upper = np.full(3, 0.6 - (mean_tol or np.inf)), np.full(3, 0.6 + (mean_tol or np.inf))
    finite, constraints = Set(corners, psi=lambda points: points, lower=lower, upper=upper), budget(x)
    table = cp.vstack([cp.vec(loss(cp.Constant(corner)), order="C") for corner in corners])
    expected = optimum(sum(finite.dual(table[:, k], constraints) for k in range(table.shape[1])), constraints)

    moments = [dro.E(xi) >= lower, dro.E(xi) <= upper] if mean_tol else []
    risk = dro.max_expectation(loss(xi), dro.MomentSet(xi, moments))
    assert_solves(cp.Problem(cp.Minimize(cp.sum(risk)), budget(x)), way, expected)
    for entry, distribution in np.ndenumerate(risk.distribution):
        mean, points = distribution.probabilities @ distribution.points, distribution.points
        assert ((points >= 0) & (points <= [1, 2, 3])).all()
        assert ((lower - 1e-7 <= mean) & (mean <= upper + 1e-7)).all()
        assert mean_under(distribution, loss)[entry] == pytest.approx(np.asarray(risk.value)[entry], rel=1e-5)


@each_norm
@conic_dual
def test_one_square_in_a_ball_of_order_two(way, x, norm):
    ball = BallOnBox(SAMPLES, 0.2, norm, order=2, weights=COUNTS)
    root = cp.norm(cp.multiply(np.sqrt(ball.weights), SAMPLES @ x - 2)) + 0.2 * ball.steepness(x)
    assert_exact(way, ball, lambda xi: cp.square(xi @ x - 2), x, optimum(root, budget(x)) ** 2)


@conic_dual
def test_a_vector_of_squares_in_a_ball_of_order_two(way, x):
    roots = cp.hstack([cp.norm(SAMPLES @ row - x[k]) / 5**0.5 + 0.2 * cp.norm(row) for k, row in enumerate(MIXING)])
    expected = optimum(cp.sum(cp.square(roots)), budget(x))
    assert_exact(way, BallOnBox(SAMPLES, 0.2, order=2), lambda xi: cp.square(MIXING @ xi - x), x, expected)


QUADRATICS = {  # A, b and q of |A xi + b|^2 + q . xi
    "distance": lambda x: (np.eye(3), -x, np.zeros(3)),
    "squares": lambda x: (MIXING @ cp.diag(x), -np.ones(3), np.zeros(3)),
    "square and linear": lambda x: (cp.vstack([x]), -np.ones(1), -MIXING @ x),
}


@pytest.mark.parametrize("name", QUADRATICS)
@conic_dual
def test_other_quadratics_in_a_ball_of_order_two(way, x, name):
    """By hand, the S-lemma gives one matrix inequality for each sample."""
    ball, (A, b, q) = BallOnBox(SAMPLES, 0.3, order=2, weights=COUNTS), QUADRATICS[name](x)

    def loss(xi):
        return cp.sum_squares(A @ xi + b) + xi @ q

    price, levels, constraints = cp.Variable(), cp.Variable(5), budget(x)
    for k, sample in enumerate(SAMPLES):
        residual, pull, room = cp.vstack([A @ sample + b]), cp.vstack([-q / 2]), cp.vstack([levels[k] - q @ sample])
        blocks = [[price * np.eye(3), pull.T, A.T], [pull, room, residual], [A, residual.T, np.eye(b.size)]]
        constraints.append(cp.bmat(blocks) >> 0)
    assert_exact(way, ball, loss, x, optimum(0.09 * price + ball.weights @ levels, constraints))


def lipschitz_form(ball, x, target, constraints):
    return ball.average(lambda xi: cp.abs(xi @ x - target)) + ball.radius * ball.steepness(x)


def pieces_form(ball, x, target, constraints):
    return ball.dual_of_pieces([(x, -target), (-x, target)], constraints)


def separable_form(ball, x, target, constraints):
    lattice = ball.lattice()
    return lattice.dual(cp.hstack([stock_cost(target * x, point) for point in lattice.points]), constraints)


def square_form(ball, x, target, constraints):
    return cp.square(cp.norm(ball.samples @ x - target) / 5**0.5 + ball.radius * ball.steepness(x))


FORMS = {
    "lipschitz": (BallOnBox(SAMPLES, 0.3), lambda x, xi, target: cp.abs(xi @ x - target), lipschitz_form),
    "pieces": (BallOnBox(SAMPLES, 0.3, lower=0, upper=2), lambda x, xi, target: cp.abs(xi @ x - target), pieces_form),
    "separable": (
        BallOnBox(SAMPLES[:2], 0.3, 1, lower=0, upper=2),
        lambda x, xi, target: stock_cost(target * x, xi),
        separable_form,
    ),
    "square": (BallOnBox(SAMPLES, 0.3, order=2), lambda x, xi, target: cp.square(xi @ x - target), square_form),
}
each_form = crossed("name", linear=["separable"], conic=["lipschitz", "pieces", "square"])


@pytest.mark.filterwarnings("ignore:.*not DPP")  # the radius of a ball of order 2 is not
@each_form
def test_a_second_solve_follows_the_radius_and_the_losss_parameters(way, x, name):
    (ball, loss, by_hand), radius, target = FORMS[name], cp.Parameter(nonneg=True), cp.Parameter()
    xi, ambiguity = ball.build(radius)
    risk = dro.max_expectation(loss(x, xi, target), ambiguity)
    problem = cp.Problem(cp.Minimize(risk), budget(x))
    for radius.value, target.value in ((0.1, 1.5), (0.0, 0.5), (1.2, 0.5)):
        now, constraints = replace(ball, radius=radius.value), budget(x)
        assert_solves(problem, way, optimum(by_hand(now, x, target.value, constraints), constraints))
        assert_attained(risk, now, lambda xi: loss(x, xi, target))


@each_form
def test_the_least_expectation_of_a_gain_mirrors_its_loss(way, x, name):
    (ball, loss, by_hand), constraints = FORMS[name], budget(x)
    expected = 5 - optimum(by_hand(ball, x, 1.5, constraints), constraints)
    xi, ambiguity = ball.build()
    gain = dro.min_expectation(5 - loss(x, xi, 1.5), ambiguity)
    assert_solves(cp.Problem(cp.Maximize(gain), budget(x)), way, expected)
    assert_attained(gain, ball, lambda xi: 5 - loss(x, xi, 1.5))
