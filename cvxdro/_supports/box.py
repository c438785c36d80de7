"""Boxes, and the finite supports drawn from them."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxdro._inputs import (
    Array,
    Mask,
    Names,
    as_count,
    as_entries,
    as_floats,
    as_points,
    column_labels,
    column_order,
    frozen,
    make_frame,
    names_of,
    require_finite,
)
from cvxdro._limits import limits
from cvxdro._problem import Space
from cvxdro._supports.box_space import BoxSpace
from cvxdro._supports.finite_space import FiniteSpace
from cvxdro._supports.labelled_space import LabelledSpace
from cvxdro._supports.table import PointTable


class Continuum:
    """A support that lists no points. It lies between the corners `lower` and `upper`."""

    columns: Names = None
    lower: Array
    upper: Array
    _space: Space

    def _require_buildable(self, count: int, what: str) -> None:
        if not self._space.bounded:
            raise ValueError(f"Cannot {what} the unbounded {self}. Give it finite bounds.")
        if count * self.lower.size > limits.max_support_entries:
            raise ValueError(
                f"This {what} is too large: about 1e{math.log10(count):.0f} points of dimension "
                f"{self.lower.size}, where cvxdro.limits.max_support_entries allows "
                f"{limits.max_support_entries:.3g} numbers. Raise the limit, use box.sample(size) with fewer points, "
                'or use RandomVariable(box) with method="dro", which picks spdhg or cutting_plane to search it.'
            )

    def _support(self, points: Array, include: Any) -> "Support":
        """A finite support of these points, with those of `include` in front."""
        if include is not None:
            points = np.vstack([as_points(include, self.lower.shape, self.columns, "include"), points])
        support = Support(points.reshape(-1, *self.lower.shape), self)
        if not support.columns:
            support.columns = names_of(include) if self.lower.ndim else None
        return support


class Box(Continuum):
    """The region ``lower <= xi <= upper``.

    Parameters
    ----------
    lower, upper
        Scalars for a scalar random variable, or arrays of shape (d,); one of the two may stay scalar.
        They may be infinite. A pandas Series or a frame of one row, such as ``frame.min()``, names the columns.

    Examples
    --------
    >>> Box(0, 1).grid(3).points
    array([0. , 0.5, 1. ])
    >>> Box([0, 0], [1, 2]).sample(8, include=[[1, 1]]).shape
    (9, 2)
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        low, high = as_entries(lower, "lower"), as_entries(upper, "upper")
        lengths_differ = low.ndim == high.ndim == 1 and low.shape != high.shape
        if max(low.ndim, high.ndim) > 1 or 0 in (low.size, high.size) or lengths_differ:
            raise ValueError(
                f"lower has shape {low.shape} and upper has shape {high.shape}. "
                "Each must be a scalar, or a vector of the same length as the other."
            )
        self.columns = names_of(lower) or names_of(upper)
        if high.ndim:
            high = high[column_order(names_of(upper), self.columns, "upper")]
        low, high = np.broadcast_arrays(low, high)
        for k, (a, b) in enumerate(zip(low.flat, high.flat, strict=True)):
            if np.isnan(a) or np.isnan(b):
                raise ValueError(
                    f"A bound of the box is NaN in {_column(k, self.columns)}. "
                    "For no bound, use -numpy.inf in lower and numpy.inf in upper."
                )
            if a > b or a == np.inf or b == -np.inf:
                raise ValueError(
                    f"The box is empty: in {_column(k, self.columns)}, lower is {a} and upper is {b}. "
                    "lower must not be above upper; are they swapped?"
                )
        self.lower = frozen(low.copy())
        self.upper = frozen(high.copy())
        self._space = BoxSpace(self.lower, self.upper)

    def __repr__(self) -> str:
        lower, upper = (np.array2string(b, precision=4, separator=", ", threshold=6) for b in (self.lower, self.upper))
        return f"Box({lower}, {upper})"

    def sample(
        self, size: int, method: str = "sobol", seed: int | None = 0, include: ArrayLike | None = None
    ) -> "Support":
        """Draw `size` points, by ``"sobol"`` (scrambled) or ``"uniform"``.

        The points of `include` are added in front of them. With one seed, a smaller sample is the start
        of a larger one.
        """
        size = as_count(size, "size")
        if method not in ("sobol", "uniform"):
            raise ValueError(f"method must be 'sobol' or 'uniform', but is {method!r}.")
        self._require_buildable(size, "sample")
        if method == "uniform":
            points = np.random.default_rng(seed).random((size, self.lower.size))
        else:
            points = _sobol(size, self.lower.size, seed)
        points *= self.upper - self.lower
        points += self.lower
        return self._support(np.minimum(points, self.upper, out=points), include)

    def grid(self, points_per_axis: ArrayLike, include: ArrayLike | None = None) -> "Support":
        """An even grid that reaches the box's faces, with one count for all axes or one for each.

        An axis with a count of one gets its midpoint. The points of `include` are added in front.
        """
        given = np.atleast_1d(points_per_axis).tolist()
        if len(given) not in (1, self.lower.size):
            raise ValueError(f"points_per_axis has {len(given)} entries, but the box has {self.lower.size} axes.")
        counts = [as_count(count, "points_per_axis") for count in given]
        if len(counts) == 1:
            counts *= self.lower.size
        self._require_buildable(math.prod(counts), "grid")
        points = np.empty((math.prod(counts), len(counts)))
        for k, (low, high, count) in enumerate(zip(self.lower.flat, self.upper.flat, counts, strict=True)):
            ticks = np.linspace(low, high, count) if count > 1 else np.array([(low + high) / 2])
            points.reshape(math.prod(counts[:k]), count, -1, len(counts))[..., k] = ticks[:, None]
        return self._support(points, include)

    def with_labels(self, labels: ArrayLike) -> "LabelledBox":
        """The box with one more, last coordinate, which takes one of the listed values.

        Examples
        --------
        >>> Box(0, 1).with_labels([-1, 1]).grid(2).points.tolist()
        [[0.0, -1.0], [0.0, 1.0], [1.0, -1.0], [1.0, 1.0]]
        """
        return LabelledBox(self, labels)


class LabelledBox(Continuum):
    """What `Box.with_labels` returns. It goes wherever a `Box` does.

    Attributes
    ----------
    box
        The box of the other coordinates.
    labels
        The values of the last, in increasing order.
    """

    def __init__(self, box: Box, labels: ArrayLike) -> None:
        values = as_floats(labels, "labels")
        require_finite(values, "labels")
        if values.ndim > 1 or not values.size:
            raise ValueError(f"labels has shape {values.shape}. List the values that a label takes, such as [-1, 1].")
        self.box = box
        self.labels = frozen(np.unique(values))
        self._space = LabelledSpace(box.lower, box.upper, self.labels)
        self.lower, self.upper = frozen(self._space.lower), frozen(self._space.upper)

    def __repr__(self) -> str:
        return f"{self.box}.with_labels({np.array2string(self.labels, separator=', ', threshold=6)})"

    def sample(
        self, size: int, method: str = "sobol", seed: int | None = 0, include: ArrayLike | None = None
    ) -> "Support":
        """As `Box.sample`. The labels are equally frequent."""
        points = self.box.sample(size, method, seed).points
        labels = np.random.default_rng(seed).permutation(np.resize(self.labels, len(points)))
        return self._support(np.c_[points, labels], include)

    def grid(self, points_per_axis: ArrayLike, include: ArrayLike | None = None) -> "Support":
        """As `Box.grid`, with each point under every label."""
        points = self.box.grid(points_per_axis).points
        self._require_buildable(len(points) * len(self.labels), "grid")
        return self._support(np.c_[points.repeat(len(self.labels), 0), np.tile(self.labels, len(points))], include)


class Support:
    """A finite set of points that remembers the box it approximates. It converts to a NumPy array.

    Parameters
    ----------
    points
        Shape (K,) for a scalar random variable, (K, d) for a vector. They are copied, unless they are
        memory-mapped.
    box
        A `Box` or `Region` that contains them, used by ``discretization_error``.
    """

    def __init__(self, points: ArrayLike, box: Continuum | None = None) -> None:
        self._table = PointTable(points)
        self._space: Space = FiniteSpace(self._table)
        self.columns: Names = names_of(points) if self._table.point_shape else None
        self.box = None if box is None else aligned_box(self, box)
        if self.box is not None:
            self.columns = self.box.columns or self.columns
            self._space.labels = space_of(self.box).labels

    @property
    def points(self) -> Array:
        """The points, read-only."""
        return frozen(self._table.array if self._table.point_shape else self._table.array[:, 0])

    @property
    def shape(self) -> tuple[int, ...]:
        """(K,) or (K, d)."""
        return self.points.shape

    def to_frame(self) -> Any:
        """The points as a pandas DataFrame."""
        return make_frame(np.array(self._table.array), columns=column_labels(self.columns, self._table.dimension))

    def __len__(self) -> int:
        return len(self._table)

    def __getitem__(self, key: Any) -> Any:
        return self.points[key]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.points, dtype=dtype, copy=copy)

    def __repr__(self) -> str:
        within = "" if self.box is None else f", in {self.box}"
        return f"Support({len(self):,} points of dimension {self._table.dimension}{within})"


def space_of(support: Continuum | Support) -> Space:
    return support._space  # noqa: SLF001


def as_support(points: Support | ArrayLike) -> Support:
    return points if isinstance(points, Support) else Support(points)


def support_from(given: Support | Continuum | ArrayLike) -> Support | Continuum:
    return given if isinstance(given, Continuum) else as_support(given)


def all_points(space: Space) -> Array:
    """The points that a support lists, in one array."""
    return np.vstack([np.zeros((0, len(space.lower))), *space.chunks()])


def aligned_box(support: Support, box: Continuum) -> Continuum:
    """The box with its columns in the support's order, once it is known to contain every point."""
    if not isinstance(box, Continuum):
        raise TypeError(f"box must be a cvxdro.Box or Region, but is a {type(box).__name__}.")
    space = space_of(support)
    if box.lower.size != len(space.lower):
        raise ValueError(f"The box has shape {box.lower.shape}, but the points have shape {support.shape}.")
    order = column_order(box.columns, support.columns, "the box")
    if isinstance(order, list):
        box = Box(box.lower[order], box.upper[order])
        box.columns = support.columns
    outside = (space.lower < box.lower) | (space.upper > box.upper)
    if outside.any() and isinstance(box, Box):
        k = int(outside.argmax())
        raise ValueError(
            f"Some points lie outside the box: {_column(k, support.columns or box.columns)} spans "
            f"[{space.lower[k]}, {space.upper[k]}], and the box "
            f"[{box.lower.flat[k]}, {box.upper.flat[k]}]. Widen the box."
        )
    if not isinstance(box, Box):
        require_inside(space_of(box), all_points(space), "the points")
    return box


def require_inside(
    space: Space, points: Array, what: str, error: type[Exception] = ValueError, counted: Mask | None = None
) -> None:
    """Raise unless the support contains the points, or those of them that are `counted`."""
    outside = ~space.contains(points)
    if counted is not None:
        outside &= counted
    if not outside.any():
        return
    row = int(outside.argmax())
    shown = np.array2string(points[row], separator=", ", threshold=12)
    subject = f"One of {what} lies" if outside.sum() == 1 else f"{outside.sum():,} of {what} lie"
    raise error(f"{subject} outside the support, such as row {row}, {shown}. To mend that, {space.how_to_include}.")


def _column(position: int, names: Names) -> str:
    return f"column {position}" + (f" ({names[position]})" if names else "")


def _sobol(size: int, dimension: int, seed: int | None) -> Array:
    from scipy.stats import qmc  # takes half a second to import

    engine = qmc.Sobol(dimension, rng=seed)
    # SciPy warns about a first draw that is not a power of two; any start of the sequence serves here.
    return np.vstack([engine.random(1), engine.random(size - 1)])
