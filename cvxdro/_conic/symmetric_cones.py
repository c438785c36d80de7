"""The Jordan algebra of a product of symmetric cones, and the Hessian of its logarithmic barrier.

Each vector has real eigenvalues, and lies in the cones if none is negative. An inequality's entry is its own
eigenvalue, a second-order cone's ``(t, v)`` has ``t + |v|`` and ``t - |v|``, and a semidefinite cone has those of its
matrix. See Alizadeh and Goldfarb (2003), "Second-order cone programming".
"""

from collections.abc import Callable, Sequence

import numpy as np

from cvxdro._inputs import Array, Indices
from cvxdro._problem.cones import Cones, packed, unpacked

_EPSILON = np.finfo(float).eps


class SymmetricCones:
    """`zero` equalities, `nonneg` inequalities, then second-order and semidefinite cones of so many entries.

    The first entry of a second-order cone is its *head*, and the rest are its *tail*.
    """

    def __init__(self, zero: int, nonneg: int, sizes: Indices, semidefinite: Sequence[int] = ()) -> None:
        entries = np.array(semidefinite, np.intp)
        first_semidefinite = zero + nonneg + int(sizes.sum())
        self.size = first_semidefinite + int(entries.sum())
        self.zero = slice(0, zero)
        self.nonneg = slice(zero, zero + nonneg)
        self.conic = slice(zero + nonneg, first_semidefinite)  # the rows of the second-order cones
        self.count = len(sizes)  # of second-order cones
        self.heads = np.cumsum(sizes) - sizes  # within `conic`
        self.owner = np.repeat(np.arange(len(sizes)), sizes)  # the cone of each row of `conic`
        starts = first_semidefinite + entries.cumsum() - entries
        # For each size of semidefinite cone, a table with the rows of one cone in each line.
        self.semidefinite = [starts[entries == size, None] + np.arange(size) for size in np.unique(entries)]
        self.identity = np.zeros(self.size)  # all its eigenvalues are one
        self.identity[self.nonneg] = 1.0
        self.identity[self.conic.start + self.heads] = 1.0
        for rows in self.semidefinite:
            self.identity[rows] = packed(np.eye(unpacked(rows).shape[-1]))

    @classmethod
    def of(cls, cones: Cones) -> "SymmetricCones":
        return cls(cones.zero, cones.nonneg, np.array(cones.second_order, np.intp), [c.size for c in cones.others])

    def per_cone(self, values: Array) -> Array:
        """Sums over each second-order cone, of values given for the rows of `conic`."""
        return np.add.reduceat(values, self.heads) if self.count else values

    def spectrum(self, v: Array) -> tuple[Array, Array, Array]:
        """Each second-order cone's larger and smaller eigenvalue, and the unit vectors along their tails."""
        tail = v[self.conic].copy()
        head = tail[self.heads]
        tail[self.heads] = 0
        radius = np.sqrt(self.per_cone(tail**2))
        return head + radius, head - radius, tail / np.where(radius > 0, radius, 1)[self.owner]

    def apply(self, function: Callable[[Array], Array], v: Array) -> Array:
        """The vector with the function applied to its eigenvalues. The equalities' entries stay as they are."""
        result = v.copy()
        result[self.nonneg] = function(v[self.nonneg])
        if self.count:
            larger, smaller, direction = self.spectrum(v)
            larger, smaller = function(larger), function(smaller)
            result[self.conic] = direction * ((larger - smaller) / 2)[self.owner]
            result[self.conic.start + self.heads] = (larger + smaller) / 2
        for rows in self.semidefinite:
            values, vectors = _eigen(v[rows])
            result[rows] = packed((vectors * function(values)[:, None]) @ vectors.mT)
        return result

    def smallest(self, v: Array) -> Array:
        """The smallest eigenvalue of each cone but the equalities. All are positive inside the cones."""
        parts = [v[self.nonneg]]
        if self.count:
            parts.append(self.spectrum(v)[1])
        for rows in self.semidefinite:
            entries = v[rows]
            if not np.isfinite(entries).all():  # LAPACK would raise an error
                entries = np.nan_to_num(entries)
            values = np.linalg.eigvalsh(unpacked(entries))
            parts.append(values[:, 0].astype(np.float64))
        return np.concatenate(parts)

    def product(self, u: Array, v: Array) -> Array:
        """The Jordan product, under which the cones are the set of squares."""
        result = u * v
        if self.count:
            left, right = u[self.conic], v[self.conic]
            part = left[self.heads][self.owner] * right + right[self.heads][self.owner] * left
            part[self.heads] = self.per_cone(left * right)
            result[self.conic] = part
        for rows in self.semidefinite:
            both = unpacked(u[rows]) @ unpacked(v[rows])
            result[rows] = packed(both + both.mT) / 2
        return result

    def quotient(self, v: Array, u: Array) -> Array:
        """The vector whose product with u, a point inside the cones, is v. It is zero on the equalities."""
        result = np.zeros(self.size)
        result[self.nonneg] = v[self.nonneg] / u[self.nonneg]
        if self.count:
            larger, smaller, _ = self.spectrum(u)
            top, bottom = v[self.conic], u[self.conic]
            products = top * bottom
            head = (2 * products[self.heads] - self.per_cone(products)) / (larger * smaller)
            result[self.conic] = (top - head[self.owner] * bottom) / bottom[self.heads][self.owner]
            result[self.conic.start + self.heads] = head
        for rows in self.semidefinite:  # a Lyapunov equation, which is diagonal in the eigenvectors of u
            values, vectors = _eigen(u[rows])
            rotated = vectors.mT @ unpacked(v[rows]) @ vectors
            result[rows] = packed(vectors @ (2 * rotated / (values[:, None] + values[..., None])) @ vectors.mT)
        return result


class BarrierHessian:
    """The Hessian W of the logarithmic barrier at a point inside the cones. It takes the point to its inverse.

    Its square root is ``diag(root)``, except that on each second-order cone it is `skew` times smaller along
    `outward` and as many times larger along `inward`. On a semidefinite cone it multiplies a matrix by another from
    both sides, and `root` holds its largest eigenvalue. On the equalities it is one.
    """

    def __init__(self, cones: SymmetricCones, point: Array) -> None:
        self.cones = cones
        self.root = np.ones(cones.size)
        self.root[cones.nonneg] = 1 / point[cones.nonneg]
        self.skew = self.outward = self.inward = np.zeros(0)
        if cones.count:
            larger, smaller, direction = cones.spectrum(point)
            smaller = np.maximum(smaller, _EPSILON * larger)  # rounding can put the point on the boundary
            axis = cones.identity[cones.conic]
            self.root[cones.conic] = 1 / np.sqrt(larger * smaller)[cones.owner]
            self.skew = np.sqrt(larger / smaller)
            self.outward = (axis + direction) / np.sqrt(2)
            self.inward = (axis - direction) / np.sqrt(2)
        self._sides = []  # for each table of semidefinite cones, the matrices to multiply by, for each power
        for rows in cones.semidefinite:
            values, vectors = _eigen(point[rows])
            inverses = 1 / np.maximum(values, _EPSILON * values[:, -1:])
            self.root[rows] = inverses[:, :1]
            self._sides.append({power: (vectors * inverses[:, None] ** (power / 2)) @ vectors.mT for power in (1, -1)})

    def times_root(self, v: Array, power: int = 1) -> Array:
        """The square root of W, or with a power of -1 its inverse, times a vector."""
        cones = self.cones
        result = v * self.root if power == 1 else v / self.root
        if cones.count:
            part = result[cones.conic]
            skew = self.skew**power
            outward = (1 / skew - 1) * cones.per_cone(self.outward * part)
            inward = (skew - 1) * cones.per_cone(self.inward * part)
            part += outward[cones.owner] * self.outward + inward[cones.owner] * self.inward
        if cones.semidefinite:
            result[cones.conic.stop :] = self.semidefinite_times_root(v[cones.conic.stop :], power)
        return result

    def semidefinite_times_root(self, v: Array, power: int = 1) -> Array:
        """The same for the entries of the semidefinite cones alone, in a vector or in each row of a matrix."""
        result = np.empty(v.shape)
        for rows, sides in zip(self.cones.semidefinite, self._sides, strict=True):
            place = rows - self.cones.conic.stop
            result[..., place] = packed(sides[power] @ unpacked(v.take(place, axis=-1)) @ sides[power])
        return result


def _eigen(entries: Array) -> tuple[Array, Array]:
    if not np.isfinite(entries).all():
        raise FloatingPointError("A matrix is not finite.")
    values, vectors = np.linalg.eigh(unpacked(entries))
    return values, vectors
