"""Pictures of a solve, a worst case and a choice of radius. They need matplotlib: the extra ``cvxdro[plot]``.

Each function draws on the axes `ax`, or on new ones, and returns them.
"""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxdro._inputs import Array, as_points, column_labels, group_sums
from cvxdro._worst_case.atom import WorstCaseExpectation
from cvxdro._worst_case.distribution import Distribution
from cvxdro.analysis import RadiusSelection

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "distribution", "scores"]

# The colours.
_SAMPLES = "tab:blue"
_WORST = "tab:red"
_MOVES = "0.45"
_LOGARITHMIC = 30  # radii that span this factor get a logarithmic axis


class _Masses(NamedTuple):
    """Distinct points in the coordinates that are shown, and their probabilities."""

    points: Array
    mass: Array


def convergence(problem: cp.Problem, ax: "Axes | None" = None) -> "Axes":
    """The relative gap and residuals against time, after a solve by one of cvxdro's methods."""
    extra = getattr(problem.solver_stats, "extra_stats", None)
    history = extra.get("history") if isinstance(extra, dict) else None
    if not history:
        raise ValueError('This problem has no history to plot. Solve it with method="spdhg" or "cutting_plane".')
    ax = _axes(ax)
    for key in ("gap", "primal_residual", "dual_residual"):
        if key == "gap" or (key in history[0] and any(entry[key] for entry in history)):
            errors = np.maximum([entry.get(key, np.nan) for entry in history], np.finfo(float).eps)
            ax.semilogy([entry["time"] for entry in history], errors, marker=".", label=key.replace("_", " "))
    ax.set(xlabel="seconds", ylabel="relative error", title=f"{problem.solver_stats.solver_name}: {problem.status}")
    ax.legend()
    return ax


def distribution(
    worst_case: WorstCaseExpectation | Distribution,
    ax: "Axes | None" = None,
    *,
    columns: Sequence[Hashable] | Hashable | None = None,
    samples: ArrayLike | None = None,
) -> "Axes":
    """A worst-case distribution against the samples, with arrows for a ball's transport.

    In one dimension, the atoms stand above the axis and the samples hang below it. In two, area shows mass, and for
    a divergence ball colour shows by what factor each sample's weight has changed.

    Parameters
    ----------
    worst_case
        A solved scalar worst case, or its ``distribution``.
    columns
        One or two entries of xi to show, by name or position. The default is the first two.
    samples
        Data to show beside the worst case of a moment set, which has no samples of its own.
    """
    worst: Any = worst_case.distribution if isinstance(worst_case, WorstCaseExpectation) else worst_case
    if not isinstance(worst, Distribution):
        raise ValueError("Pass a scalar worst case after a solve, or one entry of a vector's distribution.")
    rows = worst.points.reshape(len(worst.points), -1)
    labels = column_labels(worst.columns, rows.shape[1])
    shown = _positions(labels, columns)
    if samples is None:
        origins, weights = worst.samples, worst.weights
    else:
        origins = as_points(samples, worst.points.shape[1:], worst.columns, "samples")
        weights = np.full(len(origins), 1 / len(origins))
    ax = _axes(ax)
    atoms = rows[:, shown]
    after = _merged(atoms, worst.probabilities)
    if origins is None or weights is None:
        _masses(ax, after, after.mass.max(), is_worst=True)
    else:
        origins = origins.reshape(len(origins), -1)[:, shown]
        before = _merged(origins, weights)
        largest = max(before.mass.max(), after.mass.max())
        if len(shown) == 2 and samples is None and worst.transport is None:
            _reweighting(ax, before, after)
        else:
            _masses(ax, before, largest, is_worst=False)
            _masses(ax, after, largest, is_worst=True)
        if samples is None and worst.transport is not None:
            moves = worst.transport.tocoo()
            _arrows(ax, origins[moves.row], atoms[moves.col], moves.data, largest)
    if len(shown) == 1:
        ax.axhline(0, color="black", linewidth=0.6)
        ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    ax.set(xlabel=str(labels[shown[0]]), ylabel="probability" if len(shown) == 1 else str(labels[shown[1]]))
    ax.legend()
    return ax


def scores(selection: RadiusSelection, ax: "Axes | None" = None) -> "Axes":
    """The mean score against the radius, with a band of one standard error over the folds."""
    ax = _axes(ax)
    order = np.argsort(selection.radii)
    radii = selection.radii[order]
    table = selection.scores[order]
    mean = table.mean(1)
    error = table.std(1) / np.sqrt(max(table.shape[1] - 1, 1))
    ax.plot(radii, mean, marker="o", color=_SAMPLES, label="mean over folds")
    ax.fill_between(radii, mean - error, mean + error, color=_SAMPLES, alpha=0.15, label="standard error")
    ax.axvline(selection.radius, color=_WORST, linestyle="--", label=f"chosen: {selection.radius:g}")
    positive = radii[radii > 0]
    if len(positive) and positive[-1] >= _LOGARITHMIC * positive[0]:
        if radii[0] > 0:
            ax.set_xscale("log")
        else:
            decade = 10 ** np.floor(np.log10(positive[0]))
            ax.set_xscale("symlog", linthresh=decade, linscale=0.5)
            ax.set_xlim(-0.3 * decade, 1.3 * positive[-1])
    ax.set(xlabel="radius", ylabel="out-of-sample score")
    ax.legend()
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("cvxdro.plot needs matplotlib. Install it with `pip install matplotlib`.") from error
    return pyplot.subplots(layout="constrained")[1]


def _positions(labels: list[Hashable], columns: Any) -> list[int]:
    """The positions of the one or two columns to show."""
    if columns is None:
        return list(range(min(len(labels), 2)))
    wanted: list[Any] = [columns] if isinstance(columns, str | int) else list(columns)
    if not 1 <= len(wanted) <= 2 or any(c not in labels and c not in range(len(labels)) for c in wanted):
        raise ValueError(f"columns must be one or two of {labels}, or their positions, but is {columns!r}.")
    return [labels.index(column) if column in labels else column for column in wanted]


def _merged(points: Array, mass: Array) -> _Masses:
    distinct, index = np.unique(points, axis=0, return_inverse=True)
    return _Masses(distinct, group_sums(index.ravel(), mass))


def _masses(ax: "Axes", masses: _Masses, largest: float, is_worst: bool) -> None:
    """Draw the worst case as stems above the axis or as discs, and the samples as stems below it or as rings."""
    points, mass = masses
    label, colour = ("worst case", _WORST) if is_worst else ("samples", _SAMPLES)
    if points.shape[1] == 1:
        heights = mass if is_worst else -mass
        ax.vlines(points[:, 0], 0, heights, colour, linewidth=1)
        ax.scatter(points[:, 0], heights, 16, colour, label=label, zorder=3)
    elif is_worst:
        ax.scatter(points[:, 0], points[:, 1], 90 * mass / largest, label=label, zorder=3, color=colour, alpha=0.6)
    else:
        areas = 140 * mass / largest
        ax.scatter(points[:, 0], points[:, 1], areas, label=label, zorder=3, facecolors="none", edgecolors=colour)


def _reweighting(ax: "Axes", samples: _Masses, worst: _Masses) -> None:
    """Colour each sample by the factor on its weight, and mark the points that had none."""
    points, index = np.unique(np.vstack([samples.points, worst.points]), axis=0, return_inverse=True)
    old, new = np.split(index.ravel(), [len(samples.points)])
    before = np.bincount(old, samples.mass, len(points))
    after = np.bincount(new, worst.mass, len(points))
    crowding = min(1, 30 / len(points) ** 0.5)  # many dots must be small
    sizes = 8 + 130 * np.maximum(before, after) / max(before.max(), after.max()) * crowding
    known = np.flatnonzero(before > 0)
    doublings = np.log2(np.clip(after[known] / before[known], 1 / 16, None))
    most = max(np.abs(doublings).max(), 0.1)
    style: dict[str, Any] = {"cmap": "coolwarm", "vmin": -most, "vmax": most, "edgecolors": _MOVES, "linewidths": 0.3}
    order = np.argsort(doublings)  # those that gained most are drawn on top
    shown = known[order]
    dots = ax.scatter(points[shown, 0], points[shown, 1], sizes[shown], doublings[order], label="samples", **style)
    ax.figure.colorbar(dots, ax=ax, label="new weight / old weight", format=lambda value, _: f"{2**value:.2g}")
    if (is_new := before == 0).any():
        ax.scatter(points[is_new, 0], points[is_new, 1], sizes[is_new], _WORST, marker="D", label="new points")


def _arrows(ax: "Axes", starts: Array, ends: Array, mass: Array, largest: float) -> None:
    """Draw each move. In one dimension, it goes from below the axis to above it."""
    moved = np.flatnonzero((starts != ends).any(1))
    if starts.shape[1] == 1:
        starts = np.c_[starts, -mass]
        ends = np.c_[ends, mass]
    for k in moved:
        style = {"arrowstyle": "->", "color": _MOVES, "linewidth": 0.4 + 1.2 * mass[k] / largest}
        ax.annotate("", (ends[k, 0], ends[k, 1]), (starts[k, 0], starts[k, 1]), arrowprops=style)
    if len(moved):
        ax.plot([], [], color=_MOVES, linewidth=1, label="transport")
