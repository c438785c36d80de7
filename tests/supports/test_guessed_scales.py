"""A guess at a scale may steer a search, but never decide a value or a status."""

import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from cvxdro._duals import conic as conic_dual
from cvxdro._problem import ConicSet
from cvxdro._sets.wasserstein import Ball
from cvxdro._supports.continuous_space import ContinuousSpace

SAMPLES = np.array([[1.0, 2.0], [2.0, 0.5], [0.5, 1.5]])
SLOPE = np.array([3.0, 4.0])
MEAN = SAMPLES.mean(0) @ SLOPE


def wrap(monkeypatch, owner, name, change):
    """Pass what a method returns through `change`."""
    method = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **kwargs: change(method(*args, **kwargs)))


def scale_probes(monkeypatch, factor):
    def probes(space, count, around=None):
        points = original(space, count, around)
        centre = points.mean(0)
        is_open = np.isinf(space.upper - space.lower)
        return np.clip(centre + np.where(is_open, factor, 1) * (points - centre), space.lower, space.upper)

    original = ContinuousSpace.probes
    monkeypatch.setattr(ContinuousSpace, "probes", probes)


def scale_reach(monkeypatch, factor):
    wrap(monkeypatch, Ball, "restrict", lambda plans: replace(plans, reach=factor * plans.reach))


def scale_transport_unit(monkeypatch, factor):
    wrap(monkeypatch, Ball, "_unit_length", lambda length: factor * length)


def scale_room(monkeypatch, factor):
    wrap(monkeypatch, ConicSet, "room", lambda room: factor * room)


def scale_cut_offs(monkeypatch, factor):
    for name in ("_CUT_OFF", "_ESCAPING"):
        monkeypatch.setattr(conic_dual, name, factor * getattr(conic_dual, name))


def on_a_quadrant():
    return dro.RandomVariable(dro.Box(0, [np.inf, np.inf]))


def ball_of_order(order):
    def model(x):
        xi = on_a_quadrant()
        return dro.max_expectation(x @ xi, dro.WassersteinSet(xi, SAMPLES, 0.5, order=order)), MEAN + 2.5

    return model


def a_distant_kink(x):
    """A little mass that goes very far gains the whole slope, wherever the kink is."""
    xi = dro.RandomVariable(dro.Box(0, [10, np.inf]))
    return dro.max_expectation(cp.pos(x @ xi - 50), dro.WassersteinSet(xi, SAMPLES, 0.5, norm=1)), 2.0


def a_half_plane(x):
    z = cp.Variable(2)
    xi = dro.RandomVariable(dro.Region(z, [SLOPE @ z <= 20]))
    return dro.max_expectation(x @ xi, dro.MomentSet(xi, [])), 20.0


def a_disc(x):
    z = cp.Variable(2)
    xi = dro.RandomVariable(dro.Region(z, [cp.norm(z - 1) <= 2]))
    return dro.max_expectation(x @ xi, dro.WassersteinSet(xi, SAMPLES, 10, order=2)), 17.0


def an_unbounded_slope(x):
    xi = dro.RandomVariable(dro.Box(0, [1e5, np.inf]))
    return dro.max_expectation(x @ xi, dro.MomentSet(xi, [dro.E(xi[0]) <= 5e4])), np.inf


OPEN_BALLS = [ball_of_order(1), ball_of_order(2), a_distant_kink]
GUESSES = [
    (scale_probes, [*OPEN_BALLS, a_half_plane, an_unbounded_slope]),
    (scale_reach, OPEN_BALLS),
    (scale_transport_unit, [*OPEN_BALLS, a_disc]),
    (scale_room, [a_half_plane, a_disc]),
    (scale_cut_offs, [ball_of_order(2), a_half_plane, an_unbounded_slope]),
]


@pytest.mark.parametrize("factor", [1e-4, 1e4])
@pytest.mark.parametrize(("scale", "model"), [(scale, model) for scale, models in GUESSES for model in models])
def test_a_wrong_guess_makes_nothing_false(monkeypatch, scale, model, factor):
    scale(monkeypatch, factor)
    x = cp.Variable(2)
    risk, truth = model(x)
    x.value = SLOPE
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", UserWarning)
        value = risk.value
    assert value == pytest.approx(truth, rel=1e-5) or any("may be off" in str(each.message) for each in doubts)

    problem = cp.Problem(cp.Minimize(risk), [x == SLOPE])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # an inaccurate status is allowed
        problem.solve(method="dro")
    assert problem.status in ("optimal_inaccurate", "optimal" if truth < np.inf else "infeasible")
    if problem.status == "optimal":
        assert problem.value == pytest.approx(truth, rel=1e-5)
    elif problem.status == "optimal_inaccurate":
        bounds = problem.solver_stats.extra_stats
        assert bounds["lower_bound"] <= truth * (1 + 1e-5)
        assert bounds["upper_bound"] >= truth * (1 - 1e-5)
