"""Constraints on moments that are convex but not linear."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._cvxpy import subexpressions, substitute
from cvxdro._cvxpy.cones import conic_set
from cvxdro._cvxpy.quadratics import quadratic_form
from cvxdro._expressions.evaluate import parameter_value
from cvxdro._expressions.features import MomentFeatures
from cvxdro._expressions.graph import Node, stack
from cvxdro._expressions.random_variable import Expectation
from cvxdro._expressions.translate import Translator
from cvxdro._inputs import Array, Indices, Mask, as_floats
from cvxdro._problem import ConicSet
from cvxdro._problem.cones import Cone, Cones, packed, triangle, unpacked
from cvxdro._problem.squares import matrix_root

_SINGULAR = 1e-12  # an eigenvalue of a correlation matrix below this is zero
_LEEWAY = 1e-14  # on a variance of zero, as a share of its terms, for their rounding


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
        found = [node for node in subexpressions(constraint) if isinstance(node, Expectation)]
        means, ends = cp.Variable(sum(node.size for node in found)), np.cumsum([node.size for node in found])
        stand_ins = {
            id(node): cp.reshape(means[end - node.size : end], node.shape, order="C")
            for node, end in zip(found, ends, strict=True)
        }
        constants = (node for node in subexpressions(constraint) if isinstance(node, cp.Constant))
        stand_ins |= {id(node): cp.Constant(as_floats(node.value, "A constant")) for node in constants}  # copies
        on_means = _with(constraint, stand_ins)
        forms = {id(node): quadratic_form(node) for node in subexpressions(on_means)}
        on_means = _with(on_means, {key: form for key, form in forms.items() if form is not None})
        if not on_means.is_dcp():
            raise _NotConvexError(
                f"The moment constraint `{label}` is not convex in its expectations under the DCP rules, so the set "
                "would not be convex. Bound a convex function of E(...) from above, or a concave one from below. "
                "For a variance, put the mean in as a number: E(cp.square(xi - mean)) <= variance."
            )
        feature = stack([translate(node.args[0]) for node in found])
        return cls(feature, means, on_means, label, constraint if constraint.parameters() else None)

    def is_dpp(self) -> bool:
        """Whether its parameters only move the cone program's right-hand side, as variables in their place would."""
        free = {id(p): cp.Variable(p.shape) for p in self.constraint.parameters()}
        try:
            return not self.feature.has_parameters and _with(self.constraint, free).is_dcp()
        except (ValueError, TypeError):
            return False

    def rows(self) -> ConicSet:
        for parameter in self.constraint.parameters():
            parameter_value(parameter)
        return conic_set(self.means, [self.constraint])


def _with(constraint: cp.Constraint, stand_ins: dict[int, cp.Expression]) -> cp.Constraint:
    return substitute(cp.Problem(cp.Minimize(0), [constraint]), stand_ins)[1][0]


class ConeTable:
    """All of a set's conic bounds, as one `cone` on the means of `features` of about unit size, one for each row.

    A bound ``E[r r'] << S`` is whitened. Where S is singular, the variance along its null space gets a row instead.
    `capped` marks the features that are bounded from above by themselves. `owner` holds each one's block.
    """

    def __init__(self, blocks: Sequence[ConicBounds], raw: MomentFeatures, probes: Array) -> None:
        self._blocks = blocks
        whole, owner = self._raw_set()
        matrix, cones = whole.without_bounds_on_hidden()
        simpler = whole.transformed(matrix, cones)
        more, cones, self._is_null = _whitening(simpler, raw.mapped(simpler.A), probes)
        convex = simpler.transformed(more, cones)
        features = raw.mapped(convex.A)
        values = features(probes[:: 1 + len(probes) * features.size // 2**22])
        middle = np.where(self._is_null, 0, values.mean(0))
        terms = abs(more) @ raw.mapped(simpler.A).magnitudes(probes)
        sizes = np.maximum(np.ptp(values, axis=0) / 2, np.abs(convex.b - middle))
        sizes = np.where(self._is_null | (sizes < 1e-10 * terms), terms, sizes)
        convex, factors = replace(convex, A=sp.eye_array(features.size, format="csr")).levelled(sizes)
        self._map, self._shift = (
            sp.csr_array(more @ matrix * factors[:, None]),
            _LEEWAY * self._is_null - factors * middle,
        )
        self.features = features.rescaled(np.arange(features.size), factors, -factors * middle)
        self.cone = replace(convex, A=sp.eye_array(features.size, format="csr"), b=self._map @ whole.b + self._shift)
        self.cone.b[self._is_null] = _LEEWAY
        self.unit, self.extent = 1 / factors, factors * (np.array([values.min(0), values.max(0)]) - middle)
        self.owner, self.capped = owner[abs(self._map).argmax(axis=1)], _capped(self.cone)

    def current_bounds(self) -> Array:
        """The cone's b, at the values that the parameters have now."""
        b = self._map @ self._raw_set()[0].b + self._shift
        if (np.abs(b - self.cone.b)[self._is_null] > 1e-9).any():
            raise ValueError(
                "A parameter has changed where a covariance bound is singular since this problem was compiled. "
                "Solve with ignore_dpp=True, or build the problem again."
            )
        return np.where(self._is_null, _LEEWAY, b)

    def _raw_set(self) -> tuple[ConicSet, Indices]:
        sets = [block.rows() for block in self._blocks]
        A, ends = sp.csr_array(sp.block_diag([each.A for each in sets])), np.cumsum([len(each.b) for each in sets])
        sets = [replace(each, A=A[end - len(each.b) : end]) for each, end in zip(sets, ends, strict=True)]
        owner = np.repeat(np.arange(len(sets)), [len(each.b) for each in sets])
        return ConicSet.intersection(sets), owner[Cones.joined([each.cones for each in sets])[1]]


def _capped(convex: ConicSet) -> Mask:
    cones, capped = convex.cones, np.zeros(len(convex.b), bool)
    capped[cones.zero : cones.linear] = True
    for cone, rows in cones.other_rows():
        if cone.kind == "semidefinite":
            capped[rows] = np.equal(*triangle(cone.size)[:2])
    return capped & (np.diff(convex.B.indptr) == 0)


def _whitening(convex: ConicSet, features: MomentFeatures, probes: Array) -> tuple[sp.csr_array, Cones, Mask]:
    """A map of the slacks, the cones that it leads to, and which of their rows are variances of zero."""
    cones, every = convex.cones, sp.eye_array(len(convex.b), format="csr")
    parts = [(every[: len(convex.b) - sum(cone.size for cone in cones.others)], replace(cones, others=()), False)]
    for cone, rows in cones.other_rows():
        is_plain = cone.kind == "semidefinite" and not convex.B[rows].nnz and features.degree == 2
        root = matrix_root(forms := features.forms(rows)) if is_plain else None
        bases = (
            None if root is None else _bases(unpacked(convex.b[rows] - forms[:, 0, 0]), root, probes - features.centre)
        )
        if bases is None:
            parts.append((every[rows], Cones(others=[cone]), False))
            continue
        white, null = bases
        row, column, factor = triangle(len(white) * (len(white) + 1) // 2)
        pairs = white[row, :, None] * white[column, None, :] * factor[:, None, None]
        if len(white):
            matrix = sp.csr_array(packed(pairs + pairs.mT) / 2) @ every[rows]
            parts.append((matrix, Cones(others=[Cone("semidefinite", len(row))]), False))
        if len(null):
            parts.append((sp.csr_array(packed(null.T @ null)[None]) @ every[rows], Cones(0, 1), True))
    cones, order = Cones.joined([part[1] for part in parts])
    is_null = np.concatenate([np.full(matrix.shape[0], flag) for matrix, _, flag in parts])
    return sp.vstack([part[0] for part in parts], format="csr")[order], cones, is_null[order]


def _bases(constant: Array, root: Array, moves: Array) -> tuple[Array, Array] | None:
    """For the bound S on ``r r'``: W with ``W S W' = I``, and a basis of its null space. None if S is indefinite."""
    bound = constant + np.outer(root[:, 0], root[:, 0])
    noise, variances = 1e-15 * (np.abs(constant.diagonal()) + root[:, 0] ** 2), bound.diagonal()
    spreads = np.abs(root) @ np.append(1, np.abs(moves).max(0))
    sizes = np.where(variances > 10 * noise, np.sqrt(np.abs(variances)), np.where(spreads > 0, spreads, 1))
    values, vectors = np.linalg.eigh(bound / np.outer(sizes, sizes))
    is_null = values <= (least := _SINGULAR + 10 * (noise / sizes**2).sum())
    if values[0] < -100 * least:
        return None
    return (vectors[:, ~is_null] / np.sqrt(values[~is_null])).T / sizes, vectors[:, is_null].T / sizes
