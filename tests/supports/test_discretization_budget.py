"""However little work is allowed, the bounds on a support's error stay true."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.spatial import KDTree

import cvxdro as dro
from cvxdro._supports import covering
from cvxdro._worst_case import box_bound


def test_less_work_gives_a_looser_bound_that_holds(monkeypatch):
    box, samples = dro.Box(-1, np.ones(4)), np.random.default_rng(0).uniform(-0.3, 0.3, (12, 4))
    xi, slope = dro.RandomVariable(box.sample(30, include=samples)), np.array([1.0, -2, 2, 4])
    risk = dro.max_expectation(slope @ xi, dro.WassersteinSet(xi, samples, 0.2, order=2))
    truth = samples.mean(0) @ slope + 0.2 * 5  # each sample moves along the slope, and stays in the box
    errors = []
    for work in (0.0, 1e-3, 1e-2, 3.0):  # not one search, just one, a few rounds, all of them
        monkeypatch.setattr(box_bound, "_WORK", work)
        errors.append(risk.discretization_error())
    bounds = [risk.value + error.bound for error in errors]
    assert [error.sharp for error in errors] == [False, False, False, True]
    assert bounds[0] > bounds[1] >= bounds[2] > bounds[3] == pytest.approx(truth)


def test_a_vector_shares_the_work():
    xi = dro.RandomVariable(dro.Box(0, np.ones(2)).grid(1))
    error = dro.max_expectation(cp.multiply([2, 6], xi), dro.MomentSet(xi, [])).discretization_error()
    assert (error.sharp, error.bound) == (True, pytest.approx([1, 3]))


@pytest.mark.parametrize("dimension", [5, 20])
def test_few_neighbours_are_looked_for_where_that_is_slow(monkeypatch, dimension):
    searches = []

    class Counting(KDTree):
        def query(self, points, *args, **options):
            searches.append(len(points))
            return super().query(points, *args, **options)

    monkeypatch.setattr(covering, "KDTree", Counting)
    monkeypatch.setattr(covering, "_WORK", 1e7)
    diagonal = np.linspace(0, np.ones(dimension), 2001)
    radius = covering.covering_radius(diagonal, dro.Box(0, np.ones(dimension)), norm=1)
    assert radius.lower - 1e-9 <= dimension // 2 <= radius.upper + 1e-9  # at a corner with half its entries 1
    assert sum(searches) * diagonal.size <= 1e7


def test_leaving_points_out_keeps_both_bounds_true(monkeypatch):
    monkeypatch.setattr(covering, "_CELLS", 10)
    box = dro.Box(0, np.ones(2))
    radius = covering.covering_radius(box.grid(21, include=[[0.01, 0.0]]))
    assert radius.lower <= np.hypot(0.025, 0.025) + 1e-12 <= radius.upper
