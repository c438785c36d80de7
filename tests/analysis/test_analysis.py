"""The paper's tools, against hand calculations and SciPy."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import cvxdro as dro
from cvxdro import analysis
from tests.reference import distances

seeds, norms = st.integers(0, 10**6), st.sampled_from([1, 2, np.inf])


@pytest.mark.parametrize(("norm", "expected"), [(1, 0.75), (2, np.hypot(0.25, 0.5)), (np.inf, 0.5)])
def test_the_covering_radius_of_a_grid_is_exact(norm, expected):
    radius = analysis.covering_radius(dro.Box([0, 0], [1, 3]).grid([3, 4]), norm=norm)
    assert radius.exact
    assert radius.upper == pytest.approx(expected)


def test_the_covering_radius_on_a_line_counts_the_ends():
    assert analysis.covering_radius([0.7, 0.9, 0.9], dro.Box(0, 1)).upper == pytest.approx(0.7)


@settings(max_examples=15)
@given(seeds, norms, st.sampled_from([5, 2000]))
def test_covering_bounds_bracket_a_brute_force_search(seed, norm, cells):
    box = dro.Box([0, -1], [1, 1])
    support, probes = box.sample(12, "uniform", seed), box.grid(201)
    radius, seen = (
        analysis.covering_radius(support, norm=norm, max_cells=cells),
        distances(probes, support, norm).min(1).max(),
    )
    assert radius.lower - 0.0075 <= seen <= radius.upper + 1e-12
    assert cells < 100 or radius.upper < 1.01 * radius.lower


@settings(max_examples=15)
@given(seeds)
def test_distances_and_the_voronoi_projection(seed):
    rng = np.random.default_rng(seed)
    (p, p_weights), (q, q_weights) = rng.uniform(size=(2, 6)), rng.uniform(size=(2, 4))
    assert analysis.wasserstein_distance(p, q, p_weights, q_weights) == pytest.approx(
        stats.wasserstein_distance(p, q, p_weights, q_weights)
    )
    points, support = rng.uniform(size=(6, 2)), dro.Box([0, 0], [1, 1]).sample(9, seed=seed)
    projected = analysis.voronoi_projection(points, support, p_weights)
    moved = analysis.wasserstein_distance(points, projected, p_weights)
    assert moved == pytest.approx(np.average(distances(points, support).min(1), weights=p_weights))
    assert moved <= analysis.covering_radius(support).upper


def test_distances_by_hand():
    assert analysis.wasserstein_distance([[0, 0]], [[1, 2], [3, 0]], norm=1, order=2) == pytest.approx(3)
    assert analysis.total_variation_distance([0, 1, 1], [1, 2], [2, 1, 1], [1, 3]) == pytest.approx(0.75)


def mean_constraint(count):
    xi = dro.RandomVariable(dro.Box(1, 2).grid(count))
    return dro.MomentSet(xi, [dro.E(xi) == 1.5])


@pytest.mark.parametrize(("count", "least"), [(3, 4), (11, 20), (101, 200)])
def test_the_hoffman_constant_grows_with_the_support(count, least):
    assert least <= analysis.hoffman_constant(mean_constraint(count)) <= 2 * least


@settings(max_examples=10)
@given(seeds)
def test_the_hoffman_constant_is_its_definition_and_bounds_the_error(seed):
    rng = np.random.default_rng(seed)
    A, C, x = rng.normal(size=(3, 2)), rng.normal(size=(1, 2)), 3 * rng.normal(size=2)
    # In the plane, each vertex of (3.9) has one row, or two rows and a corner of the square.
    matrix, largest = np.vstack([A, C]), 0
    for i, j in itertools.combinations(range(4), 2):
        for corner in itertools.product((-1, 1), repeat=2):
            w = np.linalg.solve(matrix[[i, j]].T, corner)
            largest = max(largest, np.abs(w).max() * (w[0] >= 0 and (w[1] >= 0 or j == 3)))
    kappa = analysis.hoffman_constant(A, C)
    assert kappa == pytest.approx(max(largest, 1 / np.abs(matrix).max(1).min()))
    z = cp.Variable(2)
    distance = cp.Problem(cp.Minimize(cp.norm1(z - x)), [A @ z <= 1, C @ z == 0]).solve(solver=cp.HIGHS)
    assert distance <= kappa * (np.maximum(A @ x - 1, 0).sum() + np.abs(C @ x).sum()) + 1e-9


def test_a_large_hoffman_system_is_refused():
    with pytest.raises(ValueError, match=r"too large.*unknowns"):
        analysis.hoffman_constant(mean_constraint(20_000))
    with pytest.raises(ValueError, match=r"too large.*bases"):
        analysis.hoffman_constant(np.random.default_rng(0).normal(size=(60, 20)))


def test_the_theorems_constants():
    moments = mean_constraint(5)
    ball, kappa = dro.WassersteinSet(moments.xi, [1.25, 1.75], 0.1), 1 + analysis.hoffman_constant(moments)
    for ambiguity, theorem, constant in (
        (moments, "3.2", kappa),
        (ball, "3.4", 2),
        (ball & moments, "3.5", 2 * kappa + 3),
    ):
        result = analysis.hausdorff_bound(ambiguity)
        assert (result.theorem, result.bound) == (theorem, pytest.approx(constant * 0.125))
    assert analysis.optimal_value_bound(ball, 3).bound == pytest.approx(3 * 2 * 0.125)
    assert analysis.optimal_value_bound(ball, 3, constraint_lipschitz=2, error_bound=5).bound == pytest.approx(
        21 * 3 * 2 * 0.125
    )


def test_the_theorems_assumptions_are_checked():
    moments = mean_constraint(5)
    for ambiguity, message in (
        (dro.WassersteinSet(moments.xi, [1.3], 0.5), "samples in the support"),
        (dro.WassersteinSet(moments.xi, [1.25], 0.5, order=2), "order 1"),
        (dro.WassersteinSet(moments.xi, [1.25], 0.5) & moments, "own distribution"),
        (dro.MomentSet(moments.xi, [dro.E(moments.xi) == 3]), "empty"),
        (dro.MomentSet(dro.RandomVariable([1, 2]), []), "box="),
    ):
        with pytest.raises(ValueError, match=message):
            analysis.hausdorff_bound(ambiguity)


@pytest.mark.parametrize(("count", "power"), [(1000, 4), (2, 1.5)])
def test_the_concentration_radius_solves_its_equation(count, power):
    radius = analysis.concentration_radius(count, 4, 0.9, C=3, c=0.5, alpha=1.5)
    assert 3 * np.exp(-0.5 * count * radius**power) == pytest.approx(0.1)
