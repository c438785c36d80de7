"""Divergence balls, against the maximum over weights that Clarabel finds, and against closed forms."""

import cvxpy as cp
import numpy as np
import pytest
from matplotlib import pyplot

import cvxdro as dro
from benchmarks.field.finance import stock_returns
from benchmarks.sets import Reweighted, portfolio, worst_mean
from tests.primal import DIVERGENCES, divergence_between
from tests.ways import METHODS, assert_solves, conic_dual, crossed, linear_dual, optimum, spdhg_refuses, ways

SAMPLES = np.random.default_rng(5).normal(0.2, 1, (12, 2))
KNOWN = {
    "kl": (0.05, 0.0176476, 0.0238547),
    "chi2": (0.2, 0.0191076, 0.0243201),
    "tv": (0.02, 0.0135254, 0.0209023),
    "burg": (0.05, 0.0188899, None),
}


def worst_weights(name, losses, radius, weights=None):
    q, p = np.full(len(losses), 1 / len(losses)) if weights is None else weights, cp.Variable(len(losses), nonneg=True)
    return -optimum(-p @ losses, [cp.sum(p) == 1, DIVERGENCES[name](p, q, 0) <= radius])


def solved_portfolio(name, days, way):
    (radius, *values), returns = KNOWN[name], stock_returns(days)
    problem = portfolio(dro.DivergenceSet(dro.RandomVariable(returns), returns, radius, divergence=name))
    assert_solves(problem, way, values[days > 250])
    assert divergence_between(name, problem.objective.expr.distribution, returns) <= radius * (1 + 1e-9)


@conic_dual
@pytest.mark.parametrize("name", KNOWN)
def test_a_year_of_real_days(name, way):
    solved_portfolio(name, 250, way)


@pytest.mark.parametrize("name", ["kl", "chi2", "tv"])
def test_all_real_days(name):
    solved_portfolio(name, 8312, METHODS["dro"])


@linear_dual  # every ball is linear at radius zero
@pytest.mark.parametrize("name", DIVERGENCES)
def test_radius_zero_and_a_radius_past_all_use(name, way):
    xi, x = dro.RandomVariable(SAMPLES), cp.Variable(2)
    losses = cp.norm1(SAMPLES - cp.vstack([x] * 12), axis=1)
    large = 14 if name == "burg" else 40  # which leaves the other samples a millionth, or nothing
    for radius, expected in [(0, optimum(cp.mean(losses))), (large, optimum(cp.max(losses)))]:
        ball = dro.DivergenceSet(xi, SAMPLES, radius, divergence=name)
        assert_solves(cp.Problem(cp.Minimize(dro.max_expectation(cp.norm1(xi - x), ball))), way, expected)


@pytest.mark.parametrize("name", DIVERGENCES)
def test_zero_weights_and_repeated_samples(name):
    values, weights = np.array([1.0, 2.0, 2.0, 0.5, 4.0]), np.array([1, 2, 1, 0, 2])
    xi = dro.RandomVariable(np.unique(values))
    risk = dro.max_expectation(xi, dro.DivergenceSet(xi, values, 0.1, divergence=name, weights=weights))
    assert risk.value == pytest.approx(worst_weights(name, np.array([1, 2, 4]), 0.1, np.array([1, 3, 2]) / 6), rel=1e-6)


@pytest.mark.parametrize("name", DIVERGENCES)
def test_losses_of_many_sizes(name):
    values = np.logspace(-8, 12, 21)
    xi = dro.RandomVariable(values)
    risk = dro.max_expectation(xi, dro.DivergenceSet(xi, values, 0.2, divergence=name))
    assert risk.value == pytest.approx(1e12 * worst_weights(name, values / 1e12, 0.2), rel=1e-5)
    assert divergence_between(name, risk.distribution, values) <= 0.2 + 1e-9


@pytest.mark.parametrize("name", ["kl", "chi2", "tv"])
@ways("dro")
def test_a_smooth_loss(name, way):
    model = Reweighted(name, 150, 4, logistic=True)
    assert_solves(model.as_stated(), way, model.by_hand().solve(solver=cp.CLARABEL))


@crossed("name, radius", linear=[("tv", 0.02)], conic=[("kl", 0.05), ("chi2", 0.2)])
def test_a_cvar_constraint(name, radius, way):
    xi, x, t, constraints = dro.RandomVariable(SAMPLES), cp.Variable(2), cp.Variable(), []
    losses = cp.Variable(12, nonneg=True)
    tail = t + worst_mean(losses, name, constraints) / 0.4
    expected = optimum(-cp.sum(x), [*constraints, SAMPLES @ x - t <= losses, tail <= 1])
    limit = dro.max_cvar(xi @ x, dro.DivergenceSet(xi, SAMPLES, radius, divergence=name), 0.6) <= 1
    assert_solves(cp.Problem(cp.Minimize(-cp.sum(x)), [limit]), way, expected)
    assert limit.dual_value == pytest.approx(-expected, rel=1e-3)  # the problem is homogeneous


@pytest.mark.parametrize("name", DIVERGENCES)
@ways("dro", "spdhg")  # cutting_plane is the same as dro
def test_integers(name, way):
    demands, order = np.arange(1.0, 13) ** 1.3, cp.Variable(integer=True)
    xi = dro.RandomVariable(demands)
    risk = dro.max_expectation(order + 3 * cp.pos(xi - order), dro.DivergenceSet(xi, demands, 0.1, divergence=name))
    problem = cp.Problem(cp.Minimize(risk))
    if not spdhg_refuses(problem, way, "integer"):
        expected = min(worst_weights(name, q + 3 * np.maximum(demands - q, 0), 0.1) for q in range(15, 27))
        assert_solves(problem, way, expected)


@crossed("name", linear=["tv"], conic=["kl", "chi2", "burg"])
def test_the_radius_and_the_loss_follow_parameters(name, way):
    xi, x, radius, target = dro.RandomVariable(SAMPLES), cp.Variable(2), cp.Parameter(nonneg=True), cp.Parameter()

    def problem(radius, target):
        ball = dro.DivergenceSet(xi, SAMPLES, radius, divergence=name)
        return cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(xi @ x - target), ball)))

    reused = problem(radius, target)
    for radius.value, target.value in [(0.01, 1), (0.03, 2), (0, 2)][: 3 if "method" in way else 2]:
        assert_solves(reused, way | {"warm_start": True}, problem(radius.value, target.value).solve(solver=cp.CLARABEL))


def test_compare_and_select_radius():
    def problem(samples, radius):
        xi, x = dro.RandomVariable(samples), cp.Variable(2)
        return cp.Problem(cp.Minimize(dro.max_expectation(cp.norm1(xi - x), dro.DivergenceSet(xi, samples, radius)))), x

    def fit(samples, radius):
        built, x = problem(samples, radius)
        built.solve(method="dro")
        return x.value

    rows = dro.analysis.compare(problem(SAMPLES, 0.1)[0], ["CLARABEL", "spdhg", "cutting_plane"]).rows
    assert [row.value for row in rows] == pytest.approx([rows[0].value] * 3, rel=1e-5)
    selection = dro.analysis.select_radius(fit, lambda x, rest: np.abs(rest - x).mean(), SAMPLES, [0, 1], folds=2)
    assert np.ptp(selection.scores.mean(1)) > 0


def test_the_picture_shows_each_samples_new_weight():
    xi = dro.RandomVariable(np.vstack([SAMPLES, [9, 9]]))
    risk = dro.max_expectation(cp.sum(xi), dro.DivergenceSet(xi, SAMPLES, 0.1))
    (dots,) = dro.plot.distribution(risk).collections
    assert np.corrcoef(dots.get_offsets().sum(1), dots.get_array())[0, 1] == pytest.approx(1)  # an exponential tilt
    escaping = dro.max_expectation(cp.sum(xi), dro.DivergenceSet(xi, SAMPLES, 0.1, divergence="tv"))
    assert dro.plot.distribution(escaping).collections[1].get_offsets().tolist() == [[9, 9]]
    pyplot.close("all")


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda xi: dro.DivergenceSet(xi, SAMPLES, 0.1, divergence="hellinger"), "hellinger.*kl|kl.*hellinger"),
        (lambda xi: dro.DivergenceSet(xi, SAMPLES + 0.01, 0.1), "support"),
        (lambda xi: dro.DivergenceSet(xi, SAMPLES, -1), "radius"),
        (
            lambda xi: dro.DivergenceSet(xi, SAMPLES, 0.01) & dro.MomentSet(xi, [dro.E(xi[0]) >= 1]),
            "empty",
        ),
        (lambda xi: dro.DivergenceSet(xi, SAMPLES, 0.1) & dro.WassersteinSet(xi, SAMPLES, 1), "one ball"),
    ],
)
def test_refusals(write, cause):
    xi = dro.RandomVariable(SAMPLES)
    with pytest.raises(ValueError, match=cause):
        cp.Problem(cp.Minimize(dro.max_expectation(cp.norm1(xi - cp.Variable(2)), write(xi)))).solve(method="dro")
