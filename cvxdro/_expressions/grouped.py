"""A loss at very many samples, and the weighted sums of its tangents over groups of them.

Each sum is one cut on a group's share of the average loss, as in the multicut L-shaped method (Birge and Louveaux,
1988). Calling a loss here gives its value at each sample, and a function that sums the tangents for any weights.
"""

from functools import partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._expressions.coefficients import Coefficients, split_by_degree
from cvxdro._expressions.cone_rows import cone_rows, has_cone_rows
from cvxdro._expressions.evaluate import evaluate_all, tangents
from cvxdro._expressions.graph import Affine, Input, Node, Opaque, add, as_affine, in_order, stack
from cvxdro._expressions.rewrite import rebuilt
from cvxdro._inputs import Array, Indices, group_sums, sums_of_rows
from cvxdro._problem import Evaluated, Loss

_FEW_FORMS = 12  # with more, backpropagating through the whole graph costs no more
_CHUNK_ENTRIES = 2**19  # in the largest array for one chunk of samples: 4 MiB, which stays in cache
_LEAST_CHUNK = 64  # samples, so that Python's overhead stays small
_LEAST_WIDTH = 24  # entries counted for each sample, since even a small graph holds many arrays at once
_PROPORTIONAL = 1e-15  # two matrices are multiples of each other only to within the rounding of one product


class GroupedLoss:
    """For any loss: a tangent at each sample, a few samples at a time."""

    def __init__(self, loss: Loss, points: Array, group: Indices) -> None:
        self._loss = loss
        self._points = points
        self._group = group
        self._count = int(group.max()) + 1
        self._chunks = _chunks(len(points), max(loss.width, loss.size, points.shape[1]))

    def __call__(self, decisions: Array) -> Evaluated:
        """`decisions` has a row for each group, or one for all."""

        def tangents_in(chunk: slice) -> tuple[Array, Array, Array]:
            x = decisions[0] if len(decisions) == 1 else decisions[self._group[chunk]]
            return x, *self._loss.tangents(x, self._points[chunk])

        def sums(weights: Array, by_group: bool) -> Array:
            group = self._group if by_group else np.zeros_like(self._group)
            count = self._count if by_group else 1
            table = np.zeros((count, self._loss.size + 1))
            for chunk in self._chunks:
                _, intercepts, slopes = tangents_in(chunk)
                table += sums_of_rows(group[chunk], weights[chunk], np.c_[slopes, intercepts], count)
            return table

        if len(decisions) == 1:
            function = self._loss.at(decisions[0])
            return Evaluated(np.concatenate([function(self._points[chunk]) for chunk in self._chunks]), sums)
        values = [intercepts + (slopes * x).sum(1) for x, intercepts, slopes in map(tangents_in, self._chunks)]
        return Evaluated(np.concatenate(values), sums)


class FactoredLoss:
    """For a function of a few *forms*, which are affine in xi and in x, as ``xi @ x - t`` is.

    A sample then costs one product with its coordinates on the way up and one on the way down, however long x is.
    """

    def __init__(self, outer: Node, forms: list[Input], table: sp.csr_array, points: Array, group: Indices) -> None:
        """`table` takes (x, 1) to each form's value at zero and its slopes."""
        self._order = in_order(outer)
        self._forms = forms
        self._ends = np.cumsum([form.size for form in forms])
        self._points = points
        self._group = group
        self._count = int(group.max()) + 1
        rows = np.arange(table.shape[0]).reshape(self._ends[-1], -1)  # for each form, its own rows of the table
        self._intercepts = table[rows[:, 0]].toarray()
        distinct, self._factors = _up_to_a_factor([table[own] for own in rows[:, 1:]])
        self._slopes = table[rows[distinct, 1:].ravel()]
        width = max(points.shape[1] // 4, _LEAST_WIDTH, *(node.size for node in self._order))
        self._chunks = _chunks(len(points), width)

    def __call__(self, decisions: Array) -> Evaluated:
        """`decisions` has a row for each group, or one for all."""
        count, dimension = self._points.shape
        decisions = np.c_[decisions, np.ones(len(decisions))]
        at_zero = self._intercepts @ decisions.T
        slopes = (decisions @ self._slopes.T).reshape(len(decisions), self._factors.shape[1], dimension)
        values = np.empty(count)
        intercepts = np.empty(count)
        derivatives = np.empty((len(at_zero), count))
        for chunk in self._chunks:
            points = self._points[chunk]
            if len(decisions) == 1:
                products = slopes[0] @ points.T
                forms = at_zero
            else:
                group = self._group[chunk]
                products = np.einsum("ij,ikj->ki", points, slopes.take(group, axis=0))
                forms = at_zero.take(group, 1)
            forms = forms + np.dot(self._factors, products)
            known: dict[Node, Array] = dict(zip(self._forms, np.split(forms, self._ends[:-1]), strict=True))
            evaluate_all(self._order, points, known)
            values[chunk] = known[self._order[-1]][0]
            adjoints, intercepts[chunk] = tangents(self._order, known, len(points))
            for form, end in zip(self._forms, self._ends, strict=True):
                derivatives[end - form.size : end, chunk] = adjoints[form]
        return Evaluated(values, partial(self._sums, intercepts, derivatives))

    def _sums(self, intercepts: Array, derivatives: Array, weights: Array, by_group: bool) -> Array:
        """The weighted sums of the tangents in x, from the loss's `derivatives` in the forms, by the chain rule.

        `totals` are the sums of the derivatives and of the intercepts. `moments` are the sums of the derivatives
        times the points, for each distinct slope.
        """
        along = np.dot(self._factors.T, derivatives)
        along *= weights
        if by_group:
            group, count = self._group, self._count
            totals = np.column_stack([group_sums(group, weights * own, count) for own in (*derivatives, intercepts)])
            blocks = [sums_of_rows(group, own, self._points, count) for own in along]
            moments = np.hstack(blocks) if blocks else np.zeros((count, 0))
        else:
            totals = np.append(derivatives @ weights, intercepts @ weights)[None]
            moments = (along @ self._points).reshape(1, -1)
        table = totals[:, :-1] @ self._intercepts + moments @ self._slopes
        table[:, -1] += totals[:, -1]
        return table


def _up_to_a_factor(matrices: list[sp.csr_array]) -> tuple[list[int], Array]:
    """Which matrices are no multiple of an earlier one, and each matrix's factors on those.

    The pieces of a CVaR, for example, all have one ``xi @ x``.
    """
    kept: list[int] = []
    factors = np.zeros((len(matrices), len(matrices)))
    for k, matrix in enumerate(matrices):
        if not matrix.count_nonzero():
            continue
        row, column = divmod(int(abs(matrix).argmax()), matrix.shape[1])
        for base in kept:
            if not matrices[base][row, column]:
                continue
            factor = matrix[row, column] / matrices[base][row, column]
            if (abs(matrix - factor * matrices[base]) - _PROPORTIONAL * abs(matrix)).max() <= 0:
                factors[k, base] = factor
                break
        else:
            factors[k, k] = 1
            kept.append(k)
    return kept, factors[:, kept]


def grouped(
    loss: Loss, root: Node, variables: list[cp.Variable], points: Array, group: Indices
) -> GroupedLoss | FactoredLoss:
    """The loss, whose graph is `root`, at the points, factored if it can be, at the parameters' current values."""
    outer, forms = _factored(root)
    has_rules = not any(isinstance(node, Opaque) for node in in_order(outer))
    if has_rules and 0 < sum(form.size for form in forms) <= _FEW_FORMS:
        coefficients = Coefficients(np.zeros(points.shape[1]))(stack(list(forms.values())))
        rows = cone_rows([], [coefficients], variables) if has_cone_rows([coefficients]) else None
        if rows is not None and len(rows.c) == loss.size:  # no epigraph was added, so the forms are affine in x
            table = sp.hstack([rows.A, -rows.b[:, None]], format="csr")
            return FactoredLoss(outer, list(forms), table, points, group)
    return GroupedLoss(loss, points, group)


def _factored(root: Node) -> tuple[Node, dict[Input, Node]]:
    """The root with a variable for each largest part that has variables and is affine in xi, and those parts."""
    forms: dict[Input, Node] = {}
    done: dict[Node, Node] = {}

    def outer(node: Node) -> Node:
        if node not in done and node.has_variables:
            stand_in = Input(cp.Variable(node.size))
            done[node] = stand_in
            forms[stand_in] = node
        return done.get(node, node)

    for node in in_order(root, lambda node: node.degree <= 1 or not node.has_variables):
        if node.degree > 1 and node.has_variables:
            if isinstance(node, Affine):
                affine, rest = split_by_degree(node)
                done[node] = add([outer(affine), rebuilt(rest, list(map(outer, rest.children)))])
            else:
                done[node] = rebuilt(node, list(map(outer, node.children)))
    return as_affine(outer(root)), forms


def _chunks(count: int, width: int) -> list[slice]:
    """Slices of `count` samples, each of which needs `width` entries."""
    step = max(_LEAST_CHUNK, _CHUNK_ENTRIES // width)
    return [slice(start, start + step) for start in range(0, count, step)]
