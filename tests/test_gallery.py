"""Each example of the gallery agrees with a program written by hand, and prints what its page says."""

import importlib
import itertools
import re
import sys

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

import cvxdro as dro
from tests.reference import ROOT

FOLDER = ROOT / "examples/gallery"
NAMES = sorted({path.stem for path in FOLDER.glob("*.py")} - {"report"})
NUMBER = r"(?<![\w.])-?\d+(?:\.\d+)?"


@pytest.fixture(scope="module")
def load():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(FOLDER)
        yield importlib.import_module
    for name in [*NAMES, "report"]:
        sys.modules.pop(name, None)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def assert_optimal(problem, objective, constraints=(), solver="CLARABEL"):
    by_hand = cp.Problem(objective, list(constraints))
    by_hand.solve(solver=solver)
    assert problem.status == by_hand.status == "optimal"
    assert problem.value == pytest.approx(by_hand.value, rel=1e-5)


def transported(losses, samples, points, budget, metric="cityblock"):
    """The worst mean of the losses at the points, over a Wasserstein ball, as a convex expression."""
    price, distances = cp.Variable(nonneg=True), cdist(samples, points, metric)
    return budget * price + cp.mean(cp.max(cp.vstack([losses - price * row for row in distances]), axis=1))


def rows(text):
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines() if line.startswith("|")]


@pytest.mark.parametrize("name", NAMES)
def test_the_page_says_what_the_script_prints(name, load, tmp_path, capsys):
    load(name).main(tmp_path / "picture.png")
    page = (ROOT / "docs/gallery.md").read_text(encoding="utf-8")
    (section,) = [text for text in page.split("\n## ") if f"examples/gallery/{name}.py" in text and "![" in text]
    quoted, printed = rows(section), rows(capsys.readouterr().out)

    assert quoted[0] == printed[0]
    for said, found in zip(quoted[2:], printed[2:], strict=True):
        assert said[0] == found[0]
        for figure, value in zip(said[1:], found[1:], strict=True):
            last_digit = 10.0 ** -len(figure.partition(".")[2])
            assert float(value) == pytest.approx(float(figure), rel=1e-3, abs=1.01 * last_digit)

    finding = section.rpartition("|")[2]
    assert set(re.findall(NUMBER, finding)) <= set(re.findall(NUMBER, str(quoted)))
    assert f"(img/gallery/{name}.png)" in section
    assert (tmp_path / "picture.png").stat().st_size < 40_000
    assert (ROOT / f"docs/img/gallery/{name}.png").stat().st_size < 40_000


def test_finance(load):
    example = load("finance")
    history, x = example.RETURNS[:50], cp.Variable(10, nonneg=True)
    deviation = cp.norm((history - history.mean(0)) @ x) / np.sqrt(50)
    # The mean shifts as far as it may, the rest of the second moment is variance, and sqrt(0.9 / 0.1) = 3.
    cvar = -history.mean(0) @ x + (np.sqrt(0.1) + 3 * np.sqrt(1.5 - 0.1)) * deviation
    assert_optimal(example.solve(history, True)[0], cp.Minimize(cvar), [cp.sum(x) == 1])
    tail = cp.sum_largest(-history @ x, 5) / 5
    assert_optimal(example.solve(history, False)[0], cp.Minimize(tail), [cp.sum(x) == 1])


def test_inventory(load, rng):
    example = load("inventory")
    history, x, floor = example.simulate(rng, 15), cp.Variable(6, nonneg=True), cp.Variable(15)
    profits = cp.hstack([example.PRICES @ cp.minimum(x, day) - cp.sum(x) for day in history])
    worst = cp.mean(floor) - np.sqrt(0.3 / 15) * cp.norm(floor - cp.mean(floor))
    assert_optimal(example.solve(history, 0.3)[0], cp.Maximize(worst), [floor <= profits, cp.sum(x) <= 400])


def test_energy(load, rng):
    example = load("energy")
    history, wind = example.simulate(rng, 20), example.WIND
    # In the 1-norm, a worst point keeps each coordinate of its sample or moves it to a bound.
    points = np.unique([p for day in history for p in itertools.product(*zip(-wind, day, wind, strict=True))], axis=0)
    output, reserve, share = (cp.Variable(3, nonneg=True) for _ in range(3))
    level, tail = cp.Variable(), cp.Variable(len(points), nonneg=True)
    constraints = [
        *(tail >= abs(points.sum(1)) * share[k] - reserve[k] - level for k in range(3)),
        level + transported(tail, history, points, 0.5) / 0.05 <= 0,
        cp.sum(output) == example.LOAD - wind.sum(),
        cp.sum(share) == 1,
        reserve <= output,
        output + reserve <= example.CAPACITY,
    ]
    cost = example.ENERGY_PRICE @ output + example.RESERVE_PRICE @ reserve
    assert_optimal(example.solve(history, 0.5)[0], cp.Minimize(cost), constraints)


def test_control(load, rng):
    example = load("control")
    history, offset, gains = example.simulate(rng, 10), cp.Variable(8), cp.Variable((8, 8))
    twice = np.tri(8) @ np.tri(8)
    response = twice @ (gains + np.eye(8))
    drifts = [cp.max(cp.abs(twice @ offset + response @ g) + 0.3 * cp.norm(response, axis=1)) for g in history]
    cost = sum(drifts) / 10 + example.EFFORT * (cp.sum_squares(offset) + cp.sum_squares(gains))
    problem, thrust = example.solve(history, 0.3)
    assert_optimal(problem, cp.Minimize(cost), [gains[np.triu_indices(8)] == 0])
    np.testing.assert_allclose(thrust.decide(history), offset.value + history @ gains.value.T, atol=0.02)


def test_scheduling(load, rng):
    example = load("scheduling")
    history, slot, delay = example.simulate(rng, 20), cp.Variable(8, nonneg=True), cp.Variable((9, 20), nonneg=True)
    costs = cp.sum(delay[:8], axis=0) + example.OVERTIME * delay[8]
    price, level, tilt = cp.Variable(), cp.Variable(), cp.Variable(20)
    constraints = [
        *(delay[k + 1] >= delay[k] + history[:, k] - slot[k] for k in range(8)),
        cp.sum(slot) == example.MINUTES,
        cp.ExpCone(costs - level, price * np.ones(20), tilt),
        cp.mean(tilt) <= price,  # so level >= price * log(mean(exp(costs / price)))
    ]
    assert_optimal(example.solve(history, 0.1)[0], cp.Minimize(level + 0.1 * price), constraints)


@pytest.mark.parametrize("label_cost", [2.0, np.inf])
def test_learning(load, label_cost):
    example = load("learning")
    X, y, *_ = example.load()
    w, b, price = cp.Variable(10), cp.Variable(), cp.Variable()
    margins = cp.multiply(2 * y - 1, X @ w + b)
    losses = cp.logistic(-margins)
    if np.isfinite(label_cost):
        losses = cp.maximum(losses, cp.logistic(margins) - label_cost * price)
    problem = example.RobustLogistic(0.03, label_cost).fit(X, y).problem_
    assert_optimal(problem, cp.Minimize(0.03 * price + cp.mean(losses)), [cp.norm(w) <= price])


def test_network(load, rng):
    example = load("network")
    history = example.simulate(rng, 10)
    points = dro.Box(0, np.full(4, 100)).sample(100, include=history).points
    # A week's columns are its 16 shipments, then its four shortages.
    arriving = np.hstack([np.kron(np.ones(4), np.eye(4)) - np.kron(np.eye(4), np.ones(4)), np.eye(4)])
    prices = np.append(example.FREIGHT, np.full(4, example.SHORTAGE_COST))
    stock, plans = cp.Variable(4, nonneg=True), cp.Variable((len(points), 20), nonneg=True)
    cost = example.STOCK_COST @ stock + transported(plans @ prices, history, points, 10**2, "sqeuclidean")
    problem, stocked, later = example.solve(history, 10)
    assert_optimal(problem, cp.Minimize(cost), [stock[k] + plans @ arriving[k] >= points[:, k] for k in range(4)])

    future = example.simulate(rng, 20)
    bills = [linprog(prices, -arriving, stocked - week).fun for week in future]
    np.testing.assert_allclose(later.decide(future).costs, bills, atol=1e-5)


def test_facility(load, rng):
    example = load("facility")
    history = example.simulate(rng, 4)
    points = np.vstack([history, 1.25 * history, 1.5 * history])
    # A month's columns are its 40 deliveries, then its eight purchases.
    received = np.kron(np.ones(6), np.eye(8))
    sent = np.kron(np.eye(5, 6), np.ones(8))
    prices = np.append(example.DISTANCE, np.full(8, example.SHORTAGE_COST))
    depots, plans = cp.Variable(5, boolean=True), cp.Variable((len(points), 48), nonneg=True)
    cost = example.RENT * cp.sum(depots) + transported(plans @ prices, history, points, 15)
    rules = [plans @ received.T >= points, *(plans @ sent[k] <= example.CAPACITY * depots[k] for k in range(5))]
    problem, opened, delivery = example.solve(history, 15)
    assert_optimal(problem, cp.Minimize(cost), rules, "HIGHS")

    future, matrix = example.simulate(rng, 20), np.vstack([-received, sent])
    bills = [linprog(prices, matrix, np.append(-month, example.CAPACITY * opened)).fun for month in future]
    np.testing.assert_allclose(delivery.decide(future).costs, bills, rtol=1e-5)


@pytest.mark.parametrize("budget", [None, 2])
def test_production(load, rng, budget):
    example = load("production")
    history, offset, slopes = example.simulate(rng, 20), cp.Variable(6), cp.Variable((6, 6))
    stock, stock_slopes = np.tri(6) @ (offset - example.FORECAST), np.tri(6) @ (slopes - example.SWING * np.eye(6))

    def highest(matrix):
        return cp.hstack([cp.max(history @ a) if budget is None else cp.sum_largest(cp.abs(a), budget) for a in matrix])

    mean = history.mean(0)
    cost = example.UNIT_COST @ (offset + slopes @ mean) + example.HOLDING_COST * cp.sum(stock + stock_slopes @ mean)
    constraints = [
        slopes[np.triu_indices(6)] == 0,
        offset >= highest(-slopes),
        offset + highest(slopes) <= example.CAPACITY,
        stock >= highest(-stock_slopes),
    ]
    objective = cp.Minimize(cost + cp.sum_squares(slopes / example.SWING))
    assert_optimal(example.solve(history, budget)[0], objective, constraints)
