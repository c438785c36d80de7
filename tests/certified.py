"""Small models in unit scale, and their optimal values with a proof. Nothing here uses cvxdro.

The method is row generation on the dual (Kelley, 1960), with HiGHS for the linear programs. HiGHS's status is not
trusted: its multipliers give a lower bound by weak duality, and a search of the whole support gives an upper bound.
A model counts only if the two meet.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import highspy
import numpy as np
from scipy.special import expit

FAR = 1e12  # stands for an infinite side of a box: at most about 1 / FAR of the mass can get that far
LARGE_BOUND = 100.0  # stands for an infinite bound on a variable, and no proof may lean on it
MARGIN = 1e-3  # a model this close to being infeasible or unbounded has no status worth testing
SMOOTH = {  # value and slope
    "square": lambda m: (m**2, 2 * m),
    "huber": lambda m: (np.where(abs(m) < 1, m**2, 2 * abs(m) - 1), 2 * m.clip(-1, 1)),
    "logistic": lambda m: (np.logaddexp(0, m), expit(m)),
}


class Uncertified(Exception):
    """The reference could not prove an answer."""


def with_one(array):
    return np.concatenate([array, np.ones((*array.shape[:-1], 1))], axis=-1)


@dataclass(frozen=True)
class Loss:
    """A function of the forms ``(u, 1) @ forms[k] @ (z, 1)``. With `beta` it is the CVaR's, and z ends with its t."""

    kind: str  # "max", "norm1", "hinges", or one of SMOOTH
    forms: np.ndarray
    beta: float | None = None

    @cached_property
    def pieces(self):
        """Forms whose maximum is a piecewise-linear loss."""
        pieces = self.forms
        factors = {"norm1": (-1, 1), "hinges": (0, 1)}.get(self.kind)
        if factors:
            pieces = np.tensordot(list(itertools.product(factors, repeat=len(pieces))), pieces, 1)
        if self.beta is None:
            return pieces
        pieces = np.insert(pieces, -1, 0, axis=2)
        t = np.zeros_like(pieces[:1])
        t[0, -1, -2] = 1
        return np.concatenate([t, t + (pieces - t) / (1 - self.beta)])

    def tangents(self, points, z):
        """Affine functions of z below the loss, the largest of which touches it. Points end in (piece, column)."""
        rows = (with_one(points)[..., None, :] @ self.pieces)[..., 0, :]
        if self.kind in SMOOTH:
            margin = rows @ with_one(z)
            value, slope = SMOOTH[self.kind](margin)
            rows = slope[..., None] * rows
            rows[..., -1] += value - slope * margin
        return rows


@dataclass(frozen=True)
class Ball:
    """A move by `delta` costs ``|stretch * delta| ** order``, out of a budget of 1. No stretch means radius zero."""

    stretch: np.ndarray | None
    norm: float
    order: float
    weights: np.ndarray

    def cost(self, moves):
        if self.stretch is None:
            return np.where(moves.any(-1), np.inf, 0)
        return np.linalg.norm(self.stretch * moves, self.norm, axis=-1) ** self.order

    def best_moves(self, slopes, room, price):
        """The maximisers of ``slopes @ move - price * cost(move)``, where a move may go `room` along each slope."""
        gain = abs(slopes) / self.stretch
        room = room * self.stretch
        order = self.order
        if order == 1 and (self.norm == 1 or gain.shape[-1] == 1):
            return np.sign(slopes) * room * (gain > price[..., None]) / self.stretch
        # The best move of each length lies on the path min(t * direction, room). Search it for where gains stop.
        gain = gain[..., None, :]
        room = room[..., None, :]
        price = price[..., None]
        direction = gain if self.norm == 2 else np.sign(gain)
        log_t = np.full(np.broadcast_shapes(gain.shape[:-1], price.shape), -80.0)
        step = 200.0
        for _ in range(13):
            step /= 8
            t = np.exp(log_t + step * np.arange(1, 8))
            if self.norm == 2:
                length = np.sqrt(np.square(np.minimum(t[..., None] * direction, room)).sum(-1))
                worthwhile = price * order * t * length ** (order - 1) < length
            else:
                worthwhile = (price * order) ** (1 / order) * t ** (1 - 1 / order) < (
                    (gain * (t[..., None] < room)).sum(-1) ** (1 / order)
                )
            log_t = log_t + step * worthwhile.sum(-1, keepdims=True)
        return np.sign(slopes) * np.minimum(np.exp(log_t)[..., None] * direction, room)[..., 0, :] / self.stretch


@dataclass(frozen=True)
class Ambiguity:
    """The distributions on `points`, or else on `box`, that lie in the ball and have ``lower <= E[psi] <= upper``.

    Each psi is a quadratic form in (u, 1). The samples' own distribution is always a member.
    """

    samples: np.ndarray
    points: np.ndarray | None
    box: np.ndarray | None
    ball: Ball | None
    quadratics: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def weights(self):
        return self.ball.weights if self.ball else np.ones(1)

    def psi(self, points):
        points = with_one(points)
        return np.einsum("...a,kab,...b->...k", points, self.quadratics, points)

    def candidates(self, slopes, gamma, prices):
        """Moves among which is the best for each price, sample and piece: (move, price, sample, piece, column)."""
        origins = self.samples[: len(self.weights), None]
        price = prices[:, None, None]
        if self.ball and self.ball.stretch is None:
            return np.zeros((1, 1, *origins.shape))
        if self.points is not None:
            return self.points[:, None, None, None] - origins
        down, up = (side - origins for side in self.box.clip(-FAR, FAR))
        penalty = np.tensordot(gamma, self.quadratics, 1)
        slopes = slopes - with_one(origins) @ (penalty + penalty.T)[:, :-1]
        curvature = penalty[0, 0]
        if curvature:  # a scalar, so the score is a parabola on each side of the sample
            threshold = price[..., None] * (self.ball.stretch**self.ball.order if self.ball else 0)
            if self.ball and self.ball.order == 2:
                peaks = [slopes / np.maximum(2 * (curvature + threshold), 1e-100)]
            else:
                peaks = [(slopes - threshold) / (2 * curvature), (slopes + threshold) / (2 * curvature)]
            return np.clip(np.broadcast_arrays(down, up, 0, *peaks), down, up)
        if not self.ball:
            return np.where(slopes > 0, up, down)[None, None]
        return self.ball.best_moves(slopes, np.where(slopes > 0, up, -down), price)[None]


@dataclass(frozen=True)
class Program:
    """Minimise ``cost @ z + risk``, or with a cap, ``cost @ z`` subject to ``risk <= cap``."""

    loss: Loss
    ambiguity: Ambiguity
    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    simplex: bool = False
    integer: bool = False  # the first variable
    cap: float | None = None

    @property
    def size(self):
        """The size of the terms that add up to the objective."""
        size = abs(self.cost).sum()
        if self.cap is None:
            size += abs(self.loss.forms).sum((1, 2)).max()
        return size if size > 0 else 1.0

    def branches(self):
        """A continuous program for each value of the integer."""
        if not self.integer:
            return [self]
        return [
            replace(self, lower=np.r_[k, self.lower[1:]], upper=np.r_[k, self.upper[1:]], integer=False)
            for k in np.arange(self.lower[0], self.upper[0] + 1)
        ]


class Relaxation:
    """Some rows of the dual. Its unknowns are z, the ball's price, two multipliers for each moment, and the levels."""

    def __init__(self, program):
        self.program = program
        self.ambiguity = program.ambiguity
        self.loss = program.loss
        ambiguity = self.ambiguity
        free = np.full(len(self.ambiguity.weights), np.inf)
        extra = 0 if self.loss.beta is None else 1  # a CVaR's threshold
        signed = 1 + 2 * len(ambiguity.lower)  # the price, and the moments' multipliers
        self.n = n = len(program.cost) + extra
        self.lower = np.r_[program.lower, [-np.inf] * extra, np.zeros(signed), -free]
        self.upper = np.r_[program.upper, [np.inf] * (extra + signed), free]
        risk = np.r_[np.zeros(n), 1, ambiguity.upper, -ambiguity.lower, ambiguity.weights]
        self.cost = np.r_[program.cost, np.zeros(len(risk) - len(program.cost))]
        if program.cap is None:
            self.cost += risk
        self.rows = np.zeros((0, len(risk)))
        self.limits = np.zeros(0)

        self.highs = highspy.Highs()
        self.highs.silent()
        for name in ("primal_feasibility_tolerance", "dual_feasibility_tolerance"):
            self.highs.setOptionValue(name, 1e-10)
        for name, value in {"small_matrix_value": 1e-12, "presolve": "off", "simplex_scale_strategy": 0}.items():
            self.highs.setOptionValue(name, value)
        room = np.r_[np.full(n, LARGE_BOUND), np.full(len(risk) - n, np.inf)]
        self.highs.addVars(len(risk), np.maximum(self.lower, -room), np.minimum(self.upper, room))
        self.highs.changeColsCost(len(risk), np.arange(len(risk), dtype=np.int32), self.cost)
        if program.simplex:
            total = 1.0 * (np.arange(len(risk)) < len(program.cost))
            self.add(np.array([total, -total]), np.array([1, -1]))
        if program.cap is not None:
            self.add(risk[None], np.array([program.cap]))
        points = np.repeat(ambiguity.samples[:, None], len(self.loss.pieces), axis=1)
        owners = np.arange(len(points))[:, None] % len(ambiguity.weights)
        self.add(*self.cuts(owners, points, np.zeros(points.shape[:-1]), np.zeros(n)))

    def add(self, rows, limits):
        self.rows = np.vstack([self.rows, rows])
        self.limits = np.r_[self.limits, limits]
        i, j = np.nonzero(rows)
        starts = np.searchsorted(i, np.arange(len(rows)))
        self.highs.addRows(len(rows), np.full(len(rows), -np.inf), limits, len(i), starts, j, rows[i, j])

    def cuts(self, owners, points, costs, z):
        """Rows ``tangent(z) - price * cost - gamma @ psi <= level``. Far ones shrink as the mass they can hold."""
        tangents = self.loss.tangents(points, z)
        psi = self.ambiguity.psi(points)
        costs = costs[..., None]
        levels = np.eye(len(self.ambiguity.weights))[np.broadcast_to(owners, points.shape[:-1])]
        table = np.concatenate([tangents[..., :-1], -costs, -psi, psi, -levels, -tangents[..., -1:]], axis=-1)
        table = (table / np.maximum(costs, 1)).reshape(-1, table.shape[-1])
        return table[:, :-1], table[:, -1]

    def lower_bound(self):
        """Weak duality. A reduced cost may point towards an infinite bound only by rounding error."""
        duals = np.maximum(-np.array(self.highs.getSolution().row_dual), 0)
        reduced = self.cost + duals @ self.rows
        side = np.where(reduced > 0, self.lower, self.upper)
        return reduced @ np.where(np.isinf(side) & (abs(reduced) < 1e-9), 0, side) - duals @ self.limits

    def price(self, unknowns):
        """An upper bound on the worst case at z, and the rows that attain it.

        Any price gives a bound. Slightly higher ones keep rounding error from opening the way to very far points.
        """
        ambiguity = self.ambiguity
        ball = self.ambiguity.ball
        count = len(self.ambiguity.weights)
        z = unknowns[: self.n]
        price = max(unknowns[self.n], 0)
        gamma = np.subtract(*unknowns[self.n + 1 : -count].reshape(2, -1))
        prices = price + (1 + price) * np.array([1e-11, 1e-9, 1e-3]) if ball else np.zeros(1)
        moves = ambiguity.candidates((self.loss.pieces @ with_one(z))[:, :-1], gamma, prices)
        costs = ball.cost(moves) if ball else np.zeros(moves.shape[:-1])
        points = ambiguity.samples[:count, None] + moves
        scores = self.loss.tangents(points, z) @ with_one(z) - ambiguity.psi(points) @ gamma
        scores = scores - prices[:, None, None] * costs
        moments = np.maximum(gamma * ambiguity.lower, gamma * ambiguity.upper).sum()
        bound = (prices + scores.max((0, 3)) @ ambiguity.weights).min() + moments
        best = (scores.argmax(0), *np.indices(scores.shape[1:], sparse=True))
        points = np.broadcast_to(points, (*scores.shape, points.shape[-1]))[best]
        return bound, self.cuts(best[2], points, np.broadcast_to(costs, scores.shape)[best], z)

    def solve(self, inside=None, accuracy=1e-7):
        """A lower bound, an upper bound, and the last z. `inside` is a z that meets the cap, with its risk."""
        program = self.program
        ceiling = np.inf
        for _ in range(200):
            self.highs.run()
            if self.highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
                raise Uncertified
            unknowns = np.array(self.highs.getSolution().col_value)
            z = unknowns[: len(program.cost)]
            (risk, (rows, limits)) = self.price(unknowns)
            if program.cap is None:
                value = program.cost @ z + risk
            else:  # by convexity, this much of the way to the inner point is feasible
                excess = max(risk - program.cap, 0)
                value = program.cost @ (z + (inside[0] - z) * excess / (excess + program.cap - inside[1]))
            if value < ceiling:
                ceiling = value
                best = z
            violated = rows @ unknowns - limits > 1e-10
            if ceiling - self.cost @ unknowns <= accuracy * abs(ceiling) or not violated.any():
                break
            self.add(rows[violated], limits[violated])
        if self.lower_bound() == -np.inf:  # the multipliers may hold the rounding of many updates to the basis
            self.highs.clearSolver()
            self.highs.run()
        return self.lower_bound(), ceiling, best


def least_risks(program):
    """For each branch, bounds on its least worst case, and a z that attains the upper one."""
    bare = replace(program, cost=0 * program.cost, cap=None)
    return [Relaxation(branch).solve(accuracy=1e-3) for branch in bare.branches()]


def has_ray(program):
    """Whether the objective falls along a direction, in which only the terms that grow with z matter."""
    if program.loss.kind in SMOOTH or program.cap is not None or program.simplex:
        return False
    forms = program.loss.forms.copy()
    forms[..., -1] = 0
    lower, upper = -1.0 * np.isinf(program.lower), 1.0 * np.isinf(program.upper)
    far_away = replace(program, loss=replace(program.loss, forms=forms), lower=lower, upper=upper)
    return Relaxation(far_away).solve(accuracy=1e-3)[1] < -MARGIN


def bracket(program, least=None):
    """Bounds on the optimal value: both inf if the program is infeasible, and both -inf if it is unbounded."""
    if program.cap is None:
        found = [Relaxation(branch).solve()[:2] for branch in program.branches()]
    else:
        found = [(np.inf, np.inf)]
        for branch, (floor, ceiling, z) in zip(program.branches(), least or least_risks(program), strict=True):
            if ceiling < program.cap - MARGIN:
                found.append(Relaxation(branch).solve((z, ceiling))[:2])
            elif floor < program.cap + MARGIN:
                raise Uncertified
    low, high = np.min(found, axis=0)
    if low == -np.inf and has_ray(program):
        return low, low
    if low != high and not abs(high - low) <= 3e-7 * abs(high) + 1e-9 * program.size:
        raise Uncertified
    return min(low, high), max(low, high)
