"""BLAS rounds differently on different numbers of threads, and a solve on another thread changes that number.

So no result may depend on it. The sizes here are large enough for BLAS to split the work.
"""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import threadpoolctl

import cvxdro as dro
from cvxdro._blas import serial_blas
from tests import models


def draws(*shape):
    return np.random.default_rng(0).normal(size=shape)


def dual_data(problem):
    data = problem.get_problem_data(cp.CLARABEL)[0]
    return data["c"], data["A"].data, data["b"]


def dual_with_moments():
    return dual_data(models.portfolio(999, "tight").problem)


def dual_with_a_quadratic_form():
    xi, x, factor = dro.RandomVariable(draws(2, 301)), cp.Variable(301), draws(301, 301)
    matrix = cp.psd_wrap(np.einsum("ki,kj", factor, factor))
    return dual_data(cp.Problem(cp.Minimize(dro.max_expectation(cp.quad_form(x - xi, matrix), dro.MomentSet(xi, [])))))


def sample_covariance():
    samples = draws(1001, 101)
    return (
        dro.MomentSet.from_samples(dro.RandomVariable(samples), samples, cov_tol=0.1)._definition.bounds[0].bound.offset
    )


def value_without_a_solve():
    points = draws(199, 11)
    xi = dro.RandomVariable(points)
    return dro.max_expectation(cp.abs(cp.sum(xi)), dro.MomentSet.from_samples(xi, points, 0.01, 0.01)).value


def gradient():
    points, x = draws(1501, 401), cp.Variable(401, value=np.ones(401))
    xi = dro.RandomVariable(points)
    return dro.max_expectation(cp.abs(xi @ x - 1), dro.WassersteinSet(xi, points, 0.1)).grad[x].toarray()


@pytest.mark.parametrize(
    "compute", [dual_with_moments, dual_with_a_quadratic_form, sample_covariance, value_without_a_solve, gradient]
)
def test_results_do_not_depend_on_the_threads_of_blas(compute):
    with threadpoolctl.threadpool_limits(1, "blas"):
        serial = compute()
    with threadpoolctl.threadpool_limits(2, "blas"):
        np.testing.assert_equal(compute(), serial)


def test_blas_stays_on_one_thread_until_the_last_of_overlapping_solves_ends():
    def limits():
        return [pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]

    before, first, last = limits(), serial_blas(), serial_blas()
    with ThreadPoolExecutor(1) as other:
        with first:
            other.submit(last.__enter__).result()
        during = other.submit(limits).result()
        other.submit(last.__exit__, None, None, None).result()
    assert set(during) == {1}
    assert limits() == before


def test_a_warning_from_under_the_limit_names_the_users_file(monkeypatch):
    monkeypatch.setattr(dro.limits, "slow_dual_nonzeros", 1)
    with pytest.warns(UserWarning, match="will be slow") as caught:
        models.portfolio(60).problem.solve()
    assert {warning.filename for warning in caught} == {__file__}
