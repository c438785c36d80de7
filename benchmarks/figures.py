"""The plot of docs/supports.md."""

import numpy as np
from matplotlib import pyplot

import cvxdro as dro
from benchmarks.cases import Case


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
