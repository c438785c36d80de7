"""The bounds that a set puts on moments, merged and scaled."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._cvxpy import dpp_scope
from cvxdro._expressions.evaluate import evaluate
from cvxdro._expressions.features import moment_features
from cvxdro._expressions.graph import Node, constant, selector, stack
from cvxdro._inputs import Array
from cvxdro._sets.conic import ConeTable, ConicBounds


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
    """All bounds of a set, with one feature of about unit size for each distinct moment function.

    Side 0 is the lower one. A side's bound is ``maps[side] @ raw + shift`` where `present`, with `raw` the
    value of the node `bounds`. `extent` holds each feature's least and largest value on the probes. A feature
    that is constant on them keeps its size from `wider`, a table of the same blocks. The features of the `cone`
    follow the `linear` ones, which alone have sides.
    """

    def __init__(self, every: Sequence[Bounds], probes: Array, wider: "MomentTable | None" = None) -> None:
        self.probes, centre = probes, (probes.min(0) + probes.max(0)) / 2
        centre[np.abs(centre) < 1e-6 * np.ptp(probes, axis=0)] = 0  # or rounding would enter every program
        blocks = [block for block in every if isinstance(block, MomentBounds)]
        self._curved = [block for block in every if isinstance(block, ConicBounds)]
        graphs = [block.feature for block in blocks] + [block.feature for block in self._curved]
        features = raw = moment_features(graphs, centre)
        self.bounds = stack([block.bound for block in blocks]) if blocks else constant([])
        self._origins = [(block, entry) for block in blocks for entry in range(block.feature.size)]
        self.raw = evaluate(self.bounds, centre[None], {})[:, 0]
        merged = _merged(self._origins, self.raw, features.matrix)
        rows = np.array([moment.row for moment in merged], np.intp)
        self._sources = np.array([[moment.sides[side].row for moment in merged] for side in (0, 1)], np.intp)
        signs = np.array([[moment.sides[side].sign for moment in merged] for side in (0, 1)])
        features = features.rescaled(rows, 1.0, 0.0)
        values = features(probes[:: 1 + len(probes) * len(rows) // 2**22])
        middle, spread = values.mean(0), np.ptp(values, axis=0) / 2
        otherwise = np.where(middle == 0, 1.0, np.abs(middle)) if wider is None else wider.unit[: len(rows)]
        size = np.where(spread > 1e-10 * np.abs(middle), spread, otherwise)
        self.extent = (np.array([values.min(0), values.max(0)]) - middle) / size
        self.features = features.rescaled(np.arange(len(rows)), 1 / size, -middle / size)
        self.present, self.shift = self._sources >= 0, -middle / size
        self.unit: Array = size
        self.maps = [selector(self._sources[side], len(self.raw), signs[side] / size) for side in (0, 1)]
        self.linear, self.conic, self.cone = len(rows), None, None
        if self._curved:
            self.conic = ConeTable(
                self._curved, raw.rescaled(np.arange(len(self._origins), raw.size), 1.0, 0.0), probes
            )
            matrix = sp.vstack([self.features.matrix, self.conic.features.matrix], format="csr")
            self.features, self.cone = replace(raw, matrix=matrix), self.conic.cone
            self.unit, self.extent = np.append(size, self.conic.unit), np.hstack([self.extent, self.conic.extent])

    def limits(self) -> tuple[Array, Array]:
        """As a `PlanSet` has them."""
        b = np.zeros(0) if self.cone is None else self.cone.b
        lower, upper = (
            np.where(self.present[k], self.maps[k] @ self.raw + self.shift, np.inf * (2 * k - 1)) for k in (0, 1)
        )
        return np.append(lower, b), np.append(upper, b)

    def own_limits(self) -> tuple[Array, Array]:
        """The bounds that hold for each feature by itself."""
        lower, upper = self.limits()
        if self.conic is not None:
            lower[self.linear :], upper[self.linear :] = (
                -np.inf,
                np.where(self.conic.capped, upper[self.linear :], np.inf),
            )
        return lower, upper

    def remoteness(self, points: Array) -> Array:
        """How many widths of the probes each point lies from their centre."""
        return np.abs(points - self.features.centre).max(1) / (np.ptp(self.probes, axis=0).max() or np.inf)

    def describe(self, feature: int, side: int) -> str:
        if self.conic is not None and feature >= self.linear:
            return f"`{self._curved[self.conic.owner[feature - self.linear]].label}`"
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
    moments, by_feature = list[_Moment](), dict[bytes, _Moment]()

    def sides_of(row: int, sign: float) -> tuple[int, ...]:
        return (0, 1) if origins[row][0].equality else (int(sign > 0),)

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
            moments.append(moment := _Moment(row, orientation))
            if not block.feature.has_parameters:
                by_feature[key] = moment
        sign = orientation * moment.orientation
        for side in sides_of(row, sign):
            old, outward = moment.sides[side], 2 * side - 1
            if old.row < 0 or outward * sign * bounds[row] < outward * old.sign * bounds[old.row]:
                moment.sides[side] = _Side(row, sign)
    return moments


def _up_to_sign(matrix: sp.csr_array, row: int) -> tuple[bytes, float]:
    """A key that a row shares with its negative, and the sign of its first entry."""
    span = slice(matrix.indptr[row], matrix.indptr[row + 1])
    sign = -1.0 if span.stop > span.start and matrix.data[span.start] < 0 else 1.0
    return matrix.indices[span].tobytes() + (sign * matrix.data[span]).tobytes(), sign
