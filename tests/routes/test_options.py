"""The options of the iterative methods."""

import cvxpy as cp
import highspy
import numpy as np
import pytest

from tests import models


def test_tol_is_honoured():
    problem, iterations = models.portfolio(2000, "tight").problem, []
    for tol in (1e-2, 1e-9):
        assert problem.solve(method="spdhg", tol=tol) == pytest.approx(0.008548382, rel=max(2 * tol, 1e-7))
        assert problem.solver_stats.extra_stats["gap"] <= tol
        iterations.append(problem.solver_stats.num_iters)
    assert iterations[0] < iterations[1]


def test_a_seed_fixes_the_answer_and_numpy_is_left_alone():
    def weights(**options):
        model = models.portfolio(60_000)
        model.problem.solve(method="spdhg", **options)
        return model.x.value

    state = np.random.get_state()  # noqa: NPY002
    first = weights(seed=3, threads=1)
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002
    np.testing.assert_array_equal(weights(seed=3, threads=2), first)
    assert not np.array_equal(weights(seed=4), first)


@pytest.mark.parametrize("kind", ["ball", "tight", "ball&tight"])
def test_no_other_solver_takes_part_in_spdhg(monkeypatch, kind):
    monkeypatch.setattr(highspy, "Highs", None)
    monkeypatch.setattr(cp.Problem, "_solve", None)
    model = models.portfolio(2000, kind)
    model.problem.solve(method="spdhg")
    assert model.problem.status == cp.OPTIMAL


@pytest.mark.parametrize("solver", [cp.SCS, cp.SCIPY, cp.HIGHS])
def test_cutting_plane_uses_the_named_solver(solver):
    problem = models.portfolio(100).problem
    value = problem.solve(method="cutting_plane", solver=solver)
    assert problem.solver_stats.extra_stats["master_solver"] == solver
    assert value == pytest.approx(problem.solve(solver=cp.HIGHS), rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "spdhg", "max_iter": 5}, "Did you mean 'max_iters'"),
        ({"method": "dro", "tolerance": 1e-3}, "Did you mean 'tol'"),
        ({"method": "cutting_plane", "timelimit": 5}, "Did you mean 'time_limit'"),
        ({"method": "spdhg", "solver": cp.SCS}, "cutting_plane"),
        ({"method": "spdhg", "tol": -1}, "tol must be"),
        ({"method": "spdhg", "max_iters": 2.5}, "whole number"),
        ({"method": "spdhg", "time_limit": np.nan}, "NaN"),
        ({"method": "cutting_plane", "solver_options": {"nonsense": 1}}, "nonsense"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        models.portfolio(60).problem.solve(**options)
