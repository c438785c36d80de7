"""The pricing pass against brute force, over sequences of prices so that the carried bounds are in use."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cvxdro as dro
from benchmarks import plain_rows
from benchmarks.cases import Case
from cvxdro._membership import plans_of
from cvxdro._runtime import Clock
from cvxdro._sets.base import definition_of
from cvxdro._solvers.inner import fixed_term
from cvxdro._supports.search import finite, moves
from tests import models
from tests.reference import distances


@settings(max_examples=40)
@given(
    st.integers(0, 10**6),
    st.integers(1, 9),
    st.sampled_from([1, 2, np.inf]),
    st.sampled_from([1, 2, 1.5]),
    st.booleans(),
    st.booleans(),
)
def test_pruning_never_changes_a_samples_best(seed, dimension, norm, order, compiled, cached):
    rng = np.random.default_rng(seed)
    points, slope = rng.normal(size=(700, dimension)), rng.normal(size=dimension)
    xi, cost = dro.RandomVariable(points), distances(points[:9], points, norm, order)
    ball = dro.WassersteinSet(xi, points[:9], 1, norm=norm, order=order)
    loss, ambiguity = dro.max_expectation(cp.abs(xi @ slope), ball)._case.losses[0], plans_of(definition_of(ball))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(finite, "_CHUNK_ENTRIES", 1)
        patch.setattr(finite, "_THREADS_ABOVE", 0)
        patch.setattr(finite, "_THRESHOLD_CACHE_POINTS", 1000 if cached else 300)
        search = finite.FiniteSearch(
            fixed_term(loss, np.zeros(0), ambiguity), ambiguity.space.table, finite.Effort(Clock(), 2, compiled)
        )
        for price in [1, 1.01, 0.99, 0, 1e-9, 3, 2.9, *rng.uniform(0.5, 1, 4)]:
            net = np.abs(points @ slope) - price * cost
            level = net.max(1) - rng.exponential(0.05, 9)
            found = search(np.zeros(0), np.array([price * ambiguity.transport.unit]), level, 5)
            np.testing.assert_allclose(found.best, net.max(1), atol=1e-12)
            moved = np.abs(found.points @ slope) - price * np.diag(
                distances(points[found.sample], found.points, norm, order)
            )
            np.testing.assert_allclose(moved[:9], net.max(1), atol=1e-12)
            assert np.all(moved >= level[found.sample])


def test_a_point_outside_the_candidate_pool_is_still_found(method, monkeypatch):
    monkeypatch.setattr(finite, "_POOL_POINTS", 20)
    monkeypatch.setattr(finite, "_POOL_ABOVE", 100)
    assert models.portfolio(20_000, "ball&tight").problem.solve(method=method) == pytest.approx(0.009588452, rel=2e-6)


@pytest.mark.parametrize("seed", [0, 1])
def test_a_ball_of_middling_size_is_exact_through_its_pool(method, seed):
    case, rng = Case(points=5000, samples=90, dimension=5, radius=0.004), np.random.default_rng(seed)
    history = case.history()
    support = np.vstack([history, rng.uniform(history.min(0), history.max(0), (case.points - len(history), 5))])
    expected = plain_rows.solve(case, history, support, tol=1e-8)
    assert case.problem(history, support).solve(method=method) == pytest.approx(expected, rel=2e-6)


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(2, 8), st.sampled_from([0, 0.1, 0.5, 0.9, 0.999, 1, 1.5]))
def test_the_closed_form_move_is_as_good_as_a_conic_solvers(seed, dimension, share):
    rng = np.random.default_rng(seed)
    slope, down, up = rng.exponential(size=(3, dimension)) * (rng.random((3, dimension)) > 0.2)
    slope, down = slope * rng.choice([-1, 1], dimension), -down
    price, move = share * np.linalg.norm(slope), cp.Variable(dimension)
    problem = cp.Problem(cp.Maximize(slope @ move - price * cp.norm2(move)), [down <= move, move <= up])
    best = problem.solve(solver=cp.CLARABEL)
    move.value = moves.toward_corner(slope[None], down[None, None], up[None, None], price)[0, 0]
    assert np.all((down <= move.value) & (move.value <= up))
    assert problem.objective.value == pytest.approx(best, abs=1e-6)
