"""Labels are matched, or the input is refused by name. Scalars of NumPy count as numbers."""

import pickle

import cvxpy as cp
import dask.dataframe
import numpy as np
import pandas as pd
import polars as pl
import pytest

import cvxdro as dro
from cvxdro import E
from cvxdro._inputs import as_count, as_norm, as_number, as_weights

LEVEL = pd.Series({"wind": 40.0, "rain": 3.0})  # the support has rain first
SPREAD = pd.Series({"wind": 8.0, "rain": 0.5})


@pytest.fixture
def xi():
    return dro.RandomVariable(pd.DataFrame({"rain": [0.0, 0, 10, 10, 3], "wind": [0.0, 100, 0, 100, 40]}))


def most_rain(xi, constraint):
    return dro.max_expectation(xi[0], dro.MomentSet(xi, [constraint])).value


@pytest.mark.parametrize(
    "bound",
    [
        lambda xi: E(xi) - LEVEL <= SPREAD,
        lambda xi: E(xi) - np.array([3.0, 40.0]) <= SPREAD,
        lambda xi: E(xi) - LEVEL <= np.array([0.5, 8.0]),
        lambda xi: LEVEL - E(xi) >= -SPREAD,
        lambda xi: SPREAD >= -LEVEL + E(xi),  # noqa: SIM300
        lambda xi: -2 * E(xi) + 2 * LEVEL >= -2 * SPREAD,
        lambda xi: E((xi - LEVEL) / SPREAD) <= 1,
        lambda xi: E(cp.pos(xi)) <= LEVEL + SPREAD,
    ],
)
def test_names_last_through_arithmetic_and_expectations(xi, bound):
    assert most_rain(xi, bound(xi)) == pytest.approx(3.5)


def test_a_table_that_follows_a_function_of_cvxpy_is_refused_if_its_order_is_in_doubt(xi):
    order = list(xi.columns)
    ball = dro.WassersteinSet(xi, [[10, 100]], 0)
    for loss in (cp.abs(xi - LEVEL) @ SPREAD, cp.sum(cp.multiply(SPREAD, xi - LEVEL))):
        with pytest.raises(ValueError, match=r"\['rain', 'wind'\].*by position"):
            dro.max_expectation(loss, ball)
    with pytest.raises(ValueError, match="by position"):
        dro.for_all(cp.abs(xi - LEVEL) <= SPREAD)
    with pytest.raises(ValueError, match="by position"):
        most_rain(xi, cp.abs(E(xi) - LEVEL) <= SPREAD)
    assert most_rain(xi, cp.abs(E(xi) - LEVEL[order]) <= SPREAD[order]) == pytest.approx(3.5)
    assert most_rain(xi, cp.abs(E(xi) - LEVEL) <= np.full(2, 0.5)) == pytest.approx(3.5)
    assert dro.max_expectation((xi - LEVEL) @ SPREAD, ball).value == pytest.approx(7 * 0.5 + 60 * 8)


def test_named_arithmetic_works_in_long_sums_second_stages_and_pickles(xi):
    ball, x, y = dro.WassersteinSet(xi, [[10, 100]], 0), cp.Variable(2), cp.Variable(2)
    total = sum(xi / 600 for _ in range(600))
    assert dro.max_expectation(total - LEVEL, ball).value == pytest.approx([7, 60])
    shortage = dro.recourse(cp.Problem(cp.Minimize(cp.sum(y)), [y >= xi - x - LEVEL]), [y])
    problem = cp.Problem(cp.Minimize(dro.max_expectation(shortage, ball)), [x <= 1])
    assert pickle.loads(pickle.dumps(problem)).solve() == pytest.approx(65)


def test_a_decision_rule_sees_columns_by_name(xi):
    def seen(rule):
        rule.offset.value, rule.slopes.value = np.zeros(rule.shape), np.ones(rule.slopes.shape)
        return rule.decide([[1.0, 10.0]])[0].tolist()

    assert seen(dro.decision_rule(xi, sees=pd.Series({"wind": True, "rain": False}))) == 10
    assert seen(dro.decision_rule(xi, sees=pl.DataFrame({"wind": [True], "rain": [False]}))) == 10
    sees = pd.DataFrame({"wind": [True, False], "rain": [True, True]})
    assert seen(dro.decision_rule(xi, 2, sees)) == [11, 1]
    assert seen(dro.decision_rule(xi, 2, sees.set_axis(["wind", "rain"]))) == [1, 11]
    with pytest.raises(ValueError, match=r"names of sees.*'snow'"):
        dro.decision_rule(xi, sees=pd.Series({"wind": True, "snow": False}))


def test_weights_follow_their_index():
    samples, counts = pd.Series([5.0, 6, 7], list("cab")), pd.Series({"a": 1, "b": 3, "c": 4})
    assert as_weights(counts, 3, samples=samples).tolist() == [0.5, 0.125, 0.375]
    assert as_weights(counts.to_frame(), 3, samples=samples.to_frame()).tolist() == [0.5, 0.125, 0.375]
    for weights, rows in ((counts.reset_index(drop=True), samples), (counts, samples.to_numpy())):
        assert as_weights(weights, 3, samples=rows).tolist() == [0.125, 0.375, 0.5]


def test_sets_and_distances_match_weights_by_index():
    samples, counts = pd.Series([5.0, 6, 7], list("cab")), pd.Series({"a": 1, "b": 3, "c": 4})
    xi, mean = dro.RandomVariable([5, 6, 7]), (samples * counts).sum() / 8
    for kind in (dro.WassersteinSet, dro.DivergenceSet):
        assert dro.max_expectation(xi, kind(xi, samples, 0, weights=counts)).value == pytest.approx(mean)
    assert dro.analysis.wasserstein_distance(samples, [0], p_weights=counts) == pytest.approx(mean)


def test_an_infinite_order_of_single_precision():
    xi = dro.RandomVariable([0, 1, 9])
    assert dro.max_expectation(xi, dro.WassersteinSet(xi, [0], 2, order=np.float32("inf"))).value == pytest.approx(1)


@pytest.mark.parametrize(("ours", "theirs"), [("abc", "abd"), ("aab", "aba"), (range(3), [2, 0, 1])])
def test_weights_whose_index_is_in_doubt_are_refused(ours, theirs):
    with pytest.raises(ValueError, match=r"index of weights.*to_numpy"):
        as_weights(pd.Series([1, 2, 3], list(ours)), 3, samples=pd.Series([5.0, 6, 7], list(theirs)))


def test_a_table_of_dask_must_be_computed(xi):
    lazy = dask.dataframe.from_pandas(pd.DataFrame({"wind": [40.0], "rain": [3.0]}), 1)
    for use in (lambda: dro.WassersteinSet(xi, lazy, 0), lambda: xi - lazy.mean(), lambda: dro.Box(0, lazy.max())):
        with pytest.raises(TypeError, match=r"Dask.*compute\(\)"):
            use()
    assert dro.max_expectation(xi[0], dro.WassersteinSet(xi, lazy.compute(), 0)).value == pytest.approx(3)


def test_integers_of_128_bits():
    column = pl.Series("count", [1, 2**100], pl.Int128)
    assert dro.Support(column).points.tolist() == [1, 2.0**100]
    assert dro.Support(column.to_frame()).points.tolist() == [[1], [2.0**100]]
    assert dro.Support(pl.Series([[1, 2], [3, 4]], dtype=pl.Array(pl.Int128, 2))).points.tolist() == [[1, 2], [3, 4]]
    with pytest.raises(ValueError, match="NaN in the support at row 1"):
        dro.Support(pl.Series([1, None], dtype=pl.Int128))


@pytest.mark.parametrize("kind", [np.float16, np.float32, np.longdouble, np.array])
def test_scalars_of_numpy_are_numbers(kind):
    assert as_number(kind(np.inf), "order", 1, finite=False) == as_norm(kind(np.inf)) == np.inf
    assert as_number(kind(2), "order") == as_count(kind(2), "size") == as_norm(kind(2)) == 2
    with pytest.raises(ValueError, match="finite"):
        as_number(kind(np.inf), "radius")
    with pytest.raises(ValueError, match="NaN"):
        as_number(kind(np.nan), "order", finite=False)
    with pytest.raises(TypeError, match="whole"):
        as_count(kind(np.inf), "size")
