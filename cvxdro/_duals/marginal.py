"""A sum over the coordinates of a box, where each bound on a mean or a variance concerns one coordinate.

Such a set restricts only the marginals, and any of those can be joined. So each summand has a level of its own, and d
summands of two pieces need 2d cones, not 2^d. Each cone says that a parabola, the level plus the moments' charge less
the piece, is nonnegative on an interval: it exceeds a multiple of one that is zero at the ends. That is the S-lemma in
one variable; see Bertsimas and Popescu (2005).
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._conic.rescaling import solutions
from cvxdro._conic.solvers import Quickest
from cvxdro._duals.algebra import row_sums
from cvxdro._duals.base import DualGraphs, Emitted, StandIns
from cvxdro._duals.conic import ConicDual
from cvxdro._duals.continuous import ContinuousDual
from cvxdro._duals.moment_prices import MomentMultipliers
from cvxdro._duals.separable import Split, by_coordinate
from cvxdro._errors import SolverError, warn
from cvxdro._expressions.coefficients import Coefficients
from cvxdro._expressions.cone_rows import cone_rows
from cvxdro._expressions.graph import Input, Node, add, combine, constant, scale, stack, take
from cvxdro._expressions.growth import coordinates_seen
from cvxdro._expressions.loss import GraphLoss, entry_losses
from cvxdro._expressions.term_sizes import term_sizes
from cvxdro._inputs import Array, Indices, group_maxima
from cvxdro._membership import misses_bounds
from cvxdro._problem import Features, TermState
from cvxdro._problem.cones import Cones
from cvxdro._runtime import Clock
from cvxdro._sets.scale import likely_points
from cvxdro._sets.table import MomentBounds
from cvxdro._tolerances import ROUNDING

_LEAST_MASS = 1e-10  # an atom with less is the solver's noise
_LEAST_CURVATURE = 1e-100  # stands for none: the vertex of such a parabola is very far, but its height is still finite
_ACCURACY = 1e-10  # what the solver is asked for, and so the share of the loss's terms that its value may be off by
_PROVEN = 1e-6  # a member should reach the bound to this share of the loss. Ten times more brings a warning.
# A variance's multiplier that is a little too low lets a distant vertex rise a lot. So these shares are added in turn.
_MARGINS = (0.0, *10.0 ** np.arange(-10, -3))


class _Axes(NamedTuple):
    """The coordinates ``w = (xi - centre) / lengths``, with the box's lower and upper `ends` in those.

    `charges[k, j, f]` is feature f's factor on ``w[j] ** k``.
    """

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
            return np.array([self._solved(entry, x, clock)[0].bound for entry in range(self.entries)])
        lines, summand = self._lines
        numbers = self.numbers(lines, x).reshape(2, -1)
        return self._priced(numbers, summand, multipliers.reshape(self.entries, -1)) + self.numbers(self._split.rest, x)

    def worst(self, entry: int, x: Array, clock: Clock) -> TermState:
        state, is_proven = self._solved(entry, x, clock)
        if not is_proven:
            warn("This worst case is only an upper bound: no distribution was found to attain it. Rescale the model.")
        return state

    def _priced(self, lines: Array, summand: Indices, gamma: Array) -> Array:
        """Upper bounds on the sums of the summands, one for each row of gamma. `lines` has heights and slopes."""
        plans = self.case.plans()
        axes = self._axes
        gamma = np.array([plans.project(row) for row in gamma])
        charges = np.einsum("kjf,ef->kej", axes.charges, gamma).reshape(3, -1)[:, summand]
        # Each piece less its charge is a concave parabola. It is highest at its vertex, or at the end nearest to that.
        height, slope = lines - charges[:2]
        curvature = charges[2]
        w = np.clip(slope / (2 * curvature.clip(_LEAST_CURVATURE)), *axes.ends[:, summand % self.dimension])
        tops = height + w * (slope - curvature * w)
        levels = group_maxima(summand, tops, np.full(len(gamma) * self.dimension, -np.inf))
        totals = levels.reshape(len(gamma), -1).sum(1)
        return np.array([plans.bound(row, np.array([total])) for row, total in zip(gamma, totals, strict=True)])

    def _solved(self, entry: int, x: Array, clock: Clock) -> tuple[TermState, bool]:
        """One entry's bound at x with a plan, and whether that is a member which attains it.

        The dual's solution gives the bound, and the multipliers of its cones give the marginals. It is solved again
        in other units until the two agree.
        """
        plans = self.case.plans(clock)
        lines, summand = self._lines
        is_own = summand // self.dimension == entry
        axis = summand[is_own] % self.dimension
        numbers = self.numbers(lines, x).reshape(2, -1)[:, is_own]
        rest = self.numbers(self._split.rest, x)[entry]
        moments = MomentMultipliers(self.case, 1)
        graphs = moments.added_to(self._parabolas(constant(numbers.ravel()), axis, moments))
        program = cone_rows(graphs.nonpositive, graphs.zero, moments.variables, graphs.conic, graphs.value)
        is_curved = self._axes.charges[2].any(0)

        bound = self._priced(numbers, axis, np.zeros((1, moments.count)))[0] + rest  # exact where the loss is flat
        best = None
        reached = -np.inf
        allowed = 0.0
        for found in solutions(program, Quickest(), clock.with_grace(), _ACCURACY, on_retry=_ACCURACY):
            clock.check()
            if found.x is None or found.y is None or not found.status.startswith("optimal"):
                continue
            points, mass = self._joined_marginals(found.y[program.cones.linear :].reshape(-1, 3), axis)
            state = self.plan(entry, x, np.zeros(len(points), np.intp), points, mass)
            is_member = not misses_bounds(plans, state.rows.sample, state.rows.points, state.mass, _PROVEN)
            if is_member and state.bound > reached:
                best = state
                reached = state.bound
            best = best or state
            terms = best.mass @ term_sizes(self.case.losses[entry], x, best.rows.points)
            allowed = float(_PROVEN * (best.mass @ np.abs(best.rows.constant)) + _ACCURACY * terms)
            for margin in _MARGINS:
                gamma = found.x[: moments.count] * np.where(is_curved, 1 + margin, 1)
                bound = min(bound, self._priced(numbers, axis, gamma[None])[0] + rest)
                if bound <= reached + allowed:
                    return replace(best, bound=bound), True
        if best is None:
            raise SolverError("The program for the worst marginals found no solution. Loosen the set's bounds.")
        return replace(best, bound=bound), bool(bound <= reached + 10 * allowed)

    def _joined_marginals(self, y: Array, axis: Indices) -> tuple[Array, Array]:
        """Points and masses. Each cone's multiplier is an atom of a marginal; they join quantile by quantile."""
        axes = self._axes
        mass = y[:, 0] + y[:, 1]
        mass[mass <= _LEAST_MASS] = 0
        places = axes.centre[axis] + axes.lengths[axis] * y[:, 2] / mass.clip(_LEAST_MASS)
        steps = [mass[axis == j].cumsum()[:-1] / mass[axis == j].sum() for j in range(self.dimension)]
        quantiles = np.unique(np.concatenate([[0, 1], *steps]).clip(0, 1))
        columns = [places[axis == j][np.searchsorted(steps[j], quantiles[1:])] for j in range(self.dimension)]
        return np.column_stack(columns).clip(self.lower, self.upper), np.diff(quantiles)

    def _separates(self) -> bool:
        """Whether both the set and the loss fall apart by coordinates."""
        definition = self.case.definition
        for bound in definition.bounds:
            seen = coordinates_seen(bound.feature, self.dimension)[bound.feature]
            if not isinstance(bound, MomentBounds) or np.diff(seen.indptr).max(initial=0) > 1:
                return False
        if not definition.squares() or self.case.root.degree <= 1:
            return False
        if (split := by_coordinate(self.case.root, definition.table().features.centre)) is None:
            return False
        self._split: Split = split
        # A variance of zero has no best multiplier, and an open side needs a variance to hold the mass in.
        _, deviations = likely_points(definition.table())
        axes = self._axes
        has_variance = axes.charges[2].any(1)
        return bool(np.where(has_variance, deviations > 0, np.isfinite(axes.ends).all(0)).all())

    @cached_property
    def _summands(self) -> list[GraphLoss]:
        return entry_losses(self._split.summands, self.case.variables, self.dimension)

    @property
    def _axes(self) -> _Axes:
        """Made again only when the set's parameters change its table."""
        table = self.case.definition.table()
        if getattr(self, "_axes_table", None) is not table:
            means, deviations = likely_points(table)
            half_widths = np.ptp(table.probes, axis=0) / 2
            lengths = np.where(deviations > 0, deviations, np.where(half_widths > 0, half_widths, 1.0))
            centre = np.clip(means[0], self.lower, self.upper)
            ends = (np.array([self.lower, self.upper]) - centre) / lengths
            self._known_axes = _Axes(centre, lengths, ends, _charges(table.features, centre, lengths))
            self._axes_table = table
        return self._known_axes

    @property
    def _lines(self) -> tuple[Node, Indices]:
        """All pieces' heights and then their slopes, and the summand of each."""
        axes = self._axes
        vectors = [vector for loss in self._summands if (vector := loss.piece_vector) is not None]
        summand = np.repeat(np.arange(len(vectors)), [vector.size for vector in vectors])
        axis = summand % self.dimension
        table = Coefficients(axes.centre)(stack(vectors))
        first = np.arange(len(summand)) * (self.dimension + 1)
        return stack([take(table, first), scale(take(table, first + 1 + axis), axes.lengths[axis])]), summand

    def _written(self, stand_ins: StandIns | None) -> DualGraphs:
        graphs = self.moments.added_to(self._parabolas(*self._lines, self.moments), stand_ins)
        return replace(graphs, value=add([graphs.value, self._split.rest]))

    def _parabolas(self, lines: Node, summand: Indices, moments: MomentMultipliers) -> DualGraphs:
        """The sum of the levels, with a cone for each line that keeps ``a + b w + c w^2`` nonnegative."""
        axes = self._axes
        count = len(summand)
        levels = Input(cp.Variable(summand.max() + 1))
        multiples = Input(cp.Variable(count))
        copies = sp.eye_array(levels.size // self.dimension)
        terms: list[list[Node]] = [
            [combine([(sp.csr_array(sp.kron(copies, charges, "csr"))[summand], moments.node)]), scale(multiples, -wall)]
            for charges, wall in zip(axes.charges, _walls(axes.ends)[:, summand % self.dimension], strict=True)
        ]
        terms[0] += [take(levels, summand), scale(take(lines, np.arange(count)), -1.0)]
        terms[1].append(scale(take(lines, count + np.arange(count)), -1.0))
        a, b, c = map(add, terms)
        # It is nonnegative everywhere if the norm of (a - c, b) is at most a + c.
        slacks = take(stack([add([a, c]), add([a, scale(c, -1.0)]), b]), np.arange(3 * count).reshape(3, -1).T)
        cones = [(slacks, Cones(0, 0, [3] * count))]
        return DualGraphs(row_sums(levels, self.dimension), [scale(multiples, -1.0)], (), cones)


def _charges(features: Features, centre: Array, lengths: Array) -> Array:
    """`_Axes.charges`, for features that each depend on one coordinate."""
    affine = features.affine_part()
    slopes = affine[:, 1:].T
    squares = features.matrix[:, np.arange(1, len(centre) + 1) * (len(centre) + 2)].toarray().T
    is_own = np.arange(len(centre))[:, None] == (np.abs(slopes) + np.abs(squares)).argmax(0)
    constants = affine[:, 0] * is_own

    def expanded(a: Array, b: Array, c: Array, shift: Array) -> Array:
        """``a + b z + c z^2`` in powers of w, where ``z = shift + lengths * w``."""
        return np.array(
            [a + (b + c * shift) * shift, (b + 2 * c * shift) * lengths[:, None], c * lengths[:, None] ** 2]
        )

    parts = constants, slopes, squares, (centre - features.centre)[:, None]
    charges = expanded(*parts)
    # Rounding would pass for data when the program is balanced.
    return np.where(np.abs(charges) > ROUNDING * expanded(*map(np.abs, parts)), charges, 0)


def _walls(ends: Array) -> Array:
    """For each axis, the coefficients of ``(w - lower) (upper - w)``. An open side's factor is one."""
    has_lower, has_upper = np.isfinite(ends)
    left = np.where(has_lower, -ends[0], 1)
    right = np.where(has_upper, ends[1], 1)
    walls = np.array([left * right, has_lower * right - has_upper * left, np.where(has_lower & has_upper, -1.0, 0.0)])
    return walls / np.abs(walls).max(0)
