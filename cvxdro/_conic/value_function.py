"""The optimal value of a parametric program, as a convex function of its inputs.

The multipliers of an instance give a tangent, which lies below the function everywhere: an optimality cut of Benders
(1962). The tangents of the least violation are his feasibility cuts.
"""

from functools import cached_property

import numpy as np

from cvxdro._conic.feasibility import feasibility_program
from cvxdro._conic.instances import Solutions, solve_instances
from cvxdro._conic.parametric import ParametricProgram
from cvxdro._errors import SolverError
from cvxdro._inputs import Array, group_maxima
from cvxdro._problem.transport import row_keys
from cvxdro._runtime import current_effort
from cvxdro._tolerances import FACTOR_ROUNDING, ROUNDING, SOLVER_ACCURACY

_CACHED_NUMBERS = 2**22
_NUMBERS_PER_KEY = 30  # what Python's dictionary and an array's header take, in doubles
_POOL = 256  # tangents that stand for the function between solves
_BLOCK_ENTRIES = 2**16  # the table of tangents by points is computed in blocks that fit in the processor's cache
_NO_BOUND = -1e100  # finite, since the rest of the loss may multiply it by zero
# A program that is loosened by its least violation has no interior, so it gets this much more slack, in turn.
_EXTRA_SLACKS = (FACTOR_ROUNDING, 1e-6)
_MOST_TERMS = 1e20  # in balanced units. Row generation probes a piecewise-linear loss well beyond this.
_SMALLEST_ROW = 1e-4  # in balanced units; smaller data in a row may be another number's rounding error


class UnboundedStageError(ValueError):
    def __init__(self) -> None:
        super().__init__(
            "The second stage is unbounded: its cost falls without end for some outcome. Bound its variables, "
            "or check the signs of its costs."
        )


class ValueFunction:
    """It takes the inputs in the program's own units, and solves in others that suit data of the usual sizes.

    Where the program is infeasible, it gives a tangent from the nearest feasible one. That lies below the function
    everywhere, and is the first-order extension where only rounding is to blame.
    """

    def __init__(self, scaled: ParametricProgram, lengths: Array, unit: float) -> None:
        """The user's unknowns are `lengths` times the scaled program's, and the user's value `unit` times its."""
        self.scaled = scaled
        self.unit = unit
        self.inputs = scaled.inputs
        self.lengths = lengths[: scaled.inputs]
        self._all_lengths = lengths
        self._cache: dict[float, Array] = {}  # the value and then the slopes, by the key of an instance
        self._pool = np.zeros((0, scaled.inputs + 1))  # the slopes and then the intercept of each tangent
        self._pool_coefficients = b""
        self._slope_ranges: dict[bytes, Array] = {}

    @classmethod
    def of(cls, program: ParametricProgram, inputs: Array, g: Array) -> "ValueFunction":
        """For data of these usual sizes. A size of zero is unknown."""
        return cls(*program.in_units(inputs, g))

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_cache": {}}

    def __call__(self, inputs: Array, g: Array) -> tuple[Array, Array]:
        """Values and slopes, for each row of the two tables. Each distinct instance is solved once."""
        keys, first, index = np.unique(row_keys(np.hstack([inputs, g])), return_index=True, return_inverse=True)
        cache = self._cache
        table = np.full((len(keys), inputs.shape[1] + 1), np.nan)
        if cached := [k for k, key in enumerate(keys.tolist()) if key in cache]:
            table[cached] = [cache[key] for key in keys[cached].tolist()]
        new = np.flatnonzero(np.isnan(table[:, 0]) & np.isfinite(inputs[first]).all(1))
        if len(new):
            new = new[np.argsort(first[new])]  # in the caller's order, where neighbours often share a basis
            values, slopes, _ = self._tangents(inputs[first[new]] / self.lengths, g[first[new]], keep_points=False)
            table[new] = self.unit * np.column_stack([values, slopes / self.lengths])
            if len(cache) * (table.shape[1] + _NUMBERS_PER_KEY) > _CACHED_NUMBERS:
                self._cache = cache = {}
            cache.update(zip(keys[new].tolist(), table[new], strict=True))
        # Inside a method, infinity is a safe upper bound, from which it retreats. Elsewhere it would be the answer.
        if not current_effort().compiled:
            _require_solved(table[:, 0])
        elif self.scaled.program.is_linear:
            # A tangent's intercept is its value less these terms. Very far out, it would be nothing but rounding.
            terms = np.abs(table[:, 1:] * inputs[first]).sum(1)
            table[terms > _MOST_TERMS * self.unit, 0] = np.inf
        return table[index, 0], table[index, 1:]

    def solutions(self, inputs: Array, g: Array) -> tuple[Array, Array]:
        """Values and unknowns, for instances that are feasible or nearly so."""
        found = self._tangents(inputs / self.lengths, g, keep_points=True)
        _require_solved(found.values)
        return self.unit * found.values, self._all_lengths * found.points

    def slope_range(self, g: Array) -> Array:
        """The least and the largest slope in each input. One is infinite where no bound on it is proven."""
        key = g.tobytes()
        if key not in self._slope_ranges:
            axes = np.vstack([-np.eye(self.inputs), np.eye(self.inputs)])
            rates = _solve_bounded(self.scaled.homogeneous(), axes, np.tile(g, (len(axes), 1))).values
            downward, upward = self.unit * rates.reshape(2, -1) / self.lengths
            self._slope_ranges = {key: np.array([-downward, upward])}
        return self._slope_ranges[key]

    def require_bounded(self, g: Array) -> None:
        """Raise an error if the cost falls along a ray, for some row of coefficients."""
        g = np.unique(g, axis=0) if g.size else g[:1]
        _solve_bounded(self.scaled.homogeneous(), np.zeros((len(g), self.inputs)), g)

    def remember(self, inputs: Array, g: Array) -> None:
        """Put the tangents at these inputs in the pool, in place of the oldest. They must share one g."""
        values, slopes = self(inputs, g)
        pool = np.c_[slopes, values - (slopes * inputs).sum(1)][np.isfinite(values)]
        if self._pool_coefficients == g[0].tobytes():
            pool = np.vstack([pool, self._pool])
        rounded_slopes = np.round(pool[:, :-1] * self.lengths / self.unit, 9)
        distinct = np.unique(row_keys(rounded_slopes), return_index=True)[1]
        self._pool = pool[np.sort(distinct)[:_POOL]]
        self._pool_coefficients = g[0].tobytes()

    def forget(self) -> None:
        """Empty the cache and the pool, so that a solve does not depend on those before it."""
        self._cache = {}
        self._pool = self._pool[:0]

    def lower(self, inputs: Array) -> Array:
        """Lower bounds from the pool, for the g that it was last given."""
        slopes = self._pool[:, :-1]
        intercepts = self._pool[:, -1]
        # The inputs that all rows share, such as the first stage's variables, go into the intercepts.
        varies = (inputs != inputs[:1]).any(0)
        planes = np.c_[slopes[:, varies], intercepts + slopes[:, ~varies] @ inputs[:1, ~varies].sum(0)]
        points = np.c_[inputs[:, varies], np.ones(len(inputs))]
        blocks = np.array_split(points, 1 + len(inputs) * len(planes) // _BLOCK_ENTRIES)
        return np.concatenate([(planes @ block.T).max(0, initial=_NO_BOUND) for block in blocks])

    def _tangents(self, inputs: Array, g: Array, keep_points: bool) -> Solutions:
        """The solution of each instance, or else of the nearest feasible one. All is in the scaled units."""
        found = _solve_bounded(self.scaled, inputs, g, keep_points)
        missed = np.flatnonzero(np.isinf(found.values))
        if not len(missed):
            return found
        least = solve_instances(self._least_slack, inputs[missed], g[missed], keep_points=True, expect_feasible=True)
        count = self._loosened.inputs - self.inputs
        slacks = np.fmax(least.points[:, least.points.shape[1] - count :], 0)  # and zero where none was found
        for extra in _EXTRA_SLACKS:
            is_open = np.isinf(found.values[missed])
            if not is_open.any():
                return found
            rows = missed[is_open]
            # All get the same, which cancels in an equality. To move one further could cross a variable's bound.
            given = slacks[is_open] + extra * (1 + slacks[is_open].max(1, initial=0, keepdims=True))
            # This is feasible. If a solver says not, as HiGHS does when it drops a tiny coefficient, it is wrong.
            loose = _solve_bounded(self._loosened, np.c_[given, inputs[rows]], g[rows], keep_points, True)
            without_slack = loose.values - (loose.slopes[:, :count] * given).sum(1)  # along the tangent
            found.put(rows, Solutions(without_slack, loose.slopes[:, count:], loose.points[:, count:]))
        return found

    @cached_property
    def _least_slack(self) -> ParametricProgram:
        return self.scaled.violation()

    @cached_property
    def _loosened(self) -> ParametricProgram:
        return self.scaled.loosened()


class Violation(ValueFunction):
    """By how much a program misses feasibility: the least sum of its rows' slacks, each as a share of the row's size.

    The size is that of the row's own data at real outcomes. The balanced units can only make it smaller, and the test
    stricter, so a bad guess at them cannot let an infeasible instance pass.
    """

    @classmethod
    def measuring(cls, program: ParametricProgram, usual: Array, g: Array, observed: Array) -> "Violation":
        """`usual` and `g` are guesses at the sizes of the data, and `observed` are sizes that the inputs do have."""
        needed = feasibility_program(program)
        if not len(needed.rows):
            needed = ParametricProgram.fixed(needed.program, needed.inputs)
        if not len(needed.program.b):
            return cls(needed, np.ones(needed.inputs), 1.0)
        scaled, lengths, _ = needed.in_units(usual, g)
        cones = scaled.program.cones
        given = scaled.program.A[:, : scaled.inputs]
        data = np.abs(scaled.program.b) + abs(given) @ (observed / lengths[: scaled.inputs])
        sizes = group_maxima(cones.owner, data, np.zeros(len(cones.sizes)))
        # A row with no data, such as y <= x, is taken to be like the others.
        sizes[sizes == 0] = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
        violation = scaled.violation(np.clip(sizes, _SMALLEST_ROW, 1.0)[cones.owner])
        return cls(violation, np.append(lengths, np.ones(len(violation.program.c) - len(lengths))), 1.0)

    def is_always_zero(self) -> bool:
        """Whether the program is proven feasible for all inputs and coefficients. The first input is always one."""
        program = self.scaled.program
        if not len(program.b):
            return True
        if len(self.scaled.rows) or not program.is_linear:
            return False
        g = np.zeros(0)
        at_zero = solve_instances(self.scaled, np.eye(1, self.inputs) / self.lengths, g[None]).values[0]
        rates = np.abs(self.slope_range(g) * self.lengths)[:, 1:]
        return bool(at_zero == 0 and (rates <= ROUNDING).all())

    def _tangents(self, inputs: Array, g: Array, keep_points: bool) -> Solutions:
        if not len(self.scaled.program.b):
            return Solutions(np.zeros(len(inputs)), np.zeros(inputs.shape), inputs)
        found = solve_instances(self.scaled, inputs, g, keep_points, expect_feasible=True)
        _require_solved(found.values)
        # Zero is a tangent too. One made of a solver's noise could cut off every decision.
        is_noise = found.values <= SOLVER_ACCURACY
        found.values[is_noise] = 0
        found.slopes[is_noise] = 0
        return found


def _solve_bounded(
    program: ParametricProgram, inputs: Array, g: Array, keep_points: bool = False, expect_feasible: bool = False
) -> Solutions:
    """Solve the instances, and raise an error if one is unbounded."""
    found = solve_instances(program, inputs, g, keep_points, expect_feasible)
    claimed = found.values == -np.inf
    if claimed.any():
        # A ray does not depend on the inputs, but huge ones can make a solver see one. So look again without them.
        without_inputs = solve_instances(program.homogeneous(), 0 * inputs[claimed], g[claimed])
        if (without_inputs.values == -np.inf).any():
            raise UnboundedStageError
        found.values[claimed] = np.inf
    return found


def _require_solved(values: Array) -> None:
    if np.isinf(values).any():
        raise SolverError(
            "No solver's answer to a second stage could be verified, even with its constraints loosened. Write it in "
            "units in which its variables and its cost are near one, and bound its variables."
        )
