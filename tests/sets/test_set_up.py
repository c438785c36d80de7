"""Scaling a set's moments and finding a member stay within the limits on time and size."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import nnls

import cvxdro as dro
from cvxdro import _membership
from cvxdro._runtime import Clock, Effort, OutOfTime
from cvxdro._sets.base import definition_of

SAMPLES = np.random.default_rng(5).uniform(-1, 1, (300, 4))


def covariance_set():
    return dro.MomentSet.delage_ye(dro.RandomVariable(dro.Box(-np.inf, np.full(4, np.inf))), SAMPLES, 0.25, 2)


def test_scaling_stops_when_the_time_is_up_and_can_start_again():
    known = covariance_set()
    with Effort(Clock(-10.0)).applied(), pytest.raises(OutOfTime):
        _membership.plans_of(definition_of(known))
    expected = SAMPLES[:, 0].mean() + 0.5 * SAMPLES[:, 0].std()
    assert dro.max_expectation(known.xi[0], known).value == pytest.approx(expected, rel=1e-6)


def test_a_matrix_bound_that_is_too_large_is_refused_with_a_remedy(monkeypatch):
    monkeypatch.setattr(dro.limits, "max_dual_nonzeros", 90)
    known = covariance_set()
    xi, mean = known.xi, SAMPLES.mean(0)
    with pytest.raises(cp.SolverError, match=r"second moments of 4 terms.*Bound each variance by itself"):
        cp.Problem(cp.Minimize(dro.max_expectation(xi[0] + cp.abs(cp.Variable()), known))).solve(method="dro")
    variances = dro.MomentSet(xi, [dro.E(cp.square(xi - mean)) <= 0.25])
    assert dro.max_expectation(xi[0], variances).value == pytest.approx(mean[0] + 0.5, rel=1e-6)


def test_many_samples_are_thinned_to_a_member_in_small_steps(monkeypatch):
    widths = []

    def watched(matrix, target, **options):
        widths.append(matrix.shape[1])
        return nnls(matrix, target, **options)

    monkeypatch.setattr(_membership, "nnls", watched)
    monkeypatch.setattr(_membership, "_NNLS_WORK", 20 * 5**2)
    known = dro.MomentSet.from_samples(dro.RandomVariable(dro.Box(-1, np.ones(4))), SAMPLES, mean_tol=0)
    anchors = _membership.plans_of(definition_of(known)).anchors[1]
    assert max(widths) == 20
    assert len(anchors) <= 10
    assert nnls(np.c_[np.ones(len(anchors)), anchors].T, np.append(1, SAMPLES.mean(0)))[1] < 1e-10


@pytest.mark.parametrize("other", [lambda mean: mean[0] >= 3, lambda mean: mean[0] + mean[1] >= 5])
def test_a_very_wide_support_does_not_hide_that_a_set_is_empty(other):
    xi = dro.RandomVariable(dro.Box(-4e9, [4e9, 4e9]))
    with pytest.raises(dro.EmptyAmbiguitySetError):
        _ = dro.max_expectation(xi[0], dro.MomentSet(xi, [dro.E(xi) <= 2, other(dro.E(xi))])).value
