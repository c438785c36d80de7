"""The main loop, which every route runs: solve a relaxation, price its point, refine, and judge.

Row generation, sample groups, lazy constraints and the proximal bundle method are all this loop. They differ in what
they add in each round.
"""

from collections.abc import Iterator
from contextlib import nullcontext

import cvxpy as cp
import numpy as np

from cvxdro._errors import SolverError
from cvxdro._problem import Outcome
from cvxdro._runtime import Effort, OutOfTime
from cvxdro._solve.claims import NoSolution, Solution, claim_of, require_within_domain
from cvxdro._solve.finding import Finding, incumbent
from cvxdro._solve.model import CompiledModel
from cvxdro._solve.plan import Route
from cvxdro._solve.progress import Progress
from cvxdro._solve.relaxation import Memory, Relaxation
from cvxdro._solve.solvers import Job, Solver


class Attempt:
    """One route's try at a model. `best` is its incumbent: the best point so far, with the best lower bound.

    `warm` is the outcome and the memory of an earlier solve.
    """

    def __init__(
        self,
        model: CompiledModel,
        route: Route,
        effort: Effort,
        progress: Progress,
        warm: tuple[Outcome, Memory] | None = None,
    ) -> None:
        self.model = model
        self.route = route
        self.progress = progress
        self.best = Finding()
        self.at_limit = False
        self.solver_stopped = False  # whether the limit was one in the user's solver_options
        self._effort = effort
        self._clock = effort.clock
        self._tol = route.options.tol
        self._start = None if warm is None else warm[0]
        self._relaxations = route.relaxations(model, None if warm is None else warm[1])
        self.relaxation: Relaxation = next(self._relaxations)
        self._error: SolverError | None = None
        self._claim: Solution | NoSolution | None = None  # the latest that came with a point
        self._refined_claim: Solution | NoSolution | None = None  # the latest whose lower bound was not judged

    @property
    def status(self) -> str:
        return self.best.proven or (cp.USER_LIMIT if self.at_limit else cp.OPTIMAL_INACCURATE)

    def run(self) -> None:
        try:
            self._iterate()
        except OutOfTime:
            self.at_limit = True
        except SolverError as error:  # in setting a solver up
            self._failed(error)
        self._conclude()
        if self.best.proven or not self.at_limit:
            require_within_domain(self.best, self.relaxation)

    def _iterate(self) -> None:
        solver = self._first_solver()
        while solver is not None:
            try:
                outcome = solver.solve()
                if solver.refine():  # the point violates rows, which the solver now has
                    continue
            except SolverError as error:
                outcome = self._failed(error)
            self._note(outcome)
            claim = self._price(outcome)
            is_refined = not self.at_limit and claim.refine(self.best.verdict.error)
            self._update_incumbent(claim, is_final=not is_refined)
            if self.best.proven or self.at_limit:
                return
            solver = self._first_solver() if is_refined else self._next_solver()

    def _first_solver(self) -> Solver | None:
        """For the relaxation as it now stands."""
        with self.progress.setting_up():
            self._snapshot = self.relaxation.snapshot(self._clock)
        self.progress.note_algorithms([refinement.name for refinement in self.relaxation.refinements])
        is_bundle_master = bool(self.relaxation.cuts)
        self._job = Job(self._snapshot.saddle, self._effort, self.progress, is_bundle_master, self._start)
        self._solvers: Iterator[Solver] = self.route.solvers(self._job)
        return next(self._solvers, None)

    def _next_solver(self) -> Solver | None:
        """The judge has turned an answer down. The route tries more carefully, and then on another relaxation."""
        if (solver := next(self._solvers, None)) is not None:
            return solver
        if self._claim is not None and self.best.verdict.primal_residual > self._tol:
            self.best = incumbent(self.best, self._claim.infeasibility(), self._tol)
        if self.best.proven or (relaxation := next(self._relaxations, None)) is None:
            return None
        self.relaxation = relaxation
        self._start = None
        return self._first_solver()

    def _failed(self, error: SolverError) -> Outcome:
        """The next solver gets its turn. The error is raised again if none finds a point."""
        self._error = self._error or error
        return Outcome(cp.SOLVER_ERROR)

    def _note(self, outcome: Outcome) -> None:
        """Incumbent it for the statistics and for the next solver, and see whether a limit has been reached."""
        self._job.outcomes.append(outcome)
        self.progress.note_outcome(outcome)
        self._start = outcome if self.relaxation.cuts and self.relaxation.generated else None
        self.at_limit = outcome.status == cp.USER_LIMIT or self._clock.remaining <= 0
        self.solver_stopped = outcome.solver_stopped

    def _price(self, outcome: Outcome) -> Solution | NoSolution:
        with self._clock.finishing() if self.at_limit else nullcontext():
            # HiGHS can wrongly call a badly scaled dual infeasible, so its word counts only where rows are generated.
            is_trusted = self.route.generates_rows
            claim = claim_of(outcome, self.relaxation, self._snapshot, self._clock, self._tol, is_trusted)
        if outcome.x is not None:
            self._claim = claim
        return claim

    def _update_incumbent(self, claim: Solution | NoSolution, is_final: bool) -> None:
        with self._clock.finishing():
            self.best = incumbent(self.best, claim.finding(is_final), self._tol)
        if not is_final:
            self._refined_claim = claim
        if self.relaxation.cuts.proximal is not None:
            rows = len(self._snapshot.saddle.program.b)
            self.progress.note_bundle_round(self.best.verdict, rows, self.relaxation.cuts.proximal.error)

    def _conclude(self) -> None:
        """No more tries will come, so a value near zero gets its whole allowance."""
        if self.best.proven == cp.UNBOUNDED:
            self.best = self._unbounded_if_feasible()
        if self.best.proven:
            return
        if self._error is not None and self.best.priced is None and not self.at_limit:
            raise self._error
        if self._refined_claim is not None and self.best.verdict.lower_bound == -np.inf:
            with self._clock.finishing():
                self.best = incumbent(self.best, self._refined_claim.bound(), self._tol)
        self.best = self.best.with_verdict(self.best.verdict, self._tol, strict=False)

    def _unbounded_if_feasible(self) -> Finding:
        """A ray proves unboundedness only beside a feasible point."""
        search = Attempt(self.model.without_objective(), self.route, self._effort, self.progress)
        search.run()
        self.at_limit = search.at_limit
        if search.best.verdict.upper_bound < np.inf:
            return self.best
        if search.best.proven == cp.INFEASIBLE:
            return search.best
        return Finding(failure="the problem is unbounded if it is feasible, but no feasible point was found")
