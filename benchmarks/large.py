"""The sections on divergence balls, conic moments, metrics and second stages."""

import json
import time
from functools import cache
from statistics import median

import numpy as np

import cvxdro as dro
from benchmarks.process import launch
from benchmarks.tables import cell, met, table

HEADER = ["Case", "Target", "dro", "Peer", "Ratio", "Met"]
LIMIT = 300
PEERS = {"by_hand": "Clarabel", "highs": "HiGHS", "benders": "Benders"}


@cache
def run(name, route, limit=LIMIT, **sizes):
    result = launch("benchmarks.field.worker", name, json.dumps(sizes), route, limit=limit)
    return result | {"solved": result["status"] == "optimal"}


def checked(ours, *others):
    """Our result, which is only solved if it agrees with each of the others that are."""
    errors = [abs(ours["value"] / other["value"] - 1) for other in others if ours["solved"] and other["solved"]]
    return ours | {"error": max(errors), "solved": max(errors) <= 1e-5} if errors else ours


def against(label, factor, name, peers=("by_hand",), **sizes):
    """Where no peer finishes, another method checks the value, and the peer's time until then gives a least ratio."""
    ours = run(name, "dro", **sizes)
    results = {peer: run(name, peer, np.ceil(1.1 * factor * ours["seconds"]), **sizes) for peer in peers}
    peer, best = min(results.items(), key=lambda item: (not item[1]["solved"], item[1]["seconds"]))
    witness = best if best["solved"] else run(name, "lbfgs" if sizes.get("logistic") else "spdhg", **sizes)
    ours = checked(ours, witness) if witness["solved"] else ours | {"status": "unchecked", "solved": False}
    gave_up = not best["solved"] and best["status"] != "time limit"
    theirs = f"fails after {best['seconds']:.0f} s" if gave_up else cell(best)
    ratio = best["seconds"] / ours["seconds"]
    shown = f"{'' if best['solved'] else 'over '}{ratio:.0f}"
    is_met = ours["solved"] and ratio >= factor
    verdict = "the peer has no answer" if gave_up and ours["solved"] and not is_met else met(is_met)
    return [label, f"{factor} times", cell(ours), f"{PEERS[peer]}: {theirs}", shown, verdict]


def a_million(divergence):
    tenth, whole = (run("reweighted", "dro", divergence=divergence, samples=n, variables=20) for n in (10**5, 10**6))
    ratio = whole["seconds"] / tenth["seconds"]
    is_met = whole["solved"] and ratio <= 12 and whole["memory"] < 1024
    row = [f"{divergence}, N = 1,000,000, d = 20", "12 times N = 100,000 at most, and under 1 GiB"]
    return [*row, f"{cell(whole)}, {whole.get('memory', np.nan):.0f} MiB", "", f"{ratio:.1f}", met(is_met)]


def on_the_box(dimension):
    ours, theirs = (run("delage_ye", route, points=None, dimension=dimension) for route in ("dro", "by_hand"))
    ours = checked(ours, theirs)
    is_met = ours["solved"] and ours["seconds"] <= 2 * theirs["seconds"] + 0.5
    row = [f"Delage-Ye, the box, d = {dimension}", "twice the time plus 0.5 s at most", cell(ours)]
    return [*row, f"Clarabel: {cell(theirs)}", f"{theirs['seconds'] / ours['seconds']:.1f}", met(is_met)]


def matrix_metric():
    """The worst case of a fixed loss, under the 2-norm and under a matrix that is nearly the identity."""
    rng = np.random.default_rng(0)
    points, weights, times = rng.uniform(-1, 1, (10**6, 10)), rng.normal(size=10), {}
    xi = dro.RandomVariable(points)
    for _ in range(6):
        for name, metric in {"plain": None, "matrix": np.eye(10) + 0.1 * np.tri(10)}.items():
            ball, start = dro.WassersteinSet(xi, points[:50], 0.5, metric=metric), time.perf_counter()
            assert np.isfinite(dro.max_expectation(xi @ weights, ball).value)
            times.setdefault(name, []).append(time.perf_counter() - start)
    plain, matrix = (median(each[1:]) for each in times.values())
    row = ["A matrix metric, K = 1,000,000", "1.5 times the 2-norm's time at most", f"{matrix:.2f} s"]
    return [*row, f"The 2-norm: {plain:.2f} s", f"{matrix / plain:.2f}", met(matrix <= 1.5 * plain)]


def sets():
    names = "kl", "chi2", "tv"
    tall, wide = {"samples": 10**5, "variables": 20}, {"samples": 20_000, "variables": 300}
    rows = [
        *(against(f"{n}, N = 100,000, d = 20", 100, "reweighted", divergence=n, **tall) for n in names),
        *map(a_million, names),
        *(
            against(f"{n}, {kind}, N = 20,000, 300 variables", 10, "reweighted", divergence=n, logistic=k, **wide)
            for n in names[:2]
            for k, kind in enumerate(["portfolio", "logistic"])
        ),
        against("Delage-Ye, K = 20,000, d = 10", 100, "delage_ye", points=20_000, dimension=10),
        *map(on_the_box, (10, 30)),
        matrix_metric(),
    ]
    return table(HEADER, rows)


def stages():
    huge, box, rule = run("network", "dro", points=10**6), *(run("network", r, points=None) for r in ("dro", "rule"))
    larger = {"sites": 30, "samples": 100, "radius": 30, "points": 20_000}
    saving = f"{1 - box['value'] / rule['value']:.0%} cheaper" if box["solved"] and rule["solved"] else ""
    rows = [
        against("n = 10, K = 2,000", 100, "network", ("highs", "by_hand"), points=2000),
        against("n = 10, K = 20,000", 10, "network", ("benders",), points=20_000),
        against("n = 30, N = 100, K = 20,000", 10, "network", ("benders",), **larger),
        [
            "n = 10, K = 1,000,000",
            "under 1 GiB",
            f"{cell(huge)}, {huge.get('memory', np.nan):.0f} MiB",
            *["", ""],
            met(huge["solved"] and huge["memory"] < 1024),
        ],
        ["n = 10, the box", "`optimal`", cell(box), f"The best affine rule: {cell(rule)}", saving, met(box["solved"])],
    ]
    return table(HEADER, rows)
