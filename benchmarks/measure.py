"""Running workers one at a time, and deciding which answers count."""

import json
import os
import subprocess
import sys
import tempfile

from benchmarks.process import ROOT, launch

LIMIT = 60  # seconds
TOLERANCE = 1e-5  # relative


def measure(name, route, limit=LIMIT, **sizes):
    """One run of a model of worker.py. It is `solved` if it is optimal, and for spdhg if nothing else ran."""
    result = launch("benchmarks.worker", name, json.dumps(sizes), route, limit=limit)
    if route == "spdhg" and result["solved"] and result["algorithms"] != ["spdhg"]:
        return result | {"solved": False, "status": f"ran {', '.join(result['algorithms'])}"}
    return result


def checked(result, reference):
    """The result, which is no longer `solved` if it differs from a reference that is."""
    if not (result["solved"] and reference["solved"]):
        return result
    error = abs(result["value"] / reference["value"] - 1)
    return result if error <= TOLERANCE else result | {"solved": False, "status": f"off by {error:.0e}"}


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
            subprocess.check_output([sys.executable, "-c", script], env=environment, cwd=ROOT).split() for _ in range(2)
        )
    return float(warm[0]), float(warm[1]), float(cold[2]), float(warm[2])
