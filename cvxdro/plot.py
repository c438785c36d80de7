"""Pictures of a solve, a worst case and a choice of radius. They need matplotlib: the extra ``cvxdro[plot]``.

Each function draws on the axes `ax`, or on new ones, and returns them.
"""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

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

_SAMPLES, _WORST, _MOVES = "tab:blue", "tab:red", "0.45"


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
    origins, weights, moves = (
        worst.samples,
        worst.weights,
        None if worst.transport is None else worst.transport.tocoo(),
    )
    if samples is not None:
        origins = as_points(samples, worst.points.shape[1:], worst.columns, "samples")
        weights, moves = np.full(len(origins), 1 / len(origins)), None
    ax, atoms = _axes(ax), rows[:, shown]
    groups = [("worst case", _WORST, 1, *_merged(atoms, worst.probabilities))]
    if origins is not None and weights is not None:
        origins = origins.reshape(len(origins), -1)[:, shown]
        groups.insert(0, ("samples", _SAMPLES, -1, *_merged(origins, weights)))
    largest = max(mass.max() for *_, mass in groups)
    if len(shown) == 2 and len(groups) == 2 and samples is None and moves is None:
        _reweighting(ax, *groups[0][3:], *groups[1][3:])
        groups = []
    for label, colour, side, points, mass in groups:
        if len(shown) == 1:
            ax.vlines(points[:, 0], 0, side * mass, colour, linewidth=1)
            ax.scatter(points[:, 0], side * mass, 16, colour, label=label, zorder=3)
        else:
            style: dict[str, Any] = (
                {"facecolors": "none", "edgecolors": colour} if side < 0 else {"color": colour, "alpha": 0.6}
            )
            ax.scatter(
                points[:, 0], points[:, 1], (140 if side < 0 else 90) * mass / largest, label=label, zorder=3, **style
            )
    if moves is not None and origins is not None:
        _arrows(ax, origins[moves.row], atoms[moves.col], moves.data, largest)
    if len(shown) == 1:
        ax.axhline(0, color="black", linewidth=0.6)
        ax.yaxis.set_major_formatter(lambda value, _: f"{abs(value):g}")
    ax.set(xlabel=str(labels[shown[0]]), ylabel="probability" if len(shown) == 1 else str(labels[shown[1]]))
    ax.legend()
    return ax


def scores(selection: RadiusSelection, ax: "Axes | None" = None) -> "Axes":
    """The mean score against the radius, with a band of one standard error over the folds."""
    ax, order = _axes(ax), np.argsort(selection.radii)
    radii, table = selection.radii[order], selection.scores[order]
    mean, error = table.mean(1), table.std(1) / np.sqrt(max(table.shape[1] - 1, 1))
    ax.plot(radii, mean, marker="o", color=_SAMPLES, label="mean over folds")
    ax.fill_between(radii, mean - error, mean + error, color=_SAMPLES, alpha=0.15, label="standard error")
    ax.axvline(selection.radius, color=_WORST, linestyle="--", label=f"chosen: {selection.radius:g}")
    positive = radii[radii > 0]
    if len(positive) and positive[-1] >= 30 * positive[0]:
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
    if columns is None:
        return list(range(min(len(labels), 2)))
    wanted: list[Any] = [columns] if isinstance(columns, str | int) else list(columns)
    if not 1 <= len(wanted) <= 2 or any(c not in labels and c not in range(len(labels)) for c in wanted):
        raise ValueError(f"columns must be one or two of {labels}, or their positions, but is {columns!r}.")
    return [labels.index(column) if column in labels else column for column in wanted]


def _merged(points: Array, mass: Array) -> tuple[Array, Array]:
    distinct, index = np.unique(points, axis=0, return_inverse=True)
    return distinct, group_sums(index.ravel(), mass)


def _reweighting(ax: "Axes", samples: Array, weights: Array, atoms: Array, mass: Array) -> None:
    points, index = np.unique(np.vstack([samples, atoms]), axis=0, return_inverse=True)
    old, new = np.split(index.ravel(), [len(samples)])
    before, after = np.bincount(old, weights, len(points)), np.bincount(new, mass, len(points))
    sizes = 8 + 130 * np.maximum(before, after) / max(before.max(), after.max()) * min(1, 30 / len(points) ** 0.5)
    known = np.flatnonzero(before > 0)
    doublings = np.log2(np.clip(after[known] / before[known], 1 / 16, None))
    order, most = np.argsort(doublings), max(np.abs(doublings).max(), 0.1)
    style: dict[str, Any] = {"cmap": "coolwarm", "vmin": -most, "vmax": most, "edgecolors": _MOVES, "linewidths": 0.3}
    shown = known[order]
    dots = ax.scatter(points[shown, 0], points[shown, 1], sizes[shown], doublings[order], label="samples", **style)
    ax.figure.colorbar(dots, ax=ax, label="new weight / old weight", format=lambda value, _: f"{2**value:.2g}")
    if (fresh := before == 0).any():
        ax.scatter(points[fresh, 0], points[fresh, 1], sizes[fresh], _WORST, marker="D", label="new points")


def _arrows(ax: "Axes", starts: Array, ends: Array, mass: Array, largest: float) -> None:
    moved = np.flatnonzero((starts != ends).any(1))
    for k in moved:
        start, end = (starts[k], ends[k]) if starts.shape[1] == 2 else ((starts[k, 0], -mass[k]), (ends[k, 0], mass[k]))
        style = {"arrowstyle": "->", "color": _MOVES, "linewidth": 0.4 + 1.2 * mass[k] / largest}
        ax.annotate("", (end[0], end[1]), (start[0], start[1]), arrowprops=style)
    if len(moved):
        ax.plot([], [], color=_MOVES, linewidth=1, label="transport")
