"""Running each tool on each case, and the table of results."""

import ast
import math
from pathlib import Path

from benchmarks.peers.cases import CASES
from benchmarks.peers.environments import interpreter, version
from benchmarks.process import launch
from benchmarks.tables import algorithms, seconds, table

LIMIT = 40  # seconds
TOLERANCE = 1e-6  # absolute or relative
NAMES = {"rsome": "RSOME", "skfolio": "skfolio"}
# The free solvers that each peer can call for each cone. RSOME gives semidefinite cones only to Mosek and COPT.
SOLVERS = {
    "rsome": {
        "linear": ["ECOS", "HiGHS", "CyLP", "OR-Tools"],
        "integer": ["HiGHS", "CyLP", "OR-Tools"],
        "second-order": ["ECOS"],
        "exponential": ["ECOS"],
    },
    "skfolio": {"linear": ["Clarabel", "HiGHS"], "exponential": ["Clarabel"]},
}


def model_lines(tool):
    """The lines of each of a tool's models, without its signature, docstring, comments and blank lines."""
    source = Path(__file__).with_name(f"with_{tool}.py").read_text(encoding="utf-8")
    lines, counts = [line.strip() for line in source.splitlines()], {}
    for model in ast.parse(source).body:
        if isinstance(model, ast.FunctionDef) and model.name in CASES:
            first = model.body[1 if ast.get_docstring(model) else 0]
            body = lines[first.lineno - 1 : model.end_lineno]
            counts[model.name] = sum(1 for line in body if line and not line.startswith("#"))
    return counts


def measure(tool, name, solver, limit):
    result = launch("benchmarks.peers.worker", tool, name, solver, limit=limit, python=interpreter(tool))
    return result | {"solver": solver}


def fastest(peer, name):
    """The peer's best result. Once one of its solvers has finished, the others get half a second more than it took."""
    results, limit = [], LIMIT
    for solver in SOLVERS[peer][CASES[name].cone]:
        results.append(result := measure(peer, name, solver, limit))
        limit = min(limit, result["seconds"] + 0.5) if result["solved"] else limit
    return min(results, key=lambda result: (not result["solved"], result["status"] != "time limit", result["seconds"]))


def peers_value(ours, theirs):
    """How a peer's value differs from ours, if it does. Every case minimises."""
    if not (ours["solved"] and theirs["solved"]):
        return ""
    if math.isclose(ours["value"], theirs["value"], rel_tol=TOLERANCE, abs_tol=TOLERANCE):
        return ""
    gap = (theirs["value"] - ours["value"]) / max(abs(ours["value"]), abs(theirs["value"]))
    return f"{'worse' if gap > 0 else 'better'} by {abs(gap):.0e}"


def peers_cell(peer, name, ours):
    if name not in model_lines(peer):
        return "no free solver" if peer == "rsome" and CASES[name].cone not in SOLVERS[peer] else ""
    theirs = fastest(peer, name)
    notes = filter(None, [theirs["solver"], peers_value(ours, theirs)])
    return f"{seconds(theirs)} ({', '.join(notes)})"


def peers(names=CASES):
    """Run the cases in cvxdro and in each peer that can, and return the results as Markdown."""
    rows = []
    for name in names:
        ours = measure("cvxdro", name, "dro", LIMIT)
        lines = " / ".join(str(model_lines(tool)[name]) for tool in ("cvxdro", *NAMES) if name in model_lines(tool))
        theirs = [peers_cell(peer, name, ours) for peer in NAMES]
        rows.append([CASES[name], seconds(ours), algorithms(ours), *theirs, lines])
    header = ["Case", "dro", "What ran", *NAMES.values(), "Lines"]
    versions = " and ".join(f"{title} {version(peer)}" for peer, title in NAMES.items())
    return f"{table(header, rows)}\n\nThe peers are {versions}."
