"""The bounds that a set puts on moments, merged and scaled."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._cvxpy import dpp_scope
from cvxdro._expressions.evaluate import evaluate
from cvxdro._expressions.features import MomentFeatures, moment_features
from cvxdro._expressions.graph import Node, constant, selector, stack
from cvxdro._inputs import Array
from cvxdro._problem import ConicSet
from cvxdro._runtime import current_effort
from cvxdro._sets.conic import CONSTANT_SHARE, ConeTable, ConicBounds, values_on

_CENTRED = 1e-6  # probes whose centre is within this share of their width from zero count as centred on zero


@dataclass(frozen=True)
class MomentBounds:
    """``E[feature] <= bound`` entry by entry, or ``==``."""

    feature: Node
    bound: Node
    equality: bool
    label: str
    shape: tuple[int, ...] = ()
    source: cp.Expression | None = None  # the user's expression, if it has parameters
    samples: Array | None = field(default=None, repr=False)  # their empirical distribution meets the bounds

    def is_dpp(self) -> bool:
        with dpp_scope():
            return self.source is None or (self.source.is_affine() and not self.feature.has_parameters)

    def describe(self, entry: int) -> str:
        index = ", ".join(map(str, np.unravel_index(entry, self.shape)))
        return f"`{self.label}`" + (f" at entry [{index}]" if self.feature.size > 1 and self.shape else "")


Bounds: TypeAlias = MomentBounds | ConicBounds


class MomentTable:
    """All bounds of a set, with one feature of about unit size on the `probes` for each distinct moment function.

    The first `linear` features have sides, of which side 0 is the lower one. Where a side is `present`, its bound is
    ``maps[side] @ raw + shift``, with `raw` the value of the node `bounds`. The features of the `cone` follow.

    `unit` holds what each feature was divided by, and `extent` its least and largest value on the probes.
    """

    def __init__(
        self, blocks: Sequence[Bounds], probes: Array, wider: "MomentTable | None" = None, *, whiten: bool = True
    ) -> None:
        """A feature that is constant on the probes keeps its unit from `wider`, a table of the same blocks.

        Without `whiten`, matrix bounds stay as they are: that is far quicker to make, but unfit for a solver.
        """
        current_effort().clock.check()
        self.probes = probes
        centre = (probes.min(0) + probes.max(0)) / 2
        centre[np.abs(centre) < _CENTRED * np.ptp(probes, axis=0)] = 0  # or rounding would enter every program
        linear_blocks = [block for block in blocks if isinstance(block, MomentBounds)]
        self._conic_blocks = [block for block in blocks if isinstance(block, ConicBounds)]
        graphs = [block.feature for block in linear_blocks] + [block.feature for block in self._conic_blocks]
        unscaled = moment_features(graphs, centre)
        self.bounds = stack([block.bound for block in linear_blocks]) if linear_blocks else constant([])
        self.raw = evaluate(self.bounds, centre[None], {})[:, 0]
        self._origins = [(block, entry) for block in linear_blocks for entry in range(block.feature.size)]
        self._scale_linear_bounds(unscaled, wider)

        self.conic: ConeTable | None = None
        self.cone: ConicSet | None = None
        if self._conic_blocks:
            conic_features = unscaled.rescaled(np.arange(len(self._origins), unscaled.size), 1.0, 0.0)
            self.conic = ConeTable(self._conic_blocks, conic_features, probes, whiten=whiten)
            self.cone = self.conic.cone
            matrix = sp.vstack([self.features.matrix, self.conic.features.matrix], format="csr")
            self.features: MomentFeatures = replace(unscaled, matrix=matrix)
            self.unit: Array = np.append(self.unit, self.conic.unit)
            self.extent: Array = np.hstack([self.extent, self.conic.extent])

    def _scale_linear_bounds(self, unscaled: MomentFeatures, wider: "MomentTable | None") -> None:
        moments = _merged(self._origins, self.raw, unscaled.matrix)
        self.linear = len(moments)
        self._sources = np.array([[moment.sides[side].row for moment in moments] for side in (0, 1)], np.intp)
        self.present = self._sources >= 0
        signs = np.array([[moment.sides[side].sign for moment in moments] for side in (0, 1)])
        distinct = unscaled.rescaled(np.array([moment.row for moment in moments], np.intp), 1.0, 0.0)

        values = values_on(distinct, self.probes)
        middle = values.mean(0)
        spread = np.ptp(values, axis=0) / 2
        unit_if_constant = np.where(middle == 0, 1.0, np.abs(middle)) if wider is None else wider.unit[: self.linear]
        self.unit = np.where(spread > CONSTANT_SHARE * np.abs(middle), spread, unit_if_constant)
        self.extent = (np.array([values.min(0), values.max(0)]) - middle) / self.unit
        self.shift = -middle / self.unit
        self.features = distinct.rescaled(np.arange(self.linear), 1 / self.unit, self.shift)
        self.maps = [selector(self._sources[side], len(self.raw), signs[side] / self.unit) for side in (0, 1)]

    def limits(self) -> tuple[Array, Array]:
        """The lower and upper bounds as a `PlanSet` has them, with the cone's b in both."""
        b = np.zeros(0) if self.cone is None else self.cone.b
        lower = np.where(self.present[0], self.maps[0] @ self.raw + self.shift, -np.inf)
        upper = np.where(self.present[1], self.maps[1] @ self.raw + self.shift, np.inf)
        return np.append(lower, b), np.append(upper, b)

    def own_limits(self) -> tuple[Array, Array]:
        """The bounds that hold for each feature by itself."""
        lower, upper = self.limits()
        if self.conic is not None:
            lower[self.linear :] = -np.inf
            upper[self.linear :] = np.where(self.conic.capped, upper[self.linear :], np.inf)
        return lower, upper

    def remoteness(self, points: Array) -> Array:
        """How many widths of the probes each point lies from their centre."""
        return np.abs(points - self.features.centre).max(1) / (np.ptp(self.probes, axis=0).max() or np.inf)

    def describe(self, feature: int, side: int) -> str:
        """The user's constraint behind one side of a feature, for a message."""
        if self.conic is not None and feature >= self.linear:
            return f"`{self._conic_blocks[self.conic.owner[feature - self.linear]].label}`"
        block, entry = self._origins[self._sources[side, feature]]
        return block.describe(entry)


class _Side(NamedTuple):
    """One side of a moment: it is bounded there by `sign` times the bound of a row. No row is -1."""

    row: int = -1
    sign: float = 0.0


@dataclass
class _Moment:
    """The feature of one row, with the tightest bounds that any row puts on it or on its negative."""

    row: int
    orientation: float
    sides: list[_Side] = field(default_factory=lambda: [_Side(), _Side()])


def _merged(origins: list[tuple[MomentBounds, int]], bounds: Array, matrix: sp.csr_array) -> list[_Moment]:
    """Rows whose features agree up to sign share a moment, so that a two-sided bound needs one multiplier."""
    moments: list[_Moment] = []
    by_feature: dict[bytes, _Moment] = {}

    def sides_of(row: int, sign: float) -> tuple[int, ...]:
        if origins[row][0].equality:
            return (0, 1)
        return (1,) if sign > 0 else (0,)

    def can_join(moment: _Moment, row: int, sign: float) -> bool:
        """Of two bounds on one side only the tighter is kept, and with a parameter that may change."""
        rivals = [moment.sides[side].row for side in sides_of(row, sign) if moment.sides[side].row >= 0]
        return not rivals or not any(origins[each][0].bound.has_parameters for each in (row, *rivals))

    for row, (block, _) in enumerate(origins):
        if bounds[row] == np.inf and not block.equality:
            continue
        key, orientation = _up_to_sign(matrix, row)
        moment = None if block.feature.has_parameters else by_feature.get(key)
        if moment is None or not can_join(moment, row, orientation * moment.orientation):
            moment = _Moment(row, orientation)
            moments.append(moment)
            if not block.feature.has_parameters:
                by_feature[key] = moment
        sign = orientation * moment.orientation
        for side in sides_of(row, sign):
            old = moment.sides[side]
            outward = 1 if side else -1
            if old.row < 0 or outward * sign * bounds[row] < outward * old.sign * bounds[old.row]:
                moment.sides[side] = _Side(row, sign)
    return moments


def _up_to_sign(matrix: sp.csr_array, row: int) -> tuple[bytes, float]:
    """A key that a row shares with its negative, and the sign of its first entry."""
    span = slice(matrix.indptr[row], matrix.indptr[row + 1])
    sign = -1.0 if span.stop > span.start and matrix.data[span.start] < 0 else 1.0
    return matrix.indices[span].tobytes() + (sign * matrix.data[span]).tobytes(), sign
