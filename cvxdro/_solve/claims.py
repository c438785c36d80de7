"""What a solver says of one relaxation, priced on the whole model: a solution, or that there is none."""

from collections.abc import Iterator
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxdro._errors import SolverError
from cvxdro._expressions.walk import abridged
from cvxdro._inputs import Array, Mask
from cvxdro._judge.judge import Judge
from cvxdro._judge.verdict import Verdict
from cvxdro._problem import Outcome
from cvxdro._runtime import Clock
from cvxdro._solve.finding import Finding, incumbent
from cvxdro._solve.refinements import PricedPoint
from cvxdro._solve.relaxation import Relaxation, Snapshot

_DIVERGED = (cp.INFEASIBLE, cp.UNBOUNDED, cp.settings.INFEASIBLE_OR_UNBOUNDED)
_ABOVE_NOISE = 1e-7  # the share of its own terms from which a worst case is truly positive


def claim_of(
    outcome: Outcome,
    relaxation: Relaxation,
    snapshot: Snapshot,
    clock: Clock,
    tol: float,
    trusts_branch_and_bound: bool,
) -> "Solution | NoSolution":
    if outcome.status in _DIVERGED:
        return NoSolution(outcome, relaxation, snapshot, clock, trusts_branch_and_bound)
    return Solution(outcome, relaxation, snapshot, clock, tol)


class Solution:
    """A claim of a point, which may be optimal. A solver that was stopped may have none."""

    def __init__(self, outcome: Outcome, relaxation: Relaxation, snapshot: Snapshot, clock: Clock, tol: float) -> None:
        if relaxation.cuts and outcome.x is not None:  # most of their masters fix the integers by equalities
            discrete = relaxation.model.program.discrete
            outcome.x[discrete] = outcome.x[discrete].round()
        self._outcome = outcome
        self._relaxation = relaxation
        self._snapshot = snapshot
        self._clock = clock
        self._tol = tol
        self._judge = self._judge_of(outcome)
        self._priced = None if outcome.x is None else relaxation.price(snapshot.saddle, outcome.x, outcome.terms, clock)

    def refine(self, gap: float) -> bool:
        """Let the relaxation learn from the point, and say whether it has changed."""
        u = self._outcome.x
        y = self._outcome.y
        priced = self._priced
        if u is None or priced is None or not self._relaxation.refinements:
            return False
        y = None if y is None else y[self._snapshot.own_rows]
        return self._relaxation.refine(PricedPoint(u, y, priced, self._judge.harm(u, priced), gap))

    def finding(self, is_final: bool) -> Finding:
        """Unless it `is_final`, only the upper bound is worth its cost. But a bundle seldom offers a lower one."""
        if not (is_final or (self._relaxation.cuts and self._snapshot.gives_bound)):
            return self._upper_bound(is_final=False)
        best = self._with_both_bounds()
        for cleaned in self._without_noise(best):
            other = Solution(cleaned, self._relaxation, self._snapshot, self._clock, self._tol)
            best = incumbent(best, other._with_both_bounds(), self._tol)
            if best.proven:
                break
        return best

    def bound(self) -> Finding:
        """The lower bound alone."""
        if not self._snapshot.gives_bound:
            return Finding()
        verdict = self._judge.bound(self._tol)
        if (bounding := self._outcome.bounding) is not None and bounding.x is not self._outcome.x:
            verdict = verdict.with_bound_of(self._judge_of(bounding).bound(self._tol))
        return Finding(verdict=verdict)

    def infeasibility(self) -> Finding:
        """A solver that finds no feasible point may have stalled on its way to a proof that there is none."""
        if self._outcome.x is None or not self._snapshot.gives_bound or (y := self._judge.infeasibility()) is None:
            return Finding()
        return _infeasible(self._outcome, self._relaxation, self._judge, y)

    def _judge_of(self, outcome: Outcome) -> Judge:
        return Judge(self._relaxation.model, self._snapshot.model_rows, self._snapshot.saddle, outcome, self._clock)

    def _upper_bound(self, is_final: bool) -> Finding:
        outcome = self._outcome
        if self._priced is None:
            return Finding(outcome=outcome)
        y = None if outcome.y is None else outcome.y[self._snapshot.model_rows]
        found = Finding(None, "", outcome, priced=self._priced, y=y, states=self._relaxation.states(outcome.terms))
        return found.with_verdict(self._judge.feasibility(self._priced, self._tol, is_final=is_final), self._tol)

    def _with_both_bounds(self) -> Finding:
        found = replace(self._upper_bound(is_final=True), y=self._judge.multipliers())
        return found.with_verdict(found.verdict.with_bound_of(self.bound().verdict), self._tol)

    def _without_noise(self, found: Finding) -> Iterator[Outcome]:
        """The outcome, with zeros for unknowns that may be nothing but noise.

        Where a model has no constant, the terms of a value of zero are noise too, and nothing says how small is small
        enough. So zero itself is tried, and judged like any other point.
        """
        outcome = self._outcome
        priced = self._priced
        verdict = found.verdict
        if found.proven or outcome.x is None or priced is None or not outcome.status.startswith("optimal"):
            return
        program = self._relaxation.model.program
        if verdict.primal_residual > self._tol and not self._relaxation.cuts:
            idle = self._idle_constraints(outcome.x, priced)
            if idle.any():
                yield replace(outcome, x=np.where(idle, 0, outcome.x))
        is_noise = self._noise(outcome.x)
        in_objective = self._objective_unknowns(len(outcome.x))
        is_decision = np.arange(len(outcome.x)) < len(program.c)
        # Toward an open side, a slope of 1e-10 is enough to make a worst case infinite.
        if verdict.value == np.inf or is_noise[in_objective & is_decision].all():
            yield self._zeroed(is_noise)
        if np.isfinite(verdict.error) and verdict.encloses(program.offset):
            yield self._zeroed(in_objective)
            if not program.cones.violation(program.b).any():
                yield self._zeroed(np.ones(len(outcome.x), bool))

    def _idle_constraints(self, u: Array, priced: Array) -> Mask:
        """The unknowns of each violated constraint that has no constant, as ``for_all(rule >= 0)`` of an idle rule."""
        idle = np.zeros(len(u), bool)
        for place in self._relaxation.model.places:
            x = place.decision(u)
            for entry in () if place.in_objective else np.flatnonzero(priced[place.epigraphs] > 0):
                intercepts, slopes = place.case.losses[entry].tangents(x, place.case.definition.table().probes[:8])
                if (
                    not intercepts.any()
                    and priced[place.epigraphs[entry]] > _ABOVE_NOISE * (abs(slopes) @ abs(x)).max()
                ):
                    idle[place.epigraphs[entry]] = True
                    idle[place.selection[slopes.any(0)].indices] = True
        return idle

    def _noise(self, u: Array) -> Mask:
        """The unknowns that are far smaller than the largest, or than the least constant."""
        program = self._snapshot.saddle.program
        constants = np.abs(program.b[program.b != 0])
        return np.abs(u) < _ABOVE_NOISE * max(np.abs(u).max(), constants.min() if len(constants) else 0)

    def _objective_unknowns(self, count: int) -> Mask:
        """Those in the objective or in its losses, and all that the duals and the terms have added."""
        model = self._relaxation.model
        program = model.program
        chosen = np.ones(count, bool)
        chosen[: len(program.c)] = program.c != 0
        if program.P is not None:
            chosen[program.P.indices] = True
        for place in model.places:
            if place.in_objective:
                chosen[place.selection.indices] = chosen[place.epigraphs] = True
        return chosen

    def _zeroed(self, chosen: Mask) -> Outcome:
        """With the terms priced again. If the optimal value is zero, no row with a constant needs a multiplier."""
        outcome = self._outcome
        saddle = self._snapshot.saddle
        assert outcome.x is not None
        u = np.where(chosen, 0, outcome.x)
        y = outcome.y
        if y is not None:
            y = y.copy()
            y[np.flatnonzero(saddle.program.b[: saddle.program.cones.linear])] = 0
        priced = self._relaxation.price(saddle, u, None, self._clock) if saddle.terms else u
        terms = [
            replace(state, multipliers=0 * state.multipliers, bound=priced[term.epigraph])
            for term, state in zip(saddle.terms, outcome.terms, strict=True)
        ]
        return replace(outcome, x=u, y=y, terms=terms, bounding=None)


class NoSolution:
    """A claim that the relaxation is infeasible or unbounded. Its certificate is checked at once.

    Branch and bound has no certificate. Its word for infeasibility is only taken if `trusts_branch_and_bound`.
    """

    def __init__(
        self, outcome: Outcome, relaxation: Relaxation, snapshot: Snapshot, clock: Clock, trusts_branch_and_bound: bool
    ) -> None:
        self._relaxation = relaxation
        self._finding = Finding(
            failure=f"the solver called the problem {outcome.status}, which its evidence does not prove"
        )
        self._ray: PricedPoint | None = None  # of the relaxation, if the whole model does not follow it
        judge = Judge(relaxation.model, snapshot.model_rows, snapshot.saddle, outcome, clock)
        if outcome.status != cp.UNBOUNDED and snapshot.gives_bound:
            y = judge.infeasibility()
            if y is not None or (
                trusts_branch_and_bound and outcome.status == cp.INFEASIBLE and judge.has_no_integer_point()
            ):
                self._finding = _infeasible(outcome, relaxation, judge, y)
                return
        if outcome.status != cp.INFEASIBLE and (ray := judge.ray()) is not None:
            priced = relaxation.price(snapshot.saddle, ray, None, clock)
            if judge.holds_along(ray, priced):
                self._finding = Finding(cp.UNBOUNDED, "", outcome, Verdict(-np.inf, -np.inf))
            else:
                self._ray = PricedPoint(ray, None, priced, judge.harm(ray, priced), np.inf)

    def refine(self, gap: float) -> bool:
        """What the relaxation has left out may be to blame."""
        if self._finding.proven:
            return False
        if self._ray is not None and self._relaxation.refine(replace(self._ray, gap=gap)):
            return True
        return self._relaxation.complete()

    def finding(self, is_final: bool) -> Finding:
        return self._finding if is_final else Finding()

    def bound(self) -> Finding:
        return Finding()

    def infeasibility(self) -> Finding:
        return Finding()


def require_within_domain(finding: Finding, relaxation: Relaxation) -> None:
    """Beyond its domain a loss is continued along a tangent, so a solution there is none of the user's problem."""
    if finding.priced is None or (u := finding.outcome.x) is None:
        return
    with_cuts = [place for place, part in relaxation.written.items() if part.average is not None]
    for place in relaxation.generated + with_cuts:
        for entry, loss in enumerate(place.case.losses):
            if not loss.has_domain:
                continue
            used = [finding.states[place, entry].rows.points] if (place, entry) in finding.states else []
            if not all(loss.in_domain(place.decision(u), points) for points in (*used, *place.case.plans().chunks())):
                remedy = "A plain prob.solve() does." if place.case.dual else "Add that domain as a constraint."
                raise SolverError(
                    f"The best point found lies on or beyond the edge of the domain of {abridged(place.case.loss)} "
                    f"for some support point, and this method does not enforce domains that depend on xi. {remedy}"
                )


def _infeasible(outcome: Outcome, relaxation: Relaxation, judge: Judge, y: Array | None) -> Finding:
    return Finding(
        cp.INFEASIBLE, "", outcome, Verdict(lower_bound=np.inf), y=y, states=relaxation.states(judge.blamed())
    )
