"""The moment functions psi of an ambiguity set.

Each is a combination of the monomials of degree up to two in ``xi - centre``, and of other nodes of a graph.
A weighted sum of all second moments is then one quadratic form, and no K x d^2 array is ever made.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxdro._expressions.evaluate import Folded, Values, evaluate
from cvxdro._expressions.graph import Affine, Node, Point, in_order, selector, stack
from cvxdro._expressions.lipschitz import lipschitz_constants
from cvxdro._inputs import DUAL_NORM, Array, Indices, Mask, require_defined
from cvxdro._sparse import picked

# As for a graph's matrices, but this one multiplies many points at a time, so a dense product pays sooner.
_DENSE_ENTRIES = 2**14
_DENSE_ENTRIES_PER_NONZERO = 4


@dataclass(frozen=True)
class MomentFeatures:
    """``psi(xi) = matrix @ (outer(z, z).ravel(), others(xi))``, with ``z = (1, xi - centre)``."""

    centre: Array
    matrix: sp.csr_array
    others: Folded | None

    @property
    def size(self) -> int:
        return self.matrix.shape[0]

    @property
    def width(self) -> int:
        """The number of values for each point that evaluating the `others` holds."""
        return 1 if self.others is None else self.others.root.size

    @cached_property
    def degree(self) -> float:
        """1 or 2 for polynomials, and otherwise infinity."""
        first, _, rest = self._used
        if len(rest):
            return np.inf
        return 2 if first.any() else 1

    @cached_property
    def curved(self) -> Mask:
        """Which features have a term of degree two."""
        is_quadratic = np.zeros(self.matrix.shape[1])
        is_quadratic[self._side : self._side**2] = 1
        return abs(self.matrix) @ is_quadratic > 0

    def forms(self, rows: Indices) -> Array:
        """The polynomial part of each of these features, as a symmetric form in z."""
        upper = self.matrix[rows][:, : self._side**2].toarray().reshape(len(rows), self._side, self._side)
        return (upper + upper.mT) / 2

    def affine_part(self) -> Array:
        """The constant and the slopes in ``xi - centre``, with a row for each feature."""
        return self.matrix[:, : self._side].toarray()

    def magnitudes(self, points: Array) -> Array:
        """For each feature, the largest size of its terms at these points."""
        z = np.append(1, np.abs(points - self.centre).max(0))
        rest = [] if self.others is None else np.abs(self._other_values(points)).max(1)
        return abs(self.matrix) @ np.append(np.outer(z, z), rest)

    def __call__(self, points: Array) -> Array:
        """psi, with a row for each point."""
        first, second, rest = self._used
        z = np.vstack([np.ones(len(points)), (points - self.centre).T])
        basis = z[first] * z[second]
        if len(rest):
            basis = np.vstack([basis, self._other_values(points)[rest]])
        return (self._compact @ basis).T

    def polynomial(self, weights: Array) -> tuple[float, Array, Array]:
        """The polynomial part of ``weights @ psi``: constant, linear and quadratic terms in ``xi - centre``."""
        first, second, _ = self._used
        form = np.zeros((self._side, self._side))
        form[first, second] = (weights @ self._compact)[: len(first)]
        return form[0, 0], form[0, 1:], form[1:, 1:]

    def beyond_polynomial(self, weights: Array) -> Callable[[Array], Array] | None:
        """The rest of ``weights @ psi`` as a function of points, if there is any."""
        first, _, rest = self._used
        mix = (weights @ self._compact)[len(first) :]
        return (lambda points: mix @ self._other_values(points)[rest]) if len(rest) else None

    def lipschitz(self, weights: Array, lower: Array, upper: Array, norm: float) -> float:
        """A Lipschitz constant of ``weights @ psi`` over a box."""
        _, linear, quadratic = self.polynomial(weights)
        hessian = quadratic + quadratic.T
        middle_slope = linear + hessian @ ((lower + upper) / 2 - self.centre)
        steepest = np.abs(middle_slope) + np.abs(hessian) @ (upper - lower) / 2
        constant = float(np.linalg.norm(steepest, DUAL_NORM[norm]))
        mix = np.abs(weights @ self.matrix[:, self._side**2 :])
        if self.others is not None and mix.any():
            constant += mix[mix > 0] @ lipschitz_constants(self.others, lower, upper, norm)[mix > 0]
        return constant

    def rescaled(self, rows: Indices, factor: Array | float, shift: Array | float) -> "MomentFeatures":
        """``factor * psi[rows] + shift``."""
        if not len(rows):
            return replace(self, matrix=picked(self.matrix, rows))
        shifts = selector(np.zeros(len(rows), dtype=np.intp), self.matrix.shape[1], shift)
        return replace(self, matrix=selector(rows, self.size, factor) @ self.matrix + shifts)

    def mapped(self, matrix: sp.csr_array) -> "MomentFeatures":
        """``matrix @ psi``."""
        return replace(self, matrix=sp.csr_array(matrix @ self.matrix))

    @property
    def _side(self) -> int:
        """The length of z."""
        return len(self.centre) + 1

    @cached_property
    def _columns(self) -> Indices:
        return np.unique(self.matrix.indices)

    @cached_property
    def _used(self) -> tuple[Indices, Indices, Indices]:
        """The two factors of each monomial in use, and the entries of `others` in use."""
        monomial = self._columns < self._side**2
        first, second = np.divmod(self._columns[monomial], self._side)
        return first, second, self._columns[~monomial] - self._side**2

    @cached_property
    def _compact(self) -> Array | sp.csr_array:
        """The columns in use, in the form that multiplies fastest."""
        matrix = self.matrix[:, self._columns]
        is_faster_dense = matrix.shape[0] * matrix.shape[1] < _DENSE_ENTRIES + _DENSE_ENTRIES_PER_NONZERO * matrix.nnz
        return matrix.toarray() if is_faster_dense else matrix

    def _other_values(self, points: Array) -> Array:
        assert self.others is not None
        values = self.others(points)
        require_defined(values.T, points, "A moment function")
        return values


def moment_features(roots: Sequence[Node], centre: Array) -> MomentFeatures:
    """The features of variable-free graphs, one after the other, at the parameters' current values."""
    side = len(centre) + 1
    if not roots:
        return MomentFeatures(centre, sp.csr_array((0, side**2)), None)
    root = stack(roots)
    expand = _Expansion(centre)
    matrix = selector(np.zeros(root.size, dtype=np.intp), side**2, root.offset)
    blocks = []
    others = []
    for factor, child in root.terms():
        if child.degree <= 2:
            matrix = matrix + factor @ expand(child)
        else:
            blocks.append(factor)
            others.append(child)
    matrix = sp.hstack([matrix, *blocks], format="csr")
    matrix.eliminate_zeros()
    matrix.sort_indices()
    return MomentFeatures(centre, matrix, Folded(stack(others), {}, len(centre)) if others else None)


class _Expansion:
    """Gives the coefficients of a polynomial node, with ``z[i] * z[j]`` for i <= j in column ``i * (d + 1) + j``."""

    def __init__(self, centre: Array) -> None:
        self._centre = centre
        self._side = len(centre) + 1
        self._values: Values = {}
        self._known: dict[Node, sp.csr_array] = {}

    def __call__(self, root: Node) -> sp.csr_array:
        for node in in_order(root, lambda node: node in self._known or not node.degree):
            if node not in self._known:
                self._known[node] = self._expand(node)
        return self._known[root]

    def _expand(self, node: Node) -> sp.csr_array:
        if node.degree == 0:
            return self._constant(evaluate(node, self._centre[None], self._values)[:, 0])
        if isinstance(node, Point):
            return self._constant(self._centre) + selector(np.arange(1, self._side), self._side**2)
        if isinstance(node, Affine):
            parts = (matrix @ self._known[child] for matrix, child in node.terms())
            return sum(parts, self._constant(node.offset))
        return self._product(self._known[node.children[0]], self._known[node.children[-1]])  # a product, or a square

    def _constant(self, values: Array) -> sp.csr_array:
        return selector(np.zeros(len(values), dtype=np.intp), self._side**2, values)

    def _product(self, left: sp.csr_array, right: sp.csr_array) -> sp.csr_array:
        """Row by row, every term on the left times every term on the right."""
        left = left.tocoo()
        pairs = right[left.row].tocoo()
        a = left.col[pairs.row]
        b = pairs.col
        column = np.minimum(a, b) * self._side + np.maximum(a, b)  # a constant factor leaves the other's column
        return sp.csr_array((left.data[pairs.row] * pairs.data, (left.row[pairs.row], column)), shape=left.shape)
