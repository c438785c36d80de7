"""A loss at very many samples, and the weighted sums of its tangents over groups of them."""

from functools import partial
from typing import TYPE_CHECKING

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._expressions.coefficients import Coefficients, split_by_degree
from cvxdro._expressions.cone_rows import cone_rows, has_cone_rows
from cvxdro._expressions.evaluate import evaluate_all, tangents
from cvxdro._expressions.graph import Affine, Input, Node, Opaque, add, as_affine, in_order, stack
from cvxdro._expressions.rewrite import rebuilt
from cvxdro._inputs import Array, Indices, group_sums, sums_of_rows
from cvxdro._problem import Evaluated

if TYPE_CHECKING:
    from cvxdro._expressions.loss import GraphLoss

_FEW_FORMS = 12  # with more, backpropagating through the whole graph costs no more
_CHUNK_ENTRIES = 2**19
_ROUNDING = 1e-15


class GroupedLoss:
    """For any loss: a tangent at each sample, a few samples at a time."""

    def __init__(self, loss: "GraphLoss", points: Array, group: Indices) -> None:
        self._loss, self._points, self._group, self._count = loss, points, group, int(group.max()) + 1
        self._chunks = _chunks(len(points), max(loss.width, loss.size, points.shape[1]))

    def __call__(self, decisions: Array) -> Evaluated:
        def tangents_in(chunk: slice) -> tuple[Array, Array, Array]:
            x = decisions[0] if len(decisions) == 1 else decisions[self._group[chunk]]
            return x, *self._loss.tangents(x, self._points[chunk])

        def sums(weights: Array, by_group: bool) -> Array:
            group, count = (self._group, self._count) if by_group else (0 * self._group, 1)
            table = np.zeros((count, self._loss.size + 1))
            for chunk in self._chunks:
                _, intercepts, slopes = tangents_in(chunk)
                table += sums_of_rows(group[chunk], weights[chunk], np.c_[slopes, intercepts], count)
            return table

        if len(decisions) == 1:
            function = self._loss.at(decisions[0])
            return Evaluated(np.concatenate([function(self._points[chunk]) for chunk in self._chunks]), sums)
        return Evaluated(np.concatenate([b + (a * x).sum(1) for x, b, a in map(tangents_in, self._chunks)]), sums)


class FactoredLoss:
    """For a function of a few *forms*, which are affine in xi and in x, as ``xi @ x - t`` is.

    A sample then costs one product with its coordinates on the way up and one on the way down, however long x is.
    """

    def __init__(self, outer: Node, forms: list[Input], table: sp.csr_array, points: Array, group: Indices) -> None:
        """`table` takes (x, 1) to each form's value at zero and its slopes."""
        self._order, self._forms, self._ends = in_order(outer), forms, np.cumsum([form.size for form in forms])
        self._points, self._group, self._count = points, group, int(group.max()) + 1
        rows = np.arange(table.shape[0]).reshape(self._ends[-1], -1)
        self._heights = table[rows[:, 0]].toarray()
        bases, self._mix = _up_to_a_factor([table[own] for own in rows[:, 1:]])
        self._slopes = table[rows[bases, 1:].ravel()]
        self._chunks = _chunks(len(points), max(points.shape[1] // 4, 24, *(node.size for node in self._order)))

    def __call__(self, decisions: Array) -> Evaluated:
        (count, dimension), decisions = self._points.shape, np.c_[decisions, np.ones(len(decisions))]
        heights = self._heights @ decisions.T
        slopes = (decisions @ self._slopes.T).reshape(len(decisions), self._mix.shape[1], dimension)
        values, intercepts, pulls = np.empty(count), np.empty(count), np.empty((len(heights), count))
        for chunk in self._chunks:
            points, group = self._points[chunk], self._group[chunk]
            if len(decisions) == 1:
                products, forms = slopes[0] @ points.T, heights
            else:
                products, forms = np.einsum("ij,ikj->ki", points, slopes.take(group, axis=0)), heights.take(group, 1)
            forms = forms + np.dot(self._mix, products)
            known: dict[Node, Array] = dict(zip(self._forms, np.split(forms, self._ends[:-1]), strict=True))
            evaluate_all(self._order, points, known)
            values[chunk] = known[self._order[-1]][0]
            adjoints, intercepts[chunk] = tangents(self._order, known, len(points))
            for form, end in zip(self._forms, self._ends, strict=True):
                pulls[end - form.size : end, chunk] = adjoints[form]
        return Evaluated(values, partial(self._sums, intercepts, pulls))

    def _sums(self, intercepts: Array, pulls: Array, weights: Array, by_group: bool) -> Array:
        """`pulls` are the loss's derivatives in the forms."""
        along, group, count = np.dot(self._mix.T, pulls), self._group, self._count
        along *= weights
        if by_group:
            totals = np.column_stack([group_sums(group, weights * own, count) for own in (*pulls, intercepts)])
            moments = np.hstack([totals[:, :0], *(sums_of_rows(group, own, self._points, count) for own in along)])
        else:
            totals = np.append(pulls @ weights, intercepts @ weights)[None]
            moments = (along @ self._points).reshape(1, -1)
        table = totals[:, :-1] @ self._heights + moments @ self._slopes
        table[:, -1] += totals[:, -1]
        return table


def _up_to_a_factor(matrices: list[sp.csr_array]) -> tuple[list[int], Array]:
    """Which of them to keep, and each one's factors on those. The pieces of a CVaR all have one ``xi @ x``."""
    kept, mix = list[int](), np.zeros((len(matrices), len(matrices)))
    for k, matrix in enumerate(matrices):
        if not matrix.count_nonzero():
            continue
        row, column = divmod(int(abs(matrix).argmax()), matrix.shape[1])
        for base in (base for base in kept if matrices[base][row, column]):
            factor = matrix[row, column] / matrices[base][row, column]
            if (abs(matrix - factor * matrices[base]) - _ROUNDING * abs(matrix)).max() <= 0:
                mix[k, base] = factor
                break
        else:
            mix[k, k] = 1
            kept.append(k)
    return kept, mix[:, kept]


def grouped(
    loss: "GraphLoss", variables: list[cp.Variable], points: Array, group: Indices
) -> GroupedLoss | FactoredLoss:
    """At the parameters' current values."""
    outer, forms = _factored(loss.root)
    is_simple = not any(isinstance(node, Opaque) for node in in_order(outer))
    if is_simple and 0 < sum(form.size for form in forms) <= _FEW_FORMS:
        coefficients = Coefficients(np.zeros(points.shape[1]))(stack(list(forms.values())))
        if has_cone_rows([coefficients]) and len((rows := cone_rows([], [coefficients], variables)).c) == loss.size:
            table = sp.hstack([rows.A, -rows.b[:, None]], format="csr")
            return FactoredLoss(outer, list(forms), table, points, group)
    return GroupedLoss(loss, points, group)


def _factored(root: Node) -> tuple[Node, dict[Input, Node]]:
    """The root with a variable for each largest part that has variables and is affine in xi, and those parts."""
    forms, done = dict[Input, Node](), dict[Node, Node]()

    def outer(node: Node) -> Node:
        if node not in done and node.has_variables:
            done[node] = stand_in = Input(cp.Variable(node.size))
            forms[stand_in] = node
        return done.get(node, node)

    for node in in_order(root, lambda node: node.degree <= 1 or not node.has_variables):
        if node.degree > 1 and node.has_variables:
            if isinstance(node, Affine):
                straight, curved = split_by_degree(node)
                done[node] = add([outer(straight), rebuilt(curved, list(map(outer, curved.children)))])
            else:
                done[node] = rebuilt(node, list(map(outer, node.children)))
    return as_affine(outer(root)), forms


def _chunks(count: int, width: int) -> list[slice]:
    step = max(64, _CHUNK_ENTRIES // width)
    return [slice(start, start + step) for start in range(0, count, step)]
