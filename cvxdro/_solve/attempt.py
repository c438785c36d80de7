"""One route's try at a problem: solve, judge, and go on until the answer holds or nothing more can be done."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

import cvxpy as cp
import numpy as np

from cvxdro._duals.base import ExactDual
from cvxdro._duals.choose import smallest_dual
from cvxdro._errors import SolverError
from cvxdro._expressions.walk import abridged
from cvxdro._inputs import Array, Indices
from cvxdro._judge.verdict import Judge, Verdict
from cvxdro._problem import Outcome, SaddleProblem, TermState
from cvxdro._runtime import Effort, OutOfTime
from cvxdro._solve.host import Host, Place
from cvxdro._solve.relaxation import Relaxation
from cvxdro._worst_case.atom import case_of

Report = Callable[[dict[str, float]], None]


@dataclass(frozen=True)
class Turn:
    """One call of a route's solver. `earlier` holds its outcomes on the same problem, which the judge turned down."""

    effort: Effort
    report: Report
    iterations_used: int
    earlier: list[Outcome]
    warm: Outcome | None
    is_master: bool = False  # whether the problem is one of many rounds of cuts


class Route(Protocol):
    method: str
    notes: dict[str, object]  # for ``extra_stats``
    generates_rows: bool
    takes_curves: bool  # whether smooth losses may reach it as cones

    @property
    def solver_name(self) -> str: ...

    def solve(self, saddle: SaddleProblem, turn: Turn) -> Outcome | None:
        """None if it has nothing new to try."""


@dataclass
class Finding:
    """A judged outcome. `status` is None if the claim did not hold, and `failure` then says why."""

    status: str | None = None
    failure: str = "no point was found"
    outcome: Outcome = field(default_factory=lambda: Outcome(cp.USER_LIMIT))
    verdict: Verdict = field(default_factory=Verdict)
    priced: Array | None = None  # the host's unknowns with a bound on each worst case, if there is a point
    y: Array | None = None  # the multipliers of the host's rows
    states: dict[tuple[Place, int], TermState] = field(default_factory=dict)  # for the entries that generated rows

    def rank(self, tol: float) -> tuple[bool, float, float]:
        """Feasible points by their value, and then the others by their violation."""
        verdict = self.verdict
        return self.priced is None, max(verdict.primal_residual, tol), verdict.upper_bound


class Attempt:
    def __init__(self, host: Host, route: Route, effort: Effort, tol: float) -> None:
        self.host, self.route, self._effort, self._tol = host, route, effort, tol
        duals = {place: dual for place in host.places if (dual := smallest_dual(place.case)) is not None}
        if route.generates_rows:
            duals = {place: dual for place, dual in duals.items() if _beats_rows(place, dual, host)}
        cut = [place for place, dual in duals.items() if dual.wants_cuts(route.takes_curves)]
        self.relaxation, self._has_turned = Relaxation(host, duals, cut, tol), False
        self._last: Outcome | None = None
        self.best, self.at_limit, self.master_stopped = Finding(), False, False
        self.iterations, self.setup_time, self.history = 0, 0.0, list[dict[str, float]]()

    def run(self, report: Report, warm: Outcome | None) -> "Attempt":
        try:
            while self._solve_relaxation(report, warm) or self._turn_to_rows():
                warm = self._last if self.relaxation.proximal and self.relaxation.generated else None
                if self.relaxation.proximal and self._effort.clock.remaining <= 0:
                    raise OutOfTime
        except OutOfTime:
            self.at_limit = True
        if self.best.priced is not None and self.best.verdict.failure(self._tol) is None:
            self.best = replace(self.best, status=cp.OPTIMAL, failure="")
        return self

    def _turn_to_rows(self) -> bool:
        """A dual whose columns differ by many orders of magnitude may fail where generated rows or cuts do not."""
        if self.best.status or self.at_limit or not self.route.generates_rows or self._has_turned:
            return False
        written, self._has_turned = self.relaxation.written, True
        kept = {place: part.dual for place, part in written.items() if not place.case.has_exact_rows()}
        cut = [place for place, dual in kept.items() if dual.can_cut()]
        if changed := len(kept) < len(written) or any(written[place].average is None for place in cut):
            self.relaxation = Relaxation(self.host, kept, cut, self._tol)
        return changed

    def _solve_relaxation(self, report: Report, warm: Outcome | None) -> bool:
        """Solve the problem as it stands, and say whether that has shown more of the model to be needed."""
        clock, start = self._effort.clock, self._effort.clock.elapsed
        saddle, host_rows = self.relaxation.saddle(clock)
        self.setup_time += clock.elapsed - start
        earlier: list[Outcome] = []
        while (outcome := self._call(saddle, report, earlier, warm)) is not None:
            outcome = self._without_noise(saddle, outcome)
            judge = Judge(self.host, host_rows, saddle, outcome, clock)
            self.at_limit, self.master_stopped = outcome.status == cp.USER_LIMIT, outcome.master_stopped
            if outcome.status in (cp.INFEASIBLE, cp.UNBOUNDED, cp.settings.INFEASIBLE_OR_UNBOUNDED):
                finding = self._judge_divergence(judge, saddle, host_rows, outcome, report)
            else:
                finding = self._judge_point(judge, saddle, host_rows, outcome)
            if finding is not None and (cleaned := self._with_idle_entries_at_zero(finding)) is not None:
                self._keep(finding)
                second = Judge(self.host, host_rows, saddle, cleaned, clock)
                finding = self._judge_point(second, saddle, host_rows, cleaned)
            if finding is None:
                return True
            self._keep(finding)
            if self.best.status or self.at_limit:
                break
            earlier.append(outcome)
        else:  # a solver that finds no feasible point may have stalled on its way to a proof that there is none
            stalled = earlier and earlier[-1].x is not None and self.best.verdict.primal_residual > self._tol
            if stalled and self.relaxation.gives_bound and (y := judge.infeasibility()) is not None:
                self.best = Finding(
                    cp.INFEASIBLE,
                    "",
                    earlier[-1],
                    Verdict(lower_bound=np.inf),
                    y=y,
                    states=self.relaxation.states(judge.blamed()),
                )
        return False

    def _call(
        self, saddle: SaddleProblem, report: Report, earlier: list[Outcome], warm: Outcome | None
    ) -> Outcome | None:
        def record(entry: dict[str, float]) -> None:
            self.history.append(entry | {"iterations": self.iterations + entry["iterations"]})
            report(self.history[-1])

        is_master = self.relaxation.proximal is not None  # then its solver's own progress says nothing of the whole
        turn = Turn(self._effort, (lambda _: None) if is_master else record, self.iterations, earlier, warm, is_master)
        if (outcome := self.route.solve(saddle, turn)) is not None:
            self.iterations, self._last = self.iterations + outcome.iterations, outcome
        if is_master and outcome is not None and outcome.x is not None and outcome.status != cp.UNBOUNDED:
            assert self.relaxation.proximal is not None
            whole = self.host.program.discrete
            outcome.x[whole], verdict = outcome.x[whole].round(), self.best.verdict
            progress = {
                "iterations": 0,
                "time": self._effort.clock.elapsed,
                "rows": len(saddle.program.b),
                "primal_residual": 0.0,
            }
            bounds = {"upper_bound": verdict.upper_bound, "lower_bound": verdict.lower_bound}
            record(progress | bounds | {"gap": min(self.relaxation.proximal.error, 1.0)})
        return outcome

    def _without_noise(self, saddle: SaddleProblem, outcome: Outcome) -> Outcome:
        """A model without constants has no scale to tell how near zero is near enough. So zero itself is tried."""
        host, u = self.host, outcome.x
        if u is None or outcome.y is None or not outcome.status.startswith("optimal") or not host.is_homogeneous:
            return outcome
        price = partial(self.relaxation.price, saddle, clock=self._effort.clock)
        if price(0 * u, None).any() or host.program.objective(price(u, outcome.terms)) < host.program.offset:
            return outcome
        terms = [replace(state, multipliers=0 * state.multipliers, bound=0.0) for state in outcome.terms]
        return replace(outcome, x=0 * u, terms=terms)

    def _with_idle_entries_at_zero(self, finding: Finding) -> Outcome | None:
        """A constraint such as ``for_all(rule >= 0)`` has no terms but noise where the rule is idle."""
        outcome = finding.outcome
        if outcome.x is None or finding.priced is None or finding.verdict.primal_residual <= self._tol:
            return None
        if self.relaxation.proximal or not outcome.status.startswith("optimal"):
            return None
        idle = self.host.idle(outcome.x, finding.priced)
        return replace(outcome, x=np.where(np.isin(np.arange(len(outcome.x)), idle), 0, outcome.x)) if idle else None

    def _keep(self, finding: Finding) -> None:
        """Hold the better point, with the better lower bound."""
        if finding.status is None:
            worse, finding = sorted((self.best, finding), key=lambda each: each.rank(self._tol), reverse=True)
            finding = with_bound_of(finding, worse, self._tol)
        self.best = finding

    def _judge_point(self, judge: Judge, saddle: SaddleProblem, host_rows: Indices, outcome: Outcome) -> Finding | None:
        """None if the point has shown what the relaxation lacks."""
        if (u := outcome.x) is None:
            return Finding(outcome=outcome)
        relaxation, clock, is_relaxation = self.relaxation, self._effort.clock, self.relaxation.gives_bound
        priced = self.host.floored(relaxation.price(saddle, u, outcome.terms, clock))
        y, states = None if outcome.y is None else outcome.y[host_rows], relaxation.states(outcome.terms)

        def final() -> Finding:
            verdict = judge.optimality(priced, self._tol, is_relaxation)
            failure = verdict.strict().failure(self._tol)
            return Finding(
                None if failure else cp.OPTIMAL, failure or "", outcome, verdict, priced, judge.multipliers(), states
            )

        is_over = self.at_limit
        if relaxation.proximal is not None and is_relaxation:  # its bound may settle an earlier point
            self._keep(final())
            is_over |= bool(self.best.status) or relaxation.proximal.is_hopeless(self.best.verdict.error)
        if not is_over and relaxation.refine(u, outcome.y, priced, judge.harm(u, priced)):
            verdict = judge.feasibility(u, priced, self._tol, is_final=False)
            self._keep(Finding(None, str(verdict.failure(self._tol)), outcome, verdict, priced, y, states))
            return self._within_domain(self.best) if self.best.status and relaxation.proximal else None
        finding = self.best if relaxation.proximal is not None and is_relaxation else final()
        return finding if outcome.status == cp.USER_LIMIT else self._within_domain(finding)

    def _within_domain(self, finding: Finding) -> Finding:
        """Beyond its domain a loss is continued along a tangent, so a solution there is none of the user's problem."""
        relaxation, u = self.relaxation, finding.outcome.x
        for place in [*relaxation.generated, *(p for p, part in relaxation.written.items() if part.bundles)]:
            for entry, loss in enumerate(place.case.losses):
                if u is None or not loss.has_domain:
                    continue
                used = [state.rows.points for state in [finding.states.get((place, entry))] if state is not None]
                if not all(loss.in_domain(place.decision(u), p) for p in (*used, *place.case.plans().chunks())):
                    raise SolverError(
                        f"The best point found lies on or beyond the edge of the domain of {abridged(place.case.loss)} "
                        "for some support point, and this method does not enforce domains that depend on xi. "
                        + ("A plain prob.solve() does." if place.case.dual else "Add that domain as a constraint.")
                    )
        return finding

    def _judge_divergence(
        self, judge: Judge, saddle: SaddleProblem, host_rows: Indices, outcome: Outcome, report: Report
    ) -> Finding | None:
        relaxation, clock = self.relaxation, self._effort.clock
        if outcome.status != cp.UNBOUNDED and not relaxation.gives_bound:
            relaxation.complete()
            return None
        y = None if outcome.status == cp.UNBOUNDED else judge.infeasibility()
        # Branch and bound proves nothing, and on a whole dual's wide rows it errs. So a route with rows has the word.
        is_credible = outcome.status == cp.INFEASIBLE and self.route.generates_rows
        if y is not None or (is_credible and judge.has_no_integer_point()):
            return Finding(
                cp.INFEASIBLE,
                "",
                outcome,
                Verdict(lower_bound=np.inf),
                y=y,
                states=self.relaxation.states(judge.blamed()),
            )
        if outcome.status != cp.INFEASIBLE and (ray := judge.ray()) is not None:
            priced = self.host.floored(relaxation.price(saddle, ray, None, clock))
            if judge.holds_along(ray, priced):
                return self._unbounded_if_feasible(outcome, report)
            if relaxation.refine(ray, None, priced, judge.harm(ray, priced)):
                return None
        if relaxation.complete():
            return None
        return Finding(failure=f"the solver called the problem {outcome.status}, which its evidence does not prove")

    def _unbounded_if_feasible(self, outcome: Outcome, report: Report) -> Finding:
        """A ray proves unboundedness only beside a feasible point."""
        if not self.host.program.c.any():
            return Finding()
        search = Attempt(self.host.without_objective(), self.route, self._effort, self._tol).run(report, None)
        self.at_limit, self.iterations = search.at_limit, self.iterations + search.iterations
        if search.best.verdict.upper_bound < np.inf:
            return Finding(cp.UNBOUNDED, "", outcome, Verdict(-np.inf, -np.inf))
        if search.best.status == cp.INFEASIBLE:
            return search.best
        return Finding(failure="the problem is unbounded if it is feasible, but no feasible point was found")


def _beats_rows(place: Place, dual: ExactDual, host: Host) -> bool:
    """With integers, cones are replaced by tangents anyway. On a bounded support, rows are the better tangents."""
    if any(place.case is case_of(guard) for guard in host.guards) and place.case.has_exact_rows():
        return False  # its rows show which outcomes are infeasible
    program = host.program
    adds_cones = len(program.discrete) and program.is_linear and not place.atom.is_pwl()
    return dual.beats_rows() and not (
        adds_cones and place.case.definition.space.bounded and place.case.has_exact_rows()
    )


def with_bound_of(finding: Finding, other: Finding, tol: float) -> Finding:
    """A finding that did not hold, judged again with the other's lower bound."""
    if finding.priced is None:
        return finding if finding.failure != Finding.failure else other
    verdict = finding.verdict.with_bound_of(other.verdict)
    failure = verdict.strict().failure(tol)
    return replace(finding, status=None if failure else cp.OPTIMAL, failure=failure or "", verdict=verdict)
