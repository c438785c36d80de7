"""A rolling out-of-sample test of a portfolio rule."""

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxdro._inputs import Array, Names, as_count, as_floats, as_points, column_labels, is_pandas, make_frame, names_of
from cvxdro.analysis._tasks import checked_rows, rows_of, run_all


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The result of `backtest`.

    Attributes
    ----------
    weights
        Shape (days, assets): what was held on each day.
    returns
        Shape (days,): the portfolio's simple return on each day.
    days
        The days' index labels, or their row numbers.
    columns
        The assets' names, if the data had any.
    """

    weights: Array
    returns: Array
    days: Any
    columns: Names

    @property
    def wealth(self) -> Array:
        """The value of one unit at the end of each day, with no trading costs."""
        return np.cumprod(1 + self.returns, dtype=np.float64)

    def to_frame(self) -> Any:
        """Each day's weights, return and wealth, as a pandas DataFrame."""
        columns = [*column_labels(self.columns, self.weights.shape[1]), "return", "wealth"]
        return make_frame(np.c_[self.weights, self.returns, self.wealth], index=self.days, columns=columns)

    def __repr__(self) -> str:
        return (
            f"Backtest({len(self.returns)} days, mean return {self.returns.mean():.3%}, "
            f"worst {self.returns.min():.3%}, final wealth {self.wealth[-1]:.4f})"
        )


def backtest(
    fit: Callable[[Any], ArrayLike], returns: ArrayLike, window: int, *, executor: Executor | None = None
) -> Backtest:
    """Hold on each day the weights that `fit` chooses from the `window` days before it.

    Parameters
    ----------
    fit
        ``fit(history)`` returns weights of shape (assets,). `history` is a copy of those days alone, so a
        support or a radius made from it cannot look ahead.
    returns
        Simple returns, shape (days, assets), oldest first. Rows of a table are passed on as that kind of table.
    executor
        Any ``concurrent.futures.Executor``. The results do not depend on it.

    Examples
    --------
    >>> backtest(lambda history: [0.5, 0.5], [[0.0, 0.0], [0.1, 0.3], [-0.5, 0.0]], window=1).wealth
    array([1.2, 0.9])
    """
    data = checked_rows(returns, "returns")
    window = as_count(window, "window")
    values = as_floats(data, "returns")
    if values.ndim != 2 or len(data) <= window:
        raise ValueError(
            f"returns must have shape (days, assets) with more than {window} days, but has {values.shape}."
        )
    days = data.index[window:] if is_pandas(data) else np.arange(window, len(data))
    if is_pandas(data) and data.index.dtype.kind == "M" and not data.index.is_monotonic_increasing:
        raise ValueError("The dates of returns are not in order, oldest first. Call sort_index().")
    histories = [(fit, rows_of(data, slice(day - window, day))) for day in range(window, len(data))]
    weights = np.array(run_all(_weights, histories, [f"day {day}" for day in days], executor, "backtest"))
    return Backtest(weights, (weights * values[window:]).sum(1), days, names_of(data))


def _weights(fit: Callable[[Any], Any], history: Any) -> Array:
    """One day's weights, in the order of the history's columns."""
    shape = history.shape[1:]
    columns = names_of(history)  # before `fit`, which may change its copy
    weights = as_points(fit(history), shape, columns, "the result of fit")
    if len(weights) != 1:
        raise ValueError(f"fit must return weights of shape {shape}, but returned shape {weights.shape}.")
    return weights[0]
