"""One timed run, in a process of its own. It prints its result as JSON.

python -m benchmarks.worker '{"points": 2000}' spdhg 60
"""

import json
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxdro as dro
from benchmarks import internals, plain_rows
from benchmarks.cases import Case
from benchmarks.process import confine, median_of, median_run, peak_memory

OURS = ("spdhg", "cutting_plane")
METHODS = (*OURS, "dro")
RACE_SECONDS = 10
PEER_OPTIONS = {
    "HIGHS": lambda limit: {"time_limit": limit},
    "CLARABEL": lambda limit: {"time_limit": limit},
    "SCS": lambda limit: {"time_limit_secs": limit, "eps_abs": 1e-8, "eps_rel": 1e-6},
}


def run(case, solver, history, support, limit):
    """Seconds from building the model to the answer, and the answer."""
    start = time.perf_counter()
    if solver == "plain_rows":
        return {
            "status": cp.OPTIMAL,
            "value": plain_rows.solve(case, history, support),
            "seconds": time.perf_counter() - start,
        }
    if solver == "race":
        return race(case, history, support, limit)
    problem = case.problem(history, support)
    if solver == "PDLP":
        return run_pdlp(problem, start, limit)
    if solver in internals.VARIANTS:
        return internals.VARIANTS[solver](problem, limit) | {"seconds": time.perf_counter() - start}
    if solver == "pricing":
        return internals.pricing_on_threads(problem)
    problem.solve(
        **(
            {"method": solver, "time_limit": limit}
            if solver in METHODS
            else {"solver": solver, **PEER_OPTIONS[solver](limit)}
        )
    )
    result = {"status": problem.status, "value": problem.value, "seconds": time.perf_counter() - start}
    if solver in OURS:
        extra, setup = problem.solver_stats.extra_stats, result["seconds"] - problem.solver_stats.solve_time
        before = setup - problem.solver_stats.setup_time
        curve = [(before + entry["time"], entry["gap"]) for entry in extra["history"]]
        result |= {"setup": setup, "points": extra["points"], "curve": curve}
    return result


def race(case, history, support, limit):
    """The median runs of spdhg and of plain row generation. They take turns, so that other load slows both alike."""
    end, runs = time.perf_counter() + RACE_SECONDS, {"spdhg": [], "plain_rows": []}
    while len(runs["spdhg"]) % 2 == 0 or time.perf_counter() < end:
        for solver, results in runs.items():
            results.append(run(case, solver, history, support, limit))
    ours, peer = map(median_of, runs.values())
    return ours | {"peer": peer}


def run_pdlp(problem, start, limit):
    data = problem.get_problem_data(cp.CLARABEL)[0]
    matrix, built = data["A"].tocsc(), time.perf_counter() - start
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "program.npz"
        np.savez(
            path,
            c=data["c"],
            b=data["b"],
            zero=data["dims"].zero,
            data=matrix.data,
            indices=matrix.indices,
            indptr=matrix.indptr,
        )
        done = subprocess.run(
            [sys.executable, "-m", "benchmarks.pdlp", path, str(limit)], check=True, stdout=subprocess.PIPE
        )
    result = json.loads(done.stdout.splitlines()[-1])
    return result | {"seconds": result["seconds"] + built}


def main(case, solver, limit):
    confine()
    dro.limits.max_dual_nonzeros = np.inf
    small = replace(case, points=60, samples=20, dimension=4)
    for rehearsal in {"PDLP": ["CLARABEL"], "dro": METHODS, "race": ["spdhg", "plain_rows"]}.get(solver, [solver]):
        run(small, rehearsal, small.history(), small.fill(np.empty((60, 4)), small.history()), 10)
    history, shape = case.history(), (case.points, case.dimension)
    with tempfile.TemporaryDirectory() as folder:
        support = None
        if case.mapped:
            case.fill(np.lib.format.open_memmap(Path(folder) / "support.npy", "w+", float, shape), history).flush()
            support = np.load(Path(folder) / "support.npy", mmap_mode="r")
        elif case.points:
            support = case.fill(np.empty(shape), history)
        first, peak = run(case, solver, history, support, limit), peak_memory()
        budget = 0 if solver in ("pricing", "race") else 1  # they take their own medians
        median = median_run(first, lambda: run(case, solver, history, support, limit), budget)
        print(json.dumps(median | {"memory": peak - support.nbytes / 2**20 if case.mapped else peak}))


if __name__ == "__main__":
    main(Case(**json.loads(sys.argv[1])), sys.argv[2], float(sys.argv[3]))
