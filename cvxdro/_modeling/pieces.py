"""Listing the affine pieces of a loss that is a maximum, or a sum of maxima, of functions affine in xi."""

import math

import numpy as np

from cvxdro._limits import limits
from cvxdro._modeling.graph import Affine, Node, Nonlinear, Product, combine, selector, stack, take
from cvxdro._modeling.rules import Max


class _NoPieces(Exception):
    pass


def list_pieces(root: Node) -> Node | None:
    """A vector that is affine in xi and whose largest entry is the scalar `root`.

    None if there is no such vector, or if it would be longer than ``limits.max_pieces``.
    """
    try:
        return _pieces(root, 0, 1)
    except _NoPieces:
        return None


def _pieces(node: Node, row: int, sense: int) -> Node:
    """Pieces whose maximum (sense 1) or minimum (sense -1) is one entry of the node."""
    if node.degree <= 1:
        return take(node, [row])
    if isinstance(node, Affine):
        return _sum(node, row, sense)
    if isinstance(node, Nonlinear) and isinstance(node.rule, Max) and sense > 0:
        branches = [_pieces(node.children[0], k * node.size + row, 1) for k in range(node.width)]
        _require_few(sum(branch.size for branch in branches))
        return stack(branches)
    if isinstance(node, Product):
        for factor, other, sign in zip(node.children, node.children[::-1], node.signs, strict=True):
            if factor.degree == 0 and sign:
                inner = _pieces(other, row, sense * sign)
                return Product(take(factor, np.full(inner.size, row)), inner)
    raise _NoPieces


def _sum(node: Affine, row: int, sense: int) -> Node:
    """Every way to pick one piece from each summand."""
    rows = [(matrix[[row]], child) for matrix, child in zip(node.matrices, node.children, strict=True)]
    straight = [(matrix, child) for matrix, child in rows if child.degree <= 1]
    parts: list[tuple[float, Node]] = [(1.0, combine(straight, node.offset[[row]]))]
    parts += [
        (weight, _pieces(child, column, sense * int(np.sign(weight))))
        for matrix, child in rows
        if child.degree > 1
        for column, weight in zip(matrix.indices, matrix.data, strict=True)
        if weight
    ]
    sizes = [part.size for _, part in parts]
    _require_few(math.prod(sizes))
    choice = np.arange(math.prod(sizes))
    return combine(
        (selector(choice // math.prod(sizes[:k]) % part.size, part.size, weight), part)
        for k, (weight, part) in enumerate(parts)
    )


def _require_few(count: int) -> None:
    if count > limits.max_pieces:
        raise _NoPieces
