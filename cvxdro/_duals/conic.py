"""Pieces on any convex support, with any ball and convex bounds on moments. It is the largest form, and the last.

Each sample's inner maximum over the support is replaced by its conic dual, as in Mohajerin Esfahani and Kuhn (2018)
and Wiesemann, Kuhn and Sim (2014). `covers.py` writes that program. This module evaluates it at a fixed decision, and
reads the worst-case distribution from its multipliers.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro._conic.certificates import optimality_error
from cvxdro._conic.solvers import solved
from cvxdro._cvxpy.cones import atoms_needing
from cvxdro._duals.algebra import maxima
from cvxdro._duals.base import DualGraphs, Emitted, StandIns
from cvxdro._duals.continuous import AverageDual, ContinuousDual, Samples
from cvxdro._duals.covers import Covers, Pieces
from cvxdro._duals.majorants import Majorants
from cvxdro._duals.moment_prices import MomentMultipliers
from cvxdro._errors import SolverError, warn
from cvxdro._expressions.coefficients import Coefficients
from cvxdro._expressions.cone_rows import cone_rows
from cvxdro._expressions.graph import Input, Node, combine, constant, selector
from cvxdro._expressions.translate import Translator
from cvxdro._inputs import Array
from cvxdro._problem import Space, TermState, Transport
from cvxdro._runtime import Clock
from cvxdro._supports.search.conic import best_points
from cvxdro._tolerances import FACTOR_ROUNDING, ROUNDING, SOLVER_ACCURACY, TINY

_FEW_PIECES = 8  # for each entry; with more, finding the worst piece in each round is quicker than listing all
_CUT_OFF = 1e3  # typical lengths, at which the open sides are closed to find multipliers or a distribution
_DECISION_ERROR = 10 * SOLVER_ACCURACY  # by which a solver's value of a variable may be off
_VALUE_ACCURACY = 1e-6  # a value that is not proven to this share of its terms comes with a warning
_LIGHT = 1e-9  # a share of a sample's weight below which a solver's mass is noise
_LEAST_MASS = 1e-14  # as a share of a sample's weight. Mass that escapes to infinity gets at least this.
_ESCAPING = 1e4  # typical lengths, beyond which a point is out of a solver's reach


class _Evaluation(NamedTuple):
    """The dual of one entry at a fixed decision, as a solver left it."""

    covers: Covers
    status: str
    value: float = np.nan
    error: float = np.inf  # of the value, as a share of its terms
    shift: float = 0.0  # of a CVaR's threshold
    multipliers: Array = np.zeros(0)  # the values of the covers' multipliers
    mass: Array = np.zeros(0)  # of each pair
    flows: Array = np.zeros(0)  # each active pair's mass times its move

    @property
    def is_solved(self) -> bool:
        return self.status.startswith("optimal")


class ConicDual(ContinuousDual):
    """The form without a ball."""

    is_last_resort = True

    def suits_set(self) -> bool:
        return not self.has_ball

    def refusal(self) -> str | None:
        if self.has_moments and self.case.definition.squares() is None:
            return "the set bounds moments beyond the mean, and not only variances or a covariance from above"
        return self.why_no_pieces(up_to_the_mean=False)

    def cone_atoms(self) -> list[type]:
        kinds = self.space.walls().cones.kinds
        if any(bound.feature.degree > 1 for bound in self.case.definition.bounds):
            kinds = kinds | {"second order"}
        return atoms_needing(kinds)

    def nonzeros(self) -> float:
        walls = self.space.walls()
        moments = self.case.definition.table().features.size
        per_pair = walls.A.nnz + walls.B.nnz + 2 * len(walls.b) + 3 * self.dimension + 2 * moments
        return float(self.piece_count * len(self._samples.weights) * per_pair)

    def beats_rows(self) -> bool:
        plans = self.case.plans()
        if not self.case.has_exact_rows():
            return True
        needs_powers = plans.transport.order not in (1, 2, np.inf)
        has_quick_search = self.space.has_closed_form(plans) and plans.cone is None
        has_many_pieces = self.piece_count > _FEW_PIECES * self.entries * self.strata.size
        return not (needs_powers or has_quick_search or has_many_pieces)

    @property
    def multipliers(self) -> list[cp.Variable]:
        return self._covers.multipliers

    def emit(self, stand_ins: StandIns) -> Emitted:
        return self.moments.added_to(self._written(None), stand_ins).lifted(stand_ins)

    def graphs(self) -> DualGraphs:
        return self.moments.added_to(self._written(None))

    def bounds(self, x: Array, multipliers: Array | None, clock: Clock) -> Array:
        if multipliers is None:
            return np.array([self._worst(entry, x, clock).bound for entry in range(self.entries)])
        rest, levels = self._levels(x, multipliers)
        bounds = rest + levels @ self._samples.weights
        if self._may_be_infinite:
            table = self._table_at(self._pieces.table, x)
            noise = self._slope_noise(self._pieces.table, x, table)
            bounds[self._covers.escapes(table, multipliers, noise)] = np.inf
        return bounds

    def worst(self, entry: int, x: Array, clock: Clock) -> TermState | None:
        return None if self._has_closed_form else self._worst(entry, x, clock)

    def least_over(self, entry: int, x: Array, place: int, clock: Clock) -> tuple[Array, TermState] | None:
        """The threshold is one more unknown of the dual. That needs each piece to be affine in it.

        A piece that is free of xi can hide a maximum over the threshold. Then a search has to find it.
        """
        if self._has_closed_form:
            return None
        along = np.eye(1, len(x), place)[0]
        heights = self._entry_table(entry, x)[:, 0]
        step = 1 + np.abs(heights).max()
        rates = (self._entry_table(entry, x + step * along)[:, 0] - heights) / step

        def is_affine_up_to(shift: float) -> bool:
            errors = self._entry_table(entry, x + shift * along)[:, 0] - heights - shift * rates
            return bool(np.abs(errors).max() <= FACTOR_ROUNDING * (step + abs(shift)) * (1 + np.abs(rates).max()))

        if not is_affine_up_to(-step):
            return None
        found = self._evaluate_entry(entry, x, rates, clock)
        if not (found.is_solved and is_affine_up_to(found.shift)):
            return None
        x = x + found.shift * along
        return x, self._state(entry, x, found, clock)

    @property
    def _has_closed_form(self) -> bool:
        plans = self.case.plans()
        return self.space.has_closed_form(plans) and plans.cone is None and self.case.has_exact_rows()

    @property
    def _may_be_infinite(self) -> bool:
        """Whether the support has an open side, and no ball charges for every move toward it."""
        return not self.is_bounded and (self._ball is None or self._ball.inverse is None)

    @property
    def _samples(self) -> Samples:
        return Samples(self.case.definition.table().features.centre[None], np.ones(1))

    def _written(self, samples: Samples | None) -> DualGraphs:
        """The dual without the cost of the moments' multipliers. `samples` stand in for the ball's."""
        plans = self.case.plans()
        table = self.case.definition.table()
        node, owner = self.pieces
        self._pieces = Pieces(Coefficients(table.features.centre)(node), owner, self.piece_strata)
        self._has_all_samples = samples is None
        majorants = Majorants(plans, table.probes)
        self._covers = Covers(plans, majorants, self.moments, self._pieces, self.strata, samples or self._samples)
        if self._ball is not None and self._ball.order == 1 and self._ball.parameters():
            return self._covers.graphs(Translator()(self._ball.radius))
        return self._covers.graphs()

    def _levels(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        others = None if self._has_all_samples else self._samples.points
        return self._covers.levels(self._table_at(self._pieces.table, x), multipliers, others)

    def _table_at(self, node: Node, x: Array) -> Array:
        """A row for each piece: its value at the centre, and then its slopes."""
        return self.numbers(node, x).reshape(-1, self.dimension + 1)

    def _slope_noise(self, node: Node, x: Array, table: Array) -> Array:
        """How far each slope of the `table` may be off, by rounding and by a solver's error in the variables.

        Along an open side, a finite worst case often needs a slope of exactly zero, which no solver delivers. A slope
        that does not depend on the variables is allowed its rounding alone.
        """
        slopes = table[:, 1:]
        noise = np.tile(ROUNDING / 100 * np.abs(slopes).max(1, keepdims=True), self.dimension)
        sizes = [variable.size for variable in self.case.variables]
        if not sizes:
            return noise
        # A solver's tolerance is relative to a variable's largest entry, and absolute if that is below one.
        magnitudes = np.maximum.reduceat(np.abs(x), np.cumsum([0, *sizes[:-1]]))
        errors = _DECISION_ERROR * np.maximum(magnitudes, 1).repeat(sizes)
        # Two random perturbations, so that the variables' effects on a slope do not cancel in both.
        for factors in np.random.default_rng(0).uniform(0.25, 1, (2, len(x))):
            noise += np.nan_to_num(np.abs(self._table_at(node, x + factors * errors)[:, 1:] - slopes))
        return noise

    def _entry_table(self, entry: int, x: Array) -> Array:
        return self._table_at(self._coefficients(), x)[self.pieces[1] == entry]

    def _worst(self, entry: int, x: Array, clock: Clock) -> TermState:
        found = self._evaluate_entry(entry, x, None, clock)
        if not found.is_solved:
            raise SolverError(
                f"The program for the worst-case distribution came out {found.status}. The set is probably on the "
                "edge of being empty: loosen its bounds a little."
            )
        return self._state(entry, x, found, clock)

    def _state(self, entry: int, x: Array, found: _Evaluation, clock: Clock) -> TermState:
        """The worst case and its plan, from a solution of the dual. It warns if that is not proven."""
        if found.error > _VALUE_ACCURACY and np.isfinite(found.value):
            warn(f"This worst case may be off by {found.error:.1g} of its size. Rescale the data to about unit size.")
        return replace(self._plan(entry, x, found, clock), bound=found.value)

    def _evaluate_entry(self, entry: int, x: Array, rates: Array | None, clock: Clock) -> _Evaluation:
        """Solve one entry's dual at x. The value is infinite unless multipliers balance each slope to an open side."""
        table = self._entry_table(entry, x)
        whole = self._evaluate(entry, table, rates, np.inf, clock)
        if not self._may_be_infinite:
            return whole
        node = self._coefficients()
        noise = self._slope_noise(node, x, self._table_at(node, x))[self.pieces[1] == entry]

        def is_proven(found: _Evaluation) -> bool:
            is_accurate = found.is_solved and found.error <= _VALUE_ACCURACY
            return is_accurate and not found.covers.escapes(table, found.multipliers, noise).any()

        if is_proven(whole):
            return whole

        # Drop the slopes that are only noise. Typical lengths can only withhold that, so they hide no true slope.
        lengths = np.ptp(self.case.definition.table().probes, axis=0)
        terms = (np.abs(table) @ np.append(1, lengths)).max()
        slopes = np.abs(table[:, 1:])
        is_noise = (slopes <= noise) & (slopes * lengths <= SOLVER_ACCURACY * terms)
        if slopes[is_noise].any():
            table[:, 1:][is_noise] = 0
            whole = self._evaluate(entry, table, rates, np.inf, clock)
            if is_proven(whole):
                return whole

        # With the open sides cut off there is a solution. Its other multipliers may do without those of the cut-off.
        cut = self._evaluate(entry, table, rates, _CUT_OFF, clock)
        if not cut.is_solved:
            return cut
        multipliers, cut_off_cost = cut.covers.without_cut_off(cut.multipliers)
        is_cheap = cut_off_cost <= _VALUE_ACCURACY * _CUT_OFF * terms
        if is_cheap and not cut.covers.escapes(table, multipliers, noise).any():
            return cut._replace(value=cut.value - cut_off_cost)
        if whole.status != "infeasible":
            warn("This worst case is reported as infinite, since no finite bound on it was proven.")
        return cut._replace(value=np.inf)

    def _evaluate(self, entry: int, table: Array, rates: Array | None, cut_off: float, clock: Clock) -> _Evaluation:
        """Solve the dual for the pieces in a table. With `rates`, their heights move with one more free unknown."""
        plans = self.case.plans(clock)
        shift = cp.Variable(1)
        node: Node = constant(table)
        if rates is not None:
            column = np.zeros(table.shape)
            column[:, 0] = rates
            node = combine([(selector(np.zeros(table.size, np.intp), 1, column.ravel()), Input(shift))], table.ravel())
        pieces = Pieces(node, np.zeros(len(table), np.intp), self.piece_strata[self.pieces[1] == entry])
        majorants = Majorants(plans, self.case.definition.table().probes, cut_off)
        moments = MomentMultipliers(self.case, 1)
        covers = Covers(plans, majorants, moments, pieces, self.strata, self._samples, explicit=True)
        graphs = moments.added_to(covers.graphs())
        program = cone_rows(graphs.nonpositive, graphs.zero, [shift, *covers.multipliers], graphs.conic, graphs.value)
        found = solved(program, clock)
        if found.x is None or found.y is None:
            return _Evaluation(covers, "solver_error" if found.status.startswith("optimal") else found.status)
        error, terms = optimality_error(program, found)
        # Where the worst case is zero, all its terms may vanish. The error is then negligible beside the pieces.
        largest = (np.abs(table) @ np.append(1, majorants.lengths)).max()
        is_negligible = error <= FACTOR_ROUNDING * largest or largest == 0
        return _Evaluation(
            covers,
            found.status,
            value=program.objective(found.x),
            error=0.0 if is_negligible else error / max(terms, TINY),
            shift=found.x[0],
            multipliers=found.x[1:][: sum(variable.size for variable in covers.multipliers)],
            mass=found.y[program.cones.zero :][: len(covers.sample)],
            flows=found.y[: sum(equations.size for equations in graphs.zero)],
        )

    def _coefficients(self) -> Node:
        """The graph of the pieces' table. It is built again only when the centre changes."""
        centre = self.case.definition.table().features.centre
        if getattr(self, "_centre", None) is not centre:
            self._centre = centre
            self._table_node = Coefficients(centre)(self.pieces[0])
        return self._table_node

    def _plan(self, entry: int, x: Array, found: _Evaluation, clock: Clock) -> TermState:
        """The worst-case plan. Each pair's move is its flow over its mass."""
        plans = self.case.plans()
        transport = plans.transport
        table = self._entry_table(entry, x)
        covers = found.covers
        weights = self._samples.weights[covers.sample]
        flows = np.zeros(covers.origins.shape)
        flows[np.ix_(covers.active, covers.movable)] = found.flows.reshape(len(covers.active), covers.movable.sum())
        mass = np.maximum(found.mass, _LEAST_MASS * weights)

        # A pair with no mass still counts if its flow does: it stands for a little mass that goes very far.
        gains = np.abs((flows * table[covers.piece, 1:]).sum(1))
        terms = gains.sum() + mass @ np.abs(table[covers.piece, 0])
        # But over a sample's weight of 1e-100, a solver's noise would be a move that spends the whole budget.
        is_noise = (weights < _LIGHT) & (np.abs(flows).max(1) <= SOLVER_ACCURACY * plans.reach)
        flows[is_noise & (gains <= SOLVER_ACCURACY * terms)] = 0
        has_flow = np.abs(flows).max(1) > 100 * _LIGHT * plans.reach * weights
        used = (mass > _LIGHT * weights) | has_flow | (gains > 1000 * _LIGHT * terms)

        moves = flows / mass[:, None]
        if transport.order == np.inf:  # a solver may overstep the radius a little
            room = transport.limit - transport.distance(covers.sample, covers.origins)
            lengths = np.linalg.norm(transport.metric.stretched(moves), transport.norm, axis=1)
            moves *= np.minimum(np.maximum(room, 0) / lengths.clip(TINY), 1)[:, None]
        points = np.clip(covers.origins + moves, self.space.lower, self.space.upper)
        # A light pair's point has few true digits, so it is projected onto the support.
        near = used & (self.is_bounded | (np.abs(moves).max(1) < _ESCAPING * plans.reach))
        if not self.is_box:
            for pair in np.flatnonzero(used & ~near):
                with suppress(SolverError):  # so far out, a solver may fail. The point is then right to its digits.
                    points[pair] = _projected(self.space, points[pair], clock)
            rough = used & (~near | (mass <= _LIGHT * weights))
            if rough.any():
                points[rough] = self.space.walls().onto_equalities(points[rough])[0]
            if near.any():
                points[near] = self.space.nearest(Transport(points[near], 2.0, 1.0), clock)
            used &= np.isfinite(transport.cost(covers.sample, points))
        return self.plan(entry, x, covers.sample[used], points[used], mass[used])


class ConicBallDual(ConicDual, AverageDual):
    """The form with a ball. In one of order 1, a sample without multipliers stays where it is, as in `PiecesDual`."""

    def suits_set(self) -> bool:
        return self.has_ball

    def cone_atoms(self) -> list[type]:
        kinds = set()
        if self.ball.order not in (1, 2, np.inf):
            kinds.add("power")
        if self.norm == 2 or self.ball.order == 2:
            kinds.add("second order")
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
        noise = SOLVER_ACCURACY * np.abs(staying).mean(1, keepdims=True)
        return (self._levels(x, multipliers)[1] - staying - noise).max(0)


def _projected(space: Space, point: Array, clock: Clock) -> Array:
    """Unlike `Space.nearest`, it excuses no miss by the point's size."""
    start = Transport(point[None], 2.0, 1.0)
    return best_points(space, start, np.zeros(1, np.intp), np.zeros((1, len(point))), 1.0, clock=clock)[0]
