"""Running workers one at a time, and checking their answers."""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import asdict

from benchmarks.process import launch

LP_SOLVERS = ("CLARABEL", "HIGHS", "SCS", "PDLP")
# Each of our two methods checks the other, and both check the automatic choice between them.
# Cutting planes end at a vertex, so they check the peers.
JUDGES = {"cutting_plane": ["spdhg"], "dro": ["spdhg", "cutting_plane"]}


class Results:
    """Each (case, solver) is run once. A result is `solved` if it is optimal and agrees with the reference."""

    def __init__(self):
        self._known = {}

    def __call__(self, case, solver, limit=60):
        if (case, solver) not in self._known:
            result = launch("benchmarks.worker", json.dumps(asdict(case)), solver, limit=limit)
            self._known[case, solver], result["solved"] = result, result["status"] == "optimal"
            judges = [self(case, judge, max(limit, 20)) for judge in JUDGES.get(solver, ["cutting_plane"])]
            values = [judge["value"] for judge in judges if judge["status"] == "optimal"]
            if result["solved"] and values:
                result["error"] = max(abs(result["value"] / value - 1) for value in values)
                result["solved"] = result["error"] <= 1e-5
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


def start_up_times():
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
