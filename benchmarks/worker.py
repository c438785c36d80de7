"""One timed run, in a process of its own. It prints its result as JSON.

python -m benchmarks.worker '{"points": 2000}' spdhg 60
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxdro as dro
from benchmarks import internals, plain_rows
from benchmarks.cases import Case

MEMORY_LIMIT = 8 * 2**30
OURS = ("spdhg", "cutting_plane")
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
            if solver in OURS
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


def memory(field):
    """In MiB, from Linux's account of this process."""
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith(field))
    return int(line.split()[1]) / 1024


def main(case, solver, limit):
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_LIMIT, MEMORY_LIMIT))
    warnings.simplefilter("ignore")
    dro.limits.max_dual_nonzeros = np.inf
    small = replace(case, points=60, samples=20, dimension=4)
    run(
        small,
        "CLARABEL" if solver == "PDLP" else solver,
        small.history(),
        small.fill(np.empty((60, 4)), small.history()),
        10,
    )
    history, shape = case.history(), (case.points, case.dimension)
    with tempfile.TemporaryDirectory() as folder:
        support = None
        if case.mapped:
            case.fill(np.lib.format.open_memmap(Path(folder) / "support.npy", "w+", float, shape), history).flush()
            support = np.load(Path(folder) / "support.npy", mmap_mode="r")
        elif case.points:
            support = case.fill(np.empty(shape), history)
        results = [run(case, solver, history, support, limit)]
        peak = max(memory("VmHWM"), resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
        repeats = 1 if solver == "pricing" else 7  # pricing takes its own median
        while len(results) < repeats and sum(result["seconds"] for result in results) < 2:
            results += [run(case, solver, history, support, limit) for _ in range(2)]
        median = sorted(results, key=lambda result: result["seconds"])[len(results) // 2]
        print(json.dumps(median | {"memory": peak - support.nbytes / 2**20 if case.mapped else peak}))


if __name__ == "__main__":
    main(Case(**json.loads(sys.argv[1])), sys.argv[2], float(sys.argv[3]))
