"""Choosing the radius of a Wasserstein ball."""

import itertools
import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxdro._inputs import Array, as_count, as_floats, as_number, make_frame
from cvxdro.analysis._tasks import checked_rows, rows_of, run_all


@dataclass(frozen=True, eq=False, repr=False)
class RadiusSelection:
    """The result of `select_radius`.

    Attributes
    ----------
    radius
        The one with the least mean score; the first, if several tie.
    radii
        Those that were tried.
    scores
        Shape (radii, folds).
    """

    radius: float
    radii: Array
    scores: Array

    def to_frame(self) -> Any:
        """The scores as a pandas DataFrame, with a row for each radius and a column for each fold."""
        return make_frame(self.scores.copy(), index=self.radii).rename_axis(index="radius", columns="fold")

    def __repr__(self) -> str:
        lines = [f"{'radius':>12}  mean score over {self.scores.shape[1]} folds"]
        for radius, score in zip(self.radii, self.scores.mean(1), strict=True):
            mark = "  <- best" if radius == self.radius else ""
            lines.append(f"{radius:12.4g}  {score:.6g}{mark}")
        return "\n".join(lines)


def select_radius(
    fit: Callable[[Any, float], Any],
    score: Callable[[Any, Any], float],
    samples: ArrayLike,
    radii: ArrayLike,
    *,
    folds: int = 5,
    seed: int | None = 0,
    executor: Executor | None = None,
    time_ordered: bool = False,
) -> RadiusSelection:
    """Choose a radius by cross-validation.

    Parameters
    ----------
    fit
        ``fit(train, radius)`` returns a decision. It should build its support from `train` alone.
    score
        ``score(decision, test)`` returns a loss: lower is better.
    samples
        One row for each observation. Rows of a table are passed on as that kind of table.
    radii
        The candidates.
    folds, seed
        The rows are shuffled with `seed` and cut into `folds` parts, each of which is the test set once.
    executor
        Any ``concurrent.futures.Executor``, such as Dask's ``client.get_executor()``. The results do not
        depend on it.
    time_ordered
        Instead cut the rows, in order, into ``folds + 1`` parts, and test each but the first on a fit to
        all rows before it.

    Examples
    --------
    >>> shrunk = select_radius(
    ...     lambda train, radius: train.mean() - radius, lambda guess, test: abs(guess - test).mean(),
    ...     samples=[1.0, 1.0, 1.0, 1.0], radii=[0.0, 0.5], folds=2,
    ... )
    >>> shrunk.radius, shrunk.scores.shape
    (0.0, (2, 2))
    """
    data = checked_rows(samples, "samples")
    folds = as_count(folds, "folds", 1 if time_ordered else 2)
    candidates = np.array([as_number(radius, "Each radius") for radius in as_floats(radii, "radii").ravel()])
    if not len(candidates):
        raise ValueError("radii is empty. Give at least one radius to try.")
    parts = folds + 1 if time_ordered else folds
    if len(data) < parts:
        raise ValueError(f"{folds} folds need at least {parts} samples, but there are {len(data)}.")
    everything = np.arange(len(data))
    if time_ordered:
        splits = [(everything[: test[0]], test) for test in np.array_split(everything, parts)[1:]]
    else:
        tests = np.array_split(np.random.default_rng(seed).permutation(everything), folds)
        splits = [(np.delete(everything, test), np.sort(test)) for test in tests]
    cells = list(itertools.product(candidates.tolist(), range(folds)))
    results = run_all(
        _score_fold,
        [(fit, score, data, *splits[fold], radius) for radius, fold in cells],
        [f"radius {radius:g}, fold {fold}" for radius, fold in cells],
        executor,
        "select_radius",
    )
    scores = np.reshape(results, (len(candidates), folds))
    return RadiusSelection(float(candidates[scores.mean(1).argmin()]), candidates, scores)


def _score_fold(
    fit: Callable[..., Any], score: Callable[..., Any], data: Any, train: Any, test: Any, radius: float
) -> float:
    result = as_floats(score(fit(rows_of(data, train), radius), rows_of(data, test)), "The score")
    if result.size != 1 or np.isnan(result).any():
        raise ValueError(f"score must return one number that is not NaN, but returned {result}.")
    return result.item()


def concentration_radius(samples: int, dimension: int, confidence: float, *, C: float, c: float, alpha: float) -> float:
    """The least radius at which (3.21) puts the true distribution in the ball with the given confidence.

    It solves ``C * exp(-c * samples * radius ** power) = 1 - confidence``. The power is the dimension (but at
    least 2) for a radius up to 1, and `alpha` beyond. The bound is proven for dimensions other than 2, and is
    usually far more cautious than `select_radius`.

    Parameters
    ----------
    C, c
        The bound's positive constants. They depend on the true distribution, so you must supply them.
    alpha
        An exponent above 1 for which ``E[exp(|xi| ** alpha)]`` is finite.

    Examples
    --------
    >>> round(concentration_radius(1000, 3, 0.95, C=2, c=1, alpha=2), 4)
    0.1545
    """
    for name, value, least in (("confidence", confidence, 0), ("C", C, 0), ("c", c, 0), ("alpha", alpha, 1)):
        if as_number(value, name, -np.inf) <= least:
            raise ValueError(f"{name} must be above {least}, but is {value}.")
    if confidence >= 1:
        raise ValueError(f"confidence must be below 1, such as 0.95, but is {confidence}.")
    level = max(math.log(C / (1 - confidence)), 0) / (c * as_count(samples, "samples"))
    power = max(as_count(dimension, "dimension"), 2) if level <= 1 else alpha
    return float(level ** (1 / power))
