"""Each run has a process of its own: starting one, and what it does inside."""

import json
import math
import resource
import signal
import subprocess
import sys
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parent.parent
MEMORY_LIMIT = 8 * 2**30


def launch(module, *arguments, limit, python=sys.executable):
    """The result that a worker prints, or why there is none. The worker must keep to `limit` by `stopped_after`."""
    worker = subprocess.run([python, "-m", module, *arguments, str(limit)], capture_output=True, text=True, cwd=ROOT)
    if worker.returncode == -signal.SIGALRM:
        result = {"status": "time limit", "seconds": limit}
    elif worker.returncode:
        print(worker.stderr[-400:], file=sys.stderr)
        is_memory = "memory" in worker.stderr.lower() or "alloc" in worker.stderr
        result = {"status": "out of memory" if is_memory else "fails", "seconds": math.nan}
    else:
        result = json.loads(worker.stdout.splitlines()[-1])
    print(*arguments, f"{result['status']}, {result['seconds']:.3f} s", file=sys.stderr, flush=True)
    return result | {"solved": result["status"] == "optimal"}


def confine():
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_LIMIT, MEMORY_LIMIT))
    warnings.simplefilter("ignore")


@contextmanager
def stopped_after(seconds):
    """An alarm ends the process, even inside a solver that never looks at its clock."""
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def timed(solve, limit):
    """The result of `solve()`, with the seconds that it took."""
    with stopped_after(limit):
        start = time.perf_counter()
        result = solve()
        return result | {"seconds": time.perf_counter() - start}


def peak_memory():
    """In MiB, from Linux's account of this process."""
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return int(line.split()[1]) / 1024


def median_run(first, again, budget):
    """The median by time of up to seven runs. More are made, two at a time, until they add up to `budget` seconds."""
    results = [first]
    while len(results) < 7 and sum(result["seconds"] for result in results) < budget:
        results += [again(), again()]
    return sorted(results, key=lambda result: result["seconds"])[len(results) // 2]
