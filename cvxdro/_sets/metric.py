"""Reading a ball's `metric` and `label_cost`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cvxdro._inputs import Array, Names, as_entries, as_floats, as_number, column_order, names_of, require_finite
from cvxdro._problem import Metric, Space


def as_metric(given: Any, label_cost: Any, space: Space, samples: Array, columns: Names, norm: float) -> Metric:
    """Check the two arguments, and combine them."""
    dimension = samples.shape[1]
    cost = as_number(label_cost, "label_cost", finite=False)
    if callable(given) and not hasattr(given, "is_dcp"):  # a CVXPY expression is no such function
        return _from_function(given, cost, space, samples, norm)
    has_label = bool(space.labels) or cost < np.inf
    if has_label and not (space.labels or space.listed):
        raise ValueError("label_cost needs a support with labels. Make one with Box(...).with_labels(labels).")
    if given is None and not has_label:
        return Metric()
    count = dimension - 1 if has_label else dimension
    stretch = _stretch(1.0 if given is None else given, count, has_label, columns)
    fixed = np.flatnonzero(np.isinf(stretch)).tolist()
    if has_label and cost == np.inf:
        fixed.append(dimension - 1)
    stretch = np.where(np.isinf(stretch), 0, stretch)
    if stretch.ndim == 2 and len(stretch) > stretch.shape[1] and norm == 2:
        stretch = np.linalg.qr(stretch).R  # a square matrix with the same distances
    if has_label:
        stretch = np.concatenate([stretch, np.zeros((*stretch.shape[:-1], 1))], axis=-1)
    return Metric(stretch, tuple(fixed), None if cost == np.inf else cost)


def _stretch(given: Any, count: int, has_label: bool, columns: Names) -> Array:
    """Weights, or a matrix that is not diagonal, for the `count` coordinates other than a label."""
    values = as_entries(given, "metric")
    values = np.full(count, values) if values.ndim == 0 else values
    has_no_rows = count > 0 and not len(values)
    if values.ndim > 2 or values.shape[-1] != count or has_no_rows:
        label = " The label has none: label_cost is its price." if has_label else ""
        raise ValueError(
            f"metric has shape {values.shape}, but must be a vector of {count} weights, a matrix with {count} "
            f"columns, or a function.{label}"
        )
    names = columns[:count] if columns else None
    values = values[..., column_order(names_of(given), names, "metric")]
    if values.ndim == 2:
        require_finite(values, "the matrix of metric (to hold a coordinate fixed, pass a vector of weights)")
        is_diagonal = len(values) == count and np.count_nonzero(values) == np.count_nonzero(values.diagonal())
        return np.abs(values.diagonal()) if is_diagonal else values
    if not (values >= 0).all():
        raise ValueError(
            f"The weights of metric must be nonnegative, but entry {np.argmin(values >= 0)} is "
            f"{values[np.argmin(values >= 0)]}. An infinite weight holds its coordinate fixed."
        )
    return values


def _from_function(function: Callable[..., Any], cost: float, space: Space, samples: Array, norm: float) -> Metric:
    """A user's function as the metric. It is tried on a few points, so that a mistake shows at once."""
    if not space.listed:
        raise ValueError(
            "A function as the metric needs a finite support. Take one with .sample(size, include=samples), "
            "or pass weights or a matrix."
        )
    if cost < np.inf or norm != 2:
        raise ValueError("A function as the metric gives the whole distance. Leave out norm and label_cost.")
    trial = samples[np.arange(3) % len(samples)], space.probes(5)
    distances = _Distances(function, space.point_shape)
    try:
        distances(*trial)
    except (ValueError, IndexError):
        if space.point_shape:
            raise
        distances = _Distances(function, (1,))  # SciPy's functions want a column even for a scalar
        distances(*trial)
    return Metric(function=distances)


class _Distances:
    """A user's function, with its results checked."""

    def __init__(self, function: Callable[..., Any], shape: tuple[int, ...]) -> None:
        self._function = function
        self._shape = shape

    def __call__(self, samples: Array, points: Array) -> Array:
        given = (table.reshape(-1, *self._shape).copy() for table in (samples, points))
        table = as_floats(self._function(*given), "The result of metric")
        if table.shape != (len(samples), len(points)):
            raise ValueError(
                f"metric mapped {len(samples)} samples and {len(points)} points to shape {table.shape}. It must "
                "return a row for each sample and a column for each point, as scipy.spatial.distance.cdist does."
            )
        if not (table >= 0).all():
            i, j = np.argwhere(~(table >= 0))[0]
            result = "NaN" if np.isnan(table[i, j]) else f"the negative distance {table[i, j]:g}"
            raise ValueError(
                f"metric gave {result} from the "
                f"sample {samples[i].tolist()} to the point {points[j].tolist()}. A distance must be nonnegative; "
                "an infinite one bars the move."
            )
        return table
