"""Each run has a process of its own: starting one, and what it does inside."""

import json
import os
import resource
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

ALLOWANCE = 15  # seconds beyond its limit, for start-up and building the LP, before a worker is killed
MEMORY_LIMIT = 8 * 2**30


def launch(worker, *arguments, limit):
    """The result that the module `worker` prints, or why there is none."""
    result = _wait_for([sys.executable, "-m", worker, *arguments, str(limit)], limit)
    print(*arguments, f"{result['status']}, {result['seconds']:.3f} s", file=sys.stderr, flush=True)
    return result


def _wait_for(command, limit):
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


def confine():
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_LIMIT, MEMORY_LIMIT))
    warnings.simplefilter("ignore")


def peak_memory():
    """In MiB, from Linux's account of this process and its children."""
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return max(int(line.split()[1]), resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss) / 1024


def median_run(first, again, budget):
    """The median by time of up to seven runs. More are made, two at a time, until they add up to `budget` seconds."""
    results = [first]
    while len(results) < 7 and sum(result["seconds"] for result in results) < budget:
        results += [again(), again()]
    return median_of(results)


def median_of(results):
    return sorted(results, key=lambda result: result["seconds"])[len(results) // 2]
