"""Improving an iterate by full sampling: every block at once, with a sparse factor for the metric."""

import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array, Indices
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.balance import ConeProgram
from cvxdro._solvers.spdhg.cones import Cones
from cvxdro._solvers.spdhg.path import Path
from cvxdro._solvers.spdhg.program import Program
from cvxdro._solvers.spdhg.progress import Budget
from cvxdro._solvers.spdhg.residuals import Iterate


class FullSampling:
    """Follows one path for each restricted program. Without terms there is only one."""

    def __init__(self, budget: Budget) -> None:
        self._budget, self._started, self.stuck = budget, False, False

    def improve(self, iterate: Iterate, trust: float) -> Iterate:
        """Follow the path until the error has fallen by a set factor, or until it ends."""
        has_terms, best = bool(iterate.program.spans), None
        if has_terms or not self._started:
            self._begin(iterate)
        path = self._path
        while not self._budget.exhausted:
            if path.stuck and path.warm:
                path.start_cold()
            if (found := path.advance()) is not None:
                latest = self._iterate(iterate.program, *found)
                if not has_terms:
                    return self._unless_stuck(latest)
                best = latest if best is None or latest.error < best.error else best
                if latest.error <= tuning.FULL_PROGRESS * iterate.error:
                    break
            if (ray := path.ray()) is not None and has_terms:
                far = Iterate(iterate.program, iterate.u + ray, iterate.y, iterate.in_use)
                return Iterate(far.program, iterate.u + ray / far.overrun(iterate.u, trust), far.y, far.in_use)
            if ray is not None or path.farkas_multipliers() is not None or (path.stuck and not path.warm):
                break
        return (best or iterate).within(iterate.u, trust) if has_terms else self._unless_stuck(iterate)

    def infeasibility(self, iterate: Iterate) -> Array | None:
        y = self._path.farkas_multipliers()
        return None if y is None else self._scattered(iterate.program, y)

    def ray(self, iterate: Iterate) -> Iterate | None:
        u = self._path.ray()
        return None if u is None else Iterate(iterate.program, u, iterate.y)

    def _unless_stuck(self, iterate: Iterate) -> Iterate:
        self.stuck = self._path.stuck and not self._path.warm
        return iterate

    def _begin(self, iterate: Iterate) -> None:
        program = iterate.program
        self._rows, self._conic = _cone_form(program)
        self._path, self._started = Path(self._conic, self._budget), True
        if iterate.y.any() and 0 < iterate.error < tuning.WARM_BELOW * program.units.objective:
            # A violated row starts as slack as it was violated, so that its slack and its residual are alike.
            cones, rows = self._conic.cones, self._rows
            root = (program.typical / np.sqrt(program.share))[rows]
            lead = iterate.y[rows] / root - cones.apply(np.abs, iterate.slack[rows]) * root
            blur = tuning.WARM_BLUR * iterate.error / (cones.identity.sum() + 1)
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


def _cone_form(program: Program) -> tuple[Indices, ConeProgram]:
    """The program with its rows in the order of their cones and P in place of its factor, and which rows those are."""
    frame, size = program.frame, len(program.cost)
    problem, every = frame.layout.problem, np.arange(len(program))
    inequalities = np.flatnonzero(program.lower == 0)
    rows = np.concatenate([every[frame.equalities], inequalities, every[frame.conic]])
    matrix = sp.hstack([sp.csr_array(program.dense), program.sparse], format="csr")[rows]
    curvature = sp.csr_array((size, size) if problem.P is None else problem.P, copy=True)
    curvature.resize(size, size)
    cones = Cones(problem.zero, len(inequalities), frame.cone_sizes)
    return rows, ConeProgram(program.cost, curvature, matrix, program.rhs[rows], cones)
