"""A value counts as zero only beside the terms at the returned point, and no guessed scale decides an answer."""

import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import cvxdro as dro
from cvxdro._conic import rescaling
from cvxdro._judge.verdict import Verdict
from cvxdro._solvers import units
from cvxdro._solvers.cutting_plane import enclosure

DEMAND = np.random.default_rng(3).uniform(10, 60, 15)


def entropic(aversion=0.6, integer=False):
    """The entropic risk of a newsvendor's mismatch. At an order of zero, the loss is about 1e30."""
    xi, order, level = dro.RandomVariable(DEMAND), cp.Variable(integer=integer), cp.Variable()
    loss = cp.exp(aversion * (cp.maximum(order - xi, 2 * (xi - order)) - level))
    problem = cp.Problem(
        cp.Minimize(level + (dro.max_expectation(loss, dro.WassersteinSet(xi, DEMAND, 0)) - 1) / aversion)
    )

    def risk(at):
        return logsumexp(aversion * np.maximum(at - DEMAND, 2 * (DEMAND - at)), b=1 / len(DEMAND)) / aversion

    best = minimize_scalar(risk, bounds=(10, 60), options={"xatol": 1e-9})
    return problem, min(risk(np.floor(best.x)), risk(np.ceil(best.x))) if integer else best.fun


def midrange(power):
    """The worst outcome is an end, so the best guess is halfway, where the loss is 1. At zero it is 1e24."""
    xi, x = dro.RandomVariable(np.linspace(10 ** (24 / power) - 1, 10 ** (24 / power) + 1, 5)), cp.Variable()
    return cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(x - xi) ** power, dro.MomentSet(xi, [])))), 1.0


def median():
    xi, x = dro.RandomVariable(np.arange(200.0)), cp.Variable()
    risk = dro.max_expectation(cp.abs(x - xi), dro.WassersteinSet(xi, [40, 50, 90], 2))
    return cp.Problem(cp.Minimize(risk)), 50 / 3 + 2


def far_optimum():
    xi, x = dro.RandomVariable([0.0, 1.0]), cp.Variable()
    return cp.Problem(cp.Minimize(dro.max_expectation(cp.maximum(xi - x, x - 2e7), dro.MomentSet(xi, [])))), 0.5 - 1e7


@pytest.mark.parametrize(("method", "integer"), [("dro", True), ("cutting_plane", False), ("spdhg", False)])
def test_an_exponential_loss_is_not_zero_beside_its_size_elsewhere(method, integer):
    problem, truth = entropic(integer=integer)
    assert problem.solve(method=method) == pytest.approx(truth, rel=1e-5)
    assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize("power", [8, 12])
def test_nor_is_a_high_power(power):
    problem, truth = midrange(power)
    assert problem.solve(method="dro") == pytest.approx(truth, rel=1e-5)
    assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize("objective", [cp.sum, cp.norm, cp.sum_squares])
def test_a_model_without_constants_reaches_zero(objective):
    x = cp.Variable(3, nonneg=True)
    problem = cp.Problem(cp.Minimize(objective(x)), [x <= 5])
    assert problem.solve(method="dro") == pytest.approx(0, abs=1e-12)
    assert problem.status == cp.OPTIMAL


def test_a_lower_bound_that_a_feasible_point_refutes_is_dropped():
    point = Verdict(value=0.3, upper_bound=0.3, primal_residual=0.0)
    assert point.with_bound_of(Verdict(lower_bound=1e11)).lower_bound == -np.inf
    assert point.with_bound_of(Verdict(lower_bound=0.2)).lower_bound == 0.2


def scale_objective_unit(monkeypatch, factor):
    exact = units.Units

    def guessed(*args, **named):
        found = exact(*args, **named)
        return replace(found, objective=factor * found.objective)

    monkeypatch.setattr(units, "Units", guessed)


def scale_balance(name):
    def patch(monkeypatch, factor):
        balanced = rescaling.balanced

        def guessed(program):
            found = balanced(program)
            value = factor * getattr(found, name)
            if name == "columns":
                value[program.discrete] = 1.0
            return replace(found, **{name: value})

        monkeypatch.setattr(rescaling, "balanced", guessed)

    return patch


def scale_first_box(monkeypatch, factor):
    monkeypatch.setattr(enclosure, "_FIRST_WIDTH", factor * enclosure._FIRST_WIDTH)


GUESSES = {
    "objective of the rows": (scale_objective_unit, ["spdhg", "cutting_plane"]),
    "unknowns of a cone program": (scale_balance("columns"), ["dro"]),
    "objective of a cone program": (scale_balance("unit"), ["dro"]),
    "box around a master": (scale_first_box, ["cutting_plane"]),
}


@pytest.mark.parametrize("factor", [1e-4, 1e4])
@pytest.mark.parametrize("guess", GUESSES)
def test_no_guessed_scale_makes_an_answer_false(monkeypatch, guess, factor):
    patch, methods = GUESSES[guess]
    patch(monkeypatch, factor)
    solved = 0
    for method in methods:
        for problem, truth in (median(), far_optimum(), entropic(0.2), midrange(8)):
            with warnings.catch_warnings(action="ignore"):
                try:
                    problem.solve(method=method, max_iters=2000 if method == "spdhg" else 150)
                except cp.SolverError:
                    continue
            extra, slack = problem.solver_stats.extra_stats, 1e-5 * abs(truth)
            assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT)
            assert extra["lower_bound"] - slack <= truth <= extra["upper_bound"] + slack
            if problem.status == cp.OPTIMAL:
                assert problem.value == pytest.approx(truth, rel=1e-5)
                solved += 1
    assert solved >= len(methods)
