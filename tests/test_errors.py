"""Bad input gets an error that names the cause and the remedy."""

import re

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxdro as dro
from cvxdro import E
from tests.catalogue import POINTS, SAMPLES

xi, other, x = dro.RandomVariable(POINTS), dro.RandomVariable(POINTS), cp.Variable(3, name="x")
ball = dro.WassersteinSet(xi, SAMPLES, 0.1)
prices = pd.DataFrame(np.exp(POINTS), pd.date_range("2020-01-01", periods=len(POINTS)), ["a", "b", "c"])
holed = np.where(np.arange(72).reshape(24, 3) == 14, np.inf, POINTS)

AT_ONCE = [
    (
        lambda: dro.RandomVariable(prices.pct_change()),
        r"NaN in the support at row 0 \(2020-01-01.*column 0 \(a\).*dropna",
    ),
    (lambda: dro.WassersteinSet(xi, prices.pct_change(), 1), r"NaN in samples at row 0.*dropna"),
    (lambda: dro.MomentSet.from_samples(xi, holed, 1), "infinity in samples at row 4, column 2"),
    (lambda: dro.RandomVariable(pd.Series([1, None], dtype="Int64")), "NaN in the support at row 1"),
    (lambda: dro.RandomVariable(np.ma.masked_less([1.0, -1.0], 0)), "NaN in the support at row 1"),
    (lambda: dro.RandomVariable(prices.reset_index()), "'index'.*not numeric.*date"),
    (lambda: dro.WassersteinSet(xi, prices.assign(b="1.5"), 1), "'b'.*not numeric"),
    (lambda: dro.RandomVariable([["1", "2"]]), "text"),
    (lambda: dro.RandomVariable([1j]), "complex"),
    (lambda: dro.RandomVariable([[1, 2], [3]]), "differ in length"),
    (lambda: dro.RandomVariable([]), "at least one point"),
    (lambda: dro.RandomVariable(np.zeros((2, 2, 2))), r"\(2, 2, 2\).*\(K, d\)"),
    (lambda: dro.WassersteinSet(xi, SAMPLES.T, 1), r"\(3, 6\).*\(3,\).*Transpose"),
    (lambda: dro.WassersteinSet(xi, SAMPLES[:, :2], 1), r"\(6, 2\).*\(N, 3\)"),
    (lambda: dro.WassersteinSet(POINTS, SAMPLES, 1), "must be a RandomVariable"),
    (lambda: dro.WassersteinSet(xi, SAMPLES, -1), "radius.*nonnegative.*-1"),
    (lambda: dro.WassersteinSet(xi, SAMPLES, np.nan), "radius.*NaN"),
    (lambda: dro.WassersteinSet(xi, SAMPLES, cp.Variable()), "radius.*Parameter"),
    (lambda: dro.WassersteinSet(xi, SAMPLES, 1, norm=3), "norm must be 1, 2"),
    (lambda: dro.WassersteinSet(xi, SAMPLES, 1, order=0.5), "order.*at least 1"),
    (lambda: dro.WassersteinSet(xi, SAMPLES, 1, weights=[1, 1, -1, 1, 1, 1]), "weights.*nonnegative.*entry 2"),
    (lambda: dro.WassersteinSet(xi, SAMPLES, 1, weights=[1, 1]), r"\(2,\).*\(6,\)"),
    (lambda: dro.WassersteinSet(xi, SAMPLES, 1, weights=np.zeros(6)), "all zero"),
    (lambda: dro.MomentSet.from_samples(xi, SAMPLES, -1), "mean_tol.*nonnegative"),
    (lambda: dro.MomentSet.from_samples(xi, SAMPLES, cov_tol=[1, 1, 1]), r"\(3,\).*\(3, 3\)"),
    (lambda: E(xi[0] <= 0), r"constraint.*probability.*xi\.apply"),
    (lambda: dro.RandomVariable(prices)["b"], r"by position.*columns\.index\('b'\)"),
    (lambda: dro.max_cvar(xi @ x, 0.95, ball), "second argument must be an ambiguity set"),
    (lambda: dro.Box([0, 2], [1, 1]), "column 1, lower is 2.0 and upper is 1.0"),
    (lambda: dro.Box([0, np.nan], 1), "NaN in column 1"),
    (lambda: dro.Box([0, 0], [1, 1, 1]), r"\(2,\).*\(3,\)"),
    (lambda: dro.Box(0, np.inf).sample(5), "unbounded.*finite"),
    (lambda: dro.Box(0, 1).sample(5, "halton"), "'sobol' or 'uniform'"),
    (lambda: dro.Box(0, 1).sample(0), "size.*at least 1"),
    (lambda: dro.Box(0, 1).grid(3, include=[2]), "outside the box.*Widen"),
    (lambda: dro.Box(0, np.ones(30)).grid(10), "too large.*sample.*spdhg"),
    (
        lambda: dro.max_expectation(cp.abs(xi[0]) + cp.square(cp.sqrt(x[0]) - 1), ball),
        r"not convex.*\n.*x\[0\], 0.5.*\n",
    ),
    (lambda: dro.max_expectation(cp.minimum(xi @ x, 1), ball), r"minimum\(xi @ x, 1.0\) is concave.*min_expectation"),
    (lambda: dro.min_expectation(cp.abs(xi @ x), ball), "not concave"),
    (lambda: dro.max_expectation(xi[0] * cp.abs(x[0]), ball), "nonnegative support"),
    (lambda: dro.max_expectation(other @ x, ball), "different random variables"),
    (lambda: dro.max_expectation(xi @ x + np.nan, ball), "NaN in a constant of the loss"),
    (lambda: dro.max_expectation(E(xi) @ x, ball), "moment constraints only"),
    (lambda: dro.max_expectation(xi @ x, SAMPLES), "must be an ambiguity set"),
    (lambda: dro.max_cvar(xi @ x, ball, 95), r"\[0, 1\).*0.95"),
    (lambda: E(xi @ x), "decision variable x.*max_expectation"),
    (lambda: E(np.ones(3)), "RandomVariable"),
    (lambda: E(cp.square(xi - E(xi))), "E inside"),
    (lambda: dro.MomentSet(xi, [E(xi) <= x]), "decision variable x"),
    (lambda: dro.MomentSet(xi, [xi <= 1]), "outside E"),
    (lambda: dro.MomentSet(xi, [E(other) <= 1]), "different random variable"),
    (lambda: dro.MomentSet(xi, [cp.square(E(xi)) >= 1]), "not convex"),
    (lambda: dro.MomentSet(xi, [E(xi) @ E(xi) <= 1]), "not convex"),
    (lambda: dro.MomentSet(xi, [E(xi) <= np.ones((3, 1))]), r"\(3,\) and \(3, 1\).*broadcast"),
    (lambda: dro.MomentSet(xi, [E(xi) <= [1, np.nan, 1]]), "NaN in the bound"),
    (lambda: dro.MomentSet(xi, [True]), "must be a CVXPY constraint"),
    (lambda: ball & dro.WassersteinSet(xi, SAMPLES, 1), "at most one ball"),
    (lambda: ball & dro.MomentSet(other, []), "different random variables"),
    (lambda: xi.apply(lambda p: p.sum(0)), "one result for each point"),
    (lambda: xi.apply(lambda p: p - p.mean(0)), "each point on its own"),
]


@pytest.mark.parametrize(("build", "message"), AT_ONCE, ids=range(len(AT_ONCE)))
def test_refused_when_written(build, message):
    with pytest.raises((ValueError, TypeError, cp.DCPError), match=message):
        build()


def worst(ambiguity, loss=None):
    return dro.max_expectation(cp.norm1(x - xi) if loss is None else loss, ambiguity)


AT_SOLVE = [
    (lambda: worst(ball) + xi @ x, "outside an expectation.*max_expectation"),
    (lambda: cp.norm1(x - 2 * xi), "outside an expectation.*max_expectation"),
    (lambda: worst(dro.WassersteinSet(xi, SAMPLES, cp.Parameter(name="size"))), "size.* (no|a) value"),
    (lambda: worst(dro.WassersteinSet(xi, SAMPLES, cp.Parameter(value=-1.0))), "radius.*nonnegative"),
    (lambda: worst(dro.MomentSet(xi, [E(xi) <= cp.Parameter(name="cap")])), "cap.* (no|a) value"),
    (lambda: worst(ball, cp.norm1(x) + cp.log(xi[0] + 1.9)), "loss is NaN at the support point"),
    (lambda: worst(dro.MomentSet(xi, [E(cp.sqrt(xi)) <= 1])), "moment function is NaN"),
    (lambda: -worst(ball), "DCP"),
]


@pytest.mark.parametrize(("build", "message"), AT_SOLVE, ids=range(len(AT_SOLVE)))
def test_refused_on_every_route_with_the_variables_untouched(route, build, message):
    x.value = np.ones(3)
    with pytest.raises((ValueError, cp.DCPError, cp.error.ParameterError), match=message):
        cp.Problem(cp.Minimize(build())).solve(**route)
    np.testing.assert_array_equal(x.value, np.ones(3))


EMPTY = [
    (lambda: dro.WassersteinSet(xi, SAMPLES + 0.5, 0.01), "least radius.*include=samples"),
    (lambda: dro.MomentSet(xi, [E(xi[1]) <= 1, E(xi[0]) >= 9, E(xi[2]) == 0]), r"meets `9.0 <= E\(xi\[0\]\)`\. "),
    (lambda: dro.MomentSet(xi, [E(xi) == [0, 0, 9]]), r"at entry \[2\]"),
    (lambda: dro.MomentSet(xi, [E(xi[0]) <= 0]) & dro.MomentSet(xi, [E(xi[0]) >= 1]), r"1.0 <= E.* and .*<= 0.0"),
    (lambda: dro.MomentSet(xi, [E(xi[0]) == 1.5, E(cp.square(xi[0])) <= 2]), "together with"),
    (lambda: ball & dro.MomentSet(xi, [E(xi[0]) >= 1.5]), "in the ball meets `1.5 <= E.*raise the radius"),
    (lambda: ball & dro.MomentSet(xi, [E(xi[0]) >= 9]), "on the support meets `9.0 <= E"),
]


@pytest.mark.parametrize(("build", "message"), EMPTY, ids=range(len(EMPTY)))
def test_an_empty_set(route, build, message):
    for problem in (
        cp.Problem(cp.Minimize(worst(build()))),
        cp.Problem(cp.Minimize(cp.norm1(x)), [worst(build()) <= 1]),
    ):
        with pytest.raises(dro.EmptyAmbiguitySetError, match=f"empty.*{message}"):
            problem.solve(**route)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(("shift", "mean"), [(0.5, -9), (0, 1.5)])
def test_the_least_radius_in_the_message_is_right(route, order, shift, mean):
    def solve(radius):
        ambiguity = dro.WassersteinSet(xi, SAMPLES + shift, radius, order=order) & dro.MomentSet(xi, [E(xi[0]) >= mean])
        return cp.Problem(cp.Minimize(worst(ambiguity))).solve(**route)

    with pytest.raises(dro.EmptyAmbiguitySetError) as caught:
        solve(0)
    least = float(re.search(r"would do is ([\d.]+\d)", str(caught.value))[1])
    assert np.isfinite(solve(least))
    with pytest.raises(dro.EmptyAmbiguitySetError):
        solve(least * 0.9999)
