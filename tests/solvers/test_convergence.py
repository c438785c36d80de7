"""Awkward instances. CI runs a slice of their family, and `make fuzz` all of it."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.cases import TIGHT, Case
from cvxdro._solvers import inner
from cvxdro._solvers.spdhg import state
from tests import models
from tests.conftest import THOROUGH
from tests.family import SIZE, Instance
from tests.reference import Set
from tests.ways import algorithms, assert_own_algorithm

# Every seventeenth, and those that stress one safeguard each: a zero loss at the start, a bound far wider than
# its feature, a transport price far above its typical size, a loss of zero at every sample, and a perfect fit.
SLICE = sorted({*range(0, SIZE, 17), 3, 32, 80, 105, 139})


@pytest.mark.parametrize("instance", [Instance(seed) for seed in (range(SIZE) if THOROUGH else SLICE)], ids=str)
def test_default_settings_reach_the_answer(instance):
    for method in ("spdhg", "cutting_plane"):
        problem = instance.problem()
        problem.solve(method=method)
        assert problem.status == cp.OPTIMAL
        assert problem.value == pytest.approx(instance.answer, rel=1e-5, abs=1e-10 * instance.scale)
        if instance.seed in SLICE:
            assert_own_algorithm(problem, {"method": method})


def moment_case(model, points, samples, dimension):
    case = Case(model, "moments", points, samples, dimension)
    history = case.history()
    support = case.fill(np.empty((points, dimension)), history)
    return case.problem(history, support), Set(support).near_moments_of(history, *TIGHT)


def test_dropped_rows_do_not_come_back_for_ever():
    """With few points for each moment, the multipliers are far from unique."""
    problem, reference = moment_case("newsvendor", 1000, 60, 14)
    problem.solve(method="spdhg", max_iters=30_000)
    assert algorithms(problem) == ["spdhg"]
    assert problem.status == cp.OPTIMAL
    order, prices = problem.variables()[0].value, np.linspace(2, 5, 14)
    losses = order.sum() - np.minimum(order, reference.points) @ prices
    assert problem.value == pytest.approx(reference.largest_mean(losses), rel=1e-5)


def test_a_plan_with_hundreds_of_light_rows_needs_no_second_solve(monkeypatch):
    monkeypatch.setattr(inner, "worst_case", None)
    problem, reference = moment_case("portfolio", 20_000, 100, 20)
    problem.solve(method="spdhg")
    assert algorithms(problem) == ["spdhg"]
    assert problem.status == cp.OPTIMAL
    reference.assert_contains(problem.objective.expr.distribution)


def test_a_barely_bounded_master_does_not_end_row_generation():
    """With fewer samples than moments, HiGHS fails on the first master."""
    values = [moment_case("regression", 30_020, 20, 8)[0].solve(method=m) for m in ("cutting_plane", "spdhg")]
    assert values[0] == pytest.approx(values[1], rel=1e-5)


def test_a_dual_residual_that_rounding_holds_up_is_left_to_the_judge(monkeypatch):
    expected = models.portfolio().problem.solve(solver=cp.CLARABEL)
    measure, problem = state.measure, models.portfolio().problem
    monkeypatch.setattr(state, "measure", lambda *args: replace(measure(*args), dual_residual=1e-3))
    assert problem.solve(method="spdhg") == pytest.approx(expected, rel=2e-6)
    assert problem.status == cp.OPTIMAL
    assert len(problem.solver_stats.extra_stats["history"]) < 30
