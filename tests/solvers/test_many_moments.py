"""The parts that keep a set with many tight moments tractable."""

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.cases import Case
from cvxdro._problem import Rows, Transport
from cvxdro._solvers.spdhg.working_set import WorkingSet
from cvxdro._supports.search.dealing import dealt, uncrowded
from tests.ways import algorithms


def test_points_are_dealt_to_different_samples_whose_rows_they_violate():
    transport, level = Transport(np.array([[0.0], [1.0], [2.0]]), 2.0, 1.0), np.array([0.0, 0.1, 0.2])
    points, owner = np.full((3, 1), 0.5), np.zeros(3, np.intp)
    assert list(dealt(points, np.ones(3), owner, transport, 0.0, level)) == [0, 1, 2]
    assert list(dealt(points, np.full(3, 0.15), owner, transport, 0.0, level)) == [0, 1, 0]


def test_a_crowded_point_keeps_the_samples_that_gain_most():
    assert sorted(uncrowded(np.array([7, 7, 7, 3, 7, 7, 7]), np.arange(7.0))) == [2, 3, 4, 5, 6]


def test_spare_rows_are_at_distinct_points():
    points = np.array([[0.0], [0.0], [1.0], [1.0], [2.0], [3.0]])
    rows = Rows(np.zeros(6, np.intp), points, points, points, np.arange(6.0))
    held = WorkingSet(rows[:1])
    held.add(rows[1:])
    held.drop_idle(np.zeros(6, bool), rounds=1, spare=2)
    assert list(held.rows.points[:, 0]) == [0, 1, 2]


@pytest.mark.parametrize(("model", "radius"), [("newsvendor", 20), ("regression", 1)])
def test_a_slack_ball_with_many_moments_takes_few_rounds(model, radius):
    case = Case(model, "mixed", points=2000, samples=200, dimension=12, radius=radius)
    history = case.history()
    problem = case.problem(history, case.fill(np.empty((case.points, case.dimension)), history))
    problem.solve(method="spdhg")
    assert algorithms(problem) == ["spdhg"]
    assert problem.status == cp.OPTIMAL
    assert len(problem.solver_stats.extra_stats["history"]) < 30
