"""A loss at very many samples, and the weighted sums of its tangents over groups of them."""

from typing import TYPE_CHECKING

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._expressions.coefficients import Coefficients, split_by_degree
from cvxdro._expressions.cone_rows import cone_rows, has_cone_rows
from cvxdro._expressions.evaluate import evaluate, tangents
from cvxdro._expressions.graph import Affine, Input, Node, Opaque, add, as_affine, in_order, stack
from cvxdro._expressions.rewrite import rebuilt
from cvxdro._inputs import Array, Indices, group_sums, sums_of_rows
from cvxdro._problem import Evaluated

if TYPE_CHECKING:
    from cvxdro._expressions.loss import GraphLoss

_FEW_FORMS = 12  # with more, backpropagating through the whole graph costs no more
_CHUNK_ENTRIES = 2**18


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
        self._order, self._forms, self._table = in_order(outer), forms, table
        self._points, self._group, self._count = points, group, int(group.max()) + 1
        self._side, self._ends = points.shape[1] + 1, np.cumsum([form.size for form in forms])
        self._live = np.flatnonzero(np.diff(table.indptr).reshape(-1, self._side).any(1))
        self._chunks = _chunks(len(points), max(points.shape[1] // 4, 24, *(node.size for node in self._order)))

    def __call__(self, decisions: Array) -> Evaluated:
        count, live = len(self._points), self._live
        tables = (np.c_[decisions, np.ones(len(decisions))] @ self._table.T).reshape(len(decisions), -1, self._side)
        values, intercepts, slopes = np.empty(count), np.empty(count), np.empty((len(live), count))
        for chunk in self._chunks:
            points = self._points[chunk]
            if len(tables) == 1:
                forms = tables[0, :, 1:] @ points.T + tables[0, :, :1]
            else:
                own = tables.take(self._group[chunk], axis=0)
                forms = np.einsum("ij,ikj->ki", points, own[..., 1:]) + own[..., 0].T
            forms = np.ascontiguousarray(forms)
            known: dict[Node, Array] = dict(zip(self._forms, np.split(forms, self._ends[:-1]), strict=True))
            values[chunk] = evaluate(self._order[-1], points, known)[0]
            adjoints, intercepts[chunk] = tangents(self._order, known, len(points))
            slopes[:, chunk] = np.vstack([adjoints[form] for form in self._forms])[live]

        def sums(weights: Array, by_group: bool) -> Array:
            moments, pulls = np.zeros((self._count if by_group else 1, self._ends[-1], self._side)), slopes * weights
            if by_group:
                for k, own in zip(live, pulls, strict=True):
                    moments[:, k, 0] = group_sums(self._group, own, self._count)
                    moments[:, k, 1:] = sums_of_rows(self._group, own, self._points, self._count)
            else:
                moments[0, live, 0] = pulls.sum(1)
                moments[0, live, 1:] = sum(pulls[:, chunk] @ self._points[chunk] for chunk in self._chunks)
            table = moments.reshape(len(moments), -1) @ self._table
            table[:, -1] += (
                group_sums(self._group, weights * intercepts, self._count) if by_group else weights @ intercepts
            )
            return table

        return Evaluated(values, sums)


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
