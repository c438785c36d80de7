"""The compiled dual simplex method, against SciPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from cvxdro._conic.simplex import DualSimplex
from cvxdro._problem import ConeProgram, Cones

BOUNDS = np.array([[0, np.inf], [0, np.inf], [-1, 2], [-np.inf, 1], [1, 1], [-np.inf, np.inf]])


def drawn(seed):
    """Whole numbers make ties and degenerate vertices. The costs come from multipliers, so the program is bounded."""
    rng = np.random.default_rng(seed)
    height, width = rng.integers(1, 9), rng.integers(2, 15)
    zero, A = rng.integers(min(height, 3)), rng.integers(-2, 3, (height, width)).astype(float)
    A[0, 0], (lower, upper) = 1, BOUNDS[rng.integers(len(BOUNDS), size=width)].T
    pulls = rng.integers(3, size=(2, width)) * np.isfinite([lower, upper])
    c = pulls[0] - pulls[1] - rng.integers(3, size=height) @ A
    sides = rng.integers(-3, 9, (12, height)) + rng.integers(2) * rng.random((12, height))
    return ConeProgram(c, sp.csr_array(A), sides[0], Cones(zero, height - zero)), lower, upper, 1.0 * sides


@given(st.integers(0, 10**6))
@settings(max_examples=40, deadline=None, derandomize=True)
def test_it_proves_just_the_feasible_sides_and_their_tangents_hold(seed):
    program, lower, upper, sides = drawn(seed)
    points, duals, is_proven = DualSimplex.of(program, lower, upper).solve(sides)
    A, zero, bounds = program.A.toarray(), program.cones.zero, np.c_[lower, upper]
    solved = [linprog(program.c, A[zero:], b[zero:], A[:zero], b[:zero], bounds) for b in sides]
    expected = np.array([each.fun if each.success else np.inf for each in solved])
    assert is_proven.tolist() == np.isfinite(expected).tolist()
    assert points[is_proven, : len(lower)] @ program.c == pytest.approx(expected[is_proven], abs=1e-7)
    for k in np.flatnonzero(is_proven):
        assert (expected[k] + (sides - sides[k]) @ duals[k] <= expected + 1e-7).all()


def test_an_unbounded_program_is_left_to_a_solver():
    program = ConeProgram(np.array([-1.0, 0]), sp.csr_array([[1.0, -1]]), np.ones(1), Cones(nonneg=1))
    assert DualSimplex.of(program, np.zeros(2), np.full(2, np.inf)) is None
