"""A sum over the coordinates of a box, where each bound on a mean or a variance concerns one coordinate.

Such a set restricts only the marginals, and any of those can be joined. So each summand has a level of its own, and d
summands of two pieces need 2d cones, not 2^d. Each cone says that a parabola, the level plus the moments' charge less
the piece, is nonnegative on an interval: it exceeds a multiple of one that is zero at the ends.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._conic.solvers import solved
from cvxdro._duals.algebra import row_sums
from cvxdro._duals.base import DualGraphs, Emitted, StandIns
from cvxdro._duals.conic import ConicDual
from cvxdro._duals.continuous import ContinuousDual
from cvxdro._duals.moment_prices import MomentPrices
from cvxdro._duals.separable import Split, by_coordinate
from cvxdro._errors import SolverError
from cvxdro._expressions.coefficients import Coefficients
from cvxdro._expressions.cone_rows import cone_rows
from cvxdro._expressions.graph import Input, Node, add, combine, constant, scale, stack, take
from cvxdro._expressions.growth import coordinates_seen
from cvxdro._expressions.loss import GraphLoss, entry_losses
from cvxdro._inputs import Array, Indices, group_maxima
from cvxdro._problem import TermState
from cvxdro._problem.cones import Cones
from cvxdro._runtime import Clock
from cvxdro._sets.scale import likely_points
from cvxdro._sets.table import MomentBounds

_LIGHT = 1e-10


class _Axes(NamedTuple):
    """In the units ``w = (xi - centre) / lengths``. `charges[k, j, f]` is feature f's factor on ``w[j] ** k``."""

    centre: Array
    lengths: Array
    ends: Array
    charges: Array


class MarginalDual(ContinuousDual):
    def suits_set(self) -> bool:
        return self.is_plain and self.has_moments and not self.has_ball

    def refusal(self) -> str | None:
        if self._separates():
            return next(filter(None, (loss.why_no_pieces() for loss in self._summands)), None)
        return ConicDual(self.case).refusal() or "the loss is not a sum over the coordinates"

    def cone_atoms(self) -> list[type]:
        return ConicDual(self.case).cone_atoms()

    def nonzeros(self) -> float:
        return 15.0 * sum(loss.piece_count for loss in self._summands)

    @property
    def multipliers(self) -> list[cp.Variable]:
        return self.moments.variables

    def emit(self, stand_ins: StandIns) -> Emitted:
        return self._written(stand_ins).lifted(stand_ins)

    def graphs(self) -> DualGraphs:
        return self._written(None)

    def bounds(self, x: Array, multipliers: Array | None, clock: Clock) -> Array:
        if multipliers is None:
            return np.array([self.worst(entry, x, clock).bound for entry in range(self.entries)])
        plans, (lines, owner), d = self.case.plans(clock), self._lines, self.dimension
        gamma = np.array([plans.project(row) for row in multipliers.reshape(self.entries, -1)])
        charges = np.einsum("kjf,ef->kej", self._axes.charges, gamma).reshape(3, -1)[:, owner]
        height, slope = self.numbers(lines, x).reshape(2, -1) - charges[:2]
        w = np.clip(slope / (2 * charges[2].clip(1e-100)), *self._axes.ends[:, owner % d])
        levels = group_maxima(owner, height + w * (slope - charges[2] * w), np.full(self.entries * d, -np.inf))
        totals = levels.reshape(-1, d).sum(1) + self.numbers(self._split.rest, x)
        return np.array([plans.bound(row, np.array([total])) for row, total in zip(gamma, totals, strict=True)])

    def worst(self, entry: int, x: Array, clock: Clock) -> TermState:
        """Each cone's multiplier is an atom of a marginal. They are joined quantile by quantile."""
        (lines, owner), d, axes = self._lines, self.dimension, self._axes
        own, moments = owner // d == entry, MomentPrices(self.case, 1)
        numbers, axis = self.numbers(lines, x).reshape(2, -1)[:, own], owner[own] % d
        graphs = moments.added_to(self._covered(constant(numbers.ravel()), axis, moments))
        program = cone_rows(graphs.nonpositive, graphs.zero, [], graphs.conic, graphs.value)
        found = solved(program, clock)
        if found.x is None or found.y is None or not found.status.startswith("optimal"):
            raise SolverError(f"The program for the worst marginals came out {found.status}. Loosen the set's bounds.")
        y = found.y[program.cones.linear :].reshape(-1, 3)
        mass = np.maximum(y[:, 0] + y[:, 1], 0) * (y[:, 0] + y[:, 1] > _LIGHT)
        places = axes.centre[axis] + axes.lengths[axis] * y[:, 2] / mass.clip(_LIGHT)
        shares = [mass[axis == j].cumsum()[:-1] / mass[axis == j].sum() for j in range(d)]
        ends = np.unique(np.concatenate([[0, 1], *shares]).clip(0, 1))
        points = np.column_stack([places[axis == j][np.searchsorted(shares[j], ends[1:])] for j in range(d)])
        plan = self.plan(entry, x, np.zeros(len(points), np.intp), points.clip(self.lower, self.upper), np.diff(ends))
        return replace(plan, bound=program.objective(found.x) + self.numbers(self._split.rest, x)[entry])

    def _separates(self) -> bool:
        definition = self.case.definition
        for bound in definition.bounds:
            seen = coordinates_seen(bound.feature, self.dimension)[bound.feature]
            if not isinstance(bound, MomentBounds) or np.diff(seen.indptr).max(initial=0) > 1:
                return False
        if not definition.squares() or self.case.root.degree <= 1:
            return False
        if (split := by_coordinate(self.case.root, definition.table().features.centre)) is not None:
            self._split: Split = split
        # A variance of zero has no best multiplier, and an open side needs a variance to hold the mass in.
        varies, has_variance = likely_points(definition.table())[1] > 0, self._axes.charges[2].any(1)
        return split is not None and bool(np.where(has_variance, varies, np.isfinite(self._axes.ends).all(0)).all())

    @cached_property
    def _summands(self) -> list[GraphLoss]:
        return entry_losses(self._split.summands, self.case.variables, self.dimension)

    @property
    def _axes(self) -> _Axes:
        table = self.case.definition.table()
        (centres, spread), wide = likely_points(table), np.ptp(table.probes, axis=0) / 2
        centre = np.clip(centres[0], self.lower, self.upper)
        lengths = np.where(spread > 0, spread, np.where(wide > 0, wide, 1.0))
        middle = table.features(centre[None])
        above, below = (table.features(centre + sign * np.diag(lengths)) - middle for sign in (1, -1))
        is_own = np.arange(self.dimension)[:, None] == (np.abs(above) + np.abs(below)).argmax(0)
        charges = np.array([middle + 0 * above, (above - below) / 2, (above + below) / 2]) * is_own
        ends = (np.array([self.lower, self.upper]) - centre) / lengths
        return _Axes(centre, lengths, ends, np.where(np.abs(charges) > 1e-13, charges, 0))

    @property
    def _lines(self) -> tuple[Node, Indices]:
        """All pieces' heights and then their slopes, and the summand of each."""
        vectors, axes = [vector for loss in self._summands if (vector := loss.piece_vector) is not None], self._axes
        owner = np.repeat(np.arange(len(vectors)), [vector.size for vector in vectors])
        table, axis = Coefficients(axes.centre)(stack(vectors)), owner % self.dimension
        first = np.arange(len(owner)) * (self.dimension + 1)
        return stack([take(table, first), scale(take(table, first + 1 + axis), axes.lengths[axis])]), owner

    def _written(self, stand_ins: StandIns | None) -> DualGraphs:
        graphs = self.moments.added_to(self._covered(*self._lines, self.moments), stand_ins)
        return replace(graphs, value=add([graphs.value, self._split.rest]))

    def _covered(self, lines: Node, owner: Indices, moments: MomentPrices) -> DualGraphs:
        axes, count, axis = self._axes, len(owner), owner % self.dimension
        levels, multiples, every = Input(cp.Variable(owner.max() + 1)), Input(cp.Variable(count)), np.arange(count)
        # The product of w - lower and upper - w. An open side's factor is one.
        (lower, upper), (has_lower, has_upper) = np.nan_to_num(axes.ends, posinf=0, neginf=0), np.isfinite(axes.ends)
        left, right = np.where(has_lower, -lower, 1), np.where(has_upper, upper, 1)
        walls = np.array([left * right, has_lower * right - has_upper * left, -1.0 * (has_lower & has_upper)])
        walls /= np.abs(walls).max(0)
        copies = sp.eye_array(levels.size // self.dimension)
        terms: list[list[Node]] = [
            [combine([(sp.csr_array(sp.kron(copies, charges, "csr"))[owner], moments.node)]), scale(multiples, -wall)]
            for charges, wall in zip(axes.charges, walls[:, axis], strict=True)
        ]
        terms[0] += [take(levels, owner), scale(take(lines, every), -1.0)]
        terms[1].append(scale(take(lines, count + every), -1.0))
        a, b, c = map(add, terms)
        slacks = take(stack([add([a, c]), add([a, scale(c, -1.0)]), b]), np.arange(3 * count).reshape(3, -1).T)
        cones = [(slacks, Cones(0, 0, [3] * count))]
        return DualGraphs(row_sums(levels, self.dimension), [scale(multiples, -1.0)], (), cones)
