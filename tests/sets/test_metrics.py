"""Metrics, labels and the infinite order, against the regularised programs that they are known to equal."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import cvxdro as dro
from tests.ways import assert_solves, conic_dual, crossed, optimum

_rng = np.random.default_rng(11)
FEATURES = _rng.normal(size=(25, 3))
LABELS = np.sign(FEATURES @ [1, -1, 0.5] + 0.7 * _rng.normal(size=25))
TARGETS = FEATURES @ [1, 2, 0] + _rng.normal(size=25)
SPACE = dro.Box(-np.inf, np.full(3, np.inf))
DUAL = {1: np.inf, 2: 2, np.inf: 1}
LOSSES = {"logistic": lambda margin: cp.logistic(-margin), "hinge": lambda margin: cp.pos(1 - margin)}


def classifier(name, **options):
    xi, w = dro.RandomVariable(SPACE.with_labels([-1, 1])), cp.Variable(3)
    ball = dro.WassersteinSet(xi, np.c_[FEATURES, LABELS], 0.08, **options)
    problem = cp.Problem(cp.Minimize(dro.max_expectation(LOSSES[name](xi[-1] * (xi[:-1] @ w)), ball)))
    return problem, w, cp.multiply(LABELS, FEATURES @ w)


@crossed("name, norm", linear=[("hinge", np.inf)], conic=[("logistic", 2), ("logistic", 1)])
def test_fixed_labels_give_a_penalty(name, norm, way):
    problem, w, margins = classifier(name, norm=norm)
    assert_solves(problem, way, optimum(cp.mean(LOSSES[name](margins)) + 0.08 * cp.norm(w, DUAL[norm])))


@pytest.mark.parametrize("name", LOSSES)
@conic_dual
def test_labels_that_flip(name, way):
    (problem, w, margins), price, loss = classifier(name, label_cost=0.7), cp.Variable(), LOSSES[name]
    each = cp.maximum(loss(margins), loss(-margins) - 0.7 * price)
    assert_solves(problem, way, optimum(0.08 * price + cp.mean(each), [cp.norm(w) <= price]))


@crossed("name, norm", linear=[("hinge", np.inf)], conic=[("hinge", 2), ("logistic", 2), ("logistic", np.inf)])
def test_adversarial_training(name, norm, way):
    problem, w, margins = classifier(name, norm=norm, order=np.inf)
    assert_solves(problem, way, optimum(cp.mean(LOSSES[name](margins - 0.08 * cp.norm(w, DUAL[norm])))))


@conic_dual
def test_least_squares_with_a_fixed_target(way):
    xi, w = dro.RandomVariable(dro.Box(-np.inf, np.full(4, np.inf))), cp.Variable(3)
    ball = dro.WassersteinSet(xi, np.c_[FEATURES, TARGETS], 0.2, order=2, metric=[1, 2, 0.5, np.inf])
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.square(xi[:-1] @ w - xi[-1]), ball)))
    assert_solves(problem, way, optimum(cp.norm(FEATURES @ w - TARGETS) / 5 + 0.2 * cp.norm(w / [1, 2, 0.5])) ** 2)


@conic_dual
def test_a_matrix_on_all_of_space(way):
    xi, w, matrix = dro.RandomVariable(SPACE), cp.Variable(3), np.eye(3) + 0.5 * np.tri(3)
    risk = dro.max_expectation(cp.huber(xi @ w - 1), dro.WassersteinSet(xi, FEATURES + 1, 0.1, metric=matrix))
    expected = optimum(cp.mean(cp.huber((FEATURES + 1) @ w - 1)) + 0.2 * cp.norm(np.linalg.inv(matrix).T @ w))
    assert_solves(cp.Problem(cp.Minimize(risk)), way, expected)


def by_function(metric, order=1):
    xi, x = dro.RandomVariable(FEATURES), cp.Variable(3)
    ball = dro.WassersteinSet(xi, FEATURES[:6], 0.6, metric=metric, order=order)
    return cp.Problem(cp.Minimize(dro.max_expectation(cp.norm1(xi - x), ball))), x


@pytest.mark.parametrize("order", [1, 2])
def test_a_function(order, way):
    def metric(samples, points):
        return cdist(samples, points, "canberra")

    (problem, x), price = by_function(metric, order), cp.Variable(nonneg=True)
    losses = cp.norm1(FEATURES - cp.vstack([x] * 25), axis=1)
    levels = [cp.max(losses - price * row**order) for row in metric(FEATURES[:6], FEATURES)]
    assert_solves(problem, way, optimum(0.6**order * price + sum(levels) / 6))


@pytest.mark.parametrize(
    ("metric", "cause"),
    [
        (lambda a, b: cdist(a, b).sum(0), "shape"),
        (lambda a, b: cdist(a, b) - 1, "negative"),
        (lambda a, b: cdist(a, b) * np.nan, "NaN"),
        ([1, 2], "shape|3"),
        ([1, -2, 1], "negative|positive"),
    ],
)
def test_a_bad_metric(metric, cause):
    with pytest.raises(ValueError, match=cause):
        by_function(metric)[0].solve(method="dro")


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda: dro.WassersteinSet(dro.RandomVariable(SPACE), FEATURES, 1, metric=cdist), "finite"),
        (lambda: dro.WassersteinSet(dro.RandomVariable(SPACE), FEATURES, 1, label_cost=1), "with_labels"),
        (
            lambda: dro.WassersteinSet(dro.RandomVariable(SPACE.with_labels([0, 1])), -np.eye(4), 1),
            "-1.*labels",
        ),
    ],
)
def test_refusals(write, cause):
    with pytest.raises(ValueError, match=cause):
        write()
