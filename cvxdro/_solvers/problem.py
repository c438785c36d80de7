"""The problem that both solvers take.

    minimise    c.x + x'Px / 2
    subject to  b - Ax in a product of cones
                max over P in the set of E_P[f(x, xi)] <= x[epigraph]      for each term

With multipliers m = (gamma, lambda_0) and a level lambda_i for each sample, a term's constraint is

    support(m) + sum_i w_i lambda_i <= x[epigraph]
    f(x, xi) - m . (psi(xi), d(xi, sample_i)) <= lambda_i                  for every i and xi
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array, Indices
from cvxdro._solvers.cones import Cone, Cones
from cvxdro._support.table import PointTable


@dataclass(frozen=True)
class Maxima:
    """``sum over g of weights[g] * max(slopes[t] @ xi + intercepts[t])``, for t from ``ends[g - 1]`` to ``ends[g]``."""

    slopes: Array
    intercepts: Array
    ends: Indices
    weights: Array


class Loss(Protocol):
    """f(x, xi), convex in x."""

    size: int  # of x
    width: int  # the most numbers held for each point while evaluating
    is_sum_of_maxima: bool
    piecewise_linear: bool
    point_by_point: bool
    has_domain: bool

    def at(self, x: Array) -> Callable[[Array], Array]:
        """The loss at one decision, as a function of a (n, d) array of points."""

    def tangents(self, x: Array, points: Array) -> tuple[Array, Array]:
        """The intercept and the slopes of a tangent in x at each point. `x` is one decision, or one for each."""

    def pieces(self, x: Array) -> tuple[Array, Array] | None:
        """Slopes and intercepts, if the loss is a maximum of few functions that are affine in xi."""

    def why_no_pieces(self) -> str | None: ...

    def maxima(self, x: Array) -> Maxima:
        """The loss as a weighted sum of maxima of functions affine in xi. It must be one."""

    def in_domain(self, x: Array, points: Array) -> bool: ...

    def require_defined(self, points: Array) -> None:
        """Raise if one of these points makes the loss NaN or infinite whatever the decision."""


class Features(Protocol):
    """The moment functions psi."""

    @property
    def size(self) -> int: ...

    @property
    def width(self) -> int: ...

    @property
    def degree(self) -> float: ...

    @property
    def centre(self) -> Array: ...

    def __call__(self, points: Array) -> Array: ...

    def beyond_polynomial(self, weights: Array) -> Callable[[Array], Array] | None: ...

    def polynomial(self, weights: Array) -> tuple[float, Array, Array]: ...

    def lipschitz(self, weights: Array, lower: Array, upper: Array, norm: float) -> float: ...


@dataclass(frozen=True)
class Region:
    """A continuous support. `reach` is a length typical of the data, for when the box is unbounded."""

    lower: Array
    upper: Array
    reach: float = 1.0

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.lower).all() and np.isfinite(self.upper).all())


class OwnPoints(PointTable):
    """A support on which sample i can only be at point i, so that the worst case is the samples' average."""


@dataclass(frozen=True)
class Transport:
    """The cost of moving a sample to a point: ``distance ** order / unit``."""

    samples: Array
    norm: float
    order: float
    unit: float = 1.0

    def cost(self, sample: Indices, points: Array) -> Array:
        return np.linalg.norm(points - self.samples[sample], self.norm, axis=-1) ** self.order / self.unit


@dataclass(frozen=True)
class Ambiguity:
    """The plans that move each sample's weight onto the support and keep ``lower <= E[usage] <= upper``.

    The usage of a move is psi at its destination and then, for a ball, its cost. A moment set has one
    sample and no transport. `anchors` are the moves of one member: samples and points.
    """

    support: PointTable | Region
    features: Features
    transport: Transport | None
    weights: Array
    lower: Array
    upper: Array
    anchors: tuple[Indices, Array]

    @property
    def size(self) -> int:
        return len(self.lower)

    def chunks(self) -> Iterator[Array]:
        """Every point of a finite support; for a box, the anchors."""
        if isinstance(self.support, Region):
            return iter([self.anchors[1]])
        return (points for _, points in self.support.chunks())

    def cheapest_moves(self) -> Array:
        """For each sample, the anchor that it costs least to move to."""
        sample, points = self.anchors
        cost = np.zeros(len(sample)) if self.transport is None else self.transport.cost(sample, points)
        order = np.lexsort((cost, sample))
        return points[order[np.unique(sample[order], return_index=True)[1]]]

    def usage(self, sample: Indices, points: Array) -> Array:
        moments = self.features(points)
        return moments if self.transport is None else np.column_stack([moments, self.transport.cost(sample, points)])

    def project(self, multipliers: Array) -> Array:
        """The nearest multipliers whose signs suit the one-sided bounds."""
        least, most = np.where(np.isinf(self.lower), 0, -np.inf), np.where(np.isinf(self.upper), 0, np.inf)
        return np.clip(multipliers, least, most)

    def bound(self, multipliers: Array, levels: Array) -> float:
        """The dual objective, which bounds the worst case if no point exceeds the levels."""
        binding = np.where(multipliers > 0, self.upper, np.where(multipliers < 0, self.lower, 0))
        return float(binding @ multipliers + self.weights @ levels)

    def transport_price(self, multipliers: Array) -> float:
        """lambda_0, per unit of ``distance ** order``."""
        return 0.0 if self.transport is None else float(multipliers[-1]) / self.transport.unit


@dataclass(frozen=True)
class Rows:
    """Constraints ``coefficients @ (x, multipliers) + constant <= level[sample]``.

    Each is the tangent to the loss at the decision `origin`, for one move of a sample to a point.
    """

    sample: Indices
    points: Array
    origin: Array
    coefficients: Array
    constant: Array

    def __len__(self) -> int:
        return len(self.sample)

    def __getitem__(self, index: Any) -> "Rows":
        return Rows(*(getattr(self, part.name)[index] for part in fields(self)))

    def __add__(self, other: "Rows") -> "Rows":
        return Rows(*(np.concatenate([getattr(self, p.name), getattr(other, p.name)]) for p in fields(self)))

    def values(self, x: Array, multipliers: Array) -> Array:
        return self.coefficients @ np.concatenate([x, multipliers]) + self.constant

    @cached_property
    def stretch(self) -> Array:
        """How many times larger than a typical row each one is, because its point is far away."""
        return np.abs(self.coefficients[:, self.origin.shape[1] :]).max(1, initial=4.0) / 4

    def distinct(self) -> "Rows":
        # Equal rows have equal projections, and two different rows practically never do.
        key = np.einsum("ij,j->i", self.coefficients, np.sqrt(np.arange(2.0, self.coefficients.shape[1] + 2)))
        order = np.lexsort((self.constant, key, self.sample))
        first = np.ones(len(order), dtype=bool)
        first[1:] = (np.diff(self.sample[order]) != 0) | (np.diff(key[order]) != 0)
        first[1:] |= np.diff(self.constant[order]) != 0
        return self[order[first]]


@dataclass(frozen=True)
class Term:
    """One scalar worst case. `selection` is the matrix that takes the problem's x to the loss's."""

    loss: Loss
    ambiguity: Ambiguity
    selection: Any
    epigraph: int

    def rows(self, sample: Indices, points: Array, origin: Array) -> Rows:
        constant, slopes = self.loss.tangents(origin, points)
        coefficients = np.hstack([slopes, -self.ambiguity.usage(sample, points)])
        return Rows(sample, points, np.broadcast_to(origin, slopes.shape), coefficients, constant)

    def retaken(self, old: Rows) -> tuple[Rows, Indices]:
        """An earlier solve's rows at the parameters' current values, and which of them are still finite."""
        rows = self.rows(old.sample, old.points, old.origin)
        finite = np.flatnonzero(np.isfinite(rows.constant))
        return rows[finite], finite


@dataclass(frozen=True)
class SaddleProblem:
    """The rows of A are `zero` equalities, `nonneg` inequalities, second-order cones, and then the other cones.

    Without terms it is an ordinary cone program.
    """

    c: Array
    A: Any
    b: Array
    terms: Sequence[Term]
    P: Any = None
    offset: float = 0.0
    zero: int = 0
    nonneg: int = 0
    second_order: Sequence[int] = ()
    other_cones: Sequence[Cone] = ()
    boolean: Sequence[int] = ()  # the unknowns that must be 0 or 1
    integer: Sequence[int] = ()

    @cached_property
    def cones(self) -> Cones:
        return Cones(self.zero, self.nonneg, self.second_order, self.other_cones)

    @property
    def whole(self) -> Indices:
        """The unknowns that must be whole numbers."""
        return np.array([*self.boolean, *self.integer], np.intp)

    @property
    def is_linear(self) -> bool:
        return not (self.second_order or self.other_cones or (self.P is not None and self.P.nnz))

    def objective(self, x: Array) -> float:
        return float(self.c @ x + (0.0 if self.P is None else x @ (self.P @ x) / 2) + self.offset)

    def extended(self, more: "SaddleProblem") -> tuple["SaddleProblem", Indices]:
        """This problem with the rows, the terms and the further unknowns of another, whose objective is left out.

        Rows are sorted by kind of cone. The indices say where this problem's rows went, and then the other's.
        """
        size, parts = len(more.c), (self, more)
        counts = [(p.zero, p.nonneg, sum(p.second_order), sum(cone.size for cone in p.other_cones)) for p in parts]
        order = np.argsort(np.repeat(np.tile(np.arange(4), 2), np.ravel(counts)), kind="stable")
        joined = replace(
            self,
            c=np.append(self.c, np.zeros(size - len(self.c))),
            A=sp.vstack([widened(self.A, size), more.A], format="csr")[order],
            b=np.append(self.b, more.b)[order],
            terms=[*self.terms, *more.terms],
            P=None if self.P is None else widened(widened(self.P, size).T, size),
            zero=self.zero + more.zero,
            nonneg=self.nonneg + more.nonneg,
            second_order=[*self.second_order, *more.second_order],
            other_cones=[*self.other_cones, *more.other_cones],
        )
        return joined, np.argsort(order)


def widened(matrix: Any, columns: int) -> sp.csr_array:
    """The matrix with columns of zeros appended."""
    matrix = sp.csr_array(matrix)
    return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], columns))


@dataclass
class TermState:
    """Where a solver left one term."""

    rows: Rows
    mass: Array  # the rows' multipliers: the worst-case transport plan, times the term's own multiplier
    multipliers: Array
    bound: float = np.inf  # on the worst case at x, over the whole support
    exact: bool = True  # False if the support was searched by a heuristic


@dataclass
class Outcome:
    """What a solver claims, with its evidence. `status` is one of CVXPY's.

    `x` holds all unknowns of the problem's layout, and `y` the multipliers of all its fixed rows; the problem's own
    come first. For ``infeasible``, `y` and the terms' masses are the certificate. For ``unbounded``, `x` is the ray.
    """

    status: str
    x: Array | None = None
    y: Array | None = None
    terms: list[TermState] = field(default_factory=list)
    iterations: int = 0
    measures: dict[str, float] = field(default_factory=dict)
    history: list[dict[str, float]] = field(default_factory=list)
    memory: Any = None  # what the same solver needs to start from here, besides the terms
    master_stopped: bool = False  # at a limit of its own, with time to spare
