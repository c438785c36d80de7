"""An order-1 ball on a box, and a maximum of affine pieces: the dual of Mohajerin Esfahani and Kuhn (2018).

For each sample s and each piece ``a . xi + b``, with multipliers p, q >= 0 on the finite sides of the box:

    a . s + b + (upper - s) . p + (s - lower) . q <= level,      |a - p + q|_* <= price

Bounds on the mean are affine in xi too, so their multipliers just shift a and b. Under the 1-norm, the best p and q
are the same for all samples in the box, and they share them. Under another norm, a sample that gets no multipliers
of its own stays where it is. That gives a lower bound, which is exact once those that want to move have theirs.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._duals.algebra import along_xi, maxima, positive_part, row_sums
from cvxdro._duals.base import DualGraphs, StandIns
from cvxdro._duals.continuous import AverageDual, Samples
from cvxdro._duals.writer import Writer
from cvxdro._expressions.graph import Input, Node, Nonlinear, Opaque, add, combine, in_order, scale, selector, take
from cvxdro._expressions.growth import coordinates_seen
from cvxdro._inputs import Array, Indices
from cvxdro._runtime import Clock
from cvxdro._solvers import inner

_FEW_AXES = 12  # up to here, row generation approximates a norm well enough to beat multipliers for each sample
_FEW_PIECES = 8  # for each entry; with more, finding the worst piece in each round is quicker than listing all
_SMALL = 5_000  # nonzeros, below which the form is quick whatever its shape
_NEARLY = 0.99  # a sample that would move at this share of the price is likely to move soon


class _Wall(NamedTuple):
    """The upper (sign 1) or lower side of the box, on the axes where it is finite.

    A multiplier is per `unit` of length, which makes it as large as the loss however distant the wall is.
    """

    sign: int
    axes: Indices
    place: Array
    unit: Array


class PiecesDual(AverageDual):
    def suits_set(self) -> bool:
        return self.has_ball_of_order(1) and self.has_weights_alone and not self.strata.axes.size

    def refusal(self) -> str | None:
        return self.why_no_pieces()

    def nonzeros(self) -> float:
        sides = np.isfinite([self.lower, self.upper]).sum()
        per_row = self.dimension + 2 if self._shares else 2 * self.dimension + 3 * sides
        return self.piece_count * per_row * (len(self.samples.weights) + 3.0)

    def beats_rows(self) -> bool:
        if not self.is_bounded or self.nonzeros() <= _SMALL:
            return True
        return self.piece_count <= _FEW_PIECES * self.entries and (self._shares or self.dimension > _FEW_AXES)

    def groups_well(self) -> bool:
        return True

    @property
    def has_own_multipliers(self) -> bool:
        return not self._shares

    @property
    def multipliers(self) -> list[cp.Variable]:
        shared = self._shared_sides if self._shares else []
        return [self.price.leaf, *self.moments.variables, *(side.leaf for side in shared)]

    @cached_property
    def per_sample(self) -> Node:
        return maxima(self._walled if self._shares else self._pieces, self.pieces[1], self.entries)

    def _priced_graphs(self, samples: Samples | None, stand_ins: StandIns | None) -> DualGraphs:
        return self.moments.added_to(self._graphs(samples, None), stand_ins)

    def _graphs(self, samples: Samples | None, average: Node | None) -> DualGraphs:
        if samples is None:
            samples = replace(self.samples, mobile=None if self._shares else self.samples.weights > 0)
        rows = 0 if samples.mobile is None else int(samples.mobile.sum()) * self._pieces.size
        self._sides = self._new_sides(rows) if rows else self._shared_sides
        return super()._graphs(samples, average)

    def nonnegative(self) -> list[Node]:
        return [self.price, *self._sides]

    def average(self, writer: Writer, samples: Samples) -> Node:
        owner = self.pieces[1]
        mobile = samples.mobile
        if mobile is None:
            return writer.average(self._largest(self._walled), samples.points, samples.weights)
        points = samples.points[mobile]
        count = int(mobile.sum())
        heights = [writer.at(self._pieces, points)]
        for side, wall in zip(self._sides, self._walls, strict=True):
            room = wall.sign * (wall.place - points[:, wall.axes]) / wall.unit
            heights.append(row_sums(scale(side, np.tile(room.ravel(), len(owner))), len(wall.axes)))
        level_of_row = (owner[:, None] * count + np.arange(count)).ravel()
        levels = maxima(add(heights), level_of_row, self.entries * count)
        moving = row_sums(scale(levels, np.tile(samples.weights[mobile], self.entries)), count)
        if mobile.all():
            return moving
        staying = writer.average(self._largest(self._pieces), samples.points[~mobile], samples.weights[~mobile])
        return add([moving, staying])

    def least_prices(self, writer: Writer, samples: Samples) -> tuple[Node, Indices]:
        piece = np.repeat(np.arange(self._pieces.size), 1 if samples.mobile is None else samples.mobile.sum())
        if samples.mobile is None:
            slopes: Node = writer.shortened(writer.coefficients.slopes(self._walled))
        else:
            slopes = writer.shortened(writer.coefficients.slopes(self._pieces))
            slopes = take(slopes, piece[:, None] * self.dimension + np.arange(self.dimension))
            slopes = add([slopes, *self._tilts(self._sides)])
        return self.steepness(slopes), self.pieces[1][piece]

    def bounds(self, x: Array, multipliers: Array | None, clock: Clock) -> Array:
        if self.is_everywhere and not self.has_moments:
            return self._at_steepest_price(x)
        return np.array([self._priced(k, x, multipliers, 1.0, clock).bound for k in range(self.entries)])

    def gains(self, x: Array, multipliers: Array) -> Array | None:
        if self._shares:
            return None
        levels = [self._priced(k, x, multipliers, _NEARLY, Clock()).levels for k in range(self.entries)]
        return (levels - self.function(self.per_sample, x, multipliers)(self.samples.points)).max(0)

    def _largest(self, pieces: Node) -> Node:
        """Each entry's largest piece.

        Of two long pieces it is ``first + pos(second - first)``, since then each sample needs only one long row.
        """
        owner = self.pieces[1]
        every = np.arange(self.entries)
        come_in_pairs = np.array_equal(owner, every.repeat(2))
        if self.nonzeros() > _SMALL and come_in_pairs and _is_affine_in_variables(pieces):
            lengths = np.diff(coordinates_seen(pieces, self.dimension)[pieces].indptr)
            if lengths.min() > self.dimension / 2:
                first = take(pieces, 2 * every)
                second = take(pieces, 2 * every + 1)
                return add([first, positive_part(add([second, scale(first, -1.0)]))])
        return maxima(pieces, owner, self.entries)

    def _at_steepest_price(self, x: Array) -> Array:
        """The worst case on all of R^d. The best price is the steepest slope, at which no sample gains by moving."""
        slopes, heights = self.function(self._pieces, x).frontier[self._pieces]
        points, weights = self.samples.points, self.samples.weights
        starts = np.searchsorted(self.pieces[1], np.arange(self.entries))
        steepest = np.maximum.reduceat(self.case.plans().transport.steepness(slopes), starts)
        chunks = self.chunks(len(slopes))
        average = sum(np.maximum.reduceat(slopes @ points[c].T + heights, starts) @ weights[c] for c in chunks)
        return average + self.ball.radius_value() * steepest

    def _priced(self, entry: int, x: Array, values: Array | None, share: float, clock: Clock) -> inner.Priced:
        """One entry's bound and levels from a search of the box, at this share of the multipliers' price."""
        plans = self.case.plans(clock)
        loss = self.case.losses[entry]
        count = self.moments.count
        if values is None:  # at this price nothing moves
            pieces = loss.pieces(x)
            assert pieces is not None
            gamma = np.zeros(count)
            price = plans.transport.steepness(pieces[0]).max()
        else:
            price = values[entry]
            gamma = values[self.entries + entry * count :][:count]
        multipliers = np.append(gamma, share * price * plans.transport.unit)
        return inner.price(loss, x, plans, multipliers, clock, repair=share == 1)

    @cached_property
    def _shares(self) -> bool:
        """Whether the same multipliers of the sides are best for all samples."""
        return self.is_everywhere or (self.norm == 1 and self.why_samples_outside() is None)

    @cached_property
    def _pieces(self) -> Node:
        """The pieces, less their charge for the moments."""
        return self.moments.charged(*self.pieces)

    @cached_property
    def _walls(self) -> list[_Wall]:
        walls = []
        for sign, side in ((1, self.upper), (-1, self.lower)):
            axes = np.flatnonzero(np.isfinite(side))
            if len(axes):
                farthest = np.abs(side[axes] - self.samples.points[:, axes]).max(0)
                walls.append(_Wall(sign, axes, side[axes], np.where(farthest > 0, farthest, 1.0)))
        return walls

    def _new_sides(self, rows: int) -> list[Input]:
        """The multipliers p and q, for so many rows."""
        return [Input(cp.Variable(rows * len(wall.axes))) for wall in self._walls]

    @cached_property
    def _shared_sides(self) -> list[Input]:
        return self._new_sides(self._pieces.size)

    def _tilts(self, sides: list[Input]) -> list[Node]:
        """``-p`` and ``q``, as rows of d slopes."""
        tilts: list[Node] = []
        for side, wall in zip(sides, self._walls, strict=True):
            one_row = selector(wall.axes, self.dimension, -wall.sign / wall.unit).T
            tilts.append(combine([(sp.kron(sp.eye_array(side.size // len(wall.axes)), one_row, "csr"), side)]))
        return tilts

    @cached_property
    def _walled(self) -> Node:
        """The pieces plus ``(upper - xi) . p + (xi - lower) . q``, with the shared multipliers."""
        places = (wall.place @ selector(wall.axes, self.dimension) for wall in self._walls)
        tilts = zip(self._tilts(self._shared_sides), places, strict=True)
        return add([self._pieces, *(row_sums(along_xi(tilt, place), self.dimension) for tilt, place in tilts)])


def _is_affine_in_variables(root: Node) -> bool:
    return not any(isinstance(node, Nonlinear | Opaque) and node.has_variables for node in in_order(root))
