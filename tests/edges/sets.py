"""Supports and ambiguity sets in unit scale. The user's outcome is ``column * u``.

Each has `write`, which builds it in cvxdro, and `fault`, which says why a distribution is not in it, or returns None.
The other methods are the references: worst cases by formulas and searches in one variable.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.special import rel_entr

import cvxdro as dro
from tests.edges.searches import least_value
from tests.verdicts import ACCURACY

DUAL_NORM = {1: np.inf, 2: 2, np.inf: 1}


def shaped(array):
    """One column makes a scalar random variable."""
    return array[..., 0] if array.shape[-1] == 1 else array


def match(points, table):
    """The nearest row of the table to each point, and the largest distance to one."""
    distances = abs(points[:, None] - table).max(-1)
    return distances.argmin(1), distances.min(1).max()


@dataclass(frozen=True)
class Points:
    points: np.ndarray

    def write(self, column):
        return shaped(column * self.points)

    def fault(self, points):
        return "leaves the support" if match(points, self.points)[1] > 1e-12 else None

    def __str__(self):
        return f"{len(self.points)} points"


@dataclass(frozen=True)
class Block:
    """The outcomes with ``lower <= axes @ u <= upper``: a `Box` if there are no axes, and else a `Region`.

    If it `is_round`, the coordinates that range over [-1, 1] lie in the unit ball together.
    """

    lower: np.ndarray
    upper: np.ndarray
    axes: np.ndarray | None = None
    is_round: bool = False

    @classmethod
    def everywhere(cls, d):
        return cls(np.full(d, -np.inf), np.full(d, np.inf))

    @property
    def bounded(self):
        """The coordinates with two different, finite sides."""
        return np.isfinite(self.lower) & np.isfinite(self.upper) & (self.lower < self.upper)

    def write(self, column):
        if self.axes is None:
            return dro.Box(shaped(column * self.lower), shaped(column * self.upper))
        outcome = cp.Variable(len(column))
        rows = self.axes / column
        constraints = []
        for row, lower, upper, bounded in zip(rows, self.lower, self.upper, self.bounded, strict=True):
            if lower == upper:
                constraints.append(row @ outcome == lower)
            elif not (self.is_round and bounded):
                if lower > -np.inf:
                    constraints.append(row @ outcome >= lower)
                if upper < np.inf:
                    constraints.append(row @ outcome <= upper)
        if self.is_round:
            constraints.append(cp.norm(rows[self.bounded] @ outcome) <= 1)
        return dro.Region(outcome, constraints)

    def fault(self, points):
        if self.axes is None:
            coordinates = points
            allowed = 1e-12 * (1 + abs(points))
        else:
            coordinates = points @ self.axes.T
            allowed = ACCURACY + 1e-9 * abs(points).max(1, keepdims=True)
        excess = np.maximum(self.lower - coordinates, coordinates - self.upper)
        if self.is_round:
            excess = np.c_[excess, np.linalg.norm(coordinates[:, self.bounded], axis=1) - 1]
        return f"leaves the support by {excess.max():.1e}" if (excess > allowed).any() else None

    def __str__(self):
        sides = " x ".join(f"[{lower:.3g}, {upper:.3g}]" for lower, upper in zip(self.lower, self.upper, strict=True))
        if self.axes is None:
            return f"box {sides}"
        return f"round region {sides}" if self.is_round else f"region {sides}"


class Unrestricted:
    """Every distribution on the support."""

    def write(self, xi, column):
        return dro.MomentSet(xi, [])

    def fault(self, points, distribution):
        return None

    def on_points(self, points):
        return np.max

    def __str__(self):
        return "no set"


@dataclass(frozen=True)
class Mean:
    """The distributions with ``norm(E(u) - centre) <= radius``."""

    centre: np.ndarray
    radius: float
    norm: float

    def write(self, xi, column):
        mean = dro.E(xi)
        centre = shaped(column * self.centre)
        if self.radius == 0:
            return dro.MomentSet(xi, [mean == centre])
        if self.norm == np.inf or len(column) == 1:
            room = shaped(column * self.radius)
            return dro.MomentSet(xi, [mean >= centre - room, mean <= centre + room])
        if np.ptp(column) == 0:
            return dro.MomentSet(xi, [cp.norm(mean - centre, self.norm) <= self.radius * column[0]])
        return dro.MomentSet(xi, [cp.norm((mean - centre) / column, self.norm) <= self.radius])

    def fault(self, points, distribution):
        mass = distribution.probabilities
        excess = np.linalg.norm(mass @ points - self.centre, self.norm) - self.radius
        return f"misses the mean by {excess:.1e}" if excess > ACCURACY + 1e-12 * (mass @ abs(points)).max() else None

    def largest_mean(self, slope):
        return slope @ self.centre + self.radius * np.linalg.norm(slope, DUAL_NORM[self.norm])

    def __str__(self):
        return f"mean within {self.radius} in norm {self.norm}"


@dataclass(frozen=True)
class Wasserstein:
    samples: np.ndarray
    weights: np.ndarray
    radius: float
    norm: float
    order: float

    def write(self, xi, column):
        samples = shaped(column * self.samples)
        options = {"norm": self.norm, "order": self.order, "weights": self.weights}
        if np.ptp(column) == 0:
            return dro.WassersteinSet(xi, samples, self.radius * column[0], **options)
        return dro.WassersteinSet(xi, samples, self.radius, metric=1 / column, **options)

    def fault(self, points, distribution):
        plan = distribution.transport.toarray()
        if plan.shape != (len(self.samples), len(points)):
            return f"has a transport of shape {plan.shape}"
        residuals = np.r_[plan.sum(0) - distribution.probabilities, plan.sum(1) - self.weights]
        if plan.min() < 0 or abs(residuals).max() > 1e-9:
            return "has a transport that does not lead to it from the samples"
        sample, atom = np.nonzero(plan)
        # The mass goes inside the norm, since a tiny one may be so far away that a square would overflow.
        moves = plan[sample, atom][:, None] ** (1 / self.order) * (points[atom] - self.samples[sample])
        distance = np.linalg.norm(np.linalg.norm(moves, self.norm, axis=1), self.order)
        if distance > self.radius * (1 + ACCURACY) + 1e-12:
            return f"is {distance:.7g} away, with a radius of {self.radius}"
        return None

    def on_points(self, points):
        """The worst case as a function of the loss at these points, which hold the samples.

        It is the dual in the price of transport (Gao and Kleywegt, 2023).
        """
        distances = np.linalg.norm(self.samples[:, None] - points, self.norm, axis=-1)
        if self.radius == 0 or self.order == np.inf:
            return lambda values: self.weights @ np.where(distances <= self.radius, values, -np.inf).max(1)
        costs = (distances / self.radius) ** self.order
        each = np.arange(len(costs))

        def worst(values):
            def dual(price):
                scores = values - price * costs
                best = scores.argmax(1)
                return price + self.weights @ scores[each, best], 1 - self.weights @ costs[each, best]

            return least_value(dual, 0, np.ptp(values))

        return worst

    def without_walls(self, terms, steepness):
        """The worst case of a maximum of affine pieces, if nothing stops a move.

        `terms` has the pieces' values at the samples, and `steepness` their largest gains for a move of length one.
        """
        gains = self.radius * steepness
        if self.order == np.inf or gains.max() == 0:
            return self.weights @ (terms + gains).max(1)
        if self.order == 1:
            return self.weights @ terms.max(1) + gains.max()

        def dual(price):
            moves = (gains / (self.order * price)) ** (1 / (self.order - 1))  # in radii
            costs = moves**self.order
            scores = terms + gains * moves - price * costs
            return price + self.weights @ scores.max(1), 1 - self.weights @ costs[scores.argmax(1)]

        # At this price, the steepest piece moves by one radius. At a low enough one, it takes every sample.
        upper = gains.max() / self.order
        lower = upper / 2
        while dual(lower)[1] > 0:
            upper, lower = lower, lower / 2
        return least_value(dual, lower, upper)

    def __str__(self):
        return f"{described(self.weights)}, radius {self.radius} norm {self.norm} order {self.order}"


@dataclass(frozen=True)
class Divergence:
    samples: np.ndarray
    weights: np.ndarray
    radius: float
    kind: str

    def write(self, xi, column):
        samples = shaped(column * self.samples)
        return dro.DivergenceSet(xi, samples, self.radius, divergence=self.kind, weights=self.weights)

    def fault(self, points, distribution):
        nearest, _ = match(points, self.samples)
        on_sample = abs(points - self.samples[nearest]).max(1) <= 1e-12
        mass = np.bincount(nearest[on_sample], distribution.probabilities[on_sample], len(self.samples))
        weights = self.weights
        if self.kind == "tv":
            divergence = np.maximum(weights - mass, 0).sum()
        elif not on_sample.all() or mass[weights == 0].any():
            return "leaves the samples"
        elif self.kind == "kl":
            divergence = rel_entr(mass, weights).sum()
        else:
            divergence = (np.square(mass - weights)[weights > 0] / weights[weights > 0]).sum()
        if divergence > self.radius * (1 + ACCURACY):
            return f"has a divergence of {divergence:.7g}, with a radius of {self.radius}"
        return None

    def on_points(self, points):
        """The worst case as a function of the loss at these points, which hold the samples."""
        counted = self.weights > 0
        rows, _ = match(self.samples[counted], points)
        weights = self.weights[counted]
        if self.kind == "tv":
            return lambda values: total_variation(values[rows], weights, self.radius, values.max())
        worst = kullback_leibler if self.kind == "kl" else chi_squared
        return lambda values: worst(values[rows], weights, self.radius)

    def __str__(self):
        return f"{described(self.weights)}, {self.kind} {self.radius}"


def described(weights):
    if weights.min() > 1e-3:
        return f"N {len(weights)}"
    return f"N {len(weights)} with weights down to {weights.min():.0e}"


def upper_tail(values, weights, share):
    """The part of the mean that comes from this share of the mass, where the values are largest."""
    order = np.argsort(-values)
    taken = np.diff(np.minimum(np.cumsum(weights[order]), share), prepend=0)
    return taken @ values[order]


def total_variation(values, weights, radius, highest):
    """The best outcomes' mass goes to the worst one."""
    return upper_tail(values, weights, 1 - radius) + radius * highest


def kullback_leibler(values, weights, radius):
    """The dual in the temperature of an exponential tilt (Hu and Hong, 2013)."""
    top, spread = values.max(), np.ptp(values)
    if spread == 0:
        return top
    logarithms = np.log(weights)

    def dual(temperature):
        exponents = (values - top) / temperature
        peak = (exponents + logarithms).max()
        tilted = np.exp(exponents + logarithms - peak)
        rate = radius + peak + np.log(tilted.sum())
        return top + temperature * rate, rate - tilted @ exponents / tilted.sum()

    return least_value(dual, 1e-18 * spread, spread / np.sqrt(radius))


def chi_squared(values, weights, radius):
    """The dual in the threshold below which a sample loses all its mass (Duchi and Namkoong, 2021)."""
    factor = np.sqrt(1 + radius)

    def dual(threshold):
        excess = np.maximum(values - threshold, 0)
        size = np.sqrt(weights @ excess**2)
        if size == 0:
            return threshold, 1
        return threshold + factor * size, 1 - factor * (weights @ excess) / size

    return least_value(dual, values.min() - np.ptp(values) / np.sqrt(radius), values.max())
