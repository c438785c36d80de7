import cvxpy as cp
import pytest

import cvxdro as dro
from tests import models


def test_the_table_and_the_solution_left_behind():
    model = models.portfolio()
    table = dro.compare(model.problem, ["spdhg", "CLARABEL", "NO_SUCH_SOLVER", ("SCS", {"max_iters": 5})])
    assert [row.status for row in table][:3] == [cp.OPTIMAL, cp.OPTIMAL, cp.SOLVER_ERROR]
    assert table["SCS"].status != cp.OPTIMAL
    assert table.best.solver in ("spdhg", "CLARABEL")
    assert (table.best.distance, table["spdhg"].distance) == (0, pytest.approx(0, abs=1e-5))
    assert (model.problem.status, model.problem.value) == (cp.OPTIMAL, table.best.value)
    assert model.risk.value == pytest.approx(0.008871487, rel=1e-5)
    assert model.problem.constraints[0].dual_value == pytest.approx(-0.008871487, rel=1e-4)
    assert "not installed" in repr(table)
    assert list(table.to_frame().index) == [row.solver for row in table]


def test_running_out_of_time_is_a_row():
    table = dro.compare(models.portfolio(1000).problem, ["HIGHS", "CLARABEL", "SCS", "spdhg"], time_limit=1e-3)
    assert [row.status for row in table] == [cp.USER_LIMIT] * 4


def test_best_means_largest_when_maximising():
    model = models.portfolio()
    problem = cp.Problem(cp.Maximize(-model.risk), model.problem.constraints)
    table = dro.compare(problem, [("cutting_plane", {"tol": 0.5}), "cutting_plane"])
    assert table[0].value < table[1].value == problem.value


def test_when_every_solver_fails_the_variables_are_untouched():
    model = models.portfolio(60)
    model.tau.value = 7.0
    assert dro.compare(model.problem, ["NO_SUCH_SOLVER"]).best is None
    assert (model.tau.value, model.problem.status) == (7.0, None)
