"""Tables of pandas, polars and PyArrow give the answers of plain arrays, whatever the order of their columns."""

import datetime
import decimal
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import cvxdro as dro
from cvxdro import E, analysis
from tests.reference import ROOT

POINTS = np.array([[0.0, 10, 100], [1, 30, 200], [4, 20, 600], [3, 40, 300]])
LIBRARIES = {"pandas": pd.DataFrame, "polars": pl.DataFrame, "arrow": pa.table, "batch": pa.record_batch}


@pytest.fixture(params=LIBRARIES)
def make(request):
    return LIBRARIES[request.param]


@pytest.fixture
def table(make):
    """Rows of (a, b, c), with the columns in the given order."""
    return lambda rows, order="cab": make({name: np.atleast_2d(rows)[:, "abc".index(name)] for name in order})


def test_supports_boxes_samples_and_weights(make, table):
    box = dro.Box(table(POINTS.min(0), "abc"), table(POINTS.max(0)))
    assert (box.columns, box.upper.tolist()) == (("a", "b", "c"), [4, 40, 600])
    np.testing.assert_array_equal(box.grid(2, include=table(POINTS))[:4], POINTS)
    xi = dro.RandomVariable(table(POINTS, "abc"))
    ball = dro.WassersteinSet(xi, table(POINTS), 0, weights=make({"count": [1, 0, 3, 0]}))
    assert dro.max_expectation(xi[0], ball).value == pytest.approx(3)
    with pytest.raises(ValueError, match=r"names.*'z'.*differ"):
        dro.WassersteinSet(xi, make({"a": [0], "b": [10], "z": [100]}), 1)


def test_tolerances(table):
    xi = dro.RandomVariable(dro.Box(table(POINTS.min(0), "abc"), table(POINTS.max(0))).grid(3, include=POINTS))
    means = dro.MomentSet.from_samples(xi, table(POINTS), table([0.5, 5, 50]))
    assert dro.max_expectation(xi, means).value == pytest.approx([2.5, 30, 350])
    tolerance = np.full((3, 3), 1e6)
    tolerance[0, 0] = 0.25
    spreads = dro.MomentSet.from_samples(xi, POINTS, cov_tol=table(tolerance[[2, 0, 1]]))
    assert dro.max_expectation(cp.square(xi[0] - 2), spreads).value == pytest.approx(POINTS[:, 0].var() + 0.25)


def test_operands(table):
    xi = dro.RandomVariable(table(POINTS, "abc"))
    fixed = dro.MomentSet(xi, [E(xi) == table(POINTS.mean(0))])
    assert np.ravel(dro.max_expectation(xi - table([1, 5, 100]), fixed).value) == pytest.approx([1, 20, 200])
    assert dro.max_expectation(xi - table(POINTS[:2]), fixed).value == pytest.approx(POINTS.mean(0) - POINTS[:2])
    with pytest.raises(ValueError, match="square"):
        xi @ table(np.eye(3))


def test_a_pandas_matrix_is_matched_along_both_axes():
    frame = pd.DataFrame(POINTS, columns=list("abc"))
    xi, matrix = dro.RandomVariable(frame), frame.cov().loc[list("bca"), list("cab")]
    risk = dro.max_expectation(xi @ matrix, dro.WassersteinSet(xi, frame, 0))
    assert risk.value == pytest.approx(POINTS.mean(0) @ np.cov(POINTS.T))


def test_analysis(table):
    returns, seen = POINTS / 1000, set()

    def fit(history, radius=0.0):
        seen.add(type(history).__module__.split(".")[0])
        return table([np.asarray(history["a"]).sum(), 1, 0], "bca")

    result = analysis.backtest(fit, table(returns, "abc"), window=2)
    assert result.returns == pytest.approx([0.001 * 0.004 + 0.02, 0.005 * 0.003 + 0.04])
    chosen = analysis.select_radius(fit, lambda _, test: np.asarray(test["b"]).sum(), table(POINTS), [0], folds=4)
    assert sorted(chosen.scores[0]) == [10, 20, 30, 40]
    assert seen == {type(table(POINTS)).__module__.split(".")[0]}
    projected = analysis.voronoi_projection(table(POINTS + 0.1), table(POINTS, "bca"))
    assert analysis.total_variation_distance(table(POINTS, "abc"), projected) == pytest.approx(0)
    assert analysis.wasserstein_distance(table(POINTS, "abc"), table(POINTS + np.eye(3)[0])) == pytest.approx(1)


def test_every_kind_of_number_and_a_missing_one(make):
    columns = {"flag": [True, False], "id": [2**60 + 1, 1], "price": [decimal.Decimal("1.5"), decimal.Decimal("2.0")]}
    assert dro.Support(make(columns)).points.tolist() == [[1, 2.0**60, 1.5], [0, 1, 2]]
    with pytest.raises(ValueError, match=r"NaN in the support at row 1, column 1 \(b\)"):
        dro.Support(make({"a": [1, 2], "b": [1, None]}))


def test_series_unnamed_frames_and_lazy_frames():
    for series in (pl.Series("a", [1, 2]), pa.chunked_array([[1], [2]]), pa.array([1, 2])):
        assert dro.Support(series).points.tolist() == [1, 2]
    assert dro.Support(pl.DataFrame(POINTS)).columns is None
    with pytest.raises(TypeError, match="collect"):
        dro.Support(pl.DataFrame(POINTS).lazy())


@pytest.mark.parametrize("entry", [datetime.date(2021, 3, 4), datetime.timedelta(1), "2021-03-04", "north", [1, 2]])
def test_other_columns_are_refused_by_name(make, entry):
    frame = make({"a": [1.0], "when": [entry]})
    for use in (dro.Support, lambda row: dro.Box(row, 9), lambda row: dro.RandomVariable(np.eye(2)) - row):
        with pytest.raises(TypeError, match=r"'when'.*not numeric") as caught:
            use(frame)
        assert "saved as text" not in str(caught.value)


def test_a_summary_of_a_pandas_frame_names_its_date_column():
    frame = pd.DataFrame({"a": [1.0, 2.0], "when": pd.date_range("2021-03-04", periods=2)})
    for row in (frame.max(), frame.iloc[0]):
        with pytest.raises(TypeError, match=r"'when' of upper.*dates"):
            dro.Box(0, row)


@pytest.mark.parametrize(
    ("texts", "advice"),
    [
        (["2%", "1.5%"], "Remove the % sign, then convert to floats, then divide the percentages by 100"),
        (["1,5", "1,250"], "Replace the decimal comma by a point, then convert"),
        (["1.200,50 €"], "currency sign, then remove the points between thousands, then replace the decimal comma"),
        (["$1,200"], "Remove the currency sign, then remove the commas between thousands, then convert"),
        (["1,200"], "if it separates thousands or .* if it is a decimal comma"),
        ([" 3 "], "Remove the spaces, then convert"),
        (["(5)"], "minus sign"),
        (["1.5", "n/a"], "'n/a', among numbers.*missing value"),
    ],
)
def test_numbers_saved_as_text(make, texts, advice):
    with pytest.raises(TypeError, match=f"'rate'.*{advice}"):
        dro.Support(make({"rate": texts}))
    with pytest.raises(TypeError, match=advice):
        dro.Support(texts)


def test_narwhals_is_imported_for_a_table_only_and_needs_no_pandas():
    script = """
import sys, cvxdro as dro
dro.WassersteinSet(dro.RandomVariable([0, 1]), [0], 1)
assert "narwhals" not in sys.modules
import polars as pl
frame = pl.DataFrame({"a": [0, 1], "b": [2, 3]})
dro.analysis.wasserstein_distance(dro.analysis.voronoi_projection(frame, frame), frame)
assert "pandas" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)
