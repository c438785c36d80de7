"""Making nearly feasible multipliers exactly so."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxdro as dro
from cvxdro._conic.certificates import lower_bound, primal_residual
from cvxdro._conic.repair import repaired
from cvxdro._problem import ConeProgram
from cvxdro._problem.cones import Cone, Cones
from tests.reference import Set
from tests.ways import assert_solves, optimum


def test_the_repair_goes_on_while_it_drops_multipliers_that_were_noise():
    """Fewer rows bind than there are columns, so the others must meet the residual, and many turn negative."""
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A, y = rng.normal(size=(200, 30)), 10 ** rng.uniform(-15, -11, 200)
        y[:15] = rng.uniform(0.5, 1, 15)
        cost = -y @ A + 1e-7 * rng.normal(size=30)
        found = repaired(sp.csr_array(A), cost, y, Cones(0, 200), np.ones(30, bool)).y
        assert found.min() >= 0
        assert np.all(np.abs(cost + found @ A) <= 1e-10 * (np.abs(cost) + found @ np.abs(A)))


@pytest.mark.parametrize("decay", [0.3, 0.7])
@pytest.mark.parametrize("as_constraint", [False, True])
def test_weights_that_decay_to_almost_nothing(judged, decay, as_constraint):
    rng = np.random.default_rng(0)
    points, weights, x, rows = rng.normal(size=(100, 3)), decay ** np.arange(90), cp.Variable(3), []
    reference = Set(points, points[:90], 0.1, weights=weights / weights.sum())
    expected = optimum(reference.dual(cp.abs(points @ x), rows), [*rows, cp.sum(x) == 1])
    xi = dro.RandomVariable(points)
    risk = dro.max_expectation(cp.abs(xi @ x), dro.WassersteinSet(xi, points[:90], 0.1, weights=weights))
    if as_constraint:
        assert_solves(cp.Problem(cp.Maximize(cp.sum(x)), [risk <= 1]), judged, 1 / expected)
    else:
        assert_solves(cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1]), judged, expected)


def test_terms_that_cancel_in_a_lopsided_cone_excuse_no_residual():
    """Least ``cost * p + g`` with ``p g >= 1e9``, which is ``2 sqrt(1e9 cost)``. The multipliers suit a dearer p."""
    cost, dearer = 8e-11, 9e-11
    A = sp.csr_array([[-1.0, -1], [-1, 1], [0, 0]])
    program = ConeProgram(np.array([cost, 1]), A, np.array([0, 0, 2 * 1e9**0.5]), Cones(second_order=[3]))
    y = np.array([(1 + dearer) / 2, (dearer - 1) / 2, -(dearer**0.5)])
    assert lower_bound(program, np.ones(2), y).value <= 2 * (1e9 * cost) ** 0.5 * (1 + 1e-3)


@pytest.mark.parametrize("gain", [1e4, 1e9, 1e14])
def test_the_large_entries_of_an_exponential_cone_excuse_no_residual_in_its_last(gain):
    """Least ``t - gain * x`` with ``exp(x) <= t``. The multipliers suit a t that costs 100."""
    A = sp.csr_array([[-1.0, 0], [0, 0], [0, -1]])
    program = ConeProgram(np.array([-gain, 1]), A, np.array([0.0, 1, 0]), Cones(others=[Cone("exponential", 3)]))
    y = np.array([-gain, gain * (np.log(gain / 100) - 1), 100])
    assert lower_bound(program, np.ones(2), y).value <= gain * (1 - np.log(gain)) * (1 - 1e-3)


@pytest.mark.parametrize("gain", [1e4, 1e9, 1e14])
def test_the_large_entries_of_a_power_cone_excuse_no_residual_in_a_base(gain):
    """Least ``t - gain * x`` with ``x ** 2 <= t``. The multipliers suit a t that costs 100."""
    A = sp.csr_array([[0, -1.0], [0, 0], [-1, 0]])
    cones = Cones(others=[Cone("power", 3, (0.5, 0.5))])
    program = ConeProgram(np.array([-gain, 1]), A, np.array([0.0, 1, 0]), cones)
    y = np.array([100, gain**2 / 400, -gain])
    assert lower_bound(program, np.ones(2), y).value <= -(gain**2) / 4 * (1 - 1e-3)


def test_an_unknown_that_the_objective_needs_is_not_taken_for_noise():
    """Least t with ``t >= 0``. At t = -5 the row holds once t is zero, but that costs 5."""
    program = ConeProgram(np.ones(1), sp.csr_array([[-1.0]]), np.zeros(1), Cones(nonneg=1))
    assert primal_residual(program, np.array([-5.0]), np.array([5.0]), 1e-6) == (0, 5)
