"""Improving an iterate by full sampling: every block at once, with a factor of the metric."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.path import Bookmark, Path
from cvxdro._solvers.spdhg.program import Program
from cvxdro._solvers.spdhg.progress import Budget, Stall
from cvxdro._solvers.spdhg.residuals import Iterate, overrun


class FullSampling:
    """Follows one path for each restricted program. Without terms there is only one, and each point is a round."""

    def __init__(self, budget: Budget, bookmark: Bookmark | None = None) -> None:
        self._budget, self.bookmark, self._started, self._ended = budget, bookmark, False, False

    def is_stuck(self, iterate: Iterate, stall: Stall) -> bool:
        return stall.rounds >= tuning.HOPELESS_ROUNDS if iterate.program.spans else self._ended

    def improve(self, iterate: Iterate, trust: float) -> Iterate:
        """Follow the path until the error has fallen by a set factor, or the path ends."""
        program = iterate.program
        if not program.spans:
            return self._next_point(iterate)
        self._begin(iterate)
        best, target = None, min(tuning.FULL_PROGRESS * iterate.error, tuning.ROUGHEST * program.units.objective)
        for latest in self._points(program):
            best = latest if best is None or latest.error < best.error else best
            if latest.error <= target:
                break
        if (ray := self._path.ray()) is not None:  # pricing along it finds the rows that are missing
            step = ray / overrun(program, iterate.u, ray, trust)
            return Iterate(program, iterate.u + step, iterate.y, iterate.in_use)
        if best is None:
            return iterate
        # Tangents to a smooth loss are no guide far away, so once a point was rejected the next are held back.
        smooth = any(not slot.term.loss.piecewise_linear for slot in program.frame.layout.slots)
        if smooth and trust < tuning.TRUST and (excess := overrun(program, iterate.u, best.u - iterate.u, trust)) > 1:
            return Iterate(program, iterate.u + (best.u - iterate.u) / excess, best.y, best.in_use)
        return best

    def infeasibility(self, iterate: Iterate) -> Array | None:
        y = self._path.farkas_multipliers()
        if y is None and self._path.ray() is not None:  # a ray says nothing about whether there is a point to start at
            path = Path(replace(self._conic, c=0 * self._conic.c, P=sp.csr_array(self._conic.P.shape)), self._budget)
            while y is None and not (path.has_solved or path.stuck or self._budget.exhausted):
                path.advance()
                y = path.farkas_multipliers()
        return None if y is None else self._scattered(iterate.program, y)

    def ray(self, iterate: Iterate) -> Iterate | None:
        u = self._path.ray()
        return None if u is None else Iterate(iterate.program, u, iterate.y)

    def _next_point(self, iterate: Iterate) -> Iterate:
        if not self._started:
            self._begin(iterate)
        latest = next(self._points(iterate.program), None)
        self._ended = latest is None
        self.bookmark = None if self._ended or self._path.warm else self._path.bookmark
        return latest or iterate

    def _points(self, program: Program) -> Iterator[Iterate]:
        """The points that the path reaches inside the cones, until it ends or finds a certificate."""
        path = self._path
        while not self._budget.exhausted and path.ray() is None and path.farkas_multipliers() is None:
            if path.stuck:
                if not path.warm:
                    return
                path.start_cold()
            if (found := path.advance()) is not None:
                yield self._iterate(program, *found)

    def _begin(self, iterate: Iterate) -> None:
        program = iterate.program
        self._rows, self._conic = program.cone_form()
        self._path, self._started = Path(self._conic, self._budget), True
        if self.bookmark is not None:
            self._path.resume(self.bookmark)
        elif iterate.y.any() and 0 < iterate.error < tuning.WARM_BELOW * program.units.objective:
            # A violated row starts as slack as it was violated, so that its slack and its residual are alike.
            cones, rows = self._conic.cones, self._rows
            root = (program.typical / np.sqrt(program.share))[rows]
            lead = iterate.y[rows] / root - cones.apply(np.abs, iterate.slack[rows]) * root
            blur = iterate.error / (cones.identity.sum() + 1)
            y, slack = cones.split(lead, blur)
            y[cones.zero] = (iterate.y[rows] / root)[cones.zero]
            self._path.start_at(iterate.u, y * root, slack / root, blur)

    def _iterate(self, program: Program, u: Array, multipliers: Array) -> Iterate:
        y, slack = self._scattered(program, multipliers), program.slack(u)
        y[program.frame.quadratic] = -slack[program.frame.quadratic]
        # No multiplier is zero inside the cones. A row is in use if its multiplier is the larger in its own units.
        return Iterate(program, u, y, y * program.share > slack * program.typical**2)

    def _scattered(self, program: Program, multipliers: Array) -> Array:
        y = np.zeros(len(program))
        y[self._rows] = multipliers
        return y
