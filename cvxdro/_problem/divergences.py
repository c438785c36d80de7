"""The reweighting of samples that has the largest mean within a divergence ball.

A divergence is the mean of phi(t) over the samples, where t is the ratio p / q, plus `escape_cost` for each unit of
mass that leaves them. With multipliers eta for the total mass and lambda for the radius, any ratios give the bound

    worst case >= mean of (t * value + (1 - t) * eta + (radius - phi(t)) * lambda)

where, if mass may leave, no value on the support exceeds ``eta + escape_cost * lambda``.

This is the duality of phi-divergences (Ben-Tal, den Hertog, De Waegenaere, Melenberg and Rennen, 2013). The best ratios
are a *tilt* of the weights toward the large values. For total variation that is a sort. For the others it has one
parameter, and Brent's method finds where its divergence equals the radius.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy.optimize import brentq

from cvxdro._inputs import Array
from cvxdro._tolerances import TINY

_STEEPEST = 250.0  # the logarithm of the tilt beyond which all mass is on the largest values
_ON_THE_EDGE = 1e-10  # a divergence within this share of the radius ends the search
_FIRST_STEP = 0.25  # at most, in the logarithm of the tilt: the last decision's tilt is usually close
_LARGEST_EXPONENT = 700.0  # the exponential of this, or of its negative, is still an ordinary double


@dataclass(frozen=True)
class Tilt:
    """A worst case, with the ratios `t`. `ratios` applies its rule to other values.

    The mass that it takes from the samples goes to the point of the support with the largest value.
    """

    value: float
    t: Array
    ratios: Callable[[Array], Array]
    level: float = 0.0  # eta
    price: float = 0.0  # lambda
    steepness: float = 0.0  # where a search for a similar one should start


class Divergence(ABC):
    name: str
    escape_cost = np.inf

    @abstractmethod
    def phi(self, t: Array) -> Array: ...

    @abstractmethod
    def tilt(self, values: Array, weights: Array, top: float, radius: float, guess: float) -> Tilt:
        """`top` is the largest value that mass can reach. It is above the least, and the radius above zero."""


class TotalVariation(Divergence):
    name = "tv"
    escape_cost = 0.5

    def phi(self, t: Array) -> Array:
        return np.abs(t - 1) / 2

    def tilt(self, values: Array, weights: Array, top: float, radius: float, guess: float) -> Tilt:
        """The lowest values lose their mass."""
        # With even weights, only a few more values than the radius covers need sorting.
        count = int(1.5 * min(radius, 1) * len(values)) + 16
        lowest = np.argpartition(values, count)[:count] if count < len(values) else np.arange(len(values))
        if weights[lowest].sum() <= radius:
            lowest = np.arange(len(values))
        lowest = lowest[np.argsort(values[lowest])]
        taken = weights[lowest].cumsum()
        t = np.ones(len(values))
        t[lowest] = np.clip((taken - radius) / weights[lowest], 0, 1)
        floor = values[lowest[np.searchsorted(taken, radius)]] if radius < taken[-1] else top
        value = (weights * t) @ values + min(radius, 1) * top
        return Tilt(float(value), t, lambda others: np.where(others > floor, 1.0, 0.0), (top + floor) / 2, top - floor)


class Smooth(Divergence):
    """The ratios are a multiple of `shape` at ``(value - top) / temperature``, so one number is searched for."""

    @abstractmethod
    def shape(self, u: Array) -> Array: ...

    @abstractmethod
    def divergence(self, u: Array, shape: Array, weights: Array) -> float:
        """The divergence of the ratios ``shape / (weights @ shape)``."""

    @abstractmethod
    def multipliers(self, temperature: float, total: float) -> tuple[float, float]:
        """eta less the top, and lambda, for the ratios ``shape / total``."""

    def tilt(self, values: Array, weights: Array, top: float, radius: float, guess: float) -> Tilt:
        span = top - values.min()
        drops = (values - top) / span

        @cache
        def excess(steepness: float) -> float:
            """The logarithm of the divergence over the radius."""
            u = np.exp(steepness) * drops
            ratio = float(np.log(max(self.divergence(u, self.shape(u), weights), TINY) / radius))
            return 0.0 if abs(ratio) < _ON_THE_EDGE else ratio

        steepness = _root_of_increasing(excess, guess)
        temperature = span / np.exp(steepness)
        shape = self.shape(np.exp(steepness) * drops)
        total = float(weights @ shape)
        unspent = -radius * np.expm1(min(excess(steepness), 0))
        if steepness == _STEEPEST and self.escape_cost < np.inf:  # the rest of the radius sends mass to the top
            total *= np.exp(min(unspent, 600))  # any more would overflow, and leaves the samples nothing anyway
            unspent = 0.0
        level, price = self.multipliers(temperature, total)
        t = shape / total
        value = top + span * ((weights * t) @ drops) + price * unspent
        ratios = partial(self._ratios, top, temperature, total, weights)
        return Tilt(value, t, ratios, top + level, price, steepness if abs(steepness) < _STEEPEST else 0.0)

    def _ratios(self, top: float, temperature: float, total: float, weights: Array, values: Array) -> Array:
        """Other values may exceed the top. They are capped short of Burg's pole at one, and no mass exceeds one."""
        return np.minimum(self.shape(np.minimum((values - top) / temperature, 0.5)) / total, 1 / weights)


def _root_of_increasing(excess: Callable[[float], float], guess: float) -> float:
    """The steepness at which the excess is zero, or the end of its range if there is none."""
    near = guess
    # The divergence grows about as the square of the tilt, until it levels off.
    step = float(np.clip(-excess(guess) / 2, -_FIRST_STEP, _FIRST_STEP))
    while abs(near + step) < _STEEPEST and excess(near + step) * excess(near) > 0:
        near += step
        step *= 3
    far = float(np.clip(near + step, -_STEEPEST, _STEEPEST))
    if excess(far) and excess(far) * excess(near) <= 0:
        return float(brentq(excess, near, far, xtol=_ON_THE_EDGE))
    return far


class KullbackLeibler(Smooth):
    name = "kl"

    def phi(self, t: Array) -> Array:
        return t * np.log(np.maximum(t, TINY)) - t + 1

    def shape(self, u: Array) -> Array:
        return np.exp(np.maximum(u, -_LARGEST_EXPONENT))

    def divergence(self, u: Array, shape: Array, weights: Array) -> float:
        mass = weights * shape
        return float(mass @ u / mass.sum() - np.log(mass.sum()))

    def multipliers(self, temperature: float, total: float) -> tuple[float, float]:
        return temperature * np.log(total), temperature


class ChiSquared(Smooth):
    name = "chi2"

    def phi(self, t: Array) -> Array:
        return (t - 1) ** 2

    def shape(self, u: Array) -> Array:
        shape = u + 1
        return np.maximum(shape, 0, out=shape)

    def divergence(self, u: Array, shape: Array, weights: Array) -> float:
        total = weights @ shape
        misfit = shape - total
        return float(weights @ np.square(misfit, out=misfit) / total**2)

    def multipliers(self, temperature: float, total: float) -> tuple[float, float]:
        return temperature * (total - 1), temperature * total / 2


class Burg(Smooth):
    name = "burg"
    escape_cost = 1.0

    def phi(self, t: Array) -> Array:
        return t - 1 - np.log(t)

    def shape(self, u: Array) -> Array:
        return 1 / (1 - u)

    def divergence(self, u: Array, shape: Array, weights: Array) -> float:
        return float(np.log(weights @ shape) + weights @ np.log1p(-u))

    def multipliers(self, temperature: float, total: float) -> tuple[float, float]:
        return temperature - temperature / total, temperature / total


DIVERGENCES = {each.name: each for each in (KullbackLeibler(), ChiSquared(), TotalVariation(), Burg())}


@dataclass(frozen=True)
class Reweighting:
    """A divergence ball in numbers. Every weight is positive. With the defaults, it is the samples' average."""

    points: Array
    weights: Array
    radius: float = 0.0
    divergence: Divergence = DIVERGENCES["chi2"]

    @property
    def escapes(self) -> bool:
        """Whether mass may leave the samples."""
        return self.radius > 0 and self.divergence.escape_cost < np.inf

    def tilt(self, values: Array, top: float, guess: float) -> Tilt:
        """The worst case for these values, where mass can reach none above `top`."""
        if self.radius and values.min() < top < np.inf:
            return self.divergence.tilt(values, self.weights, top, self.radius, guess)
        value = np.inf if self.radius and top == np.inf else float(self.weights @ values)
        return Tilt(value, np.ones(len(values)), np.ones_like, top)
