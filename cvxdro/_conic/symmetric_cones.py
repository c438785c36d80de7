"""A product of symmetric cones, and the dual steps that suit a point inside it."""

from collections.abc import Callable, Sequence

import numpy as np

from cvxdro._inputs import Array, Indices
from cvxdro._problem.cones import Cones, packed, unpacked


class SymmetricCones:
    """`zero` equalities, `nonneg` inequalities, then second-order and semidefinite cones of so many entries.

    An inequality's entry is its own eigenvalue. A second-order cone's ``(t, v)`` has ``t + |v|`` and ``t - |v|``.
    """

    def __init__(self, zero: int, nonneg: int, sizes: Indices, semidefinite: Sequence[int] = ()) -> None:
        end, entries = zero + nonneg + int(sizes.sum()), np.array(semidefinite, np.intp)
        self.size, self.count = end + int(entries.sum()), len(sizes)
        self.zero, self.nonneg, self.conic = slice(0, zero), slice(zero, zero + nonneg), slice(zero + nonneg, end)
        self.curved = slice(zero + nonneg, self.size)
        self.heads = np.cumsum(sizes) - sizes  # within `conic`
        self.owner = np.repeat(np.arange(len(sizes)), sizes)  # the cone of each conic row
        every = np.concatenate([np.ones(zero + nonneg, np.intp), sizes, entries])
        self.group = np.repeat(np.arange(len(every)), every)  # for each row, the number of its cone
        starts = end + entries.cumsum() - entries
        # For each size of semidefinite cone, a table with the rows of one cone in each line.
        self.matrices = [starts[entries == size, None] + np.arange(size) for size in np.unique(entries)]
        self.identity = np.zeros(self.size)
        self.identity[self.nonneg] = self.identity[self.conic.start + self.heads] = 1.0
        for rows in self.matrices:
            self.identity[rows] = packed(np.eye(unpacked(rows).shape[-1]))

    @classmethod
    def of(cls, cones: Cones) -> "SymmetricCones":
        return cls(cones.zero, cones.nonneg, np.array(cones.second_order, np.intp), [c.size for c in cones.others])

    def per_cone(self, values: Array) -> Array:
        """Sums over each second-order cone, of values given for the conic rows."""
        return np.add.reduceat(values, self.heads) if self.count else values

    def spectrum(self, v: Array) -> tuple[Array, Array, Array]:
        """Each second-order cone's larger and smaller eigenvalue, and the unit vectors along their tails."""
        tail = v[self.conic].copy()
        head, tail[self.heads] = tail[self.heads], 0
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
        for rows in self.matrices:
            values, vectors = _eigen(v[rows])
            result[rows] = packed((vectors * function(values)[:, None]) @ vectors.mT)
        return result

    def smallest(self, v: Array) -> Array:
        """The smallest eigenvalue of each cone but the equalities. All are positive inside the cones."""
        if self.curved.start == self.size:
            return v[self.nonneg]
        finite = v if np.isfinite(v).all() else np.nan_to_num(v)
        least = [np.linalg.eigvalsh(unpacked(finite[rows]))[:, 0] for rows in self.matrices]
        return np.concatenate([v[self.nonneg], self.spectrum(v)[1] if self.count else [], *least])

    def split(self, v: Array, blur: float) -> tuple[Array, Array]:
        """The multipliers and slacks inside the cones whose difference is v, and whose product is `blur`."""
        y, slack = (self.apply(lambda each: positive_part(each, blur), sign * v) for sign in (1, -1))
        slack[self.zero] = 0
        return y, slack

    def product(self, u: Array, v: Array) -> Array:
        """Jordan's, under which the cones hold the squares."""
        result = u * v
        if self.count:
            left, right = u[self.conic], v[self.conic]
            part = left[self.heads][self.owner] * right + right[self.heads][self.owner] * left
            part[self.heads] = self.per_cone(left * right)
            result[self.conic] = part
        for rows in self.matrices:
            both = unpacked(u[rows]) @ unpacked(v[rows])
            result[rows] = packed(both + both.mT) / 2
        return result

    def quotient(self, v: Array, u: Array) -> Array:
        """The vector whose product with u, a point inside the cones, is v. It is zero on the equalities."""
        result = np.zeros(self.size)
        result[self.nonneg] = v[self.nonneg] / u[self.nonneg]
        if self.count:
            (larger, smaller, _), top, bottom = self.spectrum(u), v[self.conic], u[self.conic]
            head = (2 * (top * bottom)[self.heads] - self.per_cone(top * bottom)) / (larger * smaller)
            result[self.conic] = (top - head[self.owner] * bottom) / bottom[self.heads][self.owner]
            result[self.conic.start + self.heads] = head
        for rows in self.matrices:
            values, vectors = _eigen(u[rows])
            turned = vectors.mT @ unpacked(v[rows]) @ vectors
            result[rows] = packed(vectors @ (2 * turned / (values[:, None] + values[..., None])) @ vectors.mT)
        return result


def _eigen(entries: Array) -> tuple[Array, Array]:
    if not np.isfinite(entries).all():
        raise FloatingPointError("A matrix is not finite.")
    values, vectors = np.linalg.eigh(unpacked(entries))
    return values, vectors


def positive_part(v: Array | float, blur: float) -> Array:
    """``max(v, 0)``, blurred: the positive root of ``y (y - v) = blur``. It is the prox of a logarithmic barrier."""
    larger = (np.sqrt(v * v + 4 * blur) + np.abs(v)) / 2
    return np.where(v > 0, larger, blur / larger)


class DualSteps:
    """The matrix W that takes a slack to its multiplier, where their product is `blur`: Nesterov-Todd scaling.

    Its square root is ``diag(root)``, except that on each second-order cone it is `skew` times smaller along
    `outward` and as many times larger along `inward`. On a semidefinite cone it multiplies a matrix by another from
    both sides, and `root` holds its largest eigenvalue.
    """

    def __init__(self, cones: SymmetricCones, slack: Array, blur: float, equalities: Array) -> None:
        self.cones, self.root = cones, np.empty(cones.size)
        self.root[cones.zero], self.root[cones.nonneg] = equalities, np.sqrt(blur) / slack[cones.nonneg]
        self.skew = self.outward = self.inward = np.zeros(0)
        if cones.count:
            larger, smaller, direction = cones.spectrum(slack)
            smaller, axis = np.maximum(smaller, np.finfo(float).eps * larger), cones.identity[cones.conic]
            self.root[cones.conic] = np.sqrt(blur) / np.sqrt(larger * smaller)[cones.owner]
            self.skew = np.sqrt(larger / smaller)
            self.outward, self.inward = (axis + direction) / np.sqrt(2), (axis - direction) / np.sqrt(2)
        self._sides = []  # for each table of semidefinite cones, by the power
        for rows in cones.matrices:
            values, vectors = _eigen(slack[rows])
            values = np.sqrt(blur) / np.maximum(values, np.finfo(float).eps * values[:, -1:])
            self.root[rows] = values[:, :1]
            self._sides.append({power: (vectors * values[:, None] ** (power / 2)) @ vectors.mT for power in (1, -1)})

    def times_root(self, v: Array, power: int = 1) -> Array:
        """The square root of W, or with a power of -1 its inverse, times a vector or each row of a matrix."""
        result = v * self.root if power == 1 else v / self.root
        if self.cones.curved.start < self.cones.size:
            result[..., self.cones.curved] = self.curved_times_root(v[..., self.cones.curved], power)
        return result

    def curved_times_root(self, v: Array, power: int = 1) -> Array:
        """The same for the entries of the cones that are not linear."""
        cones, result = self.cones, v * self.root[self.cones.curved] ** power
        if cones.count:
            part, skew = result[..., : len(cones.owner)], self.skew**power
            outward = (1 / skew - 1) * np.add.reduceat(self.outward * part, cones.heads, axis=-1)
            inward = (skew - 1) * np.add.reduceat(self.inward * part, cones.heads, axis=-1)
            part += outward[..., cones.owner] * self.outward + inward[..., cones.owner] * self.inward
        if cones.matrices:
            result[..., len(cones.owner) :] = self.matrices_times_root(v[..., len(cones.owner) :], power)
        return result

    def matrices_times_root(self, v: Array, power: int = 1) -> Array:
        """The same for the entries of the semidefinite cones."""
        result = np.empty(v.shape)
        for rows, sides in zip(self.cones.matrices, self._sides, strict=True):
            place = rows - self.cones.conic.stop
            result[..., place] = packed(sides[power] @ unpacked(v.take(place, axis=-1)) @ sides[power])
        return result
