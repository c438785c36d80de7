"""One small cone program, solved for many values of its data."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp

from cvxdro._conic.highs import new_model, own_scheduler
from cvxdro._conic.rescaling import Rescaling, balanced
from cvxdro._conic.simplex import DualSimplex
from cvxdro._conic.solvers import Clarabel, solved
from cvxdro._conic.symmetric_cones import SymmetricCones
from cvxdro._errors import SolverError
from cvxdro._inputs import Array, Indices, Mask, group_maxima
from cvxdro._problem import ConeProgram
from cvxdro._problem.cones import Cones
from cvxdro._runtime import Clock, current_effort

# So many programs share one warm start. The numbers are fixed, so that no answer depends on who solves which.
_CHUNK, _QUICK_CHUNK = 128, 512
_TOLERANCE = 1e-9
_LARGE = 1e4
_STATUS = highspy.HighsModelStatus


class Solutions(NamedTuple):
    """A value is infinite where there is no solution. `slopes` are in the inputs. `points` are empty unless kept."""

    values: Array
    slopes: Array
    points: Array


@dataclass(frozen=True)
class ParametricProgram:
    """The first `inputs` unknowns of the `program` are given. So are coefficients g, on which some entries of A depend.

    Those are ``varying @ g``, at `rows` and `columns` where the program's own A is empty.
    """

    program: ConeProgram
    inputs: int
    rows: Indices
    columns: Indices
    varying: sp.csr_array

    @classmethod
    def fixed(cls, program: ConeProgram, inputs: int) -> "ParametricProgram":
        return cls(program, inputs, np.zeros(0, np.intp), np.zeros(0, np.intp), sp.csr_array((0, 0)))

    def at(self, g: Array) -> ConeProgram:
        if not len(self.rows):
            return self.program
        more = sp.csr_array((self.varying @ g, (self.rows, self.columns)), self.program.A.shape)
        return replace(self.program, A=self.program.A + more)

    def in_units(self, inputs: Array, g: Array) -> tuple["ParametricProgram", Rescaling]:
        """The program in units that suit data of these usual sizes. A size of zero is unknown."""
        known = np.flatnonzero(inputs)
        pinned = sp.eye_array(len(self.program.c), format="csr")[known]
        usual, places = self.at(g).extended(ConeProgram(self.program.c, pinned, inputs[known], Cones(zero=len(known))))
        units = balanced(usual)
        factors = units.rows.diagonal()[places[: len(self.program.b)]]
        units = replace(units, rows=sp.diags_array(factors, format="csr"))
        varying = sp.csr_array(self.varying * (factors[self.rows] * units.columns[self.columns])[:, None])
        return replace(self, program=units.applied_to(self.program), varying=varying), units

    def homogeneous(self) -> "ParametricProgram":
        """Its value is the rate at which this one's grows along a direction of the inputs."""
        return replace(self, program=replace(self.program, b=0 * self.program.b, offset=0.0))

    def violation(self) -> "ParametricProgram":
        """Its value is the least sum of slacks that makes this one feasible. They are its last unknowns."""
        program, slacks = self.program, self._slacks
        size, count = len(program.c), slacks.shape[1]
        wider = replace(
            program, c=np.repeat([0.0, 1.0], [size, count]), A=sp.hstack([program.A, -slacks], "csr"), offset=0.0
        )
        signs = ConeProgram(
            wider.c, -sp.eye_array(count, size + count, k=size, format="csr"), np.zeros(count), Cones(nonneg=count)
        )
        wider, places = wider.extended(signs)
        return replace(self, program=wider, rows=places[self.rows])

    def loosened(self) -> "ParametricProgram":
        """With those slacks as further inputs, in front of the others."""
        program, count = self.program, self._slacks.shape[1]
        wider = replace(
            program, c=np.append(np.zeros(count), program.c), A=sp.hstack([-self._slacks, program.A], "csr")
        )
        return replace(self, program=wider, inputs=self.inputs + count, columns=self.columns + count)

    def solve(self, inputs: Array, g: Array, keep: bool = False) -> Solutions:
        """For each row of the two tables, on the threads or the executor of the solve that is under way."""
        simplex, step = (self._simplex, _QUICK_CHUNK) if self.is_quick() else (None, _CHUNK)
        chunks = [(inputs[k : k + step], g[k : k + step]) for k in range(0, max(len(inputs), 1), step)]
        solve = partial(_solve_chunk, self, simplex, keep)
        parts = current_effort().map(solve, chunks, f"{len(inputs):,} second stages")
        return Solutions(*map(np.concatenate, zip(*parts, strict=True)))

    def is_quick(self) -> bool:
        """Whether a kernel solves it now, in microseconds, with no call to a solver."""
        return current_effort().compiled and self._simplex is not None

    @cached_property
    def bounds(self) -> tuple[Mask, Array, Array]:
        """The rows that only bound one unknown, and the bounds that they make, which never cross."""
        program, size = self.program, len(self.program.c)
        row = np.flatnonzero(np.diff(program.A.indptr) == 1)
        row = np.setdiff1d(row[(row >= program.cones.zero) & (row < program.cones.linear)], self.rows)
        column, entry = program.A.indices[program.A.indptr[row]], program.A.data[program.A.indptr[row]]
        lower, upper = (
            sign
            * group_maxima(
                column[sign * entry < 0], sign * (program.b[row] / entry)[sign * entry < 0], np.full(size, -np.inf)
            )
            for sign in (1, -1)
        )
        is_sound = (lower <= upper) & (np.arange(size) >= self.inputs)
        is_bound = np.isin(np.arange(len(program.b)), row[is_sound[column] & (entry != 0)])
        return is_bound, np.where(is_sound, lower, -np.inf), np.where(is_sound, upper, np.inf)

    @cached_property
    def split(self) -> tuple[ConeProgram, sp.csr_array]:
        """The program in the unknowns that are not given, without the rows of `bounds`, and the inputs' columns."""
        program, count, kept = self.program, self.inputs, ~self.bounds[0]
        rows = program.A[kept]
        return replace(program, c=program.c[count:], A=rows[:, count:], b=program.b[kept]), rows[:, :count]

    @cached_property
    def _simplex(self) -> DualSimplex | None:
        if len(self.rows) or not self.program.is_linear:
            return None
        return DualSimplex.of(self.split[0], *(side[self.inputs :] for side in self.bounds[1:]))

    @cached_property
    def _slacks(self) -> sp.csr_array:
        """A column for each way to loosen a row: both ways for an equality, and for a cone toward its middle."""
        cones, height = self.program.cones, len(self.program.b)
        inward = SymmetricCones.of(Cones(cones.zero, cones.nonneg, cones.second_order)).identity
        for cone in cones.others:
            own = {"exponential": [-1, 1, 1], "power": [1] * (cone.size - 1) + [0]}.get(cone.kind)
            inward = np.append(inward, own or SymmetricCones.of(Cones(others=[cone])).identity)
        inward[: cones.zero], inward[self.bounds[0]] = 1, 0
        matrix = sp.csr_array((inward, (np.arange(height), cones.owner)))[:, np.unique(cones.owner[inward != 0])]
        matrix.eliminate_zeros()
        return sp.hstack([matrix, -sp.eye_array(height, cones.zero)], format="csr")


def _solve_chunk(
    parametric: ParametricProgram, simplex: DualSimplex | None, keep: bool, chunk: tuple[Array, Array]
) -> Solutions:
    if simplex is None:
        return _by_solver(parametric, *chunk, keep)
    (inputs, g), (rest, given), costs = chunk, parametric.split, parametric.program.c
    points, duals, is_proven = simplex.solve(rest.b - (given @ inputs.T).T)
    points = np.hstack([inputs, points[:, : len(rest.c)]])
    slopes = costs[: parametric.inputs] - duals @ given
    found = Solutions(points @ costs + rest.offset, slopes, points[:, : len(costs) * keep].copy())
    if not is_proven.all():
        for whole, part in zip(found, _by_solver(parametric, inputs[~is_proven], g[~is_proven], keep), strict=True):
            whole[~is_proven] = part
    return found


def _by_solver(parametric: ParametricProgram, inputs: Array, g: Array, keep: bool) -> Solutions:
    count, size = len(inputs), len(parametric.program.c)
    found = Solutions(np.empty(count), np.zeros((count, parametric.inputs)), np.full((count, size * keep), np.nan))
    with own_scheduler():
        (_solve_linear if parametric.program.is_linear else _solve_conic)(parametric, inputs, g, found)
    return found


def _solve_linear(parametric: ParametricProgram, inputs: Array, g: Array, found: Solutions) -> None:
    program, count, (is_bound, lower, upper) = parametric.program, parametric.inputs, parametric.bounds
    highs = new_model(replace(program, A=program.A[~is_bound], b=program.b[~is_bound]))
    highs.changeColsBounds(len(lower), np.arange(len(lower), dtype=np.int32), lower, upper)
    for name in ("primal_feasibility_tolerance", "dual_feasibility_tolerance"):
        highs.setOptionValue(name, _TOLERANCE)
    highs.setOptionValue("presolve", "off")
    highs.setOptionValue("simplex_scale_strategy", 0 if not len(parametric.rows) else 2)
    given, entries = np.arange(count, dtype=np.int32), g @ parametric.varying.T
    places = list(zip((np.cumsum(~is_bound) - 1)[parametric.rows].tolist(), parametric.columns.tolist(), strict=True))
    for k, values in enumerate(inputs):
        highs.changeColsBounds(count, given, values, values)
        for (row, column), entry in zip(places, entries[k].tolist(), strict=True):
            highs.changeCoeff(row, column, entry)
        highs.run()
        if (status := highs.getModelStatus()) not in (_STATUS.kOptimal, _STATUS.kInfeasible, _STATUS.kUnbounded):
            highs.clearSolver()
            _solve_conic(parametric, inputs[k : k + 1], g[k : k + 1], Solutions(*(part[k : k + 1] for part in found)))
        elif status == _STATUS.kOptimal:
            solution = highs.getSolution()
            found.values[k], found.slopes[k] = highs.getObjectiveValue(), solution.col_dual[:count]
            if found.points.size:
                found.points[k] = solution.col_value
        else:
            found.values[k] = np.inf if status == _STATUS.kInfeasible else -np.inf


def _solve_conic(parametric: ParametricProgram, inputs: Array, g: Array, found: Solutions) -> None:
    count, last = parametric.inputs, None
    for k, values in enumerate(inputs):
        if last is None or len(parametric.rows):
            last = parametric.at(g[k])
            given, rest = last.A[:, :count], replace(last, c=last.c[count:], A=last.A[:, count:])
        program = replace(rest, b=last.b - given @ values, offset=last.offset + last.c[:count] @ values)
        outcome = Clarabel()(program, _TOLERANCE, Clock())
        size = float(np.abs(program.b).max(initial=1.0))
        if outcome.status != "optimal" and size > _LARGE:  # a solver mistakes large data for a ray
            outcome = solved(replace(program, b=program.b / size), accuracy=_TOLERANCE)
            outcome.x = None if outcome.x is None else outcome.x * size
        elif outcome.status not in ("optimal", "infeasible", "unbounded"):
            outcome = solved(program, accuracy=_TOLERANCE)
        if outcome.status in ("infeasible", "unbounded"):
            found.values[k] = np.inf if outcome.status == "infeasible" else -np.inf
        elif outcome.x is None or outcome.y is None:
            raise SolverError("No solver could finish a second stage. Rescale it, or bound its variables.")
        else:
            # By the dual's value, the tangent stays below the function even if the solve is rough.
            found.values[k] = program.offset - outcome.y @ program.b
            found.slopes[k] = last.c[:count] + outcome.y @ given
            if found.points.size:
                found.points[k] = np.append(values, outcome.x)
