"""The points of a finite support, held in memory or read in place from a memory map."""

import mmap
from collections.abc import Iterator
from typing import Any

import numpy as np

from cvxdro._inputs import Array, Indices, as_floats, frozen, require_finite

_CHUNK_ENTRIES = 2**18
_LONG_ROW = 512  # entries, from which NumPy reduces a table's columns at full speed


class PointTable:
    """K points of dimension d, checked once.

    Data is copied, so the caller may change theirs afterwards. A memory map is too large for that;
    it gets a checksum instead, which `require_unchanged` compares.
    """

    def __init__(self, data: Any) -> None:
        self.is_mapped = _is_mapped(data)
        array = np.asarray(data) if self.is_mapped else as_floats(data, "the support")
        if array.ndim > 2 or array.size == 0:
            raise ValueError(
                f"The support has shape {array.shape}. It must be (K,) for a scalar random variable or "
                "(K, d) for a vector, with at least one point."
            )
        self.point_shape: tuple[int, ...] = array.shape[1:]
        self.array = frozen(array if array.ndim == 2 else array.reshape(-1, 1))
        self.lower, self.upper = self._extent(data)
        self._checksum = self._digest() if self.is_mapped else None

    def __len__(self) -> int:
        return len(self.array)

    def __deepcopy__(self, memo: dict[int, Any]) -> "PointTable":
        return self

    @property
    def dimension(self) -> int:
        return self.array.shape[1]

    def read(self, index: slice | Indices) -> Array:
        """Some rows, as read-only C-ordered float64. A slice of such data is not copied."""
        if isinstance(index, slice) or not self.array.flags.c_contiguous:
            rows = self.array[index]
        else:
            rows = self.array.take(index, axis=0)  # it is quicker, but would copy all of any other array
        return frozen(np.ascontiguousarray(rows, dtype=np.float64))

    def chunks(self) -> Iterator[tuple[int, Array]]:
        """Every point, a few at a time, with the number of each chunk's first row."""
        step = max(1, _CHUNK_ENTRIES // self.dimension)
        for start in range(0, len(self), step):
            yield start, self.read(slice(start, start + step))

    def require_unchanged(self) -> None:
        if self._checksum is not None and self._checksum != self._digest():
            raise ValueError(
                "The memory-mapped support has changed since the model was built. "
                "Make a new RandomVariable from it, and build the model again."
            )

    def _extent(self, source: Any) -> tuple[Array, Array]:
        """The least and the largest entry of each column. It raises if one is not finite."""
        lower = np.full(self.dimension, np.inf)
        upper = np.full(self.dimension, -np.inf)
        for start, chunk in self.chunks():
            lower, upper = _folded(np.minimum, lower, chunk), _folded(np.maximum, upper, chunk)
            if not (np.isfinite(lower).all() and np.isfinite(upper).all()):
                require_finite(chunk.reshape(-1, *self.point_shape), "the support", source, start)
        return lower, upper

    def _digest(self) -> list[int]:
        """A checksum of each chunk: the sum of its words times random odd numbers."""
        odd = np.random.default_rng(0).integers(2**63, size=_CHUNK_ENTRIES + self.dimension, dtype=np.uint64)
        odd |= np.uint64(1)
        words = (chunk.reshape(-1).view(np.uint64) for _, chunk in self.chunks())
        # Round numbers differ in their high bits alone, which a product would push out of the word.
        return [int((bits ^ (bits >> np.uint64(32))) @ odd[: bits.size]) for bits in words]


def _folded(function: np.ufunc, start: Array, rows: Array) -> Array:
    """Reduce `start` and all the rows by the function. NumPy is far faster with several rows joined into one."""
    width = len(start)
    joined = 1 + _LONG_ROW // width
    divisible = len(rows) - len(rows) % joined
    folded = function.reduce(rows[:divisible].reshape(-1, joined * width)).reshape(-1, width) if divisible else start
    return function.reduce(np.vstack([start, folded, rows[divisible:]]))


def _is_mapped(data: object) -> bool:
    if not isinstance(data, np.ndarray) or data.dtype.kind not in "iuf" or np.ma.isMaskedArray(data):
        return False
    while isinstance(data, np.ndarray):
        data = data.base
    return isinstance(data, mmap.mmap)
