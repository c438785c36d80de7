"""Pieces on any convex support, with any ball and convex bounds on moments. It is the largest form, and the last."""

from dataclasses import replace
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxdro._conic.solvers import solved
from cvxdro._cvxpy.cones import atoms_needing
from cvxdro._duals.algebra import maxima
from cvxdro._duals.base import DualGraphs, Emitted, StandIns
from cvxdro._duals.continuous import AverageDual, ContinuousDual, Samples
from cvxdro._duals.covers import Covers, Pieces
from cvxdro._duals.majorants import Majorants
from cvxdro._duals.moment_prices import MomentPrices
from cvxdro._errors import SolverError
from cvxdro._expressions.coefficients import Coefficients
from cvxdro._expressions.cone_rows import cone_rows
from cvxdro._expressions.graph import Input, Node, combine, constant, selector
from cvxdro._expressions.translate import Translator
from cvxdro._inputs import Array
from cvxdro._problem import ConeSolution, TermState, Transport
from cvxdro._runtime import Clock

_FEW_PIECES = 8  # for each entry; with more, finding the worst piece in each round is quicker than listing all
_CUT_OFF = 1e3  # typical lengths, at which a worst case that seems infinite is looked at again
_NOISE = 1e-6  # a slope toward an open side that adds this share to the loss's terms is a solver's error
_ROUNDING = 1e-8
_LIGHT = 1e-9  # a share of a sample's weight below which a solver's mass is noise
_ESCAPING = 1e4  # typical lengths


class ConicDual(ContinuousDual):
    """Without a ball."""

    is_last_resort = True

    def suits_set(self) -> bool:
        return not self.has_ball

    def refusal(self) -> str | None:
        if self.has_moments and self.case.definition.squares() is None:
            return "the set bounds moments beyond the mean, and not only variances or a covariance from above"
        return self.why_no_pieces(up_to_the_mean=False)

    def cone_atoms(self) -> list[type]:
        is_curved = any(bound.feature.degree > 1 for bound in self.case.definition.bounds)
        return atoms_needing(self.space.walls().cones.kinds | ({"second order"} if is_curved else set()))

    def nonzeros(self) -> float:
        walls, moments = self.space.walls(), self.case.definition.table().features.size
        per_pair = walls.A.nnz + walls.B.nnz + 2 * len(walls.b) + 3 * self.dimension + 2 * moments
        return float(self.piece_count * len(self._samples.weights) * per_pair)

    def beats_rows(self) -> bool:
        plans = self.case.plans()
        if not self.case.has_exact_rows():
            return True
        needs_powers = plans.transport.order not in (1, 2, np.inf)
        is_quick = self.space.has_closed_form(plans) and plans.cone is None
        return not (needs_powers or is_quick or self.piece_count > _FEW_PIECES * self.entries * len(self.strata.values))

    @property
    def multipliers(self) -> list[cp.Variable]:
        return self._covers.multipliers

    def emit(self, stand_ins: StandIns) -> Emitted:
        return self.moments.added_to(self._written(None), stand_ins).lifted(stand_ins)

    def graphs(self) -> DualGraphs:
        return self.moments.added_to(self._written(None))

    def bounds(self, x: Array, multipliers: Array | None, clock: Clock) -> Array:
        if multipliers is None:
            return np.array([self._solved(entry, x, None, clock)[1].bound for entry in range(self.entries)])
        rest, levels = self._levels(x, multipliers)
        return rest + levels @ self._samples.weights

    def worst(self, entry: int, x: Array, clock: Clock) -> TermState | None:
        return None if self._has_closed_form else self._solved(entry, x, None, clock)[1]

    def least_over(self, entry: int, x: Array, place: int, clock: Clock) -> tuple[Array, TermState] | None:
        return None if self._has_closed_form else self._solved(entry, x, place, clock)

    @property
    def _has_closed_form(self) -> bool:
        plans = self.case.plans()
        return self.space.has_closed_form(plans) and plans.cone is None and self.case.has_exact_rows()

    @property
    def _samples(self) -> Samples:
        return Samples(self.case.definition.table().features.centre[None], np.ones(1))

    def _written(self, samples: Samples | None) -> DualGraphs:
        plans, table = self.case.plans(), self.case.definition.table()
        pieces = Pieces(Coefficients(table.features.centre)(self.pieces[0]), self.pieces[1], self.piece_strata)
        self._pieces, self._is_whole, majorants = pieces, samples is None, Majorants(plans, table.probes)
        self._covers = Covers(plans, majorants, self.moments, pieces, self.strata, samples or self._samples)
        has_parameter = self._ball is not None and self._ball.order == 1 and self._ball.parameters()
        return self._covers.graphs(Translator()(self._ball.radius) if self._ball and has_parameter else None)

    def _levels(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        others = None if self._is_whole else self._samples.points
        return self._covers.levels(self.numbers(self._pieces.table, x), multipliers, others)

    def _solved(self, entry: int, x: Array, place: int | None, clock: Clock) -> tuple[Array, TermState]:
        """The worst case at x, or its least value over ``x[place]``, in which the pieces must be affine."""
        covers, found, value = self._solve(entry, x, place, np.inf, clock)
        if not (self.has_ball or self.is_bounded or found.status == "optimal"):
            covers, found, value = self._solve(entry, x, place, _CUT_OFF, clock)
        if found.x is None or found.y is None or not found.status.startswith("optimal"):
            raise SolverError(
                f"The program for the worst-case distribution came out {found.status}. The set is probably on the "
                "edge of being empty: loosen its bounds a little."
            )
        x = x if place is None else np.where(np.arange(len(x)) == place, x + found.x[0], x)
        return x, replace(self._plan(entry, x, covers, found.y, clock), bound=value)

    def _solve(
        self, entry: int, x: Array, place: int | None, cut_off: float, clock: Clock
    ) -> tuple[Covers, ConeSolution, float]:
        plans, table = self.case.plans(clock), self.case.definition.table()
        own, shift, node = self.pieces[1] == entry, cp.Variable(1), self._coefficients(table.features.centre)
        numbers = self.numbers(node, x).reshape(len(own), -1)[own]
        if not self.is_bounded:  # a solver's rounding would make the worst case infinite
            lengths = np.ptp(table.probes, axis=0)
            rises, size = np.abs(numbers[:, 1:]) * lengths, self._terms(entry, x, table.probes)
            numbers[:, 1:] *= (rises > _ROUNDING * size) | (lengths == 0)
        pieces: Node = constant(numbers)
        if place is not None:
            step = 1 + np.abs(numbers[:, 0]).max()
            slopes = (
                self.numbers(node, x + step * (np.arange(len(x)) == place)).reshape(len(own), -1)[own] - numbers
            ) / step
            slopes[:, 1:] = 0
            pieces = combine(
                [(selector(np.zeros(slopes.size, np.intp), 1, slopes.ravel()), Input(shift))], numbers.ravel()
            )
        majorants, moments = Majorants(plans, table.probes, cut_off), MomentPrices(self.case, 1)
        listed = Pieces(pieces, np.zeros(own.sum(), np.intp), self.piece_strata[own])
        covers = Covers(plans, majorants, moments, listed, self.strata, self._samples, explicit=True)
        graphs = moments.added_to(covers.graphs())
        program = cone_rows(graphs.nonpositive, graphs.zero, [shift, *covers.multipliers], graphs.conic, graphs.value)
        found = solved(program, clock)
        if found.x is None or found.y is None:
            return covers, found, np.nan
        value, equations = program.objective(found.x), sum(node.size for node in graphs.zero)
        if len(majorants.cut_rows):
            tilts = found.x[1 + moments.count :][: len(covers.active) * majorants.size].reshape(-1, majorants.size)
            escape, size = tilts[:, majorants.cut_rows].sum(1).max(), self._terms(entry, x, table.probes)
            value = value - escape if escape <= _NOISE * _CUT_OFF * size else np.inf
        y = np.append(found.y[program.cones.zero :][: len(covers.sample)], found.y[:equations])
        return covers, replace(found, y=y), value

    def _coefficients(self, centre: Array) -> Node:
        if getattr(self, "_centre", None) is not centre:
            self._centre, self._node = centre, Coefficients(centre)(self.pieces[0])
        return self._node

    def _terms(self, entry: int, x: Array, probes: Array) -> float:
        return float(self.case.losses[entry].magnitudes(x, probes).max())

    def _plan(self, entry: int, x: Array, covers: Covers, y: Array, clock: Clock) -> TermState:
        """`y` has each pair's mass, and then for the active ones that mass times their moves."""
        plans, (mass, pulled) = self.case.plans(), np.split(y, [len(covers.sample)])
        transport, moves, weights = (
            plans.transport,
            np.zeros(covers.origins.shape),
            self._samples.weights[covers.sample],
        )
        moves[np.ix_(covers.active, covers.movable)] = pulled.reshape(len(covers.active), covers.movable.sum())
        mass = np.maximum(mass, 1e-14 * weights)
        used = (mass > _LIGHT * weights) | (np.abs(moves).max(1) > 100 * _LIGHT * plans.reach * weights)
        moves /= mass[:, None]
        if transport.order == np.inf:
            room = transport.limit - transport.distance(covers.sample, covers.origins)
            lengths = np.linalg.norm(transport.metric.stretched(moves), transport.norm, axis=1)
            moves *= np.minimum(np.maximum(room, 0) / lengths.clip(1e-300), 1)[:, None]
        points = np.clip(covers.origins + moves, self.space.lower, self.space.upper)
        # A light pair's point has few true digits. One that is escaping to infinity is beyond a solver's reach.
        near = used & (self.is_bounded | (np.abs(moves).max(1) < _ESCAPING * plans.reach))
        if near.any() and not self.is_box:
            points[near] = self.space.nearest(Transport(points[near], 2.0, 1.0), clock)
            used &= np.isfinite(transport.cost(covers.sample, points))
        return self.plan(entry, x, covers.sample[used], points[used], mass[used])


class ConicBallDual(ConicDual, AverageDual):
    """With a ball. In one of order 1, a sample that gets no multipliers stays where it is, as in `PiecesDual`."""

    def suits_set(self) -> bool:
        return self.has_ball

    def cone_atoms(self) -> list[type]:
        kinds = {"power"} if self.ball.order not in (1, 2, np.inf) else set()
        kinds |= {"second order"} if self.norm == 2 or self.ball.order == 2 else set()
        return super().cone_atoms() + atoms_needing(kinds)

    @property
    def _samples(self) -> Samples:
        return self.samples

    def emit(self, stand_ins: StandIns, samples: Samples | None = None) -> Emitted:
        return self.moments.added_to(self._written(samples), stand_ins).lifted(stand_ins)

    def graphs(self, samples: Samples | None = None) -> DualGraphs:
        return self.moments.added_to(self._written(samples))

    def groups_well(self) -> bool:
        is_simple = self.ball.order == 1 and not self.strata.axes.size and not self.outside.any()
        return is_simple and self.case.definition.table().features.degree <= 1 and self.ball.inverse is not None

    def averages_well(self) -> bool:
        return False

    @property
    def has_own_multipliers(self) -> bool:
        return True

    @cached_property
    def per_sample(self) -> Node:
        return maxima(self.moments.charged(*self.pieces), self.pieces[1], self.entries)

    def gains(self, x: Array, multipliers: Array) -> Array:
        staying = self.function(self.per_sample, x, multipliers)(self.samples.points)
        return (self._levels(x, multipliers)[1] - staying - 1e-8 * np.abs(staying).mean(1, keepdims=True)).max(0)
