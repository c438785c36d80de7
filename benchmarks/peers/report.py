"""Running each tool on each case, and the table of results."""

import ast
import json
import math
import signal
import subprocess
import sys
from pathlib import Path

from benchmarks.peers.cases import CASES
from benchmarks.peers.environments import ROOT, interpreter, version
from benchmarks.tables import cell, met, table

LIMIT = 40  # seconds
TOLERANCE = 1e-6  # absolute or relative
SPEED_UP, SLOW = 10, 1  # the target is ten times the speed of a peer that takes over a second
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
    command = [interpreter(tool), "-m", "benchmarks.peers.worker", tool, name, solver, str(limit)]
    worker = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    if worker.returncode == -signal.SIGALRM:
        result = {"status": "time limit", "seconds": limit}
    elif worker.returncode:
        print(worker.stderr[-400:], file=sys.stderr)
        result = {"status": "failed", "seconds": math.nan}
    else:
        result = json.loads(worker.stdout)
    print(tool, name, solver, f"{result['status']}, {result['seconds']:.3f} s", file=sys.stderr, flush=True)
    return result | {"solver": solver, "solved": result["status"] == "optimal"}


def fastest(peer, name):
    """The peer's best result. Once one of its solvers has finished, the others get half a second more than it took."""
    results, limit = [], LIMIT
    for solver in SOLVERS[peer][CASES[name].cone]:
        results.append(result := measure(peer, name, solver, limit))
        limit = min(limit, result["seconds"] + 0.5) if result["solved"] else limit
    return min(results, key=lambda result: (not result["solved"], result["status"] != "time limit", result["seconds"]))


def verdict(ours, theirs):
    """Our value and our speed beside a peer's, each in bold if the peer wins, and whether the target is met."""
    if not ours["solved"]:
        return "", "", met(False)
    if not theirs["solved"] and theirs["status"] != "time limit":
        return "", "", ""
    ratio = theirs["seconds"] / ours["seconds"]
    factor = max(ratio, 1 / ratio)
    times = f"{factor:,.{int(factor < 30)}f} times"
    speed = f"{times} faster" if ratio >= 1 else f"**{times} slower**"
    quick = theirs["seconds"] <= SLOW or ratio >= SPEED_UP
    if not theirs["solved"]:
        return "", f"over {speed}", met(quick)
    values = ours["value"], theirs["value"]
    gap = f"{abs(values[0] - values[1]) / max(map(abs, values)):.0e}"
    if math.isclose(*values, rel_tol=TOLERANCE, abs_tol=TOLERANCE):
        value = "same"
    elif values[0] < values[1]:  # every case minimises
        value = f"better by {gap}"
    else:
        return f"**worse by {gap}**", speed, met(False)
    return value, speed, met(quick) if theirs["seconds"] > SLOW else ""


def figures(tool, name, result):
    return f"{result['value']:.7g}" if result["solved"] else "", cell(result), model_lines(tool)[name]


def peers(names=CASES):
    """Run the cases in cvxdro and in each peer that can, and return the results as Markdown."""
    rows = []
    for name in names:
        ours = measure("cvxdro", name, "dro", LIMIT)
        rows.append([CASES[name], "cvxdro", *figures("cvxdro", name, ours), "", "", ""])
        for peer, title in NAMES.items():
            if name in model_lines(peer):
                theirs = fastest(peer, name)
                rows.append(["", f"{title}, {theirs['solver']}", *figures(peer, name, theirs), *verdict(ours, theirs)])
            elif peer == "rsome" and CASES[name].cone not in SOLVERS[peer]:
                rows.append(["", title, "", "no free solver", "", "", "", ""])
    header = ["Case", "Tool", "Value", "Time", "Lines", "Our value", "Our speed", "10 times, if over 1 s"]
    versions = " and ".join(f"{title} {version(peer)}" for peer, title in NAMES.items())
    return f"{table(header, rows)}\n\nThe peers are {versions}."
