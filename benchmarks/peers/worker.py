"""One tool on one case, in a process of its own. It prints its result as JSON.

.venv-rsome/bin/python -m benchmarks.peers.worker rsome kl ECOS 40
"""

import json
import os
import sys
from importlib import import_module

from benchmarks.peers.cases import CASES
from benchmarks.process import confine, median_run, timed

WARM_UP_LIMIT = 120  # seconds; the first solve after installing compiles kernels


def run(models, name, data, solver, limit):
    """Seconds from building the model to the answer, and the answer."""

    def answer():
        status, value, *algorithms = models.solve(getattr(models, name)(**data), solver)  # cvxdro says what ran
        return {"status": status, "value": value, "algorithms": algorithms}

    return timed(answer, limit)


def main(tool, name, solver, limit):
    confine()
    with os.fdopen(os.dup(1), "w") as output:
        os.dup2(2, 1)  # some solvers print a log that the peer cannot turn off
        models, case = import_module(f"benchmarks.peers.with_{tool}"), CASES[name]
        run(models, name, case.data(**case.small), solver, WARM_UP_LIMIT)
        data = case.data(**case.sizes)
        first = run(models, name, data, solver, limit)
        print(json.dumps(median_run(first, lambda: run(models, name, data, solver, 2 * limit), budget=1)), file=output)


if __name__ == "__main__":
    main(*sys.argv[1:4], float(sys.argv[4]))
