"""Running many independent solves, in turn or on an executor."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from functools import partial
from typing import Any

import numpy as np

from cvxdro._inputs import as_floats, require_finite
from cvxdro._inputs.tables import is_table, table_rows

_QUIET_SECONDS = 1.0  # a sweep shorter than this shows no bar


def checked_rows(data: Any, what: str) -> Any:
    """The data in a form that `rows_of` can index, once it is known to be finite numbers."""
    array = as_floats(data, what)
    require_finite(array, what, data)
    if array.ndim == 0:
        raise ValueError(f"{what} must have one row for each observation, but is a single number.")
    return data if is_table(data) else array


def rows_of(data: Any, index: Any) -> Any:
    """A copy of some rows, so that no task can see or change another's."""
    return table_rows(data, index) if is_table(data) else np.array(data[index])


def run_all(
    function: Callable[..., Any],
    arguments: Sequence[tuple[Any, ...]],
    labels: Sequence[str],
    executor: Executor | None,
    title: str,
) -> list[Any]:
    """The results in order. The first failure cancels the rest, and is raised with its task's label."""
    from tqdm import tqdm

    # `finished` yields each task's number, with a function that returns its result or raises its error.
    finished: Iterator[tuple[int, Callable[[], Any]]]
    if executor is None:
        futures = {}
        finished = ((k, partial(function, *args)) for k, args in enumerate(arguments))
    else:
        futures = {executor.submit(function, *args): k for k, args in enumerate(arguments)}
        finished = ((futures[future], future.result) for future in as_completed(futures))
    results: list[Any] = [None] * len(arguments)
    try:
        # disable=None shows the bar on a terminal only.
        with tqdm(finished, title, len(arguments), leave=False, disable=None, delay=_QUIET_SECONDS) as bar:
            for k, result in bar:
                try:
                    results[k] = result()
                except Exception as error:
                    raise RuntimeError(f"{title} failed for {labels[k]}: {type(error).__name__}: {error}") from error
    finally:
        for future in futures:
            future.cancel()
    return results
