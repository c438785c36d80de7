"""The call to Clarabel itself. It imports nothing of ours or of CVXPY's, so that it starts quickly as a script."""

import pickle
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import clarabel
import numpy as np

# Below so many nonzeros in the factor, the plain factorisation beats the supernodal one up to threefold.
_SUPERNODAL_ABOVE = 1_000_000


def call(request: dict[str, Any], should_stop: Callable[[], bool] | None = None) -> dict[str, Any]:
    """Solve the request's `data` and `cones` under its `settings`, unless the factor has over `most_fill` nonzeros.

    Its `deadline` is a time on the system's clock. The answer has the `fill`, and if it was solved, the solution.
    """
    settings = clarabel.DefaultSettings()
    for name, value in request["settings"].items():
        setattr(settings, name, value)
    cones = [getattr(clarabel, kind)(*arguments) for kind, *arguments in request["cones"]]

    def set_up(factorisation: str) -> Any:
        settings.direct_solve_method = factorisation
        settings.time_limit = max(request["deadline"] - time.time(), 1e-3)
        return clarabel.DefaultSolver(*request["data"], cones, settings)

    solver = set_up("qdldl")
    fill = solver.get_info().linsolver.nnzL
    if fill > request["most_fill"]:
        return {"fill": fill}
    if fill > _SUPERNODAL_ABOVE:
        del solver
        solver = set_up("auto")
    if should_stop is not None:
        solver.set_termination_callback(lambda _: should_stop())
    found = solver.solve()
    solution = {"x": np.array(found.x), "y": np.array(found.z), "iterations": found.iterations}
    return {"fill": fill, "status": str(found.status), **solution}


if __name__ == "__main__":
    exchange = Path(sys.argv[1])
    exchange.write_bytes(pickle.dumps(call(pickle.loads(exchange.read_bytes()))))
