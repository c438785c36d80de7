"""What all ambiguity sets share."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro._ambiguity.membership import with_member
from cvxdro._ambiguity.parts import Ball, MomentBounds, MomentTable
from cvxdro._ambiguity.scale import scaled_table
from cvxdro._cvxpy import dpp_scope
from cvxdro._errors import EmptyAmbiguitySetError
from cvxdro._inputs import names_of
from cvxdro._modeling.evaluate import parameter_value
from cvxdro._modeling.random_variable import RandomVariable
from cvxdro._solvers.blas import serial_blas
from cvxdro._solvers.pricing.sweep import nearest_points
from cvxdro._solvers.problem import Ambiguity, Region, Transport
from cvxdro._solvers.runtime import Clock
from cvxdro._support.box import Support

_MOST_BUDGETS = 1e3  # in one unit of transport cost, so that the budget never drowns in a tolerance


class AmbiguitySet:
    """A set of distributions of a random variable. Make one with `MomentSet` or `WassersteinSet`.

    ``a & b`` is the intersection (3.24), of any number of moment sets and at most one ball.

    Attributes
    ----------
    xi
        The random variable.
    """

    def __init__(self, xi: RandomVariable) -> None:
        if not isinstance(xi, RandomVariable):
            raise TypeError(
                f"The first argument of {type(self).__name__} must be a RandomVariable, but is a "
                f"{type(xi).__name__}. Make one with RandomVariable(support)."
            )
        self.xi = xi
        self._columns = xi.columns
        self._ball: Ball | None = None
        self._blocks: Sequence[MomentBounds] = ()
        self._resolved: tuple[bytes, MomentTable, Ambiguity | None] | None = None

    def __and__(self, other: "AmbiguitySet") -> "AmbiguitySet":
        if not isinstance(other, AmbiguitySet):
            return NotImplemented
        if other.xi is not self.xi:
            raise ValueError(
                f"These sets are on different random variables, {self.xi!r} and {other.xi!r}. "
                "Build both on one RandomVariable."
            )
        if self._ball is not None and other._ball is not None and self._ball is not other._ball:
            raise ValueError(
                "Two Wasserstein balls cannot be intersected: a set takes any number of moment sets but at most "
                "one ball. Keep one, or pool the samples of both in one ball."
            )
        return _Intersection(self, other)

    def _adopt_columns(self, samples: Any) -> None:
        """Where the support has no column names, results carry the samples'."""
        if self._columns is None and self.xi.shape and len(names_of(samples) or ()) == self.xi.size:
            self._columns = names_of(samples)

    def _parameters(self) -> list[cp.Parameter]:
        sources = [block.source for block in self._blocks if block.source is not None]
        sources += [] if self._ball is None else [self._ball.radius]
        return list({id(parameter): parameter for source in sources for parameter in source.parameters()}.values())

    def _is_dpp(self) -> bool:
        """Whether the dual's data is affine in the parameters."""
        ball, blocks = self._ball, [block for block in self._blocks if block.source is not None]
        with dpp_scope():
            ball_fits = ball is None or ball.radius.is_constant() or (ball.order == 1 and ball.radius.is_affine())
            return ball_fits and all(block.source.is_affine() and not block.feature.has_parameters for block in blocks)

    def _table(self) -> MomentTable:
        key = b"".join(parameter_value(parameter).tobytes() for parameter in self._parameters())
        if self._resolved is None or self._resolved[0] != key:
            self._resolved = key, scaled_table(self.xi, self._ball, self._blocks), None
        return self._resolved[1]

    def _resolve(self, clock: Clock | None = None) -> Ambiguity:
        """The set in numbers, at the parameters' current values, once it is known not to be empty."""
        if isinstance(self.xi.support, Support):
            self.xi.support._table.require_unchanged()
        table, clock = self._table(), clock or Clock()
        assert self._resolved is not None
        key, _, ambiguity = self._resolved
        if ambiguity is None:
            samples = next((block.samples for block in self._blocks if block.samples is not None), None)
            with serial_blas():
                try:  # at radius zero every order gives the same set, and the first is the easiest
                    ambiguity = with_member(self._unchecked(table, clock, 1.0), table, samples, clock)
                except EmptyAmbiguitySetError:
                    if self._ball is not None and self._ball.given_order > 1:  # name the least radius of that order
                        with_member(self._unchecked(table, clock, self._ball.given_order), table, samples, clock)
                    raise
            self._resolved = key, table, ambiguity
        return ambiguity

    def _unchecked(self, table: MomentTable, clock: Clock, order_at_zero: float) -> Ambiguity:
        probes, ball, (lower, upper) = table.probes, self._ball, table.limits()
        radius = 0.0 if ball is None else ball.radius_value()
        support: Any = Region(self.xi._lower, self.xi._upper, max(np.ptp(probes, axis=0).max(), radius) or 1.0)
        if isinstance(self.xi.support, Support):
            support = self.xi.support._table
        if ball is None:
            return Ambiguity(
                support, table.features, None, np.ones(1), lower, upper, (np.zeros(1, np.intp), probes[:1])
            )
        samples, order = ball.samples[ball.weighted], ball.order if radius else order_at_zero
        typical = np.linalg.norm(probes - samples[np.arange(len(probes)) % len(samples)], ball.norm, axis=1).mean()
        length = min(float(typical or radius or 1.0), radius * _MOST_BUDGETS ** (1 / order) or np.inf)
        transport = Transport(samples, ball.norm, order, length**order)
        if ball.nearest is None:
            ball.nearest = nearest_points(support, transport, clock)
        return Ambiguity(
            support,
            table.features,
            transport,
            ball.weights[ball.weighted],
            np.r_[lower, -np.inf],
            np.r_[upper, (radius / length) ** order],
            (np.arange(len(samples)), ball.nearest),
        )


class _Intersection(AmbiguitySet):
    def __init__(self, first: AmbiguitySet, second: AmbiguitySet) -> None:
        super().__init__(first.xi)
        self._ball, self._blocks = first._ball or second._ball, (*first._blocks, *second._blocks)
        self._columns, self._members = first._columns or second._columns, (first, second)

    def __repr__(self) -> str:
        return " & ".join(map(repr, self._members))
