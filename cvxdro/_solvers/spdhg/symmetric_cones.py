"""A product of cones, and the dual steps that suit a point inside it."""

from collections.abc import Callable

import numpy as np

from cvxdro._inputs import Array, Indices


class SymmetricCones:
    """`zero` equalities, then `nonneg` inequalities, then second-order cones of the given sizes.

    An inequality's entry is its own eigenvalue. A second-order cone's ``(t, v)`` has ``t + |v|`` and ``t - |v|``.
    """

    def __init__(self, zero: int, nonneg: int, sizes: Indices) -> None:
        self.size, self.count = zero + nonneg + int(sizes.sum()), len(sizes)
        self.zero, self.nonneg, self.conic = slice(0, zero), slice(zero, zero + nonneg), slice(zero + nonneg, self.size)
        self.heads = np.cumsum(sizes) - sizes  # within `conic`
        self.owner = np.repeat(np.arange(len(sizes)), sizes)  # the cone of each conic row
        self.identity = np.zeros(self.size)
        self.identity[self.nonneg] = self.identity[self.conic.start + self.heads] = 1.0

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
        return result

    def smallest(self, v: Array) -> Array:
        """The smallest eigenvalue of each inequality and second-order cone. All are positive inside the cones."""
        return np.concatenate([v[self.nonneg], self.spectrum(v)[1]]) if self.count else v[self.nonneg]

    def split(self, v: Array, blur: float) -> tuple[Array, Array]:
        """The multipliers and slacks inside the cones whose difference is v, and whose product is `blur`."""
        y, slack = (self.apply(lambda each: positive_part(each, blur), sign * v) for sign in (1, -1))
        slack[self.zero] = 0
        return y, slack


def positive_part(v: Array | float, blur: float) -> Array:
    """``max(v, 0)``, blurred: the positive root of ``y (y - v) = blur``. It is the prox of a logarithmic barrier."""
    larger = (np.sqrt(v * v + 4 * blur) + np.abs(v)) / 2
    return np.where(v > 0, larger, blur / larger)


class DualSteps:
    """The matrix W that takes a slack to its multiplier, where their product is `blur`: Nesterov-Todd scaling.

    Its square root is ``diag(root)``, except that on each second-order cone it is `skew` times smaller along
    `outward` and as many times larger along `inward`.
    """

    def __init__(self, cones: SymmetricCones, slack: Array, blur: float, equalities: Array) -> None:
        self.cones = cones
        larger, smaller, direction = cones.spectrum(slack)
        smaller = np.maximum(smaller, np.finfo(float).eps * larger)
        sizes = np.concatenate([slack[cones.nonneg], np.sqrt(larger * smaller)[cones.owner]])
        self.root, self.skew = np.concatenate([equalities, np.sqrt(blur) / sizes]), np.sqrt(larger / smaller)
        axis = cones.identity[cones.conic]
        self.outward, self.inward = (axis + direction) / np.sqrt(2), (axis - direction) / np.sqrt(2)

    def times_root(self, v: Array, power: int = 1) -> Array:
        """The square root of W, or with a power of -1 its inverse, times v."""
        cones, result = self.cones, v * self.root if power == 1 else v / self.root
        if cones.count:
            part, skew = result[cones.conic], self.skew**power
            outward = (1 / skew - 1) * cones.per_cone(self.outward * part)
            inward = (skew - 1) * cones.per_cone(self.inward * part)
            part += outward[cones.owner] * self.outward + inward[cones.owner] * self.inward
        return result
