"""An ordinary cone program, and the tests of its certificates."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxdro._conic.symmetric_cones import SymmetricCones
from cvxdro._inputs import Array, group_sums
from cvxdro._solvers.spdhg import settings as tuning


@dataclass(frozen=True)
class ConeProgram:
    """Minimise ``c.x + x'Px / 2`` with ``b - Ax`` in the cones.

    A certificate must hold in each row or column to within CERTAINTY of that one's own terms. No choice of units can
    then pass a large solution off as a ray.
    """

    c: Array
    P: sp.csr_array
    A: sp.csr_array
    b: Array
    cones: SymmetricCones
    width: int = 0  # so many columns of A come first and are dense; if any are, the others are levels and magnitudes

    @cached_property
    def dense(self) -> Array:
        return self.A[:, : self.width].toarray()

    @cached_property
    def local(self) -> sp.csr_array:
        return self.A[:, self.width :]

    @cached_property
    def transposed(self) -> sp.csc_array:
        return self.A.T

    @cached_property
    def _local_transposed(self) -> sp.csc_array:
        return self.local.T

    def times(self, x: Array) -> Array:
        """``Ax``."""
        return self.dense @ x[: self.width] + self.local @ x[self.width :] if self.width else self.A @ x

    def transposed_times(self, y: Array) -> Array:
        """``A'y``."""
        return np.concatenate([y @ self.dense, self._local_transposed @ y]) if self.width else self.transposed @ y

    def exact_ray(self, x: Array, sizes: Array | float = 1.0) -> Array | None:
        """x without its negligible entries, if then ``-Ax`` is in the cones, ``Px = 0`` and ``c.x < 0``."""
        cones, entries, curvature = self.cones, abs(self.A), abs(self.P)
        for ray in _trimmed(x, sizes):
            gross = group_sums(cones.group, entries @ np.abs(ray))[cones.group]
            outside = cones.apply(lambda v: np.minimum(v, 0), -(self.A @ ray))
            flat = _vanishes(self.P @ ray, curvature @ np.abs(ray))
            if flat and _vanishes(outside, gross) and _is_negative(self.c, ray):
                return ray
        return None

    def exact_farkas_multipliers(self, y: Array) -> Array | None:
        """y without its negligible entries, if then ``A'y = 0`` and ``b.y < 0``. It must be in the dual cones."""
        entries = abs(self.transposed)
        for proof in _trimmed(y, 1.0):
            if _vanishes(self.transposed @ proof, entries @ np.abs(proof)) and _is_negative(self.b, proof):
                return proof
        return None


def _trimmed(v: Array, sizes: Array | float) -> Iterator[Array]:
    relative = np.abs(v) / sizes
    return (np.where(relative > share * relative.max(), v, 0) for share in tuning.NEGLIGIBLE)


def _vanishes(net: Array, gross: Array) -> bool:
    return bool((np.abs(net) <= tuning.CERTAINTY * gross).all())


def _is_negative(weights: Array, v: Array) -> bool:
    return bool(weights @ v < -tuning.CERTAINTY * (np.abs(weights) @ np.abs(v)))
