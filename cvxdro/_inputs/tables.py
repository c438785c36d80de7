"""Frames and series. Those of pandas have an index, and may repeat a name; Narwhals reads all others."""

from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cvxdro._inputs.entries import are_real, diagnosis

if TYPE_CHECKING:
    import narwhals as nw

Names: TypeAlias = tuple[Hashable, ...] | None


def is_pandas(data: object) -> bool:
    """Whether it is a frame or a series of pandas, or of a library that behaves as pandas does."""
    return hasattr(data, "iloc") and hasattr(data, "to_numpy")


def is_table(data: object) -> bool:
    """Whether it is a frame or a series of any library, eager or lazy. Nothing is imported to find out."""
    kind = type(data)
    return is_pandas(data) or _is_dask(data) or hasattr(kind, "__arrow_c_stream__") or hasattr(kind, "collect_schema")


def axis_names(table: Any) -> list[Names]:
    """The labels along each axis. The numbering that a library makes up for an array counts as none."""
    if is_pandas(table):
        return [_unless(axis, range(len(axis))) for axis in table.axes]
    names = getattr(_wrapped(table), "columns", None)
    return [None] if names is None else [None, _unless(names, (f"column_{k}" for k in range(len(names))))]


def table_floats(table: Any, what: str) -> NDArray[np.float64]:
    """A new C-ordered array of the table's shape. Missing values become NaN."""
    if is_pandas(table):
        return _pandas_floats(table, what)
    import narwhals as nw

    wrapped = _wrapped(table)
    removal = "Drop it, and pass the numeric columns only."
    is_frame = isinstance(wrapped, nw.DataFrame)
    columns = list(wrapped.iter_columns()) if isinstance(wrapped, nw.DataFrame) else [wrapped]
    array = np.empty((len(wrapped), len(columns)))
    for k, column in enumerate(columns):
        subject = f"Column {column.name!r} of {what}" if column.name else what
        entries = _entries(column)
        if entries.ndim > 1 and not is_frame and are_real(entries):  # a series of points
            return np.array(entries, dtype=np.float64, order="C")
        if column.dtype.is_nested():
            raise TypeError(f"{subject} is not numeric: its type is {column.dtype}. Give each number its own column.")
        if not are_real(entries):
            raise TypeError(f"{subject} is not numeric: {diagnosis(entries, removal)[1]}")
        array[:, k] = entries
    return array if is_frame else array[:, 0]


def table_rows(table: Any, index: slice | NDArray[np.intp]) -> Any:
    """Some rows, as a new table of the same library."""
    return table.iloc[index].copy() if is_pandas(table) else _wrapped(table)[index].to_native()


def _is_dask(data: object) -> bool:
    """Whether it is a frame or a series of Dask. NumPy would read one without its labels."""
    return hasattr(type(data), "__dask_graph__") and hasattr(type(data), "index")


def _entries(column: "nw.Series[Any]") -> NDArray[Any]:
    import narwhals as nw

    dtype = column.dtype
    while hasattr(dtype, "inner"):
        dtype = dtype.inner
    if dtype in (nw.Int128, nw.UInt128):  # NumPy has no such type, and polars panics if asked for one
        return np.array(column.to_list(), dtype=object)
    return column.to_numpy()


def _wrapped(table: Any) -> "nw.DataFrame[Any] | nw.Series[Any]":
    """A table that is not of pandas, as Narwhals sees it."""
    import narwhals as nw

    if _is_dask(table):
        raise TypeError(f"A Dask {type(table).__name__} holds no data yet. Collect it first, with compute().")
    wrapped = nw.from_native(table, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise TypeError(f"A lazy {type(table).__name__} holds no data yet. Collect it first, as with collect().")
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.Series) else nw.from_arrow(table, backend="pyarrow")


def _unless(labels: Iterable[Hashable], numbering: Iterable[Hashable]) -> Names:
    """The labels, or None if they are only this numbering."""
    names = tuple(labels)
    return None if names == tuple(numbering) else names


def _pandas_floats(table: Any, what: str) -> NDArray[np.float64]:
    columns = table.items() if table.ndim == 2 else [(table.name, table)]
    for name, column in columns:
        if column.dtype.kind in "biuf":
            continue
        present = column.dropna()
        entries = present.to_numpy(dtype=object)
        if are_real(entries):
            continue
        subject = what if name is None else f"Column {name!r} of {what}"
        position, advice = diagnosis(entries, "Drop it, or move it to the index.")
        label = present.index[position]
        if table.ndim == 1 and not isinstance(name, str) and isinstance(label, str):
            # A row or a summary of a frame, such as frame.min(), has the frame's columns as its index.
            subject = f"Column {label!r} of {what}"
            advice = diagnosis(entries[[position]], "Drop it from the frame, or move it to the index.")[1]
        raise TypeError(f"{subject} is not numeric: {advice}")
    return np.array(table.to_numpy(dtype=np.float64, na_value=np.nan), order="C")
