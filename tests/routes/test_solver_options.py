"""``solver_options`` reach the solver, and override ours."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from tests.ways import METHODS

pytestmark = pytest.mark.parametrize("way", [METHODS["dro"], METHODS["cutting_plane"]], ids=["dro", "cutting_plane"])


def fair_split(**attributes):
    """Halve five random sums at once. With booleans, branch and bound needs millions of nodes to prove its answer."""
    sizes = np.random.default_rng(0).integers(0, 100, (5, 40))
    xi, chosen = dro.RandomVariable([0.0, 0.1, 0.2]), cp.Variable(40, **attributes)
    miss = cp.norm1(sizes @ chosen - sizes.sum(1) // 2 - xi)
    return cp.Problem(cp.Minimize(dro.max_expectation(miss, dro.WassersteinSet(xi, [0.0, 0.1], 0.02))))


@pytest.mark.parametrize("limit", [{"time_limit": 0.1}, {"mip_max_nodes": 1}], ids=["time", "nodes"])
def test_a_limit_of_highs_stops_an_integer_program(way, limit):
    problem = fair_split(boolean=True)
    with pytest.warns(UserWarning, match="solver_options"):
        problem.solve(**way, solver_options=limit)
    assert problem.status == cp.USER_LIMIT


@pytest.mark.parametrize(
    ("solver", "limit"),
    [(cp.CLARABEL, {"max_iter": 1}), (cp.HIGHS, {"simplex_iteration_limit": 1})],
    ids=["CLARABEL", "HIGHS"],
)
def test_a_limit_on_the_solvers_iterations_is_reported_as_one(way, solver, limit):
    problem = fair_split(bounds=[0, 1])
    with pytest.warns(UserWarning, match="solver_options"):
        problem.solve(**way, solver=solver, solver_options=limit)
    assert problem.status == cp.USER_LIMIT


def test_scs_cut_short_is_not_called_optimal(way):
    problem = fair_split(bounds=[0, 1])
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(**way, solver=cp.SCS, solver_options={"max_iters": 2})
    assert problem.status in (cp.USER_LIMIT, cp.OPTIMAL_INACCURATE)


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.SCS, cp.HIGHS])
def test_an_option_that_the_solver_lacks_is_named(way, solver):
    with pytest.raises((AttributeError, TypeError, ValueError, cp.SolverError), match="no_such_option"):
        fair_split(bounds=[0, 1]).solve(**way, solver=solver, solver_options={"no_such_option": 1})
