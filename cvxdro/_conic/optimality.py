"""Checking that a point and multipliers prove each other optimal, whatever the solver has said of them.

A solver's tolerances are absolute, so they mean little in units that do not suit one instance of a program. Here each
residual of the Karush-Kuhn-Tucker conditions is compared with the terms that add up to it. The program is
``min c.x`` with ``b - Ax`` in the cones, and its multipliers y lie in the dual cones, with ``c + A'y = 0``.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array, Indices, Mask
from cvxdro._problem import ConeProgram
from cvxdro._tolerances import FACTOR_ROUNDING, ROUNDING, SOLVER_ACCURACY

# An entry of a basic solution that should be zero may be this share of the largest one.
_BASIS_NOISE = FACTOR_ROUNDING / 10
_SAMPLED_SIDES = 16  # enough instances to show how large a row's side usually is


@dataclass(frozen=True)
class Matrices:
    """A matrix for each instance of a program: `shared`, plus that instance's row of `entries` at the given places."""

    shared: sp.sparray
    rows: Indices | None = None
    columns: Indices | None = None
    entries: Array | None = None

    @cached_property
    def magnitudes(self) -> "Matrices":
        entries = None if self.entries is None else np.abs(self.entries)
        return Matrices(abs(self.shared), self.rows, self.columns, entries)

    @cached_property
    def transposed(self) -> "Matrices":
        return Matrices(self.shared.T, self.columns, self.rows, self.entries)

    def times(self, vectors: Array) -> Array:
        """Each matrix times its row of `vectors`."""
        products = self.shared @ vectors.T
        if self.entries is not None and self.rows is not None and len(self.rows):
            np.add.at(products, self.rows, (self.entries * vectors[:, self.columns]).T)
        return np.asarray(products.T)


@dataclass(frozen=True)
class LinearPrograms:
    """Minimise ``costs @ x`` within bounds, with ``matrix @ x <= side``. The first rows are `equalities`."""

    matrices: Matrices
    costs: Array
    lower: Array
    upper: Array
    equalities: int

    def are_optimal(self, sides: Array, points: Array, multipliers: Array) -> Mask:
        """Whether each basic solution is feasible and complementary. Its rounding errors are first removed in place."""
        np.clip(points, self.lower, self.upper, out=points)
        excess = self.matrices.times(points) - sides
        allowed = self._allowed_excess(sides, points)
        is_slack = excess < -allowed
        is_feasible = (excess <= allowed).all(1) & ~is_slack[:, : self.equalities].any(1)

        # The reduced costs come from the cleaned multipliers, so a multiplier that was not noise shows up in them.
        is_noise = np.abs(multipliers) <= _BASIS_NOISE / 10 * np.abs(multipliers).max(1, initial=0, keepdims=True)
        is_noise[:, self.equalities :] |= multipliers[:, self.equalities :] < 0
        multipliers[is_noise | is_slack] = 0
        return np.asarray(is_feasible & np.isfinite(multipliers).all(1) & self._are_dual_feasible(points, multipliers))

    def _are_dual_feasible(self, points: Array, multipliers: Array) -> Mask:
        """Whether no unknown could move so as to lower the cost, by more than rounding in its reduced cost's terms."""
        reduced = self.matrices.transposed.times(multipliers)
        reduced += self.costs
        should_move = (reduced > 0) & (points > self.lower)
        should_move |= (reduced < 0) & (points < self.upper)
        # Only the few basic unknowns are left. Whole arrays of their terms would cost as much as the pivots did.
        column, instance = np.divmod(np.flatnonzero(should_move.T), len(points))
        terms = self.matrices.magnitudes.transposed.times(np.abs(multipliers))[instance, column]
        is_wrong = np.abs(reduced[instance, column]) > SOLVER_ACCURACY * (terms + np.abs(self.costs[column]))
        return np.bincount(instance[is_wrong], minlength=len(points)) == 0

    def _allowed_excess(self, sides: Array, points: Array) -> Array:
        magnitudes = self.matrices.magnitudes
        sizes = np.abs(points)
        own_terms = magnitudes.times(sizes) + np.abs(sides)
        row_sums = magnitudes.times(np.ones((1 if magnitudes.entries is None else len(points), points.shape[1])))
        # A side such as xi - x cancels to its rounding error where x = xi. The other instances show what it was.
        sampled = np.sort(np.abs(sides[:: 1 + len(sides) // _SAMPLED_SIDES]), axis=0)
        usual_sides = sampled[(len(sampled) - 1) // 2] if len(sampled) else 0.0
        noise = _BASIS_NOISE * (row_sums * sizes.max(1, initial=0, keepdims=True) + usual_sides)
        # Where the solution is zero, all of it is the rounding error of the other rows' sides. Distant ones add none.
        noise += ROUNDING / 100 * np.minimum(np.abs(sides).max(1, initial=0, keepdims=True), 1)
        return SOLVER_ACCURACY * own_terms + noise


def conic_error(program: ConeProgram, x: Array, y: Array) -> float:
    """By how much the dual's value may miss the optimal one: the gap, and what each residual is worth."""
    gap = abs(program.c @ x + program.b @ y)
    primal = np.abs(y) @ program.cones.violation(program.b - program.A @ x)
    dual = np.abs(program.c + y @ program.A) @ np.abs(x)
    return float(max(gap, primal, dual))


def conic_violation(program: ConeProgram, x: Array, least_size: float) -> float:
    """The largest share of its cone's terms by which x misses a row. Unknowns count as at least `least_size`."""
    terms = np.abs(program.b) + abs(program.A) @ np.maximum(np.abs(x), least_size)
    sizes = program.cones.norms(terms)
    missed = program.cones.violation(program.b - program.A @ x)
    return float((missed[sizes > 0] / sizes[sizes > 0]).max(initial=0))
