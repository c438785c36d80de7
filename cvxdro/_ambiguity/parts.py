"""The two things a set is made of: at most one ball, and any number of bounds on moments."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro._inputs import Array, Indices, as_number
from cvxdro._modeling.evaluate import evaluate, parameter_value
from cvxdro._modeling.features import MomentFeatures, moment_features
from cvxdro._modeling.graph import Node, constant, selector, stack


@dataclass
class Ball:
    samples: Array
    weights: Array
    radius: cp.Expression
    norm: float
    order: float
    nearest: Array | None = None  # each weighted sample's closest support point, once it has been searched for

    def __post_init__(self) -> None:
        self.given_order, self.order = self.order, 1.0 if self.is_point else self.order

    @property
    def is_point(self) -> bool:
        """Whether the radius is zero for good. Every order then gives the same set, and the first is the easiest."""
        return not self.radius.parameters() and self.radius_value() == 0

    @property
    def weighted(self) -> Indices:
        return np.flatnonzero(self.weights)

    def radius_value(self) -> float:
        for parameter in self.radius.parameters():
            parameter_value(parameter)
        return as_number(self.radius.value, "radius")


@dataclass(frozen=True)
class MomentBounds:
    """``E[feature] <= bound`` entry by entry, or ``==``."""

    feature: Node
    bound: Node
    equality: bool
    label: str
    shape: tuple[int, ...] = ()
    source: Any = None  # the user's expression, if it has parameters
    samples: Array | None = field(default=None, repr=False)  # their empirical distribution meets the bounds

    def describe(self, entry: int) -> str:
        index = ", ".join(map(str, np.unravel_index(entry, self.shape)))
        return f"`{self.label}`" + (f" at entry [{index}]" if self.feature.size > 1 and self.shape else "")


class MomentTable:
    """All bounds of a set, with one feature of about unit size for each distinct moment function.

    Side 0 is the lower one. A side's bound is ``maps[side] @ raw + shift`` where `present`, with `raw` the
    value of the node `bounds`. `extent` holds each feature's least and largest value on the probes. A feature
    that is constant on them keeps its size from `wider`, a table of the same blocks.
    """

    def __init__(self, blocks: Sequence[MomentBounds], probes: Array, wider: "MomentTable | None" = None) -> None:
        self.probes, centre = probes, (probes.min(0) + probes.max(0)) / 2
        features = moment_features([block.feature for block in blocks], centre)
        self.bounds = stack([block.bound for block in blocks]) if blocks else constant([])
        self._origins = [(block, entry) for block in blocks for entry in range(block.feature.size)]
        self.raw = evaluate(self.bounds, centre[None], {})[:, 0]
        rows, self._sources, signs = self._merge(features)
        features = features.rescaled(rows, 1.0, 0.0)
        values = features(probes[:: 1 + len(probes) * len(rows) // 2**22])
        middle, spread = values.mean(0), np.ptp(values, axis=0) / 2
        otherwise = np.where(middle == 0, 1.0, np.abs(middle)) if wider is None else wider.unit
        size = np.where(spread > 1e-10 * np.abs(middle), spread, otherwise)
        self.extent = (np.array([values.min(0), values.max(0)]) - middle) / size
        self.features = features.rescaled(np.arange(len(rows)), 1 / size, -middle / size)
        self.present, self.shift = self._sources >= 0, -middle / size
        self.unit: Array = size
        self.maps = [selector(self._sources[side], len(self.raw), signs[side] / size) for side in (0, 1)]

    def limits(self) -> tuple[Array, Array]:
        lower, upper = (
            np.where(self.present[k], self.maps[k] @ self.raw + self.shift, np.inf * (2 * k - 1)) for k in (0, 1)
        )
        return lower, upper

    def remoteness(self, points: Array) -> Array:
        """How many widths of the probes each point lies from their centre."""
        return np.abs(points - self.features.centre).max(1) / (np.ptp(self.probes, axis=0).max() or np.inf)

    def describe(self, feature: int, side: int) -> str:
        block, entry = self._origins[self._sources[side, feature]]
        return block.describe(entry)

    def _merge(self, features: MomentFeatures) -> tuple[Indices, Indices, Array]:
        """Pair rows whose features agree up to sign, so that a two-sided bound needs one multiplier.

        Returns the row that defines each merged feature, and for each side the row that bounds it and its sign.
        """
        matrix, latest = features.matrix, dict[bytes, int]()
        rows, sources, signs, leads = list[int](), list[list[int]](), list[list[float]](), list[float]()
        for row, (block, _) in enumerate(self._origins):
            if self.raw[row] == np.inf and not block.equality:
                continue
            span = slice(matrix.indptr[row], matrix.indptr[row + 1])
            lead = -1.0 if span.stop > span.start and matrix.data[span.start] < 0 else 1.0
            key = matrix.indices[span].tobytes() + (lead * matrix.data[span]).tobytes()
            slot = None if block.feature.has_parameters else latest.get(key)
            sign = 1.0 if slot is None else lead * leads[slot]
            sides = (0, 1) if block.equality else (int(sign > 0),)
            taken = [] if slot is None else [sources[slot][side] for side in sides if sources[slot][side] >= 0]
            if slot is None or (taken and any(self._origins[r][0].bound.has_parameters for r in (row, *taken))):
                slot, sign, sides = len(rows), 1.0, (0, 1) if block.equality else (1,)
                rows.append(row)
                leads.append(lead)
                sources.append([-1, -1])
                signs.append([0.0, 0.0])
                if not block.feature.has_parameters:
                    latest[key] = slot
            for side in sides:
                old = sources[slot][side]
                if old < 0 or (2 * side - 1) * (sign * self.raw[row] - signs[slot][side] * self.raw[old]) < 0:
                    sources[slot][side], signs[slot][side] = row, sign
        return (np.array(rows, np.intp), np.array(sources, np.intp).reshape(-1, 2).T, np.array(signs).reshape(-1, 2).T)
