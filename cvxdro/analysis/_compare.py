"""Running several solvers on one problem."""

import time
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro._cvxpy.compiled import forget_compilation, store
from cvxdro._inputs import as_number, make_frame
from cvxdro._solve.checks import require_solvable
from cvxdro._solve.options import METHODS, time_limit_option
from cvxdro._worst_case.atom import case_of, worst_cases

_FEASIBLE = 1e-6  # a point that violates a constraint by a larger share of its size cannot be the best
_LEAST_SIZE = 1e-2  # of a constraint, so that one such as x >= 0 allows for a solver's absolute tolerance


@dataclass(frozen=True)
class ComparisonRow:
    """One solver's result.

    Attributes
    ----------
    solver, status
        `status` is CVXPY's; a solver that raised an error has ``"solver_error"``.
    value
        The objective at the solver's point, or None if it gave none.
    distance
        ``|value - best| / |best|``, or the plain difference if the best value is zero.
    time
        Seconds, compilation included.
    note
        The error or the warning, if there was one.
    """

    solver: str
    status: str
    value: float | None
    distance: float | None
    time: float
    note: str = ""


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`: a printable table. Iterate over its rows, or index it by position or solver.

    Attributes
    ----------
    rows
        A `ComparisonRow` for each solver.
    best
        The row whose solution the problem now holds, or None if no solver found a point.
    """

    rows: tuple[ComparisonRow, ...]
    best: ComparisonRow | None

    def to_frame(self) -> Any:
        """The table as a pandas DataFrame, indexed by solver."""
        return make_frame([asdict(row) for row in self.rows]).set_index("solver")

    def __iter__(self) -> Iterator[ComparisonRow]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, key: int | str) -> ComparisonRow:
        if isinstance(key, str):
            return {row.solver: row for row in self.rows}[key]
        return self.rows[key]

    def __repr__(self) -> str:
        lines = [f"{'solver':<14}{'status':<20}{'value':>16}{'from best':>11}{'time':>10}"]
        for row in self.rows:
            value = "-" if row.value is None else f"{row.value:.9g}"
            distance = "-" if row.distance is None else f"{row.distance:.1e}"
            lines.append(f"{row.solver:<14}{row.status:<20}{value:>16}{distance:>11}{row.time:>8.2f} s")
        return "\n".join(lines + [f"{row.solver}: {row.note}" for row in self.rows if row.note])


@dataclass(frozen=True)
class _Attempt:
    """One solver's copy of the problem, and what its worst cases remember. The least `rank` is the best."""

    row: ComparisonRow
    problem: cp.Problem
    memos: list[Any]
    rank: tuple[bool, bool, float] | None


def compare(
    problem: cp.Problem, solvers: Iterable[str | tuple[str, dict[str, Any]]], time_limit: float | None = None
) -> Comparison:
    """Solve a problem with each solver from scratch, and leave it holding the best solution.

    The best is the one with the best value, among the points that are feasible and ``optimal`` if there are any.
    A solver that fails or runs out of time is a row in the table. A fault in the model, such as an empty
    ambiguity set, is raised.

    Parameters
    ----------
    solvers
        ``"spdhg"``, ``"cutting_plane"``, ``"dro"``, or the name of a CVXPY solver for the dual; or pairs of
        such a name and a dict of its options.
    time_limit
        Seconds for each solver. CVXPY's solvers enforce it themselves, and do not count building the dual.
    """
    if isinstance(solvers, str):
        solvers = [solvers]
    entries = [(entry, {}) if isinstance(entry, str) else entry for entry in solvers]
    if not entries:
        raise ValueError('solvers is empty. Name some, such as ["spdhg", "CLARABEL"].')
    limit = None if time_limit is None else as_number(time_limit, "time_limit")
    require_solvable(problem)
    cases = [case_of(atom) for atom in worst_cases(problem)]
    for case in cases:
        case.plans()  # an empty set is the model's fault, and no solver's
    before = [(variable, variable.value) for variable in problem.variables()]
    attempts = [_attempt(problem, name, options, limit) for name, options in entries]
    with_points = [attempt for attempt in attempts if attempt.rank is not None]
    best = min(with_points, key=lambda attempt: attempt.rank or (), default=None)
    kept = best or next((attempt for attempt in attempts if attempt.problem.status in cp.settings.INF_OR_UNB), None)
    if kept is None:
        for variable, value in before:
            variable.save_value(value)
    else:
        for case, memo in zip(cases, kept.memos, strict=True):
            case.memo = memo
        store(problem, kept.problem.solution, kept.problem.solver_stats, lambda: kept.problem.value)
    rows = [attempt.row for attempt in attempts]
    if best is None or (target := best.row.value) is None:
        return Comparison(tuple(rows), None)
    for k, row in enumerate(rows):
        if row.value is not None:
            rows[k] = replace(row, distance=abs(row.value - target) / (abs(target) or 1))
    best_row = next(row for row, attempt in zip(rows, attempts, strict=True) if attempt is best)
    return Comparison(tuple(rows), best_row)


def _attempt(original: cp.Problem, name: str, options: dict[str, Any], limit: float | None) -> _Attempt:
    """Solve a fresh copy of the problem, and leave nothing behind that could help the next solver."""
    problem = cp.Problem(original.objective, original.constraints)
    note = ""
    start = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            problem.solve(**_arguments(name, limit) | options)
        except Exception as error:
            note = f"{type(error).__name__}: {error}"
        elapsed = time.perf_counter() - start
        status = problem.status or cp.SOLVER_ERROR
        note = note or next((str(w.message) for w in reversed(caught) if w.category is UserWarning), "")
        if limit is not None and elapsed >= limit and status in cp.settings.INACCURATE:
            status = cp.USER_LIMIT
        value = None if problem.value is None else float(problem.value)
        rank = None
        if problem.status in cp.settings.SOLUTION_PRESENT and value is not None and np.isfinite(value):
            sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
            is_feasible = all(map(_holds, problem.constraints))
            rank = not is_feasible, status != cp.OPTIMAL, sign * value
    forget_compilation(problem)
    memos = [case_of(atom).memo for atom in worst_cases(problem)]
    for atom in worst_cases(problem):
        case_of(atom).forget()
    return _Attempt(ComparisonRow(name, status, value, None, elapsed, " ".join(note.split())), problem, memos, rank)


def _arguments(name: str, limit: float | None) -> dict[str, Any]:
    """The arguments of ``solve()`` for one of our methods, or one of CVXPY's solvers."""
    if name.lower() in METHODS:
        return {"method": name.lower(), "time_limit": limit}
    if name.upper() not in cp.installed_solvers():
        raise cp.SolverError(f"The solver {name} is not installed.")
    limited = {} if limit is None else time_limit_option(name.upper(), limit)
    if limited is None:
        raise cp.SolverError(f"No way to limit the time of {name} is known. Pass its own option, without time_limit.")
    return {"solver": name.upper()} | limited


def _holds(constraint: cp.Constraint) -> bool:
    size = max(np.abs(side.value).max() for side in constraint.args)
    return bool(np.max(constraint.violation()) <= _FEASIBLE * max(size, _LEAST_SIZE))
