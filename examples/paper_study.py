"""The experiments of the paper's section 5.2 on the shipped prices. Writes docs/study.md and its figure."""

import os
import platform
import time
import warnings
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np
from market import DATES, LOOSE, RETURNS, TIGHT, portfolio, support_for
from matplotlib import pyplot

import cvxdro as dro

WINDOW, KINDS = 50, ("moments", "ball", "mixed")


def table(header, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def solve(returns, size, kind, tolerances, **options):
    """The problem, its weights, and the seconds from drawing the support to the answer."""
    start = time.perf_counter()
    problem, x = portfolio(returns, support_for(returns, size), kind, tolerances)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The dual of this worst case|.*searched by a heuristic")
        problem.solve(**options)
    return problem, x.value, time.perf_counter() - start


def growing_supports(sizes):
    rows = []
    for label, tolerances, kinds in (("", LOOSE, KINDS), (", tight", TIGHT, ("moments", "mixed"))):
        for kind in kinds:
            problems = [solve(RETURNS[-WINDOW:], size, kind, tolerances, method="spdhg")[0] for size in sizes]
            rows.append([kind + label, *("≥ " * (p.status != cp.OPTIMAL) + f"{p.value:.5f}" for p in problems)])
    return table(["Set", *("the box" if size is None else f"{size:,}" for size in sizes)], rows)


def against_an_lp_solver(size, ends):
    rows = []
    for kind, solver in zip(KINDS, (cp.HIGHS, cp.CLARABEL, cp.CLARABEL), strict=True):
        for end in ends:
            ours, _, our_time = solve(RETURNS[end - WINDOW : end], size, kind, LOOSE, method="spdhg")
            lp, _, lp_time = solve(RETURNS[end - WINDOW : end], size, kind, LOOSE, solver=solver)
            numbers = f"{ours.value:.8f}", f"{lp.value:.8f}", f"{abs(ours.value / lp.value - 1):.0e}"
            rows.append([kind, DATES[end - 1], *numbers, f"{our_time:.2f} s", f"{lp_time:.1f} s ({solver})"])
    return table(["Set", "Window ends", "spdhg", "LP solver", "Relative error", "spdhg time", "LP time"], rows)


def robust_weights(history, size, kind):
    return solve(history, size, kind, LOOSE, method="spdhg")[1]


def sample_average_weights(history):
    problem, x = portfolio(history, history, "ball", radius=0)
    problem.solve(method="spdhg")
    return x.value


def backtests(returns, size, executor=None):
    rules = {kind: partial(robust_weights, size=size, kind=kind) for kind in KINDS}
    rules |= {"sample average": sample_average_weights, "equal weights": lambda history: np.full(10, 0.1)}
    return {name: dro.analysis.backtest(rule, returns, WINDOW, executor=executor) for name, rule in rules.items()}


def daily_returns(results):
    rows = []
    for name, result in results.items():
        gross = 1 + result.returns
        figures = [f"{figure:.4f}" for figure in (gross.min(), gross.max(), gross.mean(), gross.std())]
        rows.append([name, *figures, (gross < 1).sum(), (gross >= 1).sum(), f"{result.wealth[-1]:.4f}"])
    return table(["Portfolio", "Lowest", "Highest", "Average", "Deviation", "Down", "Up", "Final wealth"], rows)


def draw_wealth(results, path):
    ax = pyplot.subplots(figsize=(7, 3.8), layout="constrained")[1]
    for name, result in results.items():
        style = {"mixed": {"linestyle": "--"}, "equal weights": {"color": "black"}}.get(name, {})
        ax.plot(np.r_[1, result.wealth], label=name, **style)
    ax.set(xlabel=f"trading days from {DATES[WINDOW]}", ylabel="wealth")
    ax.legend()
    ax.figure.savefig(path, dpi=110)


def main(
    folder, sizes=(200, 500, 1000, 2000, 4000, 6000, 8000, 10_000, 20_000, None), size=10_000, windows=5, days=100
):
    values = growing_supports(sizes)
    errors = against_an_lp_solver(size, np.linspace(WINDOW, len(RETURNS), windows).astype(int))
    start = time.perf_counter()
    results = backtests(RETURNS[: WINDOW + days], size)
    seconds = time.perf_counter() - start
    (folder / "img").mkdir(exist_ok=True)
    draw_wealth(results, folder / "img/wealth.png")
    richest = max(results, key=lambda name: results[name].wealth[-1])
    calmest = min(results, key=lambda name: results[name].returns.std())
    page = f"""# The paper's study

`make study` runs `examples/paper_study.py`, which writes this page. The LP solvers of Table 5 take most of its time.
Times are from {os.cpu_count()} {platform.machine()} cores.

The model is (5.19) on ten stocks, with a {WINDOW}-day window and the CVaR of the worst 20% of days. The ball has radius
0.01, and the moments the paper's tolerances {LOOSE}, or {TIGHT} where marked tight.
**The stocks differ from the paper's**: these are [US stocks](../examples/data/README.md), and the paper's are British.
So the patterns can be compared, but not the numbers.

## Table 4: the optimal value as the support grows

The window ends on {DATES[-1]}. Each support holds the one before it: the samples, then uniform points of their box.

{values}

A curve that flattens has not converged: compare the last column. There, ≥ marks a lower bound, because second
moments make the [search of the box](supports.md) heuristic. The paper's tolerances hardly bind on daily returns, so
the mixed set stays close to the ball.

## Table 5: spdhg against an LP solver

The support has {size:,} points. The paper reports errors of 0.3% to 0.9% for the moment set, and its LP solver ran out
of memory on the other two. Times include building the model.

{errors}

## Table 6 and Figure 1: a rolling backtest

Each of {days} days is traded on the {WINDOW} days before it. The support of {size:,} points is drawn from that window
alone, and the radius is fixed. There are no trading costs. All five backtests took {seconds:.0f} s together.
Returns are gross, as in the paper.

{daily_returns(results)}

![Wealth of the five portfolios](img/wealth.png)

The most wealth at the end: **{richest}**. The least daily deviation: **{calmest}**. {days} days of one market are too
few to rank the rules.
"""
    (folder / "study.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main(Path(__file__).parent.parent / "docs")
