"""The options of a solve, and their checks."""

import difflib
from concurrent.futures import Executor
from dataclasses import dataclass, field, fields
from typing import Any

from cvxdro._inputs import as_count, as_number
from cvxdro._runtime import default_threads

INTEGER_GAP = 10.0  # branch and bound is asked for a gap of so many times the accuracy
METHODS = ("spdhg", "cutting_plane", "dro")
_NOT_TAKEN = {"spdhg": ("solver", "solver_options"), "cutting_plane": ("seed",)}

# What CVXPY's solvers call their limit on time.
_TIME_LIMITS = {
    "CLARABEL": "time_limit",
    "COPT": "TimeLimit",
    "GUROBI": "TimeLimit",
    "HIGHS": "time_limit",
    "OSQP": "time_limit",
    "PDLP": "time_limit_sec",
    "SCS": "time_limit_secs",
    "XPRESS": "maxtime",
}
_NESTED_TIME_LIMITS = {
    "CPLEX": ("cplex_params", "timelimit"),
    "MOSEK": ("mosek_params", "MSK_DPAR_OPTIMIZER_MAX_TIME"),
    "SCIP": ("scip_params", "limits/time"),
    "SCIPY": ("scipy_options", "time_limit"),
}


@dataclass(frozen=True)
class Options:
    tol: float = 1e-6
    max_iters: int | None = None
    time_limit: float | None = None
    seed: int | None = 0
    warm_start: bool = False
    verbose: bool = False
    threads: int = field(default_factory=default_threads)
    executor: Executor | None = None
    solver: str | None = None
    solver_options: dict[str, Any] = field(default_factory=dict)

    @property
    def names_a_solver(self) -> bool:
        return self.solver is not None or bool(self.solver_options)


def parse(method: str, args: tuple[Any, ...], given: dict[str, Any]) -> Options:
    if args:
        raise TypeError(f'method="{method}" takes options by name only, but got {args[0]!r}.')
    known = [option.name for option in fields(Options) if option.name not in _NOT_TAKEN.get(method, ())]
    given = {name: value for name, value in given.items() if name in known or (name, value) != ("solver", None)}
    for name in given.keys() - known:
        if name == "solver":
            hint = 'For another solver, leave out method=, or use method="cutting_plane".'
        else:
            is_tolerance = name.startswith("eps") or "tol" in name
            nearest = ["tol"] if is_tolerance else difflib.get_close_matches(name, known, 1, 0.5)
            hint = f"Did you mean {nearest[0]!r}?" if nearest else ""
        raise TypeError(f'Unknown option {name!r} for method="{method}". {hint} Its options are {", ".join(known)}.')
    checked = {name: value for name, value in given.items() if value is not None or name == "seed"}
    for name, least in (("max_iters", 1), ("threads", 1), ("seed", 0)):
        if checked.get(name) is not None:
            checked[name] = as_count(checked[name], name, least)
    if not isinstance(checked.get("executor"), Executor | None):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, but is a {type(checked['executor']).__name__}. "
            "For Dask, pass client.get_executor()."
        )
    if "tol" in checked:
        checked["tol"] = as_number(checked["tol"], "tol", 1e-14)
    if checked.get("time_limit", float("inf")) != float("inf"):
        checked["time_limit"] = as_number(checked["time_limit"], "time_limit")
    if isinstance(checked.get("solver"), str):
        checked["solver"] = checked["solver"].upper()
    return Options(**checked)


def time_limit_option(solver: str, seconds: float) -> dict[str, Any] | None:
    """The arguments of ``solve()`` that limit a solver's time, or None if we know of none."""
    seconds = max(float(seconds), 1e-3)  # zero means no limit to some
    if solver in _NESTED_TIME_LIMITS:
        group, name = _NESTED_TIME_LIMITS[solver]
        return {group: {name: seconds}}
    return {_TIME_LIMITS[solver]: seconds} if solver in _TIME_LIMITS else None


def accuracy_options(solver: str, accuracy: float) -> dict[str, Any]:
    """The arguments of ``solve()`` that ask a solver for a relative accuracy, as far as we know them."""
    first_order = {"eps_abs": accuracy, "eps_rel": accuracy}
    integer_gap = INTEGER_GAP * accuracy
    known: dict[str, dict[str, Any]] = {
        "CLARABEL": {"tol_gap_abs": accuracy / 1e3, "tol_gap_rel": accuracy, "tol_feas": accuracy},
        "SCS": first_order,
        "OSQP": first_order | {"max_iter": 200_000},
        "HIGHS": {"mip_rel_gap": integer_gap, "mip_abs_gap": 0.0},
        "GUROBI": {"MIPGap": integer_gap},
        "COPT": {"RelGap": integer_gap},
        "CPLEX": {"cplex_params": {"mip.tolerances.mipgap": integer_gap}},
        "MOSEK": {"mosek_params": {"MSK_DPAR_MIO_TOL_REL_GAP": integer_gap}},
        "SCIP": {"scip_params": {"limits/gap": integer_gap}},
        "XPRESS": {"miprelstop": integer_gap},
        "SCIPY": {"scipy_options": {"mip_rel_gap": integer_gap}},
    }
    return known.get(solver, {})


def merged(*layers: dict[str, Any]) -> dict[str, Any]:
    """A solver's options, with later layers overriding earlier ones, also inside a nested dict."""
    result: dict[str, Any] = {}
    for layer in layers:
        for name, value in layer.items():
            result[name] = result.get(name, {}) | value if isinstance(value, dict) else value
    return result
