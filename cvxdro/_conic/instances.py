"""Solving a parametric program for many values of its data.

Every instance is first tried in the program's shared units: by the compiled simplex method, by HiGHS from its last
basis, or by Clarabel. Those units are a guess. So an answer counts only once `optimality.py` has checked it, and an
instance that fails is solved again in units of its own.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import highspy
import numpy as np

from cvxdro._conic.highs import new_model, own_scheduler
from cvxdro._conic.optimality import LinearPrograms, Matrices, conic_error, conic_violation
from cvxdro._conic.parametric import ParametricProgram
from cvxdro._conic.rescaling import Rescaling, around
from cvxdro._conic.simplex import DISTANT, TIGHTEST_HIGHS, DualSimplex, nearby_bounds
from cvxdro._conic.solvers import Clarabel, solved
from cvxdro._inputs import Array, Indices, Mask
from cvxdro._problem import ConeProgram, ConeSolution
from cvxdro._runtime import Clock, OutOfTime, current_effort
from cvxdro._sparse import diagonal
from cvxdro._tolerances import FACTOR_ROUNDING, SOLVER_ACCURACY

# So many instances share one warm start. The numbers are fixed, so that no answer depends on who solves which.
_CHUNK = 128
_COMPILED_CHUNK = 512
_ASKED_ACCURACY = SOLVER_ACCURACY / 100
_ACCEPTED_ERROR = 10 * SOLVER_ACCURACY  # a tenth of the methods' default tolerance
_LARGE_INPUT = 1e3  # in the shared units. Beyond it, an interior-point method may mistake the data for a certificate.
_UNSTOPPED_SECONDS = 0.5  # a call may take so long even after the time limit, so that the last point can be priced
_STATUS = highspy.HighsModelStatus


class Solutions(NamedTuple):
    """For each instance: its value, the value's slopes in the inputs, and its unknowns if they were asked for.

    A value of minus infinity means unbounded. Plus infinity means that no solution was found, and proves nothing: only
    the value of the `violation` program shows that an instance is infeasible.
    """

    values: Array
    slopes: Array
    points: Array

    def put(self, where: Indices | Mask | int, part: "Solutions") -> None:
        """Overwrite some instances. Their points are left out if these have none."""
        self.values[where] = part.values
        self.slopes[where] = part.slopes
        if self.points.size:
            self.points[where] = part.points


def solve_instances(
    parametric: ParametricProgram, inputs: Array, g: Array, keep_points: bool = False, expect_feasible: bool = False
) -> Solutions:
    """Solve for each row of the two tables, on the threads or the executor of the solve that is under way.

    With `expect_feasible`, an instance that a solver calls infeasible is tried again in its own units.
    """
    effort = current_effort()
    simplex = parametric.simplex if effort.compiled else None
    step = _CHUNK if simplex is None else _COMPILED_CHUNK
    chunks = [(inputs[k : k + step], g[k : k + step]) for k in range(0, max(len(inputs), 1), step)]
    # Another process cannot read our clock. There, `Effort.map` stops waiting instead.
    deadline = _Deadline(Clock() if effort.executor else effort.clock, Clock(_UNSTOPPED_SECONDS))
    solve = partial(_solve_chunk, parametric, simplex, keep_points, expect_feasible, deadline)
    parts = effort.map(solve, chunks, f"{len(inputs):,} second stages")
    return Solutions(*map(np.concatenate, zip(*parts, strict=True)))


def is_compiled(parametric: ParametricProgram) -> bool:
    """Whether a kernel now solves an instance in microseconds, with no call to a solver."""
    return current_effort().compiled and parametric.simplex is not None


@dataclass
class _Deadline:
    """When the threads of one call must stop: at the solve's time limit, or once one of them has been interrupted."""

    solve_clock: Clock
    call_clock: Clock
    is_cancelled: bool = False

    def seconds_left(self) -> float:
        """Raises `OutOfTime` if there are none."""
        seconds = max(self.solve_clock.with_grace().remaining, self.call_clock.remaining)
        if seconds <= 0 or self.is_cancelled:
            raise OutOfTime
        return seconds


def _solve_chunk(
    parametric: ParametricProgram,
    simplex: DualSimplex | None,
    keep_points: bool,
    expect_feasible: bool,
    deadline: _Deadline,
    chunk: tuple[Array, Array],
) -> Solutions:
    """Each step leaves NaN for the instances that it does not settle, and the next takes those."""
    inputs, g = chunk
    by_solver = _by_highs if parametric.program.is_linear else _by_clarabel
    try:
        if simplex is None:
            found = by_solver(parametric, inputs, g, deadline)
        else:
            found = _by_simplex(parametric, simplex, inputs, keep_points)
            if (left := np.isnan(found.values)).any():
                found.put(left, by_solver(parametric, inputs[left], g[left], deadline))
        is_doubtful = np.isnan(found.values) | (found.values == -np.inf)
        if expect_feasible:
            is_doubtful |= found.values == np.inf
        for k in np.flatnonzero(is_doubtful).tolist():
            found.put(k, _in_own_units(parametric, inputs[k], g[k], deadline))
    except KeyboardInterrupt:
        deadline.is_cancelled = True
        raise
    return found if keep_points else found._replace(points=np.zeros((len(inputs), 0)))


def _by_simplex(parametric: ParametricProgram, simplex: DualSimplex, inputs: Array, keep_points: bool) -> Solutions:
    rest, given = parametric.split
    input_costs = parametric.program.c[: parametric.inputs]
    points, side_slopes, is_optimal = simplex.solve(rest.b - (given @ inputs.T).T)
    values = np.where(is_optimal, inputs @ input_costs + points @ rest.c + rest.offset, np.nan)
    kept = np.hstack([inputs, points]) if keep_points else np.zeros((len(inputs), 0))
    return Solutions(values, input_costs - side_slopes @ given, kept)


def _by_highs(parametric: ParametricProgram, inputs: Array, g: Array, deadline: _Deadline) -> Solutions:
    """The inputs are columns with equal bounds, and each solve starts from the last one's basis."""
    is_bound, lower, upper = parametric.bounds
    count = parametric.inputs
    program = replace(parametric.program, A=parametric.program.A[~is_bound], b=parametric.program.b[~is_bound])
    entries = g @ parametric.varying.T
    places = list(zip(parametric.rows.tolist(), parametric.columns.tolist(), strict=True))  # bounds come after them
    points = np.zeros((len(inputs), len(program.c)))
    multipliers = np.zeros((len(inputs), len(program.b)))
    statuses = []
    with own_scheduler():
        highs = new_model(program)
        highs.changeColsBounds(len(lower), np.arange(len(lower), dtype=np.int32), *nearby_bounds(lower, upper))
        highs.setOptionValue("primal_feasibility_tolerance", TIGHTEST_HIGHS)
        highs.setOptionValue("dual_feasibility_tolerance", TIGHTEST_HIGHS)
        highs.setOptionValue("presolve", "off")
        highs.setOptionValue("simplex_scale_strategy", 2 if places else 0)  # a fixed matrix is balanced already
        highs.setOptionValue("time_limit", deadline.seconds_left())  # for all its runs together
        input_columns = np.arange(count, dtype=np.int32)
        for k, values in enumerate(inputs):
            deadline.seconds_left()
            highs.changeColsBounds(count, input_columns, values, values)
            for (row, column), entry in zip(places, entries[k].tolist(), strict=True):
                highs.changeCoeff(row, column, entry)
            highs.run()
            statuses.append(highs.getModelStatus())
            if statuses[-1] == _STATUS.kOptimal:
                solution = highs.getSolution()
                points[k] = solution.col_value
                multipliers[k] = solution.row_dual
            elif statuses[-1] != _STATUS.kInfeasible:
                highs.clearSolver()
    multipliers *= -1

    # For the check, the inputs move to the right-hand side, and their columns are fixed at zero.
    matrices = Matrices(program.A, parametric.rows, parametric.columns, entries)
    is_input = np.arange(len(program.c)) < count
    sides = program.b - matrices.times(np.pad(inputs, [(0, 0), (0, len(program.c) - count)]))
    programs = LinearPrograms(
        matrices, program.c, np.where(is_input, 0, lower), np.where(is_input, 0, upper), program.cones.zero
    )
    is_optimal = programs.are_optimal(sides, points, multipliers)
    points[:, :count] = inputs
    values = np.where(is_optimal, points @ program.c + program.offset, np.nan)
    values[~is_optimal & np.array([status == _STATUS.kInfeasible for status in statuses], bool)] = np.inf
    return Solutions(values, (program.c + matrices.transposed.times(multipliers))[:, :count], points)


def _by_clarabel(parametric: ParametricProgram, inputs: Array, g: Array, deadline: _Deadline) -> Solutions:
    count = len(inputs)
    found = Solutions(np.empty(count), np.empty(inputs.shape), np.empty((count, len(parametric.program.c))))
    instances = None
    for k, values in enumerate(inputs):
        if instances is None or len(parametric.rows):
            instances = _Instances(parametric.at(g[k]), parametric.inputs)
        program = instances.at(values)
        outcome = Clarabel()(program, _ASKED_ACCURACY, Clock(deadline.seconds_left()))
        found.put(k, instances.checked(values, program, outcome))
        if outcome.status == "infeasible" and np.abs(values).max(initial=0) > _LARGE_INPUT:
            found.values[k] = np.nan
    return found


def _in_own_units(parametric: ParametricProgram, inputs: Array, g: Array, deadline: _Deadline) -> Solutions:
    """Solve one instance in the units that its own data suggest, and then in those that its solution does."""
    sizes = np.abs(inputs)
    sizes[sizes * DISTANT < sizes.max(initial=0)] = 0  # these may be rounding errors, and are no scale
    own, lengths, unit = parametric.in_units(sizes, g)
    input_lengths = lengths[: own.inputs]
    inputs = inputs / input_lengths
    instances = _Instances(own.at(g), own.inputs)
    program = instances.at(inputs)
    clock = Clock(deadline.seconds_left())
    solve = partial(solved, clock=clock, accuracy=_ASKED_ACCURACY)
    outcome = solve(program)
    if outcome.status == "unbounded" and outcome.x is not None and (far := _where_ray_ends(program, outcome.x)):
        outcome = far.solve(program, partial(Clarabel(), accuracy=_ASKED_ACCURACY, clock=clock))
    value, slopes, point = instances.checked(inputs, program, outcome)
    if np.isnan(value) and outcome.x is not None and outcome.y is not None:
        outcome = around(program, outcome.x, outcome.y).solve(program, solve)
        value, slopes, point = instances.checked(inputs, program, outcome)
    return Solutions(np.where(np.isnan(value), np.inf, unit * value), unit * slopes / input_lengths, lengths * point)


def _where_ray_ends(program: ConeProgram, ray: Array) -> Rescaling | None:
    """If a distant inequality stops a solver's ray after all, the units of a solution out there."""
    cones = program.cones
    row_sizes = cones.norms(abs(program.A).sum(1))
    rates = (program.A @ ray / np.abs(ray).max())[cones.zero : cones.linear]
    is_stopping = rates > row_sizes[cones.zero : cones.linear] / DISTANT
    if not is_stopping.any():
        return None
    length = max((program.b[cones.zero : cones.linear][is_stopping] / rates[is_stopping]).min(), 1.0)
    sizes = np.maximum(length * row_sizes, cones.norms(program.b))
    width = len(program.c)
    return Rescaling(diagonal(1 / np.where(sizes > 0, sizes, 1)), np.full(width, length), length, np.zeros(width))


class _Instances:
    """The instances of a cone program that differ only in their inputs."""

    def __init__(self, program: ConeProgram, count: int) -> None:
        self._input_costs = program.c[:count]
        self._given = program.A[:, :count]
        self._rest = replace(program, c=program.c[count:], A=program.A[:, count:])

    def at(self, inputs: Array) -> ConeProgram:
        rest = self._rest
        return replace(rest, b=rest.b - self._given @ inputs, offset=rest.offset + float(self._input_costs @ inputs))

    def checked(self, inputs: Array, program: ConeProgram, outcome: ConeSolution) -> Solutions:
        """What an interior-point method's outcome proves of one instance. The value is NaN if it proves nothing."""
        x, y = outcome.x, outcome.y
        value = {"infeasible": np.inf, "unbounded": -np.inf}.get(outcome.status, np.nan)
        unsolved = Solutions(np.array(value), np.zeros(len(inputs)), np.full(len(inputs) + len(program.c), np.nan))
        if np.isinf(value) or x is None or y is None:
            return unsolved
        # A value of zero has no terms. Its error must be rounding beside a cost of the inputs' own size. The units
        # give that cost as one, so inputs that are smaller than the units expect lower it, as they would a square.
        size = min(np.abs(self._given @ inputs).max(initial=0), 1.0) or 1.0
        allowed = _ACCEPTED_ERROR * np.abs(program.c) @ np.abs(x) + FACTOR_ROUNDING * size**2
        if conic_violation(program, x, size) > _ACCEPTED_ERROR:
            return unsolved
        for multipliers in (_without_inactive(program, x, y), y):
            if (error := conic_error(program, x, multipliers)) <= allowed:
                value = program.offset - float(multipliers @ program.b)  # the dual's, so that the tangent stays below
                slopes = self._input_costs + multipliers @ self._given
                return Solutions(np.array(0.0 if abs(value) <= 2 * error else value), slopes, np.append(inputs, x))
        return unsolved


def _without_inactive(program: ConeProgram, x: Array, y: Array) -> Array:
    """The multipliers, with zeros for the inequalities that are clearly slack. A flat function then has no slope."""
    rows = np.arange(program.cones.zero, program.cones.linear)
    slacks = (program.b - program.A @ x)[rows]
    cleaned = y.copy()
    cleaned[rows[y[rows] < _ACCEPTED_ERROR * np.minimum(slacks, 1)]] = 0
    return cleaned
