"""The solvers of a relaxation, behind one interface. `plan.py` says which are tried, and in what order."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Protocol

import cvxpy as cp

from cvxdro._conic.rescaling import ConicSolver, solutions
from cvxdro._inputs import Array
from cvxdro._problem import Outcome, Rows, SaddleProblem
from cvxdro._runtime import Effort
from cvxdro._solve.progress import Progress, Report
from cvxdro._solvers.cutting_plane.generation import RowGeneration
from cvxdro._solvers.cutting_plane.master import Master
from cvxdro._solvers.layout import Layout

_MARGIN = 1e-3  # a cone solver is asked for this share of tol, and for a tenth of that if it was not enough


class Solver(Protocol):
    def solve(self) -> Outcome:
        """Solve the relaxation with the rows that it has so far."""

    def refine(self) -> bool:
        """Add the rows that the last solution violates, and say whether it is worth solving again."""


@dataclass
class Job:
    """One relaxation to be solved. `outcomes` collects its solvers' answers, so each can start from the last."""

    saddle: SaddleProblem
    effort: Effort
    progress: Progress
    is_bundle_master: bool  # whether it is one of a bundle's many masters, whose own progress says nothing of the whole
    warm: Outcome | None
    outcomes: list[Outcome] = field(default_factory=list)

    @property
    def report(self) -> Report:
        return (lambda entry: None) if self.is_bundle_master else self.progress.note_round

    @property
    def start(self) -> Outcome | None:
        start = self.outcomes[-1] if self.outcomes else self.warm
        return start if start is not None and len(start.terms) == len(self.saddle.terms) else None


class OutOfIterations:
    """It stands in for a solver once `max_iters` is used up."""

    def solve(self) -> Outcome:
        return Outcome(cp.USER_LIMIT)

    def refine(self) -> bool:
        return False


class ConeSolves:
    """For a relaxation without terms. Each `solve` uses other units than the last, while there are `tries`.

    `has_own_limit` says that the solver has our `max_iters`. Without `counts_steps`, each solve is one iteration.
    """

    def __init__(self, job: Job, solver: ConicSolver, tol: float, has_own_limit: bool, counts_steps: bool) -> None:
        self._clock = job.effort.clock
        self._solutions = solutions(job.saddle.program, solver, self._clock, tol * _MARGIN, tol * _MARGIN / 10)
        self._has_own_limit = has_own_limit
        self._counts_steps = counts_steps
        self._is_exhausted = False

    def tries(self) -> Iterator[Solver]:
        while not self._is_exhausted:
            yield self

    def solve(self) -> Outcome:
        found = next(self._solutions, None)
        if found is None:
            self._is_exhausted = True
            return Outcome(cp.SOLVER_ERROR)
        is_solvers_limit = found.status == cp.USER_LIMIT and self._clock.remaining > 0 and not self._has_own_limit
        outcome = Outcome(**vars(found), solver_stopped=is_solvers_limit)
        return outcome if self._counts_steps else replace(outcome, iterations=1)

    def refine(self) -> bool:
        return False


def row_generation(
    job: Job, layout: Layout, master: Master, tol: float, max_rounds: float, origin: Array | None = None
) -> RowGeneration:
    """It starts from the rows of the last outcome, unless it is to take its tangents afresh at an `origin`."""
    known = _known_rows(job) if origin is None else None
    if job.outcomes and job.outcomes[-1].working_rows is not None:
        master.expect(1.0)  # the rows of a solver that stalled may barely bound the master, so it starts rough
    return RowGeneration(
        layout, master, job.effort, tol, max_rounds=max_rounds, report=job.report, known=known, origin=origin
    )


def _known_rows(job: Job) -> list[Rows] | None:
    if (start := job.start) is None:
        return None
    if start.working_rows is not None and job.outcomes:
        return start.working_rows
    used = (state.rows[state.mass > 0] for state in start.terms)
    return [term.updated_rows(rows)[0] for term, rows in zip(job.saddle.terms, used, strict=True)]
