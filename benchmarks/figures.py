"""The plots of docs/benchmarks.md and docs/supports.md."""

import numpy as np
from matplotlib import pyplot

import cvxdro as dro
from benchmarks.cases import Case

NAMES = {"plain_rows": "plain row generation", "CLARABEL": "Clarabel", "HIGHS": "HiGHS"}
COLOURS = dict(
    zip(
        ("spdhg", "cutting_plane", "plain_rows", "CLARABEL", "HIGHS", "SCS", "PDLP"),
        ("C3", "C0", "C2", "C1", "C4", "C5", "C7"),
        strict=True,
    )
)


def scaling(panels, path):
    """Time above and memory below. `panels` maps (title, axis label) to {solver: {size: result}}."""
    figure, axes = pyplot.subplots(2, len(panels), figsize=(12, 6), sharex="col", sharey="row", layout="constrained")
    lines = {}
    for column, ((title, label), series) in zip(axes.T, panels.items(), strict=True):
        for solver, results in series.items():
            solved = {size: result for size, result in results.items() if result["solved"]}
            stopped = {size: result["seconds"] for size, result in results.items() if result["status"] == "time limit"}
            for ax, field in zip(column, ("seconds", "memory"), strict=True):
                (lines[solver],) = ax.loglog(
                    list(solved), [r[field] for r in solved.values()], "o-", color=COLOURS[solver], markersize=4
                )
            column[0].loglog(list(stopped), list(stopped.values()), "^", color=COLOURS[solver], fillstyle="none")
        column[0].set_title(title)
        column[1].set_xlabel(label)
    axes[0, 0].set_ylabel("seconds (triangle: time limit)")
    axes[1, 0].set_ylabel("peak memory, MiB")
    figure.legend(lines.values(), [NAMES.get(name, name) for name in lines], loc="outside lower center", ncols=7)
    figure.savefig(path, dpi=90)


def convergence(panels, path):
    """`panels` maps a title to {solver: result}. A peer is one point: its time, and its error at the end."""
    figure, axes = pyplot.subplots(1, len(panels), figsize=(12, 3.6), sharey=True, layout="constrained")
    lines = {}
    for ax, (title, results) in zip(axes, panels.items(), strict=True):
        for solver, result in results.items():
            curve = result.get("curve")
            if curve is None and result.get("value") is not None:
                curve = [(result["seconds"], abs(result["value"] / results["cutting_plane"]["value"] - 1))]
            if curve:
                seconds, errors = np.transpose(curve)
                (lines[solver],) = ax.loglog(
                    seconds, np.clip(errors, 1e-10, 10), "o-", color=COLOURS[solver], markersize=4
                )
        ax.axhline(1e-6, color="0.6", linewidth=0.8)
        ax.set(title=title, xlabel="seconds")
    axes[0].set_ylabel("relative gap or error")
    figure.legend(lines.values(), [NAMES.get(name, name) for name in lines], loc="outside lower center", ncols=7)
    figure.savefig(path, dpi=90)


def supports(path):
    """The ball's optimal value against the number of points, for three ways to choose them."""
    case, ax = Case(), pyplot.subplots(figsize=(6.4, 3.8), layout="constrained")[1]
    history, sizes = case.history(), np.geomspace(100, 1e6, 9).round().astype(int)
    box = dro.Box(history.min(0), history.max(0))
    for method in ("uniform", "sobol"):
        values = [
            [case.problem(history, box.sample(size, method, seed, history)).solve(method="spdhg") for size in sizes]
            for seed in range(3)
        ]
        ax.semilogx(
            sizes + len(history), np.mean(values, 0), "o-", label=f"{method}, mean of three seeds", markersize=4
        )
    adaptive = case.problem(history, None)
    truth, rounds = adaptive.solve(method="cutting_plane"), adaptive.solver_stats.extra_stats["history"]
    ax.semilogx(
        [r["rows"] for r in rounds],
        [r["lower_bound"] for r in rounds],
        ".-",
        color="C3",
        label="adaptive, round by round",
    )
    ax.axhline(truth, color="black", linestyle="--", linewidth=0.8, label="the whole box")
    ax.set(xlabel="support points, K", ylabel="optimal value")
    ax.legend(loc="lower right")
    ax.figure.savefig(path, dpi=110)
