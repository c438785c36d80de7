"""Listing the affine pieces of a loss that is a maximum, or a sum of maxima, of functions affine in xi.

A sum of maxima is the maximum of all sums of one branch from each. So along a sum the numbers of pieces multiply, and
along a maximum they add. They are counted first, since there may be exponentially many.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxdro._expressions.graph import Affine, Node, Nonlinear, Product, combine, in_order, take
from cvxdro._expressions.rules import Max
from cvxdro._inputs import Array, Indices
from cvxdro._limits import limits
from cvxdro._sparse import from_rows, row_numbers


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
    """A node's numbers of pieces, from its children's. A negative factor swaps maxima and minima."""
    if isinstance(node, Affine):
        count = np.ones((2, node.size))
        for matrix, child in _curved_terms(node):
            own = counts[child][:, matrix.indices]
            factors = np.where(matrix.data < 0, own[::-1], own)
            factors[:, matrix.data == 0] = 1
            rows = row_numbers(matrix)
            np.multiply.at(count[0], rows, factors[0])
            np.multiply.at(count[1], rows, factors[1])
        return count
    count = np.full((2, node.size), np.inf)
    if isinstance(node, Nonlinear) and isinstance(node.rule, Max):
        count[0] = counts[node.children[0]][0].reshape(node.width, node.size).sum(0)
    elif isinstance(node, Product) and (k := _signed_factor(node)) is not None:
        other = counts[node.children[1 - k]]
        count = other if node.signs[k] > 0 else other[::-1]
    return count


def _curved_terms(node: Affine) -> list[tuple[sp.csr_array, Node]]:
    """Those that are not affine in xi."""
    return [(matrix, child) for matrix, child in node.terms() if child.degree > 1]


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
        self._affine_parts: dict[Node, Affine] = {}

    def pieces(self, root: Node) -> Node:
        """The vector of all pieces."""
        summands: list[_Summand] = []
        choices = list(self._choices(root, summands))
        # The summand used[j] belongs to the piece piece[j].
        used = np.concatenate(choices)
        piece = np.repeat(np.arange(len(choices)), [len(choice) for choice in choices])
        # Summands that are rows of one node, with one factor, share a matrix.
        groups: dict[tuple[Node, Node | None], list[int]] = defaultdict(list)
        for k, summand in enumerate(summands):
            groups[summand.node, summand.factor].append(k)
        terms = []
        for (node, factor), members in groups.items():
            rows = np.array([summands[k].row for k in members])
            weights = np.array([summands[k].weight for k in members])
            if factor is None:
                part, places = node, rows
            else:  # multiply only the rows in use
                distinct, places = np.unique(rows, return_inverse=True)
                part = Product(take(factor, np.zeros(len(distinct), np.intp)), take(node, distinct))
            is_member = np.zeros(len(summands), dtype=bool)
            is_member[members] = True
            chosen = is_member[used]
            member = np.searchsorted(members, used[chosen])
            pointers = np.searchsorted(piece[chosen], np.arange(len(choices) + 1))
            matrix = from_rows(weights[member], places[member], pointers, part.size)
            matrix.sum_duplicates()
            terms.append((matrix, part))
        return combine(terms)

    def _choices(self, root: Node, summands: list[_Summand]) -> Iterator[Indices]:
        """For each piece, the numbers of its affine summands, which are appended to `summands`."""
        # A depth-first search. A state holds the affine summands chosen so far, and those still to be expanded.
        states = [(np.zeros(0, np.intp), [_Summand(root, 0, 1.0, None)])]
        while states:
            chosen, pending = states.pop()
            first = len(summands)
            while pending and not _is_maximum(pending[-1].node):
                summand = pending.pop()
                if summand.node.degree <= 1:
                    summands.append(summand)
                else:
                    pending += self._expanded(summand)
            chosen = np.concatenate([chosen, np.arange(first, len(summands))])
            if not pending:
                yield chosen
                continue
            node, row, weight, factor = pending.pop()
            branches = reversed(range(row, node.children[0].size, node.size))
            states += [(chosen, [*pending, _Summand(node.children[0], k, weight, factor)]) for k in branches]

    def _expanded(self, summand: _Summand) -> list[_Summand]:
        """A sum or a product as summands, with the affine one last."""
        node, row, weight, factor = summand
        if isinstance(node, Product):
            k = _signed_factor(node)
            assert k is not None
            own = take(node.children[k], [row])
            return [_Summand(node.children[1 - k], row, weight, own if factor is None else Product(factor, own))]
        assert isinstance(node, Affine)
        if node not in self._affine_parts:
            self._affine_parts[node] = node.part(lambda child: child.degree <= 1, with_offset=True)
        curved = [
            _Summand(child, matrix.indices[k], weight * matrix.data[k], factor)
            for matrix, child in _curved_terms(node)
            for k in range(matrix.indptr[row], matrix.indptr[row + 1])
            if matrix.data[k]
        ]
        affine = self._affine_parts[node]
        if curved and not affine.children and affine.offset[row] == 0:
            return curved
        return [*curved, _Summand(affine, row, weight, factor)]


def _is_maximum(node: Node) -> bool:
    return isinstance(node, Nonlinear) and node.degree > 1
