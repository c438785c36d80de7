"""Affine functions that lie above a piece less its charge for the moments, on a whole convex support.

To a piece one may add ``m . (b - A xi)``, with multipliers m of the support's cones. And where the charge holds a
square ``r' Y r``, with r affine in xi, one may put ``t - w . r`` in its place, if ``[[Y, w / 2], [w' / 2, t]]`` is
semidefinite. By conic duality, the best such function has the same worst case as the piece.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxdro._duals.algebra import copies_in
from cvxdro._expressions.graph import Node, combine, selector, stack, take
from cvxdro._inputs import Array, Indices
from cvxdro._problem import ConicSet, PlanSet
from cvxdro._problem.cones import Cone, Cones, triangle
from cvxdro._problem.squares import Square

_ROUNDING = 1e-12
_OPEN = 10.0  # on an open side, a slope that should be zero is charged for so many typical lengths


class Majorants:
    """A function is a row: its value at the `centre`, then its slopes. `tilts` has one for each multiplier.

    The piece is also charged ``gamma @ straight``, the part of the moments that is no square.
    """

    def __init__(self, plans: PlanSet, probes: Array, cut_off: float = np.inf) -> None:
        """With a `cut_off`, an open side is closed so many typical lengths away."""
        space, features, spread = plans.space, plans.features, np.ptp(probes, axis=0)
        self.centre, self.lengths = features.centre, np.where(spread > 0, spread, spread.max() or 1.0)
        self.extent = np.where(np.isinf(space.upper - space.lower), _OPEN * self.lengths, space.upper - space.lower)
        far = self.centre + np.outer([-cut_off, cut_off], self.lengths)
        cut = ConicSet.box(*np.where(np.isinf([space.lower, space.upper]), far, [[-np.inf], [np.inf]]))
        walls = ConicSet.intersection([space.walls(), cut])
        walls = replace(walls, b=walls.offsets_from(self.centre, self.lengths))
        self.straight, self._squares, flats = features.affine_part(), list[Square](), []
        for square in plans.squares or ():
            rest = (own := self.straight[square.features]) - square.affine_part()
            rest[
                np.abs(rest) <= _ROUNDING * (np.abs(own) + np.abs(square.root).max(0) * np.abs(square.root[:, 0]).max())
            ] = 0
            room = plans.upper[square.features] - rest[:, 0]
            if square.is_matrix or rest[0, 1:].any() or room[0] > _ROUNDING:
                self._squares.append(square)
            else:  # a variance of zero leaves a flat support, and has no best multiplier of its own
                rest[0, 0], root = plans.upper[square.features[0]], square.root
                flats.append(
                    ConicSet(sp.csr_array(root[:, 1:]), sp.csr_array((len(root), 0)), -root[:, 0], Cones(len(root)))
                )
            self.straight[square.features] = rest
        walls = ConicSet.intersection([walls, *flats])
        self._walls = walls.levelled(np.maximum(abs(walls.A) @ self.lengths, np.abs(walls.b)))[0]
        first = sum(len(flat.b) for flat in flats) + space.walls().cones.linear
        self.cut_rows = np.arange(first, first + len(cut.b))
        rows = [sp.hstack([self._walls.b[:, None], -self._walls.A])]
        rows += [sp.csr_array(np.vstack([np.eye(1, len(spread) + 1), -square.root])) for square in self._squares]
        self.tilts, self._starts = sp.csr_array(sp.vstack(rows)), np.cumsum([row.shape[0] for row in rows])
        z = np.c_[np.ones(len(probes)), probes - self.centre]
        self._sizes = [1 + ((z @ square.root.T) ** 2).sum(1).max() for square in self._squares]

    @property
    def size(self) -> int:
        """How many multipliers each function has."""
        return self.tilts.shape[0]

    def cones(self, multipliers: Node, gamma: Node, owner: Indices) -> list[tuple[Node, Cones]]:
        """What each function's multipliers must meet. `owner` says which run of `gamma` goes with each."""
        if not multipliers.size:
            return []
        count, moments = len(owner), len(self.straight)
        own = np.arange(count * self.size).reshape(count, -1)
        found = [copies_in(self._walls.multiplier_rows(), take(multipliers, own[:, : self._starts[0]]))]
        for k, square in enumerate(self._squares):
            prices = multipliers.size + owner[:, None] * moments + square.features
            entries = np.c_[prices, own[:, self._starts[k] : self._starts[k + 1]]]
            found.append(copies_in(_bordered(square), take(stack([multipliers, gamma]), entries)))
        return [part for part in found if part[0].size]

    def node(self, multipliers: Node) -> Node:
        """What the multipliers add to each function."""
        return combine(
            [(sp.csr_array(sp.kron(sp.eye_array(multipliers.size // self.size), self.tilts.T, "csr")), multipliers)]
        )

    def numbers(self, multipliers: Array, gamma: Array) -> Array:
        """The same for a solver's multipliers, a row for each function, with an allowance for their small errors."""
        multipliers, walls, doubt = multipliers.copy(), slice(self._starts[0]), np.zeros(len(multipliers))
        if self._starts[0] and len(multipliers):
            multipliers[:, walls] = self._walls.cones.entered_rows(multipliers[:, walls], dual=True)
            doubt += np.abs(multipliers[:, walls] @ self._walls.B).sum(1)
        for k, (square, size) in enumerate(zip(self._squares, self._sizes, strict=True)):
            entries = np.c_[gamma[:, square.features], multipliers[:, self._starts[k] : self._starts[k + 1]]]
            doubt += size * _bordered(square).excess(entries) * (1 + len(square.root) * square.is_matrix)
        table = multipliers @ self.tilts
        table[:, 0] += doubt
        return table


def _bordered(square: Square) -> ConicSet:
    """The (Y, t, w) for which ``t - w . r`` lies above ``-r' Y r``."""
    side, count = len(square.root), len(square.features)
    if square.is_matrix:
        border, size = count + 1 + np.arange(side), len(triangle((side + 1) * (side + 2) // 2)[0])
        matrix = selector(np.r_[:count, border, count], size, np.r_[np.ones(count), np.full(side, 0.5**0.5), 1])
        cones = Cones(others=[Cone("semidefinite", size)])
    else:
        matrix, cones = sp.csr_array(sp.block_diag([[[1, 1], [1, -1]], sp.eye_array(side)])), Cones(0, 0, [side + 2])
    return ConicSet(-matrix, sp.csr_array((matrix.shape[0], 0)), np.zeros(matrix.shape[0]), cones)
