"""Affine functions that lie above a piece less its charge for the moments, on a whole convex support.

To a piece one may add ``m . (b - A xi)``, with multipliers m of the support's cones. And where the charge holds a
square ``r' Y r``, with r affine in xi, one may put ``t - w . r`` in its place, if ``[[Y, w / 2], [w' / 2, t]]`` is
semidefinite. By conic duality, the best such function has the same worst case as the piece. The multipliers m, t and w
are called its *tilts*.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxdro._duals.algebra import copies_in
from cvxdro._expressions.graph import Node, combine, selector, stack, take
from cvxdro._inputs import Array, Indices, Mask
from cvxdro._problem import ConicSet, PlanSet
from cvxdro._problem.cones import Cone, Cones, unpacked
from cvxdro._problem.squares import Square
from cvxdro._tolerances import ROUNDING

# On an open side, what a solver leaves of a slope is charged for so many typical lengths. `Covers.escapes` checks that
# it is no more than a solver's error.
_OPEN_EXTENT = 10.0


class Majorants:
    """A function is a row: its value at the `centre`, then its slopes. `tilts` has one for each multiplier.

    The piece is also charged ``gamma @ straight``, the part of the moments that is no square. `lengths` are typical
    of each axis, and `extent` is the support's width. No mass moves along the axes that are `constant`.
    """

    def __init__(self, plans: PlanSet, probes: Array, cut_off: float = np.inf) -> None:
        """With a `cut_off`, an open side is closed so many typical lengths away, by the walls in `cut_rows`."""
        space = plans.space
        self.centre = plans.features.centre
        spread = np.ptp(probes, axis=0)
        spread[spread <= ROUNDING * np.abs(self.centre)] = 0
        self.lengths = np.where(spread > 0, spread, spread.max() or 1.0)
        widths = space.upper - space.lower
        self.extent = np.where(np.isinf(widths), _OPEN_EXTENT * self.lengths, widths)
        self.constant = _constant_axes(plans)

        own_walls = _without_rows_on(space.walls(), self.constant)
        far = self.centre + np.outer([-cut_off, cut_off], self.lengths)
        cut = ConicSet.box(*np.where(np.isinf([space.lower, space.upper]), far, [[-np.inf], [np.inf]]))
        walls = ConicSet.intersection([own_walls, cut])
        walls = replace(walls, b=walls.offsets_from(self.centre, self.lengths))
        self.straight = plans.features.affine_part()
        self._squares: list[Square] = []
        self._mean_squares: list[float] = []  # for each, about the largest mean of ``1 + |r|^2``
        flats = self._split_off_squares(plans, probes)
        walls = ConicSet.intersection([walls, *flats])
        self._walls = walls.levelled(np.maximum(abs(walls.A) @ self.lengths, np.abs(walls.b)))[0]
        first_cut_row = sum(len(flat.b) for flat in flats) + own_walls.cones.linear
        self.cut_rows = first_cut_row + np.arange(len(cut.b))

        blocks = [sp.hstack([self._walls.b[:, None], -self._walls.A])]
        one = np.eye(1, len(spread) + 1)
        blocks += [sp.csr_array(np.vstack([one, -square.root])) for square in self._squares]
        self.tilts = sp.csr_array(sp.vstack(blocks))
        self._ends = np.cumsum([block.shape[0] for block in blocks])  # of the walls' tilts, and of each square's

    def _split_off_squares(self, plans: PlanSet, probes: Array) -> list[ConicSet]:
        """Move the squares from `straight` to their list. Return equalities in the place of those bounded by zero.

        A variance of zero leaves a flat support, and has no best multiplier of its own.
        """
        places = np.c_[np.ones(len(probes)), probes - self.centre]
        flats = []
        for square in plans.squares or ():
            root = square.root
            affine = self.straight[square.features]
            rest = affine - square.affine_part()
            terms = np.abs(affine) + np.abs(root).max(0) * np.abs(root[:, 0]).max()
            rest[np.abs(rest) <= ROUNDING * terms] = 0
            room = plans.upper[square.features] - rest[:, 0]
            if square.is_matrix or rest[0, 1:].any() or room[0] > ROUNDING:
                allowed = np.trace(unpacked(room))
                on_probes = ((places @ root.T) ** 2).sum(1).max()
                self._squares.append(square)
                self._mean_squares.append(1 + max(on_probes, allowed))
            else:
                rest[0, 0] = plans.upper[square.features[0]]
                no_hidden = sp.csr_array((len(root), 0))
                flats.append(ConicSet(sp.csr_array(root[:, 1:]), no_hidden, -root[:, 0], Cones(zero=len(root))))
            self.straight[square.features] = rest
        return flats

    @property
    def size(self) -> int:
        """How many multipliers each function has."""
        return self.tilts.shape[0]

    def places(self, points: Array) -> Array:
        """Each point as ``(1, point - centre)``, which a function's row multiplies."""
        offsets = points - self.centre
        offsets[np.abs(offsets) <= ROUNDING / 100 * np.abs(self.centre)] = 0  # rounding would set a solver's scale
        return np.c_[np.ones(len(points)), offsets]

    def cones(self, multipliers: Node, gamma: Node, owner: Indices) -> list[tuple[Node, Cones]]:
        """What each function's multipliers must meet. `owner` says which run of `gamma` goes with each."""
        if not multipliers.size:
            return []
        moments = len(self.straight)
        own = np.arange(len(owner) * self.size).reshape(len(owner), -1)
        found = [copies_in(self._walls.multiplier_rows(), take(multipliers, own[:, : self._ends[0]]))]
        for k, square in enumerate(self._squares):
            prices = multipliers.size + owner[:, None] * moments + square.features
            entries = np.c_[prices, own[:, self._ends[k] : self._ends[k + 1]]]
            found.append(copies_in(_bordered(square), take(stack([multipliers, gamma]), entries)))
        return [(slacks, cones) for slacks, cones in found if slacks.size]

    def node(self, multipliers: Node) -> Node:
        """What the multipliers add to each function."""
        matrix = sp.kron(sp.eye_array(multipliers.size // self.size), self.tilts.T, "csr")
        return combine([(sp.csr_array(matrix), multipliers)])

    def numbers(self, multipliers: Array, gamma: Array) -> Array:
        """The same for a solver's multipliers, a row for each function, with an allowance for their small errors."""
        multipliers = multipliers.copy()
        allowance = np.zeros(len(multipliers))
        if self._ends[0] and len(multipliers):
            walls = slice(self._ends[0])
            multipliers[:, walls] = self._walls.cones.rows_moved_inside(multipliers[:, walls], dual=True)
            allowance += np.abs(multipliers[:, walls] @ self._walls.B).sum(1)  # the hidden unknowns are about one
        for k, (square, mean_square) in enumerate(zip(self._squares, self._mean_squares, strict=True)):
            entries = np.c_[gamma[:, square.features], multipliers[:, self._ends[k] : self._ends[k + 1]]]
            side = 1 + len(square.root) if square.is_matrix else 1  # an error in each entry adds up along a side
            allowance += mean_square * side * _bordered(square).excess(entries)
        table = multipliers @ self.tilts
        table[:, 0] += allowance
        return table


def _constant_axes(plans: PlanSet) -> Mask:
    """The axes on which the support has one value, and the samples have it too.

    Multipliers for their walls could grow without bound at no cost, which stalls a solver.
    """
    space, transport = plans.space, plans.transport
    constant = (space.lower == space.upper) & transport.metric.is_diagonal
    if transport.budgets and space.takes_outsiders:
        constant &= (transport.samples == space.lower).all(0)
    return constant


def _without_rows_on(walls: ConicSet, axes: Mask) -> ConicSet:
    """The walls without the linear ones that involve these axes alone."""
    if not axes.any():
        return walls
    cones = walls.cones
    is_kept = (abs(walls.A) @ ~axes > 0) | (np.diff(walls.B.indptr) > 0)
    is_kept[cones.linear :] = True
    zero = int(is_kept[: cones.zero].sum())
    nonneg = int(is_kept[cones.zero : cones.linear].sum())
    return ConicSet(walls.A[is_kept], walls.B[is_kept], walls.b[is_kept], replace(cones, zero=zero, nonneg=nonneg))


def _bordered(square: Square) -> ConicSet:
    """The (Y, t, w) for which ``t - w . r`` lies above ``-r' Y r``."""
    side = len(square.root)
    count = len(square.features)
    if square.is_matrix:  # the packed triangle of the bordered matrix is Y's, then w / 2 times root two, then t
        size = count + side + 1
        unknowns = np.r_[:count, count + 1 + np.arange(side), count]
        matrix = selector(unknowns, size, np.r_[np.ones(count), np.full(side, 0.5**0.5), 1])
        cones = Cones(others=[Cone("semidefinite", size)])
    else:  # ``|w|^2 <= 4 Y t``, as a second-order cone
        matrix = sp.csr_array(sp.block_diag([[[1, 1], [1, -1]], sp.eye_array(side)]))
        cones = Cones(second_order=[side + 2])
    return ConicSet(-matrix, sp.csr_array((matrix.shape[0], 0)), np.zeros(matrix.shape[0]), cones)
