"""Recognising bounds on second moments that are convex in xi, so that a piece less their charge is concave."""

from dataclasses import dataclass

import numpy as np

from cvxdro._inputs import Array, Indices
from cvxdro._problem.cones import packed, triangle, unpacked

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Square:
    """Some features that are, up to affine terms, ``|r|^2`` or the entries of ``r r'``, with ``r = root @ (1, z)``."""

    features: Indices
    root: Array
    is_matrix: bool

    def affine_part(self) -> Array:
        """The constant and linear terms of the square, with a row for each feature."""
        offset, slopes = self.root[:, 0], self.root * np.append(0.5, np.ones(self.root.shape[1] - 1))
        if not self.is_matrix:
            return 2 * (offset @ slopes)[None]
        products = offset[:, None] * slopes.T[:, None]
        return packed(products + products.mT).T


def scalar_root(form: Array) -> Array | None:
    """R with ``(1, z)' form (1, z) = |R (1, z)|^2 + an affine term``, completed as far as can be, if it is convex."""
    hessian, half_slope = form[1:, 1:], form[0, 1:]
    used = np.flatnonzero(hessian.any(0))
    if (hessian.diagonal()[used] <= 0).any():
        return None
    sizes = np.sqrt(hessian.diagonal()[used])
    values, vectors = np.linalg.eigh(hessian[np.ix_(used, used)] / np.outer(sizes, sizes))
    if values[0] < -_ROUNDING:
        return None
    values, vectors = values[values > 1e-13], vectors[:, values > 1e-13]
    root = np.zeros((len(values), len(form)))
    root[:, 0], root[:, 1 + used] = half_slope[used] / sizes @ vectors / values**0.5, (vectors * values**0.5).T * sizes
    return root


def matrix_root(forms: Array) -> Array | None:
    """R for which the quadratic forms of a semidefinite cone are ``r r'`` plus a constant, if there is one."""
    row, column, factor = triangle(len(forms))
    diagonal = forms[row == column][:, 1:, 1:].diagonal(axis1=1, axis2=2)
    if (diagonal < 0).any() or not diagonal.any():
        return None
    # In units where each row and each column of R is about as large as the others:
    axes = np.sqrt((diagonal / np.maximum(diagonal.sum(1, keepdims=True), 1e-300)).max(0))
    axes = np.append(1, np.where(axes > 0, axes, 1))
    sides = np.sqrt((diagonal / axes[1:] ** 2).sum(1))
    sides = np.where(sides > 0, sides, 1)
    forms = forms / np.outer(axes, axes) / (sides[row] * sides[column])[:, None, None]
    # Along a direction z, the forms' terms of second order are (R z)(R z)', and those of first order give R itself.
    z = np.append(0, np.random.default_rng(0).uniform(0.5, 1, len(axes) - 1))
    mixed = unpacked((forms @ z).T)
    values, vectors = np.linalg.eigh(np.tensordot(z, mixed, 1))
    if values[-1] <= 0:
        return None
    image = vectors[:, -1] * np.sqrt(values[-1])
    root = (2 * mixed @ image - np.outer(mixed @ image @ image, image) / values[-1]).T / values[-1]
    products = root[row, :, None] * root[column, None, :] * factor[:, None, None]
    misfit = forms - (products + products.mT) / 2
    misfit[:, 0, 0] = 0
    fits = (np.abs(misfit) <= _ROUNDING * np.outer(*[np.maximum(np.abs(root).max(0), 1)] * 2)).all()
    return root * axes * sides[:, None] if fits else None
