"""Writing a graph out at every sample, with rows as short as an expert would make them."""

from collections import defaultdict

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._duals.algebra import row_sums
from cvxdro._expressions.coefficients import Coefficients, kron_identity, nonzero_rows, split_by_degree
from cvxdro._expressions.evaluate import evaluate
from cvxdro._expressions.graph import (
    Affine,
    Input,
    Node,
    Nonlinear,
    Product,
    add,
    as_affine,
    combine,
    constant,
    in_order,
    nonlinear,
    scale,
    selector,
    take,
    times,
)
from cvxdro._inputs import Array, Indices, Mask, require_defined
from cvxdro._sparse import from_entries, from_rows, picked, side_by_side, transposed

_OFFSET = 3.0  # a column whose mean is this many standard deviations is centred; others stay as sparse as they are
_FEW_POINTS = 4  # too few for a name to pay

_Key = tuple[bytes, bytes, bytes]  # a sum's nodes, their entries, and its factors over the first


class Writer:
    """Turns graphs in xi into graphs without it. `definitions` collects the nodes that must then be zero.

    A coefficient that is a long sum of variables would stand in the row of every sample. So it gets a variable of
    its own, its name, which all multiples of it share.
    """

    def __init__(self, centre: Array, *, naming: bool) -> None:
        self.coefficients = Coefficients(centre)
        self._naming = naming
        self.definitions: list[Node] = []
        self._names: dict[_Key, tuple[Input, int]] = {}

    def at(self, root: Node, points: Array) -> Node:
        """The root at each point: entry by entry, and within each entry point by point."""
        count = len(points)
        written: dict[Node, Node] = {}

        def everywhere(node: Node) -> Node:
            return written[node] if node.degree else take(node, np.repeat(np.arange(node.size), count))

        for node in in_order(root, lambda node: node.degree <= 1 or not (node.has_variables or node.has_parameters)):
            if not node.degree:
                continue
            if not (node.has_variables or node.has_parameters):
                values = evaluate(node, points, {})
                require_defined(values.T, points, "The loss")
                written[node] = constant(values)
            elif node.degree == 1:
                written[node] = self._affine_at(node, points)
            elif isinstance(node, Affine):
                again = np.repeat(np.arange(node.size), count)
                terms = [
                    (kron_identity(matrix, count), written[child]) if child.degree else (picked(matrix, again), child)
                    for matrix, child in zip(node.matrices, node.children, strict=True)
                ]
                written[node] = combine(terms, node.offset[again])
            elif isinstance(node, Product):
                written[node] = times(everywhere(node.children[0]), everywhere(node.children[1]))
            else:
                assert isinstance(node, Nonlinear)
                written[node] = nonlinear(node.rule, everywhere(node.children[0]), node.width)
        return everywhere(root)

    def average(self, root: Node, points: Array, weights: Array) -> Node:
        """The weighted sum over the points. The part that is affine in xi is only needed at their mean."""
        straight, curved = split_by_degree(root)
        mean = scale(self.at(straight, (weights @ points / weights.sum())[None]), weights.sum())
        if not curved.children:
            return mean
        return add([mean, row_sums(scale(self.at(curved, points), np.tile(weights, root.size)), len(points))])

    def shortened(self, node: Node, wanted: Mask | None = None) -> Affine:
        """The node with the names that exist in place of its sums, and with new names for the `wanted` entries."""
        node = as_affine(node)
        if not (node.has_variables and (self._names or wanted is not None)):
            return node
        rows, keys, leads = _multiples(node)
        if wanted is not None:
            self._name(node, {key: (r, lead) for r, key, lead in zip(rows, keys, leads, strict=True) if wanted[r]})
        kept = np.arange(node.size)  # -1 where a name takes the entry's place
        uses = defaultdict(list)
        for row, key, lead in zip(rows, keys, leads, strict=True):
            if key in self._names:
                name, entry = self._names[key]
                kept[row] = -1
                uses[name].append((lead, row, entry))
        terms: list[tuple[sp.csr_array, Node]] = [(selector(kept, node.size), node)]
        for name, entries in uses.items():
            factors, places, columns = map(np.array, zip(*entries, strict=True))
            terms.append((from_entries(factors, places, columns, (node.size, name.size)), name))
        return combine(terms, np.where(kept < 0, node.offset, 0.0))

    def _name(self, node: Affine, sums: dict[_Key, tuple[int, float]]) -> None:
        """Give a name to each sum that has none. `sums` holds an entry that is a multiple of it, and that factor."""
        unnamed = {key: where for key, where in sums.items() if key not in self._names}
        if not unnamed:
            return
        name = Input(cp.Variable(len(unnamed)))
        rows, leads = map(np.array, zip(*unnamed.values(), strict=True))
        linear = Affine(dict(zip(node.children, node.matrices, strict=True)), np.zeros(node.size))
        self.definitions.append(add([scale(take(linear, rows), 1 / leads), scale(name, -1.0)]))
        self._names |= {key: (name, entry) for entry, key in enumerate(unnamed)}

    def _affine_at(self, node: Node, points: Array) -> Node:
        """A node that is affine in xi, at each point: its coefficients times ``(1, point - centre)``."""
        table = self.coefficients(node)
        side = points.shape[1] + 1
        count = len(points)
        if self._naming and count > _FEW_POINTS and table.has_variables:
            table = self.shortened(table, _worth_naming(table, side))
        live = nonzero_rows(table)
        entry, axis = np.divmod(live, side)
        factors = np.vstack([np.ones(count), (points - self.coefficients.centre).T])[axis]
        targets = entry[:, None] * count + np.arange(count)
        by_coefficient = from_rows(
            factors.ravel(), targets.ravel(), np.arange(len(live) + 1) * count, node.size * count
        )
        return combine([(transposed(by_coefficient), take(table, live))])


def origin_for(samples: Array) -> Array:
    """The centre for a `Writer` of these samples."""
    mean = samples.mean(0)
    return np.where(np.abs(mean) > _OFFSET * samples.std(0), mean, 0.0)


def at_points(root: Node, points: Array) -> Node:
    """`Writer.at`, with no new variables."""
    return Writer(np.zeros(points.shape[1]), naming=False).at(root, points)


def _worth_naming(table: Affine, side: int) -> Mask:
    """Each value at the centre that is a sum of three or more, and the slopes if that makes the rows shorter."""
    matrix = side_by_side(table.matrices)
    is_slope = np.arange(table.size) % side > 0
    lengths = np.diff(matrix.indptr)

    def count_unknowns(rows: Mask) -> int:
        return len(np.unique(matrix.indices[rows.repeat(lengths)]))

    rows, keys, _ = _multiples(table)
    names = len({key for row, key in zip(rows, keys, strict=True) if is_slope[row]})
    is_shorter = names + count_unknowns(is_slope & (lengths == 1)) < count_unknowns(is_slope)
    return np.where(is_slope, is_shorter, lengths > 2)


def _multiples(node: Affine) -> tuple[Indices, list[_Key], Array]:
    """The entries that are sums, a key that is the same for multiples of one sum, and each one's first factor."""
    terms = sorted(zip(node.children, node.matrices, strict=True), key=lambda term: term[0].serial)
    matrix = side_by_side([matrix for _, matrix in terms])
    matrix.eliminate_zeros()
    matrix.sort_indices()
    owner = np.concatenate([np.full(child.size, child.serial) for child, _ in terms])[matrix.indices]
    column = np.concatenate([np.arange(child.size) for child, _ in terms])[matrix.indices]
    lengths = np.diff(matrix.indptr)
    fraction, power = np.frexp(matrix.data / matrix.data[matrix.indptr[:-1].repeat(lengths)])
    ratios = np.ldexp(np.round(fraction, 14), power)  # multiples differ in their last digits
    rows = np.flatnonzero(lengths > 1)
    spans = (slice(matrix.indptr[row], matrix.indptr[row + 1]) for row in rows)
    keys = [(owner[span].tobytes(), column[span].tobytes(), ratios[span].tobytes()) for span in spans]
    return rows, keys, matrix.data[matrix.indptr[rows]]
