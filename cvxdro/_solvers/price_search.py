"""Minimising a convex function of one number, and with that the worst case over a ball that has no other bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from cvxdro._inputs import Array, Indices

T = TypeVar("T")

_MOST_STEPS = 300
_ROUNDING = 1e-12
_DISCOUNTS = (1e-9, 1e-7, 1e-5, 1e-2)  # on the least price, tried in turn until the rest of the budget is spent


@dataclass(frozen=True)
class Tangent(Generic[T]):
    """A line below the function, which `source` proves. The function is at most `value` at the place `at`."""

    intercept: float
    slope: float
    source: T
    at: float = np.nan
    value: float = np.inf


@dataclass(frozen=True)
class Bracket(Generic[T]):
    """Two tangents, one on each side of the minimum, and the one with the least value so far."""

    falling: Tangent[T]
    rising: Tangent[T]
    best: Tangent[T]

    @property
    def share(self) -> float:
        """The weight of the falling tangent in the mixture that is level."""
        return self.rising.slope / (self.rising.slope - self.falling.slope) if self.falling.slope < 0 else 0.0

    def narrowed(self, tangent_at: Callable[[float], Tangent[T]], tol: float) -> "Bracket[T]":
        """Kelley's method: try where the two tangents cross. On a piecewise-linear function it ends exactly."""
        falling, rising, best = self.falling, self.rising, self.best
        for _ in range(_MOST_STEPS):
            place = (falling.intercept - rising.intercept) / (rising.slope - falling.slope)
            floor = rising.intercept + rising.slope * place
            if not best.value - floor > tol * abs(floor) or place in (falling.at, rising.at):
                break
            new = tangent_at(place)
            best = min(best, new, key=lambda tangent: tangent.value)
            if new.slope in (falling.slope, rising.slope) and new.intercept in (falling.intercept, rising.intercept):
                break
            falling, rising = (new, rising) if new.slope < 0 else (falling, new)
        return Bracket(falling, rising, best)


class Moves(NamedTuple):
    """A point for each sample, the expected loss there, and the expected cost of getting there."""

    points: Array
    gain: float
    cost: float


class BestPlan(NamedTuple):
    bound: float
    price: float
    sample: Indices
    points: Array
    mass: Array


def best_plan(
    best_moves: Callable[[float], Moves], cheapest: Moves, weights: Array, budget: float, least_price: float
) -> BestPlan:
    """Search for the price of transport at which the samples' best moves spend the budget.

    The plan mixes the moves on either side of that price, so it keeps the budget exactly, however the costs are
    scaled. Below `least_price`, mass escapes toward infinity.
    """

    def tangent(moves: Moves, price: float = np.nan) -> Tangent[Moves]:
        left = budget - moves.cost
        left = 0.0 if -_ROUNDING * budget <= left < 0 else left
        return Tangent(moves.gain, left, moves, price, np.inf if np.isnan(price) else moves.gain + price * left)

    def tangent_at(price: float) -> Tangent[Moves]:
        return tangent(best_moves(price), price)

    first = tangent_at(least_price * (1 + _ROUNDING))
    if first.slope < 0:
        bracket = Bracket(first, tangent(cheapest), first).narrowed(tangent_at, _ROUNDING)
    else:
        escapes = (tangent_at(least_price * (1 - cut)) for cut in (_DISCOUNTS if least_price and first.slope else ()))
        bracket = Bracket(next((escape for escape in escapes if escape.slope < 0), first), first, first)
    near, far = bracket.rising.source.points, bracket.falling.source.points
    moved = np.flatnonzero((near != far).any(1) & (bracket.share > 0))
    mass = np.append(weights, weights[moved] * bracket.share)
    mass[moved] *= 1 - bracket.share
    sample = np.append(np.arange(len(weights)), moved)
    return BestPlan(bracket.best.value, bracket.best.at, sample, np.vstack([near, far[moved]]), mass)
