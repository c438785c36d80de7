"""The optimal value of a parametric program, as a convex function of its inputs."""

from functools import cached_property

import numpy as np

from cvxdro._conic.parametric import ParametricProgram, Solutions
from cvxdro._inputs import Array
from cvxdro._problem.transport import row_keys

_REMEMBERED = 2**22  # numbers in the solutions that are kept for a second look
_POOL = 256  # tangents that stand for the function between solves
_LOOSER = 1e-9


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
        self.scaled, self.unit, self._lengths, self.inputs = scaled, unit, lengths, scaled.inputs
        self.lengths = lengths[: scaled.inputs]
        self._known: dict[float, Array] = {}
        self._pool, self._pool_for = np.zeros((0, scaled.inputs + 1)), b""
        self._slope_ranges: dict[bytes, Array] = {}

    @classmethod
    def of(cls, program: ParametricProgram, inputs: Array, g: Array) -> "ValueFunction":
        """For data of these usual sizes. A size of zero is unknown."""
        scaled, units = program.in_units(inputs, g)
        return cls(scaled, units.columns, units.unit)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_known": {}}

    def __call__(self, inputs: Array, g: Array) -> tuple[Array, Array]:
        """Values and slopes, for each row of the two tables."""
        keys, first, index = np.unique(row_keys(np.hstack([inputs, g])), return_index=True, return_inverse=True)
        known, table = self._known, np.full((len(keys), inputs.shape[1] + 1), np.nan)
        if old := [k for k, key in enumerate(keys.tolist()) if key in known]:
            table[old] = [known[key] for key in keys[old].tolist()]
        new = np.flatnonzero(np.isnan(table[:, 0]) & np.isfinite(inputs[first]).all(1))
        if len(new := new[np.argsort(first[new])]):
            table[new] = np.column_stack(self._extended(inputs[first[new]], g[first[new]]))
            if len(known) * (table.shape[1] + 30) > _REMEMBERED:
                self._known = known = {}
            known.update(zip(keys[new].tolist(), table[new], strict=True))
        return table[index, 0], table[index, 1:]

    def solutions(self, inputs: Array, g: Array, slack: float) -> tuple[Array, Array]:
        """Values and unknowns. They are infinite and NaN where the program misses feasibility by more than `slack`."""
        found = self._bounded(self.scaled.solve(inputs / self.lengths, g, keep=True))
        if len(missed := np.flatnonzero(np.isinf(found.values))):
            violation, again = self._loosened(inputs[missed] / self.lengths, g[missed], keep=True)
            near = violation <= slack
            found.values[missed[near]], found.points[missed[near]] = again.values[near], again.points[near]
        return self.unit * found.values, self._lengths * found.points

    def slope_range(self, g: Array) -> Array:
        """The least and the largest slope in each input. One is infinite where a ray leaves the feasible inputs."""
        if g.tobytes() not in self._slope_ranges:
            axes = np.vstack([-np.eye(self.inputs), np.eye(self.inputs)])
            rates = self._bounded(self.scaled.homogeneous().solve(axes, np.tile(g, (len(axes), 1)))).values
            self._slope_ranges = {g.tobytes(): self.unit * rates.reshape(2, -1) * [[-1], [1]] / self.lengths}
        return self._slope_ranges[g.tobytes()]

    def require_bounded(self, g: Array) -> None:
        g = np.unique(g, axis=0) if g.size else g[:1]
        self._bounded(self.scaled.homogeneous().solve(np.zeros((len(g), self.inputs)), g))

    def remember(self, inputs: Array, g: Array) -> None:
        """Put the tangents at these inputs in the pool, in place of the oldest. They must share one g."""
        values, slopes = self(inputs, g)
        older = self._pool if self._pool_for == g[0].tobytes() else self._pool[:0]
        pool = np.vstack([np.c_[slopes, values - (slopes * inputs).sum(1)], older])
        first = np.unique(row_keys(np.round(pool[:, :-1] * self.lengths / self.unit, 9)), return_index=True)[1]
        self._pool, self._pool_for = pool[np.sort(first)[:_POOL]], g[0].tobytes()

    def forget(self) -> None:
        """So that a solve does not depend on those before it."""
        self._known, self._pool = {}, self._pool[:0]

    def lower(self, inputs: Array) -> Array:
        """Bounds from the pool, for the g that it was last given."""
        varies, slopes = (inputs != inputs[:1]).any(0), self._pool[:, :-1]
        planes = np.c_[slopes[:, varies], self._pool[:, -1] + slopes[:, ~varies] @ inputs[:1, ~varies].sum(0)]
        parts = np.array_split(np.c_[inputs[:, varies], np.ones(len(inputs))], 1 + len(inputs) * len(planes) // 2**16)
        return np.concatenate([(planes @ part.T).max(0, initial=-1e100) for part in parts])

    @cached_property
    def violation(self) -> "ValueFunction":
        """By how much the program misses feasibility, as a share of its rows' usual sizes."""
        scaled = self.scaled.violation()
        return ValueFunction(scaled, np.append(self._lengths, np.ones(len(scaled.program.c) - len(self._lengths))), 1.0)

    def _extended(self, inputs: Array, g: Array) -> tuple[Array, Array]:
        values, slopes, _ = self._bounded(self.scaled.solve(inputs / self.lengths, g))
        if len(missed := np.flatnonzero(np.isinf(values))):
            values[missed], slopes[missed], _ = self._loosened(inputs[missed] / self.lengths, g[missed], keep=False)[1]
        return self.unit * values, self.unit * slopes / self.lengths

    def _loosened(self, inputs: Array, g: Array, keep: bool) -> tuple[Array, Solutions]:
        """The violation, and the tangent of the program with just so much slack, followed back to none."""
        least, loose = self.violation.scaled.solve(inputs, g, keep=True), self._loose
        count = loose.inputs - self.inputs
        slacks, tries = least.points[:, least.points.shape[1] - count :], []
        for more in (_LOOSER, 1e3 * _LOOSER):
            found = self._bounded(loose.solve(np.c_[slacks * (1 + more) + more, inputs], g, keep))
            values = found.values - (found.slopes[:, :count] * (slacks * (1 + more) + more)).sum(1)
            tries.append(Solutions(values, found.slopes[:, count:], found.points[:, count:]))
            if np.isfinite(values).all():
                break
        return least.values, tries[-1]

    @cached_property
    def _loose(self) -> ParametricProgram:
        return self.scaled.loosened()

    def _bounded(self, found: Solutions) -> Solutions:
        if (found.values == -np.inf).any():
            raise UnboundedStageError
        return found
