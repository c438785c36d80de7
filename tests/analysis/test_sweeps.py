"""Cross-validation and backtests, in turn and on executors; and moving models between threads and processes."""

import copy
import io
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxdro as dro
from benchmarks.stages import Network
from cvxdro.analysis import _tasks
from tests import models
from tests.conftest import ROUTES
from tests.reference import RETURNS, ROOT


def fit(train, radius=0.005):
    support = dro.Box(train.min(0), train.max(0)).sample(300, "uniform", include=train)
    model = models.portfolio(support, radius=radius, samples=train)
    model.problem.solve(method="spdhg")
    return model.x.value


def score(weights, test):
    return -np.mean(test @ weights)


def test_folds_partition_the_rows_and_the_least_mean_wins():
    seen = []

    def remember(decision, test):
        seen.append((decision[0], test))
        return (decision[1] - 0.2) ** 2 + len(test)

    result = dro.select_radius(lambda *given: given, remember, np.arange(11), [0, 0.25, 1], folds=3)
    assert result.radius == 0.25
    np.testing.assert_allclose(result.scores, np.array([[0.04], [0.0025], [0.64]]) + np.array([4, 4, 3]))
    assert all(sorted([*train, *test]) == list(range(11)) for train, test in seen)
    assert sorted(np.concatenate([test for _, test in seen[:3]])) == list(range(11))
    assert "0.25" in next(line for line in repr(result).splitlines() if "best" in line)
    assert result.to_frame().loc[1.0, 2] == pytest.approx(3.64)


def test_time_ordered_folds_train_on_the_past_and_keep_frames():
    seen, frame = [], pd.DataFrame({"a": np.arange(8.0)})
    dro.select_radius(
        lambda train, _: train,
        lambda train, test: seen.append((list(train.a), list(test.a))) or 0,
        frame,
        [0],
        folds=3,
        time_ordered=True,
    )
    assert seen == [([0, 1], [2, 3]), ([0, 1, 2, 3], [4, 5]), ([0, 1, 2, 3, 4, 5], [6, 7])]


@pytest.mark.parametrize("executor", [None, ThreadPoolExecutor(2)])
def test_a_failed_fold_is_named(executor):
    def fragile(train, radius):
        return 1 / int(radius != 0.5 or len(train) != 4)

    with pytest.raises(RuntimeError, match=r"radius 0.5, fold 2.*ZeroDivisionError") as caught:
        dro.select_radius(fragile, lambda *_: 0, np.arange(5), [0, 0.5], folds=3, executor=executor)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize("terminal", [True, False])
def test_a_progress_bar_shows_on_a_terminal_only(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_tasks, "_QUIET_SECONDS", 0)
    dro.select_radius(lambda *_: 0, lambda *_: 0, np.arange(5), [0, 1])
    assert ("/10" in stream.getvalue()) is terminal


def test_a_backtest_cannot_look_ahead():
    returns, changed = RETURNS[:24], RETURNS[:24].copy()
    changed[22:] = -5 * changed[22:] + 0.1
    before, after = dro.analysis.backtest(fit, returns, 20), dro.analysis.backtest(fit, changed, 20)
    np.testing.assert_array_equal(after.weights[:3], before.weights[:3])  # day 22 itself is among these
    assert not np.allclose(after.weights[3], before.weights[3])
    np.testing.assert_allclose(before.returns, (before.weights * returns[20:]).sum(1))


def test_a_backtest_keeps_dates_and_names():
    frame = pd.DataFrame(RETURNS[:4, :2], pd.date_range("2020-01-01", periods=4), ["a", "b"])
    result = dro.analysis.backtest(lambda history: pd.Series({"b": 1.0, "a": 0.0}), frame, 2).to_frame()
    pd.testing.assert_series_equal(result["return"], frame.b.iloc[2:], check_names=False)
    with pytest.raises(ValueError, match="oldest first"):
        dro.analysis.backtest(fit, frame[::-1], 2)


def test_a_dask_cluster_gives_the_serial_results():
    from dask.distributed import Client, LocalCluster

    def run(executor):
        selection = dro.select_radius(fit, score, RETURNS, [0, 0.01], folds=2, executor=executor)
        value = Network(points=600).as_stated().solve(method="dro", executor=executor)
        return selection.scores, dro.analysis.backtest(fit, RETURNS[:23], 20, executor=executor).weights, value

    serial, loopback = (
        run(None),
        {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}},
    )
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster, Client(cluster) as client:
        np.testing.assert_equal(run(client.get_executor()), serial)


def test_two_threads_do_not_disturb_each_other(route):
    def solve(kind):
        model = models.portfolio(200 if "solver" in route else 5000, kind)
        return model.problem.solve(**route), model.x.value

    kinds = ["ball", "tight", "ball&tight", "loose"]
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_equal(list(pool.map(solve, kinds)), list(map(solve, kinds)))


def parametric_model():
    radius = cp.Parameter(nonneg=True, value=0.01, name="radius")
    return models.portfolio(kind="ball&loose", radius=radius)


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))], ids=["deepcopy", "pickle"]
)
@pytest.mark.parametrize("solved_by", [None, "spdhg", "cutting_plane"])
def test_a_copy_is_a_model_of_its_own(route, clone, solved_by):
    original = parametric_model()
    if solved_by:
        original.problem.solve(method=solved_by)
    twin = clone(original)
    assert twin.risk.value == original.risk.value
    twin.problem.param_dict["radius"].value = 0
    assert twin.problem.solve(**route, warm_start=True) == pytest.approx(0.004313943, rel=1e-5)
    assert original.problem.solve(**route) == pytest.approx(0.008871487, rel=1e-5)
    assert twin.risk.value == pytest.approx(0.004313943, rel=1e-5)


def test_models_and_results_open_in_a_new_process():
    model = parametric_model()
    table = dro.compare(model.problem, ["spdhg"])
    results = (
        table,
        model.risk.distribution,
        model.risk.discretization_error(models.BOX),
        dro.select_radius(fit, score, RETURNS, [0], folds=2),
    )
    script = f"""
import pickle, sys, pytest
model, results = pickle.load(sys.stdin.buffer)
assert repr(results) == {repr(results)!r}
model.problem.param_dict["radius"].value = 0
for route in {list(ROUTES.values())}:
    assert model.problem.solve(**route) == pytest.approx(0.004313943, rel=1e-5)
"""
    subprocess.run([sys.executable, "-c", script], input=pickle.dumps((model, results)), check=True, cwd=ROOT)
