"""Constraints on moments that are convex but not linear, as one cone on the means of scaled features.

CVXPY reduces each constraint to cones. A matrix bound ``E[r r'] << S`` is then whitened: with ``W S W' = I``, it
becomes ``E[W r r' W'] << I``, whose entries are all of one size however ill-conditioned S is.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._cvxpy import subexpressions, substitute
from cvxdro._cvxpy.cones import conic_set
from cvxdro._cvxpy.quadratics import quadratic_form
from cvxdro._errors import SolverError
from cvxdro._expressions.evaluate import parameter_value
from cvxdro._expressions.features import MomentFeatures
from cvxdro._expressions.graph import Node, stack
from cvxdro._expressions.random_variable import Expectation
from cvxdro._expressions.translate import Translator
from cvxdro._inputs import Array, Indices, Mask, as_floats
from cvxdro._limits import limits
from cvxdro._problem import ConicSet
from cvxdro._problem.cones import Cone, Cones, packed, triangle, unpacked
from cvxdro._problem.squares import matrix_root
from cvxdro._runtime import current_effort
from cvxdro._tolerances import FACTOR_ROUNDING, ROUNDING

CONSTANT_SHARE = 1e-10  # a feature that varies by less than this share of its size counts as constant
_ZERO_VARIANCE = (
    1e-14  # the bound that stands for a variance of zero, as a share of its terms: it admits their rounding
)
_LAST_DIGITS = 1e-15  # the rounding of one subtraction, as a share of its terms
_PROBED_ENTRIES = 2**22  # with very many features, fewer probes are used, so that at most so many values are held
_CHUNK_ENTRIES = 2**20


class _NotConvexError(cp.DCPError, ValueError):
    """Callers may catch it as either."""


@dataclass(frozen=True, eq=False)
class ConicBounds:
    """A DCP `constraint` on the variable `means`, which stands for ``E[feature]``."""

    feature: Node
    means: cp.Variable
    constraint: cp.Constraint
    label: str
    source: cp.Constraint | None  # the user's constraint, if it has parameters
    samples: Array | None = field(default=None, repr=False)  # their empirical distribution may well meet it

    @classmethod
    def of(cls, constraint: cp.Constraint, label: str, translate: Translator) -> "ConicBounds":
        """The user's constraint with a slice of one variable in the place of each expectation."""
        expectations = [node for node in subexpressions(constraint) if isinstance(node, Expectation)]
        ends = np.cumsum([node.size for node in expectations])
        means = cp.Variable(int(ends[-1]))
        stand_ins = {
            id(node): cp.reshape(means[end - node.size : end], node.shape, order="C")
            for node, end in zip(expectations, ends, strict=True)
        }
        # Constants are copied, since the user may change their arrays later.
        constants = (node for node in subexpressions(constraint) if isinstance(node, cp.Constant))
        stand_ins |= {id(node): cp.Constant(as_floats(node.value, "A constant")) for node in constants}
        on_means = _substituted(constraint, stand_ins)
        forms = {id(node): quadratic_form(node) for node in subexpressions(on_means)}
        on_means = _substituted(on_means, {key: form for key, form in forms.items() if form is not None})
        if not on_means.is_dcp():
            raise _NotConvexError(
                f"The moment constraint `{label}` is not convex in its expectations under the DCP rules, so the set "
                "would not be convex. Bound a convex function of E(...) from above, or a concave one from below. "
                "For a variance, put the mean in as a number: E(cp.square(xi - mean)) <= variance."
            )
        feature = stack([translate(node.args[0]) for node in expectations])
        return cls(feature, means, on_means, label, constraint if constraint.parameters() else None)

    def is_dpp(self) -> bool:
        """Whether its parameters only move the cone program's right-hand side, as variables in their place would."""
        free = {id(parameter): cp.Variable(parameter.shape) for parameter in self.constraint.parameters()}
        try:
            return not self.feature.has_parameters and _substituted(self.constraint, free).is_dcp()
        except (ValueError, TypeError):
            return False

    def rows(self) -> ConicSet:
        """The set of the means, at the parameters' current values."""
        for parameter in self.constraint.parameters():
            parameter_value(parameter)  # raises if it has none
        return conic_set(self.means, [self.constraint])


def _substituted(constraint: cp.Constraint, stand_ins: dict[int, cp.Expression]) -> cp.Constraint:
    return substitute(cp.Problem(cp.Minimize(0), [constraint]), stand_ins)[1][0]


def values_on(features: MomentFeatures, probes: Array) -> Array:
    """The features at as many of the probes as memory allows, with a row for each."""
    return features(probes[:: 1 + len(probes) * features.size // _PROBED_ENTRIES])


class ConeTable:
    """All of a set's conic bounds, as one `cone` on the means of `features` of about unit size, one for each row.

    With `whiten`, a bound ``E[r r'] << S`` is whitened. Where S is singular, the variance along its null space gets a
    row instead. `capped` marks the features that are bounded from above by themselves. `owner` holds each one's block.
    """

    def __init__(self, blocks: Sequence[ConicBounds], raw: MomentFeatures, probes: Array, *, whiten: bool) -> None:
        clock = current_effort().clock  # whitening is dense, so each step below can take a while
        self._blocks = blocks
        original, owner = self._original_set()
        elimination, cones = original.without_bounds_on_hidden()
        reduced = original.transformed(elimination, cones)
        reduced_features = raw.mapped(reduced.A)
        whitening, cones, self._is_null = _whitening(reduced, reduced_features, probes, whiten)
        clock.check()
        features = reduced_features.mapped(whitening)
        identity = sp.eye_array(features.size, format="csr")
        white = replace(replace(reduced, A=reduced.A[:, :0]).transformed(whitening, cones), A=identity)
        clock.check()

        values = values_on(features, probes)
        middle = np.where(self._is_null, 0, values.mean(0))
        terms = abs(whitening) @ reduced_features.magnitudes(probes)
        sizes = np.maximum(np.ptp(values, axis=0) / 2, np.abs(white.b - middle))
        sizes = np.where(self._is_null | (sizes < CONSTANT_SHARE * terms), terms, sizes)
        scaled, factors = white.levelled(sizes)
        clock.check()

        # The cone's b is ``_map @ the original b + _shift``.
        self._map = sp.csr_array(sp.diags_array(factors) @ whitening @ elimination)
        self._shift = _ZERO_VARIANCE * self._is_null - factors * middle
        b = np.where(self._is_null, _ZERO_VARIANCE, self._map @ original.b + self._shift)
        self.cone = replace(scaled, A=identity, b=b)
        clock.check()
        self.features = features.rescaled(np.arange(features.size), factors, -factors * middle)
        clock.check()
        self.unit = 1 / factors
        self.extent = factors * (np.array([values.min(0), values.max(0)]) - middle)
        self.owner = owner[self._map.indices[self._map.indptr[:-1]]]  # no row mixes two blocks
        self.capped = _capped(self.cone)

    def current_bounds(self) -> Array:
        """The cone's b, at the values that the parameters have now."""
        b = self._map @ self._original_set()[0].b + self._shift
        if (np.abs(b - self.cone.b)[self._is_null] > FACTOR_ROUNDING).any():
            raise ValueError(
                "A parameter has changed where a covariance bound is singular since this problem was compiled. "
                "Solve with ignore_dpp=True, or build the problem again."
            )
        return np.where(self._is_null, _ZERO_VARIANCE, b)

    def _original_set(self) -> tuple[ConicSet, Indices]:
        """The set of all blocks' means as CVXPY writes it, and the block of each row."""
        sets = [block.rows() for block in self._blocks]
        heights = [len(each.b) for each in sets]
        A = sp.csr_array(sp.block_diag([each.A for each in sets]))
        sets = [replace(each, A=A[end - len(each.b) : end]) for each, end in zip(sets, np.cumsum(heights), strict=True)]
        _, order = Cones.joined([each.cones for each in sets])
        return ConicSet.intersection(sets), np.repeat(np.arange(len(sets)), heights)[order]


def _capped(convex: ConicSet) -> Mask:
    """The rows whose slack is nonnegative by itself: inequalities and diagonal entries, with no hidden unknown."""
    cones = convex.cones
    capped = np.zeros(len(convex.b), bool)
    capped[cones.zero : cones.linear] = True
    for cone, rows in cones.other_rows():
        if cone.kind == "semidefinite":
            row, column, _ = triangle(cone.size)
            capped[rows] = row == column
    return capped & (np.diff(convex.B.indptr) == 0)


class _Block(NamedTuple):
    """Some rows of a map of the slacks, their cones, and whether they are variances of zero."""

    matrix: sp.csr_array
    cones: Cones
    is_null: bool = False


def _whitening(
    convex: ConicSet, features: MomentFeatures, probes: Array, whiten: bool
) -> tuple[sp.csr_array, Cones, Mask]:
    """A map of the slacks, the cones that it leads to, and which of their rows are variances of zero."""
    cones = convex.cones
    identity = sp.eye_array(len(convex.b), format="csr")
    blocks = [_Block(identity[: cones.linear + sum(cones.second_order)], replace(cones, others=()))]
    for cone, rows in cones.other_rows():
        may_be_square = whiten and cone.kind == "semidefinite" and not convex.B[rows].nnz and features.degree == 2
        bases = _bases(convex.b[rows], features.matrix[rows], probes - features.centre) if may_be_square else None
        if bases is None:
            blocks.append(_Block(identity[rows], Cones(others=[cone])))
            continue
        white, null = bases
        if len(white):
            matrix = _congruence(white, identity[rows])
            blocks.append(_Block(matrix, Cones(others=[Cone("semidefinite", matrix.shape[0])])))
        if len(null):
            blocks.append(_Block(sp.csr_array(packed(null.T @ null)[None]) @ identity[rows], Cones(0, 1), True))
    cones, order = Cones.joined([block.cones for block in blocks])
    is_null = np.concatenate([np.full(block.matrix.shape[0], block.is_null) for block in blocks])
    return sp.vstack([block.matrix for block in blocks], format="csr")[order], cones, is_null[order]


def _congruence(W: Array, entries: sp.csr_array) -> sp.csr_array:
    """The map to the packed entries of ``W S W'``, given the map to those of S."""
    row, column, factor = triangle(len(W) * (len(W) + 1) // 2)
    i, j, factor_of_entry = triangle(entries.shape[0])
    counts = np.count_nonzero(W, axis=1)
    nonzeros = np.minimum(counts[row] * counts[column], len(i)).sum()
    if nonzeros > limits.max_dual_nonzeros:
        raise SolverError(
            f"A matrix bound on the second moments of {W.shape[1]} terms has about {nonzeros:.2g} nonzeros, which is "
            f"too large: the limit is {limits.max_dual_nonzeros:.2g}. Bound each variance by itself, as in "
            "E(cp.square(xi - mean)) <= variances, or raise cvxdro.limits.max_dual_nonzeros."
        )
    parts = []
    for chunk in np.array_split(np.arange(len(row)), 1 + len(row) * len(i) // _CHUNK_ENTRIES):
        current_effort().clock.check()
        left = W[row[chunk]] * factor[chunk, None]
        right = W[column[chunk]]
        parts.append(
            sp.csr_array((left[:, i] * right[:, j] + left[:, j] * right[:, i]) * factor_of_entry / 2) @ entries
        )
    return sp.vstack(parts, format="csr")


def _bases(b: Array, coefficients: sp.csr_array, moves: Array) -> tuple[Array, Array] | None:
    """For a bound ``E[r r'] << S``: W with ``W S W' = I``, and a basis of the null space of S.

    It is None if the cone is no such bound, or S is indefinite. `moves` are the probes less the features' centre.
    """
    if (root := matrix_root(coefficients, moves.shape[1])) is None:
        return None
    constant = unpacked(b - coefficients[:, [0]].toarray()[:, 0])
    bound = constant + np.outer(root[:, 0], root[:, 0])
    variances = bound.diagonal()
    noise = _LAST_DIGITS * (np.abs(constant.diagonal()) + root[:, 0] ** 2)

    # Scale S to a correlation matrix. A term without a variance is scaled by its size on the probes.
    spreads = np.abs(root) @ np.append(1, np.abs(moves).max(0))
    spreads = np.where(spreads > 0, spreads, 1)
    sizes = np.where(variances > 10 * noise, np.sqrt(np.abs(variances)), spreads)
    values, vectors = np.linalg.eigh(bound / np.outer(sizes, sizes))
    least = ROUNDING + 10 * (noise / sizes**2).sum()
    if values[0] < -100 * least:
        return None
    is_null = values <= least
    return (vectors[:, ~is_null] / np.sqrt(values[~is_null])).T / sizes, vectors[:, is_null].T / sizes
