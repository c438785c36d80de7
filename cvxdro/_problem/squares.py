"""Recognising bounds on second moments that are convex in xi, so that a piece less their charge is concave.

With z = xi - centre, these are bounds from above on the mean of ``|r|^2`` or of ``r r'``, where ``r = R (1, z)``. The
functions here recover the root R from the features' coefficients.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array, Indices
from cvxdro._problem.cones import packed, triangle, unpacked
from cvxdro._tolerances import FACTOR_ROUNDING, TINY

_RANK_CUT = 1e-13  # an eigenvalue of a matrix with a unit diagonal is zero below this


@dataclass(frozen=True)
class Square:
    """Some features that are, up to affine terms, ``|r|^2`` or the entries of ``r r'``, with ``r = root @ (1, z)``."""

    features: Indices
    root: Array
    is_matrix: bool

    def affine_part(self) -> Array:
        """The constant and linear terms of the square, with a row for each feature."""
        offset = self.root[:, 0]
        halved = self.root * np.append(0.5, np.ones(self.root.shape[1] - 1))  # the constant is not counted twice
        if not self.is_matrix:
            return 2 * (offset @ halved)[None]
        products = offset[:, None] * halved.T[:, None]
        return packed(products + products.mT).T


def scalar_root(form: Array) -> Array | None:
    """R with ``(1, z)' form (1, z) = |R (1, z)|^2 + an affine term``, or None if the form is not convex.

    The square is completed as far as it can be.
    """
    hessian = form[1:, 1:]
    used = np.flatnonzero(hessian.any(0))
    if (hessian.diagonal()[used] <= 0).any():
        return None
    sizes = np.sqrt(hessian.diagonal()[used])
    values, vectors = np.linalg.eigh(hessian[np.ix_(used, used)] / np.outer(sizes, sizes))
    if values[0] < -FACTOR_ROUNDING:
        return None
    is_positive = values > _RANK_CUT
    values = values[is_positive]
    vectors = vectors[:, is_positive]
    root = np.zeros((len(values), len(form)))
    root[:, 0] = form[0, 1 + used] / sizes @ vectors / values**0.5
    root[:, 1 + used] = (vectors * values**0.5).T * sizes
    return root


def matrix_root(coefficients: sp.csr_array, dimension: int) -> Array | None:
    """R for which the features of a semidefinite cone are ``r r'`` plus a constant, or None if there is none.

    `coefficients` are their rows of `Features.matrix`. Written out, their quadratic forms would hold d^4 numbers.
    So R is read from the forms' products with one random direction, and checked along another.
    """
    side = dimension + 1
    row, column, factor = triangle(coefficients.shape[0])
    squares = coefficients[np.flatnonzero(row == column)][:, np.arange(1, side) * (side + 1)].toarray()
    if (squares < 0).any() or not squares.any():
        return None

    # Work in units where each row and each column of R is about as large as the others.
    column_sizes = np.sqrt((squares / np.maximum(squares.sum(1, keepdims=True), TINY)).max(0))
    column_sizes = np.append(1, np.where(column_sizes > 0, column_sizes, 1))
    row_sizes = np.sqrt((squares / column_sizes[1:] ** 2).sum(1))
    row_sizes = np.where(row_sizes > 0, row_sizes, 1)

    def forms_times(direction: Array) -> Array:
        products = _forms_times(coefficients, direction / column_sizes)
        return products / column_sizes / (row_sizes[row] * row_sizes[column])[:, None]

    # Along a direction z, the forms' terms of second order are (R z)(R z)', and those of first order give R itself.
    random = np.random.default_rng(0)
    z = np.append(0, random.uniform(0.5, 1, dimension))
    mixed = unpacked(forms_times(z).T)
    values, vectors = np.linalg.eigh(np.tensordot(z, mixed, 1))
    if values[-1] <= 0:
        return None
    image = vectors[:, -1] * np.sqrt(values[-1])
    root = (2 * mixed @ image - np.outer(mixed @ image @ image, image) / values[-1]).T / values[-1]

    trial = np.append(0, random.uniform(0.5, 1, dimension))
    image = root @ trial
    expected = (root[row] * image[column, None] + root[column] * image[row, None]) * factor[:, None] / 2
    sizes = np.maximum(np.abs(root).max(0), 1)
    if (np.abs(forms_times(trial) - expected) > FACTOR_ROUNDING * sizes * (sizes @ trial)).any():
        return None
    return root * column_sizes * row_sizes[:, None]


def _forms_times(coefficients: sp.csr_array, vector: Array) -> Array:
    """Each feature's symmetric form times a vector, in a row for each."""
    side = len(vector)
    monomial = np.arange(side**2)
    first, second = np.divmod(monomial, side)
    entries = np.append(vector[second], vector[first]) / 2
    gradients = sp.csr_array((entries, (np.tile(monomial, 2), np.append(first, second))), (coefficients.shape[1], side))
    return (coefficients @ gradients).toarray()
