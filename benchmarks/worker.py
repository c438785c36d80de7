"""One model on one route, in a process of its own. It prints its result as JSON.

python -m benchmarks.worker control '{"steps": 10}' dro 20
"""

import json
import sys
import tempfile
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxdro as dro
from benchmarks import plain_rows
from benchmarks.cases import Case
from benchmarks.field import MODELS, SMALL
from benchmarks.field.model import solve_by_hand
from benchmarks.process import confine, median_run, peak_memory, timed
from benchmarks.sets import DelageYe, Reweighted
from benchmarks.stages import Network

METHODS = ("dro", "spdhg", "cutting_plane")
SCRIPTS = ("plain_rows", "benders", "lbfgs")  # a model's methods that return its value, without CVXPY


class CaseWithData:
    """A `Case` whose samples and support are drawn, as those of the other models are when they are made."""

    def __init__(self, **sizes):
        self.case = Case(**sizes)
        self.history = self.case.history()
        shape = self.case.points, self.case.dimension
        if not self.case.mapped:
            self.support = self.case.fill(np.empty(shape), self.history)
            return
        with tempfile.TemporaryDirectory() as folder:  # a map outlives its file's name
            path = Path(folder) / "support.npy"
            self.case.fill(np.lib.format.open_memmap(path, "w+", float, shape), self.history).flush()
            self.support = np.load(path, mmap_mode="r")

    def as_stated(self):
        return self.case.problem(self.history, self.support)

    def plain_rows(self):
        return plain_rows.solve(self.case, self.history, self.support)


EVERY_MODEL = MODELS | {"case": CaseWithData, "reweighted": Reweighted, "delage_ye": DelageYe, "network": Network}


def solved_problem(model, route):
    if route == "by_hand":
        problem = model.by_hand()
        solve_by_hand(problem)
    elif route == "by_hand_on_highs":
        problem = model.by_hand()
        problem.solve(solver=cp.HIGHS)
    elif route in METHODS:
        problem = model.as_stated()
        problem.solve(method=route)
    else:  # the whole dual, on CVXPY's choice of solver or on a named one
        problem = model.as_stated()
        problem.solve(solver=None if route == "plain" else route)
    return problem


def answer(model, route):
    if route in SCRIPTS:
        return {"status": cp.OPTIMAL, "value": getattr(model, route)()}
    try:
        problem = solved_problem(model, route)
    except cp.SolverError:
        return {"status": "fails"}
    result = {"status": problem.status, "value": problem.value}
    if route in METHODS:
        result["algorithms"] = problem.solver_stats.extra_stats["algorithms"]
    return result


def rehearse(name, route):
    """Load the solvers and the kernels, so that no timed run does."""
    if route in SCRIPTS:
        return
    if route in METHODS:
        for method in METHODS:
            answer(CaseWithData(kind="mixed", points=60, samples=20, dimension=4), method)
        if name == "network":
            answer(Network(points=200), route)
    else:
        answer(MODELS["safety-100"](**SMALL["safety-100"]), route)


def main(name, sizes, route, limit):
    confine()
    if route in (cp.CLARABEL, cp.HIGHS):
        dro.limits.max_dual_nonzeros = np.inf
    rehearse(name, route)
    model = EVERY_MODEL[name](**sizes)
    run = partial(timed, partial(answer, model, route), limit)
    first = run()
    memory = peak_memory()
    if sizes.get("mapped"):
        memory -= model.support.nbytes / 2**20
    budget = 0.25 if name in MODELS else 1.0  # the field has many models
    print(json.dumps(median_run(first, run, budget) | {"memory": memory}))


if __name__ == "__main__":
    main(sys.argv[1], json.loads(sys.argv[2]), sys.argv[3], float(sys.argv[4]))
