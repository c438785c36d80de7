"""The field models' section: the targets, and the figures behind them."""

import json
from functools import cache
from statistics import geometric_mean

from benchmarks.field import FINITE_SUPPORT, FURTHER, MODELS, TENTHS
from benchmarks.process import launch
from benchmarks.tables import cell, met, table

ROUTES = {"dro": "dro", "spdhg": "spdhg", "plain": "Plain", "by_hand": "By hand"}
LIMIT, LIMIT_BY_HAND = 20, 120
FACTORS = {"dro": 2, "plain": 3}  # how many times the hand-written time a route may take, besides half a second


@cache
def measure(name, route, **sizes):
    """A result is `solved` if it is optimal and agrees with the hand-written model's."""
    if route == "by_hand":
        result = launch("benchmarks.field.worker", name, json.dumps(sizes), route, limit=LIMIT_BY_HAND)
        if result["status"] != "optimal":
            raise RuntimeError(f"The hand-written {name} is the reference, but its status is {result['status']}.")
        return result | {"solved": True}
    by_hand = measure(name, "by_hand", **sizes)
    limit = max(LIMIT, allowed(route, by_hand)) if route in FACTORS else LIMIT
    result = launch("benchmarks.field.worker", name, json.dumps(sizes), route, limit=limit)
    if result.get("value") is not None:
        result["error"] = abs(result["value"] / by_hand["value"] - 1)
    return result | {"solved": result["status"] == "optimal" and result["error"] <= 1e-5}


def allowed(route, by_hand):
    return FACTORS[route] * by_hand["seconds"] + 0.5


def on_time(route, runs):
    """Whether a route meets its target, given every route's run of one model."""
    limit = allowed(route, runs["by_hand"]) if route in FACTORS else LIMIT
    return runs[route]["solved"] and runs[route]["seconds"] <= limit


def diverged(result):
    return result["status"] != "refused" and not result.get("error", float("inf")) <= 1


def count(route, results):
    """The models that miss a route's target, and the tally in words."""
    misses = [name for name, runs in results.items() if not on_time(route, runs)]
    return misses, f"{len(results) - len(misses)} of {len(results)}"


def speed_up(results):
    slow = [runs for runs in results.values() if runs["by_hand"]["seconds"] > 1]
    if not slow:
        return "no such model", False
    if unsolved := sum(not runs["dro"]["solved"] for runs in slow):
        return f"{unsolved} of {len(slow)} not solved", False
    ratio = geometric_mean(runs["by_hand"]["seconds"] / runs["dro"]["seconds"] for runs in slow)
    return f"{ratio:.1f} times, over {len(slow)} models", ratio >= 3


def growth(tenth, whole):
    measured = f"{cell(tenth)} to {cell(whole)}"
    if not (tenth["solved"] and whole["solved"]):
        return measured, False
    ratio = whole["seconds"] / tenth["seconds"]
    return f"{measured}: {ratio:.1f} times, {whole['memory']:.0f} MiB", ratio <= 15 and whole["memory"] < 1024


def targets(results, tenths):
    late, automatic = count("dro", results)
    unsolved, first_order = count("spdhg", results)
    lost = sum(diverged(runs["spdhg"]) for runs in results.values())
    slow, plain = count("plain", {name: runs for name, runs in results.items() if name not in FINITE_SUPPORT})
    rows = [
        ['`method="dro"`, each model', "within 1e-5, in twice the time by hand plus 0.5 s", automatic, not late],
        ["The models that take over 1 s by hand", "3 times faster, in the geometric mean", *speed_up(results)],
        [
            '`method="spdhg"`',
            f"all but two within {LIMIT} s each, and none diverges",
            f"{first_order}, and {lost} diverged",
            len(unsolved) <= 2 and not lost,
        ],
        ["A plain `solve()` on a continuous support", "3 times the time by hand plus 0.5 s", plain, not slow],
    ]
    for name, tenth in tenths.items():
        case = f"Ten times the {TENTHS[name][0]}, up to {name}"
        rows.append([case, "15 times the time, and under 1 GiB", *growth(tenth, results[name]["dro"])])
    return table(["Case", "Target", "Measured", "Met"], [[*row[:3], met(row[3])] for row in rows])


def times(results):
    def beside_target(route, runs):
        text = cell(runs[route]) if on_time(route, runs) else f"**{cell(runs[route])}**"
        return [text, f"{allowed(route, runs['by_hand']):.2f} s"] if route in FACTORS else [text]

    rows = [
        [
            name,
            cell(runs["by_hand"]),
            *beside_target("dro", runs),
            *beside_target("spdhg", runs),
            *([cell(runs["plain"]), ""] if name in FINITE_SUPPORT else beside_target("plain", runs)),
        ]
        for name, runs in results.items()
    ]
    return table(["Model", "By hand", "dro", "Its target", "spdhg", "Plain", "Its target"], rows)


def errors_and_memory(results):
    def entry(result):
        formats = {"error": "{:.0e}", "memory": "{:,.0f} MiB"}
        return ", ".join(text.format(result[field]) for field, text in formats.items() if field in result)

    rows = [[name, f"{runs['by_hand']['value']:.7g}", *map(entry, runs.values())] for name, runs in results.items()]
    return table(["Model", "Optimal value", *ROUTES.values()], rows)


def report(results, tenths):
    """`results` has each model's run on each route, and `tenths` the runs of dro on models a tenth as large."""
    parts = [
        targets(results, tenths),
        "Times, in bold where they miss their target:",
        times(results),
        "Relative errors and peak memory:",
        errors_and_memory(results),
    ]
    return "\n\n".join(parts)


def field():
    results = {name: {route: measure(name, route) for route in ROUTES} for name in MODELS}
    return report(results, {name: measure(name, "dro", **sizes) for name, (_, sizes) in TENTHS.items()})


def further():
    return times({name: {route: measure(name, route) for route in ROUTES} for name in FURTHER})
