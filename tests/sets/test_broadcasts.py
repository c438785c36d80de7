"""A column in the place of a vector is refused in a moment constraint, and a matrix that is meant is not."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from cvxdro import E

xi = dro.RandomVariable(dro.Box(0, np.ones(3)).grid(2))
vector = np.array([0.2, 0.4, 0.6])
column = vector[:, None]

SLIPS = [
    lambda: E(xi) - column <= 0,
    lambda: E(column - xi + 1) >= 1,
    lambda: E(xi[None, :] - column) == 0,
    lambda: E(xi[:, None] - vector) == 0,
    lambda: E(cp.abs(xi - cp.Parameter((3, 1)))) <= 1,
    lambda: E(cp.sum_squares(xi - column)) <= 1,
    lambda: E(cp.maximum(xi, column)) <= 1,
    lambda: E(cp.multiply(column, xi)) <= 1,
    lambda: E(xi / column) <= 1,
    lambda: E(xi[None, :] - np.ones((3, 1))) <= 0,
    lambda: E(xi[:, None] - np.ones((1, 3))) <= 0,
    lambda: E((xi - column) @ (xi - column).T) <= np.eye(3),
]


@pytest.mark.parametrize("constraint", SLIPS, ids=range(len(SLIPS)))
def test_a_slip_is_refused(constraint):
    with pytest.raises(ValueError, match=r"shapes.*\(3, 1\).*broadcast to \(3, 3\).*ravel"):
        dro.MomentSet(xi, [constraint()])


# Each with the largest mean of xi[0] that it allows, on the corners of the unit cube.
MEANT = [
    (lambda: E(xi[:, None] - column) <= 0, 0.2),
    (lambda: E(cp.outer(xi, xi)) <= 0.3, 0.3),
    (lambda: E(cp.outer(vector, xi)) <= 0.3, 0.5),
    (lambda: E(cp.multiply(xi[:, None], xi)) <= 0.3, 0.3),
    (lambda: E(cp.pos(xi - column[:2])) <= 0.4, 0.5),
    (lambda: E(cp.pos(xi - column)) <= np.full((3, 3), 0.4), 0.5),
    (lambda: E(xi - np.tile(column, 3)) <= 0, 0.2),
]


@pytest.mark.parametrize(("constraint", "largest"), MEANT, ids=range(len(MEANT)))
def test_a_matrix_that_is_meant(constraint, largest):
    assert dro.max_expectation(xi[0], dro.MomentSet(xi, [constraint()])).value == pytest.approx(largest)
