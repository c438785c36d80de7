"""A solver's outcome once it has been judged, and the better of two."""

from dataclasses import dataclass, field, replace

import cvxpy as cp

from cvxdro._inputs import Array
from cvxdro._judge.verdict import Verdict
from cvxdro._problem import Outcome, TermState
from cvxdro._solve.model import Place

NO_POINT = "no point was found"


@dataclass(frozen=True)
class Finding:
    """`proven` is the status that the evidence proves, if there is one. Otherwise `failure` says what is lacking."""

    proven: str | None = None
    failure: str = NO_POINT
    outcome: Outcome = field(default_factory=lambda: Outcome(cp.USER_LIMIT))
    verdict: Verdict = field(default_factory=Verdict)
    priced: Array | None = None  # the model's unknowns with a bound on each worst case, if there is a point
    y: Array | None = None  # the multipliers of the model's rows
    states: dict[tuple[Place, int], TermState] = field(default_factory=dict)  # for the entries that generated rows

    def with_verdict(self, verdict: Verdict, tol: float, *, strict: bool = True) -> "Finding":
        """It is optimal if it has a point, and the verdict's bounds are within `tol`."""
        if self.priced is None:
            return replace(self, verdict=verdict)
        failure = (verdict.strict() if strict else verdict).failure(tol)
        return replace(self, proven=None if failure else cp.OPTIMAL, failure=failure or "", verdict=verdict)

    def rank(self, tol: float) -> tuple[bool, bool, float, float]:
        """Feasible points by their value, then the others by their violation, then failures that name a cause."""
        verdict = self.verdict
        return self.priced is None, self.failure == NO_POINT, max(verdict.primal_residual, tol), verdict.upper_bound


def incumbent(old: Finding, new: Finding, tol: float) -> Finding:
    """What is proven, or else the better point with the higher of the two lower bounds."""
    if new.proven or old.proven:
        return new if new.proven else old
    better, worse = sorted((new, old), key=lambda finding: finding.rank(tol))
    return better.with_verdict(better.verdict.with_bound_of(worse.verdict), tol)
