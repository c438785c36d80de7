"""Running workers one at a time, and checking their answers."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import asdict

LP_SOLVERS = ("CLARABEL", "HIGHS", "SCS", "PDLP")
ALLOWANCE = 15  # seconds beyond its limit, for start-up and building the LP, before a worker is killed


class Results:
    """Each (case, solver) is run once. A result is `solved` if it is optimal and agrees with the reference."""

    def __init__(self):
        self._known = {}

    def __call__(self, case, solver, limit=60):
        if (case, solver) not in self._known:
            self._known[case, solver] = result = _run(case, solver, limit)
            result["solved"] = result["status"] == "optimal"
            # Each of our two methods checks the other, and cutting planes end at a vertex, so they check the peers.
            judge = self(case, "spdhg" if solver == "cutting_plane" else "cutting_plane")
            if result["solved"] and judge["status"] == "optimal":
                result["error"] = abs(result["value"] / judge["value"] - 1)
                result["solved"] = result["error"] <= 1e-5
            print(f"{case}: {solver}: {result['status']}, {result['seconds']:.3f} s", file=sys.stderr, flush=True)
        return self._known[case, solver]

    def lp_solvers(self, case, limit):
        """Every solver of the whole LP. Once one has finished, the others get as long as it took."""
        found = {}
        for solver in sorted(LP_SOLVERS, key=lambda name: case.kind == "moments" and name != "HIGHS"):
            if solver in ("HIGHS", "PDLP") and case.model == "regression":
                continue  # its dual is a cone program
            found[solver] = result = self(case, solver, limit)
            limit = min(limit, max(result["seconds"], 5)) if result["solved"] else limit
        return found

    def errors(self):
        return [result.get("error") for (_, solver), result in self._known.items() if solver == "spdhg"]


def _run(case, solver, limit):
    command = [sys.executable, "-m", "benchmarks.worker", json.dumps(asdict(case)), solver, str(limit)]
    start = time.perf_counter()
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as worker:
        try:
            output, errors = worker.communicate(timeout=limit + ALLOWANCE)
        except subprocess.TimeoutExpired:
            return {"status": "time limit", "seconds": limit}
        finally:
            if worker.poll() is None:
                os.killpg(worker.pid, signal.SIGKILL)
    seconds = time.perf_counter() - start
    if worker.returncode:
        print(errors[-400:], file=sys.stderr)
        reason = "memory limit" if "memory" in errors.lower() or "alloc" in errors else "failed"
        return {"status": "time limit" if seconds >= limit else reason, "seconds": min(seconds, limit)}
    result = json.loads(output.splitlines()[-1])
    if result["status"] != "optimal" and result["seconds"] >= limit:
        result |= {"status": "time limit", "seconds": limit}
    return result


def start_up():
    """Seconds to import CVXPY and then cvxdro, and for a first solve with and without compiled kernels on disk."""
    script = """
import time
start = time.perf_counter()
import cvxpy
middle = time.perf_counter()
import cvxdro
end = time.perf_counter()
from benchmarks.cases import Case
Case().problem(Case().history(), Case().history()).solve(method="spdhg")
print(middle - start, end - middle, time.perf_counter() - end)
"""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        cold, warm = (
            subprocess.check_output([sys.executable, "-c", script], env=environment).split() for _ in range(2)
        )
    return float(warm[0]), float(warm[1]), float(cold[2]), float(warm[2])
