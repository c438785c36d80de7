"""Listing the affine pieces of a loss that is a maximum, or a sum of maxima, of functions affine in xi."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxdro._expressions.graph import Affine, Node, Nonlinear, Product, combine, in_order, take
from cvxdro._expressions.rules import Max
from cvxdro._inputs import Array, Indices
from cvxdro._limits import limits
from cvxdro._sparse import from_rows


def list_pieces(root: Node) -> Node | None:
    """A vector that is affine in xi and whose largest entry is the scalar `root`.

    None if there is no such vector, or if it would be longer than ``limits.max_pieces``.
    """
    if root.degree <= 1:
        return root
    return _Choices().pieces(root) if count_pieces(root) <= limits.max_pieces else None


@np.errstate(over="ignore")
def count_pieces(root: Node) -> float:
    """The number of pieces of a scalar, without listing them; infinite if it is no maximum of affine pieces."""
    counts: dict[Node, Array] = {}  # for each entry as a maximum, and in a second row as a minimum
    for node in in_order(root, lambda node: node.degree <= 1):
        counts[node] = np.ones((2, node.size)) if node.degree <= 1 else _count(node, counts)
    return float(counts[root][0, 0])


def _count(node: Node, counts: dict[Node, Array]) -> Array:
    count = np.full((2, node.size), 1.0 if isinstance(node, Affine) else np.inf)
    if isinstance(node, Affine):
        for matrix, child in _curved_terms(node):
            rows, flipped = np.repeat(np.arange(node.size), np.diff(matrix.indptr)), matrix.data < 0
            for side in (0, 1):
                factors = counts[child][side ^ flipped, matrix.indices]
                np.multiply.at(count[side], rows, np.where(matrix.data != 0, factors, 1.0))
    elif isinstance(node, Nonlinear) and isinstance(node.rule, Max):
        count[0] = counts[node.children[0]][0].reshape(node.width, node.size).sum(0)
    elif isinstance(node, Product) and (k := _signed_factor(node)) is not None:
        count = counts[node.children[1 - k]][:: node.signs[k]]
    return count


def _curved_terms(node: Affine) -> list[tuple[sp.csr_array, Node]]:
    return [(matrix, child) for matrix, child in zip(node.matrices, node.children, strict=True) if child.degree > 1]


def _signed_factor(node: Product) -> int | None:
    """Which factor, if any, is free of xi and has a known sign."""
    return next((k for k in (0, 1) if node.signs[k] and not node.children[k].degree), None)


class _Summand(NamedTuple):
    """``weight * factor * node[row]``, where the factor is a scalar without xi."""

    node: Node
    row: int
    weight: float
    factor: Node | None


class _Choices:
    """Makes a piece of each way to choose a branch in every maximum.

    It works from the top down, so that a recursion costs no more than its pieces have entries.
    """

    def __init__(self) -> None:
        self._straight: dict[Node, Node] = {}

    def pieces(self, root: Node) -> Node:
        summands: list[_Summand] = []
        choices = list(self._choices(root, summands))
        piece, used = np.repeat(np.arange(len(choices)), list(map(len, choices))), np.concatenate(choices)
        groups: dict[tuple[Node, Node | None], list[int]] = defaultdict(list)
        for k, summand in enumerate(summands):
            groups[summand.node, summand.factor].append(k)
        terms = []
        for (node, factor), members in groups.items():
            rows, weights = [summands[k].row for k in members], np.array([summands[k].weight for k in members])
            distinct, places = np.unique(rows, return_inverse=True)
            part = take(node, distinct)
            part = part if factor is None else Product(take(factor, np.zeros(part.size, np.intp)), part)
            chosen = np.isin(used, members, kind="table")
            member = np.searchsorted(members, used[chosen])
            pointers = np.searchsorted(piece[chosen], np.arange(len(choices) + 1))
            matrix = from_rows(weights[member], places[member], pointers, part.size)
            matrix.sum_duplicates()
            terms.append((matrix, part))
        return combine(terms)

    def _choices(self, root: Node, summands: list[_Summand]) -> Iterator[Indices]:
        """For each piece, the numbers of its affine summands, which are appended to `summands`."""
        states = [(np.zeros(0, np.intp), [_Summand(root, 0, 1.0, None)])]
        while states:
            chosen, pending = states.pop()
            first = len(summands)
            while pending and not _is_maximum(pending[-1].node):
                summand = pending.pop()
                if summand.node.degree <= 1:
                    summands.append(summand)
                else:
                    pending += self._opened(summand)
            chosen = np.concatenate([chosen, np.arange(first, len(summands))])
            if not pending:
                yield chosen
                continue
            node, row, weight, factor = pending.pop()
            branches = reversed(range(row, node.children[0].size, node.size))
            states += [(chosen, [*pending, _Summand(node.children[0], k, weight, factor)]) for k in branches]

    def _opened(self, summand: _Summand) -> list[_Summand]:
        """A sum or a product as summands, with the affine one last."""
        node, row, weight, factor = summand
        if isinstance(node, Product):
            k = _signed_factor(node)
            assert k is not None
            own = take(node.children[k], [row])
            return [_Summand(node.children[1 - k], row, weight, own if factor is None else Product(factor, own))]
        assert isinstance(node, Affine)
        if node not in self._straight:
            terms = zip(node.children, node.matrices, strict=True)
            self._straight[node] = Affine({child: matrix for child, matrix in terms if child.degree <= 1}, node.offset)
        curved = [
            _Summand(child, matrix.indices[k], weight * matrix.data[k], factor)
            for matrix, child in _curved_terms(node)
            for k in range(matrix.indptr[row], matrix.indptr[row + 1])
            if matrix.data[k]
        ]
        return [*curved, _Summand(self._straight[node], row, weight, factor)]


def _is_maximum(node: Node) -> bool:
    return isinstance(node, Nonlinear) and node.degree > 1
