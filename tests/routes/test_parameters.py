"""Parameters: a second solve uses the new values, and a warm start saves work."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from tests import models
from tests.catalogue import POINTS, SAMPLES
from tests.conftest import THOROUGH
from tests.ways import assert_own_algorithm

not_dpp = pytest.mark.filterwarnings("ignore:You are solving a parameterized problem that is not DPP")

PLACES = ("radius", "order 2 radius", "bound", "tolerance", "centre", "price", "target", "huber", "budget")


def tracking(place, value):
    """A model with `value`, a number or a parameter, in one place."""
    values = dict.fromkeys(PLACES, 0.5)
    values[place] = value
    xi, x = dro.RandomVariable(POINTS), cp.Variable(3)
    order = 2 if place == "order 2 radius" else 1
    ambiguity = (
        dro.WassersteinSet(xi, SAMPLES, values["order 2 radius" if order == 2 else "radius"], order=order)
        & dro.MomentSet(
            xi,
            [
                dro.E(xi[0]) >= SAMPLES[:, 0].mean() - values["bound"] / 10,
                dro.E(xi[0]) <= SAMPLES[:, 0].mean() + values["bound"] / 10,
                dro.E(xi[0]) <= 3,
                dro.E(cp.square(xi[1] - values["centre"])) <= 1.2,
            ],
        )
        & dro.MomentSet.from_samples(xi, SAMPLES, mean_tol=values["tolerance"] / 2)
    )
    loss = (
        values["price"] * cp.pos(xi @ x)
        + cp.abs(x[0] - xi[0] - values["target"])
        + cp.huber(x[2] - xi[1], values["huber"])
    )
    return cp.Problem(cp.Minimize(dro.max_expectation(loss, ambiguity)), [cp.sum(x) == values["budget"]])


# A warm start keeps more from the first solve, so it has more that can go stale.
SECOND_SOLVES = [(place, True) for place in PLACES]
SECOND_SOLVES += [(place, False) for place in (PLACES if THOROUGH else ["centre"])]


@not_dpp
@pytest.mark.parametrize(("place", "warm_start"), SECOND_SOLVES)
def test_a_second_solve_equals_a_fresh_model(route, place, warm_start):
    parameter = cp.Parameter(nonneg=True)
    problem, values = tracking(place, parameter), []
    for parameter.value in (0.7, 0.1):
        values.append(problem.solve(**route, warm_start=warm_start))
        assert_own_algorithm(problem, route)
        assert values[-1] == pytest.approx(tracking(place, float(parameter.value)).solve(solver=cp.CLARABEL), rel=1e-5)
    assert values[0] != pytest.approx(values[1], rel=1e-4)


@pytest.mark.parametrize(
    ("place", "dpp"), [("radius", True), ("bound", True), ("price", True), ("centre", False), ("order 2 radius", False)]
)
def test_dpp(place, dpp):
    assert tracking(place, cp.Parameter(nonneg=True)).is_dpp() is dpp


def test_a_reformulated_problem_follows_its_parameters():
    radius = cp.Parameter(nonneg=True, value=0.01)
    dual = dro.reformulate(models.portfolio(radius=radius).problem)
    assert dual.solve(solver=cp.HIGHS) == pytest.approx(0.008871487, rel=1e-5)
    radius.value = 0
    assert dual.solve(solver=cp.HIGHS) == pytest.approx(0.004313943, rel=1e-5)


def test_a_reformulated_problem_refuses_to_go_stale():
    centre = cp.Parameter(value=0.5)
    dual = dro.reformulate(tracking("centre", centre))
    centre.value = 0.1
    with pytest.raises(ValueError, match="has changed since reformulate"):
        dual.solve()


def test_a_new_value_that_empties_the_set_is_caught_in_a_cached_problem(route):
    xi, x, mean = dro.RandomVariable([0.0, 1.0, 2.0]), cp.Variable(), cp.Parameter(value=1.0)
    risk = dro.max_expectation(cp.pos(x + xi), dro.MomentSet(xi, [dro.E(xi) >= mean]))
    problem = cp.Problem(cp.Maximize(x), [risk <= 3, x <= 100])
    assert problem.solve(**route) == pytest.approx(1)
    mean.value = 5.0
    with pytest.raises(dro.EmptyAmbiguitySetError):
        problem.solve(**route)
    assert x.value == pytest.approx(1)


@not_dpp
def test_a_worst_case_without_variables_follows_its_parameters(route):
    xi, x, radius = dro.RandomVariable([0.0, 1.0]), cp.Variable(), cp.Parameter(nonneg=True)
    risk = dro.max_expectation(xi, dro.WassersteinSet(xi, [0.0], radius))
    for problem in (cp.Problem(cp.Minimize(x), [x >= risk]), cp.Problem(cp.Maximize(x), [x <= risk])):
        for radius.value in (0.25, 0.5):
            assert problem.solve(**route) == pytest.approx(radius.value, rel=1e-5)


@pytest.mark.parametrize(
    ("kind", "radii"),
    [("ball", np.geomspace(1e-4, 0.1, 20)), ("ball&tight", np.linspace(0.001, 0.02, 20))],
    ids=["ball", "mixed"],
)
def test_a_warm_sweep_takes_at_most_half_the_iterations(kind, radii):
    radius, totals, values = cp.Parameter(nonneg=True), {}, {}
    for warm_start in (False, True):
        problem, totals[warm_start], values[warm_start] = models.portfolio(2000, kind, radius).problem, 0, []
        for radius.value in radii:
            values[warm_start].append(problem.solve(method="spdhg", warm_start=warm_start))
            totals[warm_start] += problem.solver_stats.num_iters
    np.testing.assert_allclose(values[True], values[False], rtol=2e-6)
    assert totals[True] <= totals[False] / 2
