"""Minimising a convex function of one number, and with that the worst case over a ball that has no other bounds.

That worst case is the least value, over the price of transport, of

    price * budget + E[max over points of (loss - price * cost)].

Each price gives every sample a best move, and those moves give a tangent. The search is Kelley's (1960) cutting-plane
method, which in one dimension needs only the last tangent on each side of the minimum.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from cvxdro._inputs import Array, Indices
from cvxdro._tolerances import FACTOR_ROUNDING, ROUNDING

T = TypeVar("T")

_MOST_STEPS = 300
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
        if self.falling.slope < 0:
            return self.rising.slope / (self.rising.slope - self.falling.slope)
        return 0.0

    def crossing(self) -> tuple[float, float]:
        """Where the two tangents cross, and their height there, which is a lower bound on the minimum."""
        place = (self.falling.intercept - self.rising.intercept) / (self.rising.slope - self.falling.slope)
        return place, self.rising.intercept + self.rising.slope * place

    def narrowed(self, tangent_at: Callable[[float], Tangent[T]], tol: float) -> "Bracket[T]":
        """Narrow the bracket by trying where the tangents cross. On a piecewise-linear function it ends exactly."""
        bracket = self
        for _ in range(_MOST_STEPS):
            falling, rising = bracket.falling, bracket.rising
            place, lower_bound = bracket.crossing()
            has_gap = bracket.best.value - lower_bound > tol * abs(lower_bound)
            if not has_gap or place in (falling.at, rising.at):
                break
            new = tangent_at(place)
            bracket = bracket.with_value_of(new)
            if new.slope in (falling.slope, rising.slope) and new.intercept in (falling.intercept, rising.intercept):
                break
            bracket = replace(bracket, falling=new) if new.slope < 0 else replace(bracket, rising=new)
        return bracket

    def with_value_of(self, tangent: Tangent[T]) -> "Bracket[T]":
        """The bracket with this tangent as its best, if its value is lower."""
        return replace(self, best=tangent) if tangent.value < self.best.value else self


class Moves(NamedTuple):
    """A point for each sample, the expected loss there, and the expected cost of getting there."""

    points: Array
    gain: float
    cost: float


class BestPlan(NamedTuple):
    """An upper bound on the worst case, the price that proves it, and the moves of a plan with their masses."""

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

    def unspent(moves: Moves) -> float:
        left = budget - moves.cost
        return 0.0 if -ROUNDING * budget <= left < 0 else left

    def tangent_at(price: float) -> Tangent[Moves]:
        moves = best_moves(price)
        slope = unspent(moves)
        # For moves to a very distant side, the gain and its charge cancel, and their rounding can exceed the value.
        rounding = 8 * np.finfo(float).eps * price * max(-slope, 0.0)
        return Tangent(moves.gain, slope, moves, price, moves.gain + price * slope + rounding)

    first = tangent_at(least_price * (1 + ROUNDING))
    bracket = Bracket(first, first, first)
    if first.slope < 0:
        staying = Tangent(cheapest.gain, unspent(cheapest), cheapest)
        bracket = replace(bracket, rising=staying).narrowed(tangent_at, ROUNDING)
        price, lower_bound = bracket.crossing()
        if bracket.best.value - lower_bound > FACTOR_ROUNDING * abs(lower_bound):
            # At a slightly higher price no sample makes such a move, so nothing cancels.
            bracket = bracket.with_value_of(tangent_at(price * (1 + ROUNDING)))
    elif least_price and first.slope:  # the rest of the budget goes to mass that escapes
        escapes = (tangent_at(least_price * (1 - discount)) for discount in _DISCOUNTS)
        bracket = replace(bracket, falling=next((escape for escape in escapes if escape.slope < 0), first))

    near = bracket.rising.source.points
    far = bracket.falling.source.points
    moved = np.flatnonzero((near != far).any(1) & (bracket.share > 0))
    mass = np.append(weights, weights[moved] * bracket.share)
    mass[moved] *= 1 - bracket.share
    sample = np.append(np.arange(len(weights)), moved)
    return BestPlan(bracket.best.value, bracket.best.at, sample, np.vstack([near, far[moved]]), mass)
