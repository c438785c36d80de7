"""A linear master problem, kept in one HiGHS model so that each solve starts from the last basis."""

from numbers import Number
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from cvxdro._conic.highs import run
from cvxdro._errors import SolverError
from cvxdro._inputs import Array
from cvxdro._runtime import Clock
from cvxdro._solvers.cutting_plane.master import Step
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.units import Units

_STATUS = highspy.HighsModelStatus
_MOST_STEPS = 100  # of the simplex method for each row and column; beyond that it is cycling
_REMEDY = (
    "The loss or the moments probably span too many orders of magnitude. Drop remote points from the support, "
    "bound the variables, or try another method."
)
_LIMITS = ("kTimeLimit", "kIterationLimit", "kSolutionLimit", "kObjectiveBound", "kObjectiveTarget", "kMemoryLimit")
_ENDS = {_STATUS.kOptimal: "optimal", _STATUS.kInfeasible: "infeasible", _STATUS.kUnbounded: "unbounded"} | {
    getattr(_STATUS, name): "user_limit" for name in _LIMITS
}


class HighsMaster:
    """Rows and columns are scaled to the problem's units, because HiGHS's tolerances are absolute."""

    algorithms: tuple[str, ...] = ("highs",)

    points_per_moment = 1

    def __init__(
        self,
        layout: Layout,
        tol: float,
        *,
        limits: Array | None = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        """`limits` bounds the magnitude of each unknown. `options` go to HiGHS."""
        self._layout = layout
        self._discrete = layout.base.discrete.astype(np.int32)
        self._options = dict(options or {})
        self._options |= self._options.pop("highs_options", {})  # CVXPY takes them nested, too
        boolean = list(layout.base.boolean)
        self._upper = np.full(layout.size, np.inf) if limits is None else limits.copy()
        self._lower = -self._upper
        self._lower[boolean], self._upper[boolean] = 0, 1
        self._row_scale = np.zeros(0)
        self._scale = np.ones(layout.size)
        self._objective = 1.0
        self.relaxed = bool(len(self._discrete))
        self._highs = highspy.Highs()
        defaults = {
            "output_flag": False,
            "primal_feasibility_tolerance": 1e-10,
            "dual_feasibility_tolerance": 1e-9,
            "mip_feasibility_tolerance": 1e-9,
            "small_matrix_value": 1e-9 if self.relaxed else 1e-12,  # branch and bound goes wrong on smaller ones
            "mip_rel_gap": tol / 4,
            "mip_abs_gap": 0.0,
            "simplex_dual_edge_weight_strategy": 1,  # Devex: steepest edge sets up afresh after every batch of rows
        }
        for name, value in (defaults | self._options).items():
            if (
                not isinstance(value, str | Number | np.bool_)
                or self._highs.setOptionValue(name, value) != highspy.HighsStatus.kOk
            ):
                raise ValueError(f"HiGHS does not accept {name}={value!r}. See its list of options.")

    def start(self, units: Units) -> None:
        layout = self._layout
        self._row_scale = np.zeros(0)
        self._highs.clearModel()
        self._objective = units.objective
        self._scale = units.objective / units.flow
        for slot in layout.slots:
            self._scale[slot.levels] = units.objective / units.multiplier[slot.rows.start]
        self._scale[self._discrete] = 1.0
        self._highs.addVars(layout.size, self._lower / self._scale, self._upper / self._scale)
        self._set_cost(layout.cost)
        self._highs.changeObjectiveOffset(layout.base.offset / units.objective)
        size = abs(layout.matrix @ sp.diags_array(self._scale)).max(axis=1).toarray().ravel()
        # An inequality has no natural size but its largest term's; a distant bound must not set it.
        self._add(layout.matrix, layout.rhs, 1 / np.where(size > 0, size, 1), layout.base.cones.zero)
        if self._mixed:
            self._mark_integers()

    def add(self, matrix: sp.csr_array, rhs: Array, size: Array) -> None:
        self._add(matrix, rhs, 1 / size, 0)

    def expect(self, error: float) -> None:
        """The simplex method gains nothing from it."""

    def enforce_integers(self) -> bool:
        was_relaxed = self.relaxed
        self.relaxed = False
        if was_relaxed:
            self._mark_integers()
        return was_relaxed

    def solve(self, clock: Clock, reach: Array | None) -> Step:
        lower, upper = self._lower, self._upper
        if reach is not None:
            lower = np.maximum(lower, -reach)
            upper = np.minimum(upper, reach)
        everything = np.arange(len(lower), dtype=np.int32)
        self._highs.changeColsBounds(len(lower), everything, lower / self._scale, upper / self._scale)
        status = self._run(clock)
        if status == _STATUS.kUnboundedOrInfeasible:
            self._set_cost(0 * self._layout.cost)
            status = self._run(clock)
            if status == _STATUS.kOptimal:  # it is feasible
                status = _STATUS.kUnbounded
            self._set_cost(self._layout.cost)
        if status not in _ENDS or (status == _STATUS.kUnbounded and reach is not None):  # in a box, that is rounding
            raise SolverError(
                f"HiGHS ended a master problem with the status {self._highs.modelStatusToString(status)!r}. {_REMEDY}"
            )
        solution, info = self._highs.getSolution(), self._highs.getInfo()
        is_stopped_search = self._mixed and _ENDS[status] == "user_limit"
        if is_stopped_search and not solution.value_valid:
            return Step("user_limit", lower_bound=info.mip_dual_bound * self._objective)
        if status != _STATUS.kOptimal and not is_stopped_search:
            return Step(_ENDS[status])
        u = np.array(solution.col_value) * self._scale
        if self._mixed:
            u[self._discrete] = u[self._discrete].round()
            value = info.objective_function_value * self._objective
            bound = info.mip_dual_bound * self._objective
            return Step(_ENDS[status], u, None, value, open_gap=max(value - bound, 0.0))
        y = -np.array(solution.row_dual) * self._row_scale * self._objective
        return Step("optimal", u, y, info.objective_function_value * self._objective)

    def _run(self, clock: Clock) -> highspy.HighsModelStatus:
        highs = self._highs
        for _ in range(2):
            seconds = min(max(clock.remaining, 0.2), self._options.get("time_limit", np.inf))
            if not self._mixed:  # the simplex method's limit counts all runs so far
                seconds += highs.getRunTime()
            steps = _MOST_STEPS * (highs.getNumRow() + highs.getNumCol() + 100)
            if not self._mixed and "simplex_iteration_limit" not in self._options:
                highs.setOptionValue("simplex_iteration_limit", min(steps, 2**31 - 1))
            status = run(highs, seconds)
            if status == _STATUS.kIterationLimit and highs.getInfo().simplex_iteration_count >= steps:
                status = _STATUS.kUnknown
            if status not in (_STATUS.kUnknown, _STATUS.kSolveError, _STATUS.kNotset):
                break
            highs.clearSolver()  # the old basis may have become singular
        return status

    def _mark_integers(self) -> None:
        self._highs.changeColsIntegrality(len(self._discrete), self._discrete, np.ones(len(self._discrete), np.uint8))

    @property
    def _mixed(self) -> bool:
        return len(self._discrete) > 0 and not self.relaxed

    def _set_cost(self, cost: Array) -> None:
        self._highs.changeColsCost(
            len(cost), np.arange(len(cost), dtype=np.int32), cost * self._scale / self._objective
        )

    def _add(self, matrix: sp.csr_array, rhs: Array, factor: Array, equalities: int) -> None:
        data = matrix.data * self._scale[matrix.indices] * np.repeat(factor, np.diff(matrix.indptr))
        upper = rhs * factor
        lower = np.where(np.arange(len(rhs)) < equalities, upper, -np.inf)
        pointers = matrix.indptr[:-1].astype(np.int32)
        columns = matrix.indices.astype(np.int32)
        status = self._highs.addRows(len(rhs), lower, upper, len(data), pointers, columns, data)
        if status == highspy.HighsStatus.kError:
            raise SolverError(f"HiGHS rejected a row of the master problem as too large. {_REMEDY}")
        self._row_scale = np.r_[self._row_scale, factor]
