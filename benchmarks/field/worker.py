"""One timed run of a field model, in a process of its own. It prints its result as JSON.

python -m benchmarks.field.worker control '{"steps": 10}' dro 20
"""

import json
import sys
import time

import cvxpy as cp

from benchmarks.field import FURTHER, MODELS, SMALL
from benchmarks.field.model import solve_by_hand
from benchmarks.process import confine, median_run, peak_memory
from benchmarks.sets import DelageYe, Reweighted
from benchmarks.stages import Network

LARGE = {"reweighted": Reweighted, "delage_ye": DelageYe, "network": Network}


def run(model, route, limit):
    """Seconds from building the problem to the answer, and the answer."""
    options = {} if route == "plain" else {"method": route, "time_limit": limit}
    start = time.perf_counter()
    try:
        if route == "by_hand":
            solve_by_hand(problem := model.by_hand())
        elif route == "highs":
            (problem := model.by_hand()).solve(solver=cp.HIGHS)
        elif route in ("benders", "lbfgs"):
            return {"status": "optimal", "value": getattr(model, route)(), "seconds": time.perf_counter() - start}
        elif route == "rule":
            (problem := model.as_stated(by_rule=True)).solve(method="dro")
        else:
            (problem := model.as_stated()).solve(**options)
    except cp.SolverError:
        return {"status": "refused", "seconds": time.perf_counter() - start}
    return {"status": problem.status, "value": problem.value, "seconds": time.perf_counter() - start}


def main(name, sizes, route, limit):
    confine()
    rehearsals = {"dro": ["dro", "spdhg"], "rule": ["dro"], "benders": [], "lbfgs": []}
    for rehearsal in rehearsals.get(route, [route]):  # loads the solvers and the kernels
        run(MODELS["safety-100"](**SMALL["safety-100"]), rehearsal, 10)
    model = (MODELS | FURTHER | LARGE)[name](**sizes)
    first, memory, budget = run(model, route, limit), peak_memory(), 1.0 if name in LARGE else 0.25
    print(json.dumps(median_run(first, lambda: run(model, route, limit), budget) | {"memory": memory}))


if __name__ == "__main__":
    main(sys.argv[1], json.loads(sys.argv[2]), sys.argv[3], float(sys.argv[4]))
