"""The graph that a random expression is translated to.

CVXPY has a hundred atoms and shapes of any rank. Here every node is a flat vector, in C order, of one of
seven kinds. So each thing we do with an expression (evaluate, differentiate, dualise, bound) is short.
"""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array
from cvxdro._modeling.rules import Rule


class Node:
    """A vector that depends on xi, variables and parameters.

    `degree` is its degree as a polynomial in xi: 0 if it is not random, infinite if it is no polynomial.
    """

    def __init__(self, size: int, children: Sequence["Node"] = (), degree: float = 0) -> None:
        self.size, self.children, self.degree = size, tuple(children), degree
        self.has_variables: bool = any(child.has_variables for child in children)
        self.has_parameters: bool = any(child.has_parameters for child in children)


class Point(Node):
    """xi itself."""

    def __init__(self, size: int) -> None:
        super().__init__(size, degree=1)


class Applied(Node):
    """A user's function of xi."""

    def __init__(self, function: Any) -> None:
        super().__init__(function.size, degree=np.inf)
        self.function = function


class Input(Node):
    """A CVXPY variable or parameter."""

    def __init__(self, leaf: Any) -> None:
        super().__init__(leaf.size)
        self.leaf = leaf
        self.has_variables = bool(leaf.variables())
        self.has_parameters = not self.has_variables


class Affine(Node):
    """``offset + sum of matrix @ child``. No child is itself affine. Without children it is a constant."""

    def __init__(self, terms: dict[Node, Any], offset: Array) -> None:
        super().__init__(len(offset), list(terms), max((child.degree for child in terms), default=0))
        self.matrices, self.offset = list(terms.values()), offset

    @cached_property
    def operators(self) -> list[Any]:
        """The matrices in the form that multiplies fastest."""
        return [m.toarray() if m.shape[0] * m.shape[1] <= 1024 + 8 * m.nnz else m for m in self.matrices]


class Product(Node):
    """The entrywise product of two vectors. `signs` holds 1, -1 or 0 (unknown) for each."""

    def __init__(self, left: Node, right: Node, signs: tuple[int, int] = (0, 0)) -> None:
        super().__init__(left.size, (left, right), left.degree + right.degree)
        self.signs = signs


class Nonlinear(Node):
    """A rule applied down each column of the child, seen as a matrix with `width` rows."""

    def __init__(self, rule: Rule, child: Node, width: int = 1) -> None:
        super().__init__(child.size // width, (child,), child.degree and child.degree * rule.degree)
        self.rule, self.width = rule, width
        self.has_parameters |= rule.has_parameters


class Opaque(Node):
    """A CVXPY atom that has no rule, so that CVXPY evaluates it."""

    def __init__(self, atom: Any, children: Sequence[Node]) -> None:
        super().__init__(atom.size, children, np.inf if any(child.degree for child in children) else 0)
        self.atom = atom
        self.has_parameters |= bool(atom.parameters())


def constant(values: Any) -> Affine:
    return Affine({}, np.array(values, dtype=np.float64).reshape(-1))


def is_constant(node: Node) -> bool:
    return isinstance(node, Affine) and not node.children


def combine(terms: Iterable[tuple[Any, Node]], offset: Array | float = 0.0) -> Affine:
    """``offset + sum of matrix @ node``, with nested affine nodes multiplied out."""
    merged: dict[Node, Any] = {}
    for matrix, node in terms:
        parts = [(matrix, node)]
        if isinstance(node, Affine):
            parts = [(matrix @ inner, child) for inner, child in zip(node.matrices, node.children, strict=True)]
        offset = offset + (matrix @ node.offset if isinstance(node, Affine) else np.zeros(matrix.shape[0]))
        for part, child in parts:
            merged[child] = merged[child] + part if child in merged else part
    return Affine({child: m for child, m in merged.items() if m.data.any()}, np.asarray(offset))


def selector(index: Any, size: int, factor: Array | float = 1.0) -> Any:
    """The matrix of ``v -> factor * v[index]``. An index of -1 gives zero."""
    index = np.ravel(index)
    used = index >= 0
    data = np.broadcast_to(factor, index.shape)[used]
    return sp.csr_array((data, index[used], np.r_[0, used.cumsum()]), shape=(len(index), size))


def take(node: Node, index: Any) -> Node:
    """``node[index]``, flattened."""
    if np.array_equal(np.ravel(index), np.arange(node.size)):
        return node
    return combine([(selector(index, node.size), node)])


def scale(node: Node, factor: Array | float) -> Affine:
    return combine([(selector(np.arange(node.size), node.size, factor), node)])


def stack(nodes: Sequence[Node]) -> Affine:
    """The concatenation."""
    ends = np.cumsum([node.size for node in nodes])
    return combine(
        (sp.eye_array(ends[-1], node.size, k=node.size - end, format="csr"), node)
        for node, end in zip(nodes, ends, strict=True)
    )


def column_sums(node: Node, width: int) -> Affine:
    """The sums down the columns of the node, seen as a matrix with `width` rows."""
    count = node.size // width
    return combine([(selector(np.tile(np.arange(count), width), count).T.tocsr(), node)])


def in_order(root: Node) -> list[Node]:
    """Every node under the root, children first."""
    seen: dict[Node, None] = {}

    def visit(node: Node) -> None:
        if node not in seen:
            for child in node.children:
                visit(child)
            seen[node] = None

    visit(root)
    return list(seen)
