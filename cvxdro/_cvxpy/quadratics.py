"""Ellipsoids, in the form that a solver and the DCP rules take best."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._cvxpy import Inequality, atom_name


def as_norm_bound(constraint: cp.Constraint) -> cp.Constraint:
    """``|v|^2 <= r`` as ``|v| <= sqrt(r)``. CVXPY's cone for the first loses as many digits as r is far from one."""
    if not isinstance(constraint, Inequality) or constraint.parameters() or constraint.size != 1:
        return constraint
    terms = _terms(constraint.expr)
    bound = -sum(np.sum(term.value) for term in terms if term.is_constant())
    roots = [_root(term) for term in terms if term.variables()]
    if not bound > 0 or not roots or any(root is None for root in roots):
        return constraint
    return cp.norm(cp.hstack(roots) / np.sqrt(bound)) <= 1


def quadratic_form(node: Any) -> cp.Expression | None:
    """``v @ P @ v`` as one atom. CVXPY writes ``quad_form`` so if it takes v for a constant."""
    if atom_name(node) != "MulExpression" or atom_name(node.args[0]) != "MulExpression" or node.size != 1:
        return None
    left, matrix = node.args[0].args
    right = node.args[1]
    while left is not right and atom_name(left) in ("conj", "transpose"):
        left = left.args[0]
    if left is not right or right.is_constant() or not matrix.is_constant() or matrix.parameters():
        return None
    return cp.quad_form(right, (_numbers(matrix) + _numbers(matrix).T) / 2)


def _terms(total: Any) -> list[Any]:
    """The summands of an expression."""
    return [term for arg in total.args for term in _terms(arg)] if atom_name(total) == "AddExpression" else [total]


def _root(square: Any) -> cp.Expression | None:
    """A vector whose squares add up to the sum of the expression's entries."""
    name = atom_name(square)
    args = square.args
    if name == "QuadForm":
        matrix = _numbers(args[1])
        # With a unit diagonal, small coordinates keep their digits in the eigenvalues.
        sizes = np.where(matrix.diagonal() > 0, matrix.diagonal(), 1) ** 0.5
        values, vectors = np.linalg.eigh(matrix / np.outer(sizes, sizes))
        return ((vectors * values.clip(0) ** 0.5).T * sizes) @ cp.vec(args[0], order="C")
    if name == "Power" and square.p.value == 2 and args[0].is_affine():
        return cp.vec(args[0], order="C")
    if name == "quad_over_lin" and args[0].is_affine() and args[1].is_constant() and args[1].value > 0:
        return cp.vec(args[0], order="C") / np.sqrt(args[1].value)
    if name in ("Sum", "AddExpression"):
        roots = [_root(arg) if name == "Sum" or arg.shape == square.shape else None for arg in args]
        return None if any(root is None for root in roots) else cp.hstack(roots)
    if name == "multiply" and args[0].is_constant():
        return _scaled_root(args[1], args[0], square.shape, 0.5)
    if name in ("multiply", "DivExpression") and args[1].is_constant():
        return _scaled_root(args[0], args[1], square.shape, 0.5 if name == "multiply" else -0.5)
    return None


def _scaled_root(square: Any, factor: cp.Expression, shape: tuple[int, ...], power: float) -> cp.Expression | None:
    """The `_root` of a square, times a power of the positive constant that multiplies or divides that square."""
    root = _root(square) if square.shape == shape else None
    if root is None:
        return None
    weights = np.broadcast_to(_numbers(factor), shape).ravel()
    is_entrywise = weights.size == 1 or (root.size == square.size and square.args[0].shape == square.shape)
    return cp.multiply(weights**power, root) if is_entrywise and (weights > 0).all() else None


def _numbers(constant: cp.Expression) -> Any:
    return constant.value.toarray() if sp.issparse(constant.value) else np.asarray(constant.value, float)
