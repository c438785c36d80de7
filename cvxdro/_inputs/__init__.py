"""The one place where users' data becomes float64 arrays, or an error that says why it cannot."""

import numbers
from collections.abc import Hashable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from cvxdro._inputs.entries import are_real, diagnosis
from cvxdro._inputs.tables import Names, axis_names, is_pandas, is_table, table_floats

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]

DUAL_NORM = {1.0: np.inf, 2.0: 2.0, np.inf: 1.0}
METRICS = {1.0: "cityblock", 2.0: "euclidean", np.inf: "chebyshev"}  # as SciPy calls the norms


def names_of(data: Any) -> Names:
    """The labels along the last axis of a table, or the columns of a `Support`."""
    if is_table(data):
        return axis_names(data)[-1]
    return getattr(data, "columns", None) if hasattr(data, "box") else None


def as_floats(data: Any, what: str) -> Array:
    """A new C-ordered float64 array. Missing values become NaN."""
    if is_table(data):
        return table_floats(data, what)
    if hasattr(data, "is_dcp"):
        raise TypeError(f"{what} must be numbers, but got the CVXPY expression {data}. Pass its value.")
    if sp.issparse(data):
        data = data.toarray()
    try:
        raw = np.asarray(data)
    except ValueError:
        raise ValueError(f"The rows of {what} differ in length. Pass a rectangular array.") from None
    if not are_real(raw):
        raise TypeError(f"{what} must be real numbers, but {diagnosis(raw, 'Pass the numeric columns only.')[1]}")
    array = np.array(raw, dtype=np.float64, order="C")
    if np.ma.isMaskedArray(data):
        array[np.ma.getmaskarray(data)] = np.nan
    return array


def as_entries(data: Any, what: str) -> Array:
    """A float64 array, in which a frame of one row is a vector: outside pandas, ``frame.min()`` gives such a frame."""
    array = as_floats(data, what)
    return array[0] if is_table(data) and array.ndim == 2 and len(array) == 1 else array


def as_operand(table: Any, columns: Names, what: str) -> Array:
    """A table in arithmetic with a vector whose entries are named `columns`, put in their order.

    A matrix has an axis matched only if that shares a name with them, since the other may list anything.
    """
    array = as_floats(table, what) if is_pandas(table) else as_entries(table, what)
    if array.ndim == 1:
        return array[column_order(names_of(table), columns, what)]
    known = set(columns or ())

    def axis_order(names: Names) -> list[int] | slice:
        lists_columns = names and len(names) == len(known) and known & set(names)
        return column_order(names, columns, what) if lists_columns else slice(None)

    labels = [*axis_names(table), None]  # a series of points has only one labelled axis
    rows = axis_order(labels[0])
    order = axis_order(labels[1])
    if isinstance(order, list) and labels[0] is None and len(array) == len(order):
        raise ValueError(
            f"The columns of {what} are not in the support's order, {list(columns or ())}, and it is square, so its "
            "unnamed rows may be out of order too. Put its columns in that order, and its rows if they stand for them."
        )
    return array[rows][:, order]


def require_finite(array: Array, what: str, source: Any = None, first_row: int = 0) -> None:
    """Refuse NaN and infinity, and say where the first one is. `source` supplies a table's labels."""
    if np.isfinite(array).all():
        return
    position = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]
    is_nan = np.isnan(np.atleast_1d(array)[tuple(position)])
    position[0] += first_row
    labels = axis_names(source) if is_table(source) else []
    places = []
    for axis, word in enumerate(("row", "column")[: array.ndim]):
        names = labels[axis] if axis < len(labels) else None
        label = f" ({names[position[axis]]})" if names else ""
        places.append(f"{word} {position[axis]}{label}")
    where = f" at {', '.join(places)}" if places else ""
    remedy = "Every entry must be finite: drop or replace it."
    if is_nan and array.ndim and position[0] == 0:
        call = next((name for name in ("drop_nulls", "drop_null") if hasattr(type(source), name)), "dropna")
        remedy += f" If the data came from pct_change(), its first row is NaN: call {call}()."
    raise ValueError(f"Found {'NaN' if is_nan else 'infinity'} in {what}{where}. {remedy}")


def require_defined(values: Array, points: Array, what: str) -> None:
    """Refuse values, one row for each point, that are NaN or infinite."""
    if not np.isfinite(values).all():
        row = int(np.argmin(np.isfinite(values.reshape(len(values), -1)).all(1)))
        raise ValueError(
            f"{what} is {'NaN' if np.isnan(values[row]).any() else 'infinite'} at the support point "
            f"{points[row].tolist()}. It must be finite on the whole support: change it, or drop such points."
        )


def column_order(given: Names, wanted: Names, what: str) -> list[int] | slice:
    """The index that puts columns named `given` in the order `wanted`."""
    if given is None or wanted is None or given == wanted:
        return slice(None)
    if len(given) != len(wanted) or set(given) != set(wanted) or len(set(given)) < len(given):
        raise ValueError(
            f"The column names of {what}, {list(given)}, differ from the support's, {list(wanted)}. "
            "Give both the same distinct names, or pass a plain array to match by position."
        )
    return [given.index(name) for name in wanted]


def as_points(data: Any, shape: tuple[int, ...], columns: Names, what: str) -> Array:
    """Realisations of a random variable of the given shape, as an (N, d) array in the support's order."""
    array = as_floats(data, what)
    require_finite(array, what, data)
    dimension = shape[0] if shape else 1
    if array.size == 0:
        raise ValueError(f"{what} is empty. Pass at least one row.")
    if dimension == 1 and array.ndim <= 1:
        return array.reshape(-1, 1)
    if array.ndim not in (1, 2) or array.shape[-1] != dimension:
        expected = f"(N, {dimension})" if shape else "(N,) or (N, 1)"
        transposed = array.ndim == 2 and array.shape[0] == dimension
        raise ValueError(
            f"{what} has shape {array.shape}, but a point of the support has shape {shape}, so the shape "
            f"must be {expected}. " + ("Transpose it." if transposed else "Put one point in each row.")
        )
    return np.ascontiguousarray(np.atleast_2d(array)[:, column_order(names_of(data), columns, what)])


def as_weights(weights: Any, count: int, what: str = "weights", *, samples: Any = None) -> Array:
    """Nonnegative weights or counts, scaled to sum to one. None gives equal weights.

    `samples` is what they weigh, as the user gave it. If both have an index, they are matched by its labels.
    """
    if weights is None:
        return np.full(count, 1 / count)
    array = np.atleast_1d(as_floats(weights, what))
    if is_table(weights) and array.shape == (count, 1):
        array = array[:, 0]
    if array.shape != (count,):
        raise ValueError(f"{what} has shape {array.shape}, but must have shape {(count,)}: one per row.")
    require_finite(array, what, weights)
    if array.min() < 0:
        raise ValueError(f"{what} must be nonnegative, but entry {array.argmin()} is {array.min()}.")
    if array.sum() == 0:
        raise ValueError(f"{what} are all zero. Give at least one row a positive weight.")
    if is_pandas(weights) and is_pandas(samples) and len(samples) == count:
        array = array[_row_order(weights, samples, what)]
    return array / array.sum()


def _row_order(weights: Any, samples: Any, what: str) -> Indices | slice:
    """The index that puts the rows of one pandas table in the order of another's."""
    given = weights.index
    wanted = samples.index
    if given.equals(wanted):
        return slice(None)
    same_labels = given.is_unique and set(given) == set(wanted)
    is_numbered = axis_names(weights)[0] is None or axis_names(samples)[0] is None
    if same_labels and not is_numbered:
        return given.get_indexer(wanted)
    if is_numbered and not same_labels:  # 0, 1, 2, ... are no labels, unless the other index shuffles them
        return slice(None)
    raise ValueError(
        f"The index of {what}, which starts {given[:4].tolist()}, differs from the samples', which starts "
        f"{wanted[:4].tolist()}. To match by label, give each row a distinct one in both, and pass "
        "weights.loc[samples.index]. To match by position, pass weights.to_numpy()."
    )


def as_number(value: Any, what: str, least: float = 0.0, *, finite: bool = True) -> float:
    """A scalar of any real type that is at least `least`. Unless it must be `finite`, it may be infinity."""
    array = as_floats(value, what)
    if array.size != 1:
        raise ValueError(f"{what} must be a single number, but has shape {array.shape}.")
    number = array.item()
    if not number >= least or (finite and number == np.inf):
        rule = "nonnegative" if least == 0 else f"at least {least:g}"
        if finite:
            rule = f"finite and {rule}"
        raise ValueError(f"{what} must be {rule}, but is {'NaN' if np.isnan(number) else number}.")
    return number


def as_count(value: Any, what: str, least: int = 1) -> int:
    """A whole number that is at least `least`. Floats such as 1e6 are accepted."""
    value = _unboxed(value)
    is_whole = isinstance(value, numbers.Integral) or (isinstance(value, numbers.Real) and float(value).is_integer())
    if isinstance(value, bool) or not is_whole:
        raise TypeError(f"{what} must be a whole number, but is {value!r}.")
    count = int(value)
    if count < least:
        raise ValueError(f"{what} must be at least {least}, but is {value}.")
    return count


def as_norm(norm: Any) -> float:
    """The order of a norm: 1, 2 or infinity."""
    norm = _unboxed(norm)
    if isinstance(norm, str | numbers.Real) and norm in (1, 2, np.inf, "inf"):
        return float(norm)
    raise ValueError(f"norm must be 1, 2 or numpy.inf, but is {norm!r}.")


def _unboxed(value: Any) -> Any:
    """The scalar in an array without axes, or else the value itself."""
    return value[()] if isinstance(value, np.ndarray) and value.ndim == 0 else value


def group_maxima(group: Indices, values: Array, start: Array) -> Array:
    """`start`, raised in place to each group's largest value."""
    np.maximum.at(start, group, values)
    return start


def group_sums(group: Indices, values: Array, count: int = 0) -> Array:
    """The sum of the values in each group, for at least `count` groups."""
    return np.bincount(group, values, count).astype(np.float64, copy=False)


def sums_of_rows(group: Indices, weights: Array, table: Array, count: int) -> Array:
    """The weighted sum of the table's rows in each group."""
    return sp.csc_array((weights, group, np.arange(len(group) + 1)), (count, len(group))) @ table


def fingerprints(table: Array) -> Array:
    """A number for each row. Equal rows have equal ones, and two different rows practically never do."""
    # Irrational weights make chance ties rare. Unlike BLAS, einsum rounds every row in the same way.
    return np.einsum("ij,j->i", table, np.sqrt(np.arange(2.0, table.shape[1] + 2)))


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """A read-only view."""
    view = array.view()
    view.flags.writeable = False
    return view


def make_frame(data: Any, **options: Any) -> Any:
    """A pandas DataFrame. pandas is imported here and nowhere else."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_frame() needs pandas. Install it with `pip install pandas`.") from error
    return pandas.DataFrame(data, **options)


def column_labels(columns: Names, dimension: int) -> list[Hashable]:
    """The user's column names, or names made up for a plain array."""
    if columns is not None:
        return list(columns)
    return ["xi"] if dimension == 1 else [f"xi[{k}]" for k in range(dimension)]
