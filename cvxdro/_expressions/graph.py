"""The graph that a random expression is translated to.

CVXPY has a hundred atoms and shapes of any rank. Here every node is a flat vector, in C order, of one of
seven kinds. So each thing we do with an expression (evaluate, differentiate, dualise, bound) is short.

Nodes are never changed once made, so they may share matrices and offsets.
"""

import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from cvxdro._cvxpy import Atom, hidden_operands
from cvxdro._expressions.rules import Rule
from cvxdro._expressions.walk import children_first
from cvxdro._inputs import Array, Indices
from cvxdro._sparse import diagonal, from_rows, is_identity, picked, product, row_counts, row_starts, scaled

_SERIALS = itertools.count()

# A dense product has no overhead and is several times faster for each entry. So a matrix is made dense for products if
# it has at most so many entries, and so many more for each nonzero.
_DENSE_ENTRIES = 1024
_DENSE_ENTRIES_PER_NONZERO = 8
_FEW_CHILDREN = 8  # trying so many costs less than looking up which of them some rows use
_SHARED_IDENTITY = 4096  # up to this size, making an identity matrix costs more than keeping one


class Node:
    """A vector that depends on xi, variables and parameters.

    `degree` is its degree as a polynomial in xi: 0 if it is not random, infinite if it is no polynomial.
    """

    def __init__(self, size: int, children: Sequence["Node"] = (), degree: float = 0) -> None:
        self.size = size
        self.children = tuple(children)
        self.degree = degree
        self.serial = next(_SERIALS)  # unlike id(), it orders nodes the same way in every run
        self.has_variables = False
        self.has_parameters = False
        for child in children:
            self.has_variables |= child.has_variables
            self.has_parameters |= child.has_parameters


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

    def __init__(self, leaf: cp.Variable | cp.Parameter) -> None:
        super().__init__(leaf.size)
        self.leaf = leaf
        self.has_variables = bool(leaf.variables())
        self.has_parameters = not self.has_variables


class Affine(Node):
    """``offset + sum of matrix @ child``. No child is itself affine. Without children it is a constant."""

    def __init__(self, terms: dict[Node, sp.csr_array], offset: Array) -> None:
        super().__init__(len(offset), list(terms), max((child.degree for child in terms), default=0))
        self.matrices = list(terms.values())
        self.offset = offset

    def terms(self) -> Iterator[tuple[sp.csr_array, Node]]:
        """Each matrix with its child."""
        return zip(self.matrices, self.children, strict=True)

    def part(self, keeps: Callable[[Node], object], with_offset: bool) -> "Affine":
        """The sum of the terms whose child it `keeps`, with or without the offset."""
        terms = {child: matrix for matrix, child in self.terms() if keeps(child)}
        return Affine(terms, self.offset if with_offset else np.zeros(self.size))

    @cached_property
    def operators(self) -> list[Array | sp.csr_array]:
        """The matrices in the form that multiplies fastest."""
        return [matrix.toarray() if _is_faster_dense(matrix) else matrix for matrix in self.matrices]

    def terms_of(self, rows: Indices) -> list[tuple[sp.csr_array, Node]]:
        """The matrices and children, without most of those that play no part in the given rows."""
        if len(self.children) <= max(_FEW_CHILDREN, len(rows)):
            return list(self.terms())
        return [(self.matrices[k], self.children[k]) for k in np.unique(self._usage[rows].indices)]

    @cached_property
    def _usage(self) -> sp.csr_array:
        """For each row, the children that it uses."""
        return sp.csr_array(np.array([row_counts(matrix) > 0 for matrix in self.matrices]).T)


class Product(Node):
    """The entrywise product of two vectors. `signs` holds 1, -1 or 0 (unknown) for each."""

    def __init__(self, left: Node, right: Node, signs: tuple[int, int] = (0, 0)) -> None:
        super().__init__(left.size, (left, right), left.degree + right.degree)
        self.signs = signs

    def fixed_factor(self) -> int | None:
        """The position of a factor that is free of xi, if there is one."""
        return next((k for k in (0, 1) if not self.children[k].degree), None)


class Nonlinear(Node):
    """A rule applied down each column of the child, seen as a matrix with `width` rows."""

    def __init__(self, rule: Rule, child: Node, width: int = 1) -> None:
        degree = child.degree * rule.degree if child.degree else 0  # zero times infinity would be NaN
        super().__init__(child.size // width, (child,), degree)
        self.rule = rule
        self.width = width
        self.has_parameters |= rule.has_parameters


class Opaque(Node):
    """A CVXPY atom that has no rule, so that CVXPY evaluates it. Its domain is where all `margins` are nonnegative."""

    def __init__(self, atom: Atom, children: Sequence[Node], margins: Sequence[Node] = ()) -> None:
        super().__init__(atom.size, children, np.inf if any(child.degree for child in children) else 0)
        self.atom = atom
        self.margins = tuple(margins)
        self.has_parameters |= any(operand.parameters() for operand in hidden_operands(atom))


class GraphAtom:
    """An atom of ours, which makes its own node. Its signs are true."""

    def as_node(self, args: list[Node]) -> Node:
        """The atom's node, from those of its arguments."""
        raise NotImplementedError


def constant(values: ArrayLike) -> Affine:
    """A node that holds a flat copy of the values."""
    return Affine({}, np.array(values, dtype=np.float64).reshape(-1))


def is_constant(node: Node) -> bool:
    """Whether the node is numbers alone: no xi, variable or parameter."""
    return isinstance(node, Affine) and not node.children


def has_domain(node: Node) -> bool:
    """Whether the node is defined for only some values of its children, which the variables move."""
    if isinstance(node, Opaque):
        return bool(node.margins)
    return isinstance(node, Nonlinear) and node.has_variables and node.rule.edge is not None


def combine(terms: Iterable[tuple[sp.csr_array, Node]], offset: Array | float = 0.0) -> Affine:
    """``offset + sum of matrix @ node``, with nested affine nodes multiplied out."""
    parts: list[tuple[sp.csr_array, Node]] = []
    for matrix, node in terms:
        if isinstance(node, Affine):
            parts += [(_composed(matrix, inner), child) for inner, child in node.terms()]
            offset = offset + matrix @ node.offset
        else:
            parts.append((matrix, node))
            offset = offset + np.zeros(matrix.shape[0])  # gives a scalar offset its length
    return _merged(parts, np.asarray(offset))


def add(nodes: Sequence[Node]) -> Affine:
    """The sum of nodes of one size."""
    summands = [as_affine(node) for node in nodes]
    terms = (term for summand in summands for term in summand.terms())
    offset = sum((summand.offset for summand in summands[1:]), summands[0].offset)
    return _merged(terms, offset)


def as_affine(node: Node) -> Affine:
    """The node itself if it is affine, or else the identity applied to it."""
    if isinstance(node, Affine):
        return node
    identity = _small_identity(node.size) if node.size <= _SHARED_IDENTITY else diagonal(np.ones(node.size))
    return _merged([(identity, node)], np.zeros(node.size))


def selector(index: ArrayLike, size: int, factor: Array | float = 1.0) -> sp.csr_array:
    """The matrix of ``v -> factor * v[index]``. An index of -1 gives zero."""
    index = np.ravel(index)
    used = index >= 0
    data = np.full(len(index), factor)[used]
    return from_rows(data, index[used], row_starts(used), size)


def take(node: Node, index: ArrayLike) -> Node:
    """``node[index]``, flattened. An index of -1 gives zero."""
    index = np.ravel(index)
    keeps_all = len(index) == node.size and (index == np.arange(node.size)).all()
    return node if keeps_all else _pick(node, index, 1.0)


def scale(node: Node, factor: Array | float) -> Affine:
    """The node times a number, or entry by entry times an array."""
    node = as_affine(node)
    factors = np.full(node.size, factor)
    if (factors == 1).all():
        return _merged(node.terms(), node.offset)
    terms = ((scaled(matrix, factors), child) for matrix, child in node.terms())
    return _merged(terms, factors * node.offset)


def times(left: Node, right: Node, signs: tuple[int, int] = (0, 0)) -> Node:
    """The entrywise product."""
    for factor, other in ((left, right), (right, left)):
        if isinstance(factor, Affine) and not factor.children:
            return scale(other, factor.offset)
    return Product(left, right, signs)


def nonlinear(rule: Rule, child: Node, width: int = 1) -> Node:
    """A `Nonlinear` node, or its value if that is a constant."""
    if isinstance(child, Affine) and not (child.children or rule.has_parameters):
        return constant(rule.value(child.offset.reshape(width, -1)))
    return Nonlinear(rule, child, width)


def both_signs(node: Node) -> Affine:
    """The node, and then its negative."""
    index = np.arange(2 * node.size)
    return _pick(node, index % node.size, np.where(index < node.size, 1.0, -1.0))


def stack(nodes: Sequence[Node]) -> Affine:
    """The concatenation."""
    parts = [as_affine(node) for node in nodes]
    blocks: dict[Node, list[tuple[int, sp.csr_array]]] = defaultdict(list)
    size = 0
    for part in parts:
        for matrix, child in part.terms():
            blocks[child].append((size, matrix))
        size += part.size
    offset = np.concatenate([part.offset for part in parts])
    return Affine({child: _stacked(placed, size) for child, placed in blocks.items()}, offset)


def column_sums(node: Node, width: int) -> Affine:
    """The sums down the columns of the node, seen as a matrix with `width` rows."""
    count = node.size // width
    summed = np.arange(node.size).reshape(width, count).T  # a row for each sum
    matrix = from_rows(np.ones(node.size), summed.ravel(), width * np.arange(count + 1), node.size)
    return combine([(matrix, node)])


def in_order(root: Node, stop: Callable[[Node], bool] = lambda node: False) -> list[Node]:
    """Every node under the root, children first. Nothing is listed for lying under a node at which to `stop`."""
    return children_first(root, lambda node: () if stop(node) else node.children)


def _is_faster_dense(matrix: sp.csr_array) -> bool:
    return matrix.shape[0] * matrix.shape[1] <= _DENSE_ENTRIES + _DENSE_ENTRIES_PER_NONZERO * matrix.nnz


@lru_cache(maxsize=256)
def _small_identity(size: int) -> sp.csr_array:
    return diagonal(np.ones(size))


def _composed(outer: sp.csr_array, inner: sp.csr_array) -> sp.csr_array:
    """``outer @ inner``, with no new matrix if either is the identity."""
    if is_identity(inner):
        return outer
    return inner if is_identity(outer) else product(outer, inner)


def _pick(node: Node, index: Indices, factor: Array | float) -> Affine:
    """``factor * node[index]``."""
    if not isinstance(node, Affine):
        return _merged([(selector(index, node.size, factor), node)], np.zeros(len(index)))
    parts = [(picked(matrix, index, factor), child) for matrix, child in node.terms_of(index)]
    return _merged(parts, factor * np.where(index >= 0, node.offset[index], 0.0))


def _stacked(blocks: list[tuple[int, sp.csr_array]], height: int) -> sp.csr_array:
    """A matrix from blocks of rows, each with the number of its first row."""
    first = blocks[0][1]
    if len(blocks) == 1 and first.shape[0] == height:
        return first
    counts = np.zeros(height, dtype=np.intp)
    for start, matrix in blocks:
        counts[start : start + matrix.shape[0]] = row_counts(matrix)
    data = np.concatenate([matrix.data for _, matrix in blocks])
    columns = np.concatenate([matrix.indices for _, matrix in blocks])
    return from_rows(data, columns, row_starts(counts), first.shape[1])


def _merged(parts: Iterable[tuple[sp.csr_array, Node]], offset: Array) -> Affine:
    """An affine node with one matrix for each child, and no child whose matrix is zero."""
    groups: dict[Node, list[sp.csr_array]] = defaultdict(list)
    for matrix, child in parts:
        groups[child].append(matrix)
    sums = {child: _sum(group) for child, group in groups.items()}
    return Affine({child: matrix for child, matrix in sums.items() if np.count_nonzero(matrix.data)}, offset)


def _sum(matrices: list[sp.csr_array]) -> sp.csr_array:
    """The sum, by halves, so that no entry is copied many times."""
    if len(matrices) == 1:
        return matrices[0]
    half = len(matrices) // 2
    return _sum(matrices[:half]) + _sum(matrices[half:])
