"""A guess at a scale may cost time or accuracy, but never makes a value or a status false."""

import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from cvxdro._duals import finite, hull, marginal
from cvxdro._sets import definition, table
from cvxdro._worst_case import tail
from tests.conftest import THOROUGH

SAMPLES = np.array([[1.0, 2.0], [3.0, -1.0], [0.5, 0.0], [2.0, 4.0]])


def anywhere(dimension):
    return dro.RandomVariable(dro.Box(-np.inf, np.full(dimension, np.inf)))


# Each model gives a worst case, the rest of its objective, the optimal decision and the optimal value.


def mean_in_a_ball():
    xi, x = anywhere(2), cp.Variable(2, bounds=[np.array([3.0, 4.0]), 9])
    return dro.max_expectation(x @ xi, dro.MomentSet(xi, [cp.norm(dro.E(xi) - [1, 0]) <= 0.1])), 0, [3, 4], 3.5


def kink_with_only_a_mean():
    """Any exposure to a kink is infinitely bad."""
    xi, x = anywhere(2), cp.Variable(1, bounds=[0, 2])
    risk = dro.max_expectation(cp.pos(x[0] * xi[1] - 1) + 2, dro.MomentSet(xi, [dro.E(xi) == [5, 0]]))
    return risk, -x[0], [0], 2


def mean_on_a_half_line():
    """A vanishing mass far away carries the whole mean, so no distribution attains the worst case."""
    xi, x = dro.RandomVariable(dro.Box(0, np.inf)), cp.Variable(1, bounds=[1, 5])
    return dro.max_expectation(cp.pos(xi - x[0]), dro.MomentSet(xi, [dro.E(xi) == 3])), x[0], [1], 4


def newsvendors():
    """Scarf's rule for each of two items."""
    xi, x, mean = dro.RandomVariable(dro.Box(0, [np.inf, np.inf])), cp.Variable(2), np.array([100.0, 50.0])
    known = dro.MomentSet(xi, [dro.E(xi) == mean, dro.E(cp.square(xi - mean)) <= (mean / 5) ** 2])
    return dro.max_expectation(5 * cp.sum(cp.pos(xi - x)), known), cp.sum(x), 1.15 * mean, 210


def cvar_with_a_covariance():
    """The mean plus two standard deviations."""
    xi, x, mean = anywhere(2), cp.Variable(2, bounds=[1, 2]), np.array([1.0, 0.0])
    known = dro.MomentSet(xi, [dro.E(xi) == mean, dro.E(cp.outer(xi - mean, xi - mean)) << np.array([[4, 1], [1, 3]])])
    return dro.max_cvar(xi @ x, known, 0.8), 0, [1, 1], 7


def deviation_on_a_grid():
    """Under a mean absolute deviation, the worst case lies on the ends and the mean (Ben-Tal and Hochman, 1972)."""
    xi, x = dro.RandomVariable(np.arange(21.0)), cp.Variable(1, bounds=[12, 20])
    known = dro.MomentSet(xi, [dro.E(xi) == 10, dro.E(cp.abs(xi - 10)) <= 4])
    return dro.max_expectation(cp.pos(xi - x[0]), known), x[0], [12], 13.6


def ball_with_a_mean():
    xi, x = anywhere(2), cp.Variable(1, bounds=[2, 3])
    both = dro.WassersteinSet(xi, SAMPLES, 1) & dro.MomentSet(xi, [dro.E(xi[0]) >= 2, dro.E(xi[0]) <= 2.25])
    return dro.max_expectation(x[0] * xi[0], both), 0, [2], 4.5


def many_losses_on_a_grid():
    xi, x = dro.RandomVariable(np.arange(10.0)), cp.Variable(8, bounds=[0, 1])
    return dro.max_expectation(cp.pos(xi + x), dro.WassersteinSet(xi, [2.0, 4.0], 1)), 0, np.zeros(8), 32


MODELS = [
    mean_in_a_ball,
    kink_with_only_a_mean,
    mean_on_a_half_line,
    newsvendors,
    cvar_with_a_covariance,
    deviation_on_a_grid,
    ball_with_a_mean,
    many_losses_on_a_grid,
]


def probes(monkeypatch, factor):
    """The points that set the moments' units, the lengths along open sides, and the reach."""
    scaled_table = definition.scaled_table

    def stretched(space, points, blocks):
        centre = points.mean(0)
        return scaled_table(space, (centre + factor * (points - centre)).clip(space.lower, space.upper), blocks)

    monkeypatch.setattr(definition, "scaled_table", stretched)


def moment_units(monkeypatch, factor):
    values_on = table.values_on

    def stretched(features, points):
        values = values_on(features, points)
        return values.mean(0) + factor * (values - values.mean(0))

    monkeypatch.setattr(table, "values_on", stretched)
    monkeypatch.setattr("cvxdro._sets.conic.values_on", stretched)


def reach(monkeypatch, factor):
    unchecked_plans = definition.Definition.unchecked_plans

    def stretched(self, clock):
        plans = unchecked_plans(self, clock)
        return replace(plans, reach=factor * plans.reach)

    monkeypatch.setattr(definition.Definition, "unchecked_plans", stretched)


def searches(monkeypatch, factor):
    """The lengths of marginals, the sizes of remote rows, trial prices, and the first step for a threshold."""
    likely_points = marginal.likely_points
    monkeypatch.setattr(marginal, "likely_points", lambda t: (likely_points(t)[0], factor * likely_points(t)[1]))
    for module, name in ((finite, "_REMOTE"), (hull, "_TRIAL_PRICES"), (tail, "_FIRST_STEP")):
        monkeypatch.setattr(module, name, factor * getattr(module, name))


def unless_excused(compute):
    """The result, or None if it came with a warning or was refused."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        try:
            return compute()
        except (UserWarning, cp.SolverError):
            return None


def claims(model, method):
    """The value at the optimal decision and the optimal value, where they are claimed; and the true optimal value."""
    risk, rest, best, expected = model()
    problem = cp.Problem(cp.Minimize(cp.sum(risk) + rest))
    (x,) = (variable for variable in risk.variables() if variable.ndim)  # the other is a CVaR's threshold
    x.value = best
    at_best = unless_excused(lambda: problem.objective.value)
    return [at_best, unless_excused(lambda: problem.solve(method=method))], expected


@pytest.mark.parametrize("model", MODELS)
def test_with_the_usual_guesses_every_value_is_found(model):
    values, expected = claims(model, "dro")
    assert values == pytest.approx([expected, expected], rel=1e-5)


@pytest.mark.parametrize("method", ["dro", "cutting_plane", "spdhg"] if THOROUGH else ["dro"])
@pytest.mark.parametrize("factor", [1e-4, 1e4])
@pytest.mark.parametrize("guess", [probes, moment_units, reach, searches])
@pytest.mark.parametrize("model", MODELS)
def test_a_bad_guess_makes_nothing_false(model, guess, factor, method, monkeypatch):
    guess(monkeypatch, factor)
    values, expected = claims(model, method)
    assert values == [None if value is None else pytest.approx(expected, rel=1e-5) for value in values]
