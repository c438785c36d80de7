"""An order-2 ball on all of R^d, and a loss ``|A xi + b|^2 + q . xi + c``, where A, b, q and c depend on x.

One square alone has the closed form ``(root mean square + radius * |a|_*)^2``. Otherwise, under the 2-norm, the
largest gain of a move is a quadratic form in the sample. Its mean takes one linear matrix inequality, whose size does
not depend on the number of samples. See Kuhn, Mohajerin Esfahani, Nguyen and Shafieezadeh-Abadeh (2019), and for the
closed form, Blanchet, Kang and Murthy (2019).
"""

from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._duals.algebra import norms
from cvxdro._duals.base import Emitted, StandIns, lifted
from cvxdro._duals.continuous import BallDual
from cvxdro._duals.lipschitz import steepest_direction
from cvxdro._expressions.coefficients import Coefficients, split_by_degree
from cvxdro._expressions.graph import Input, Node, Nonlinear, add, combine, nonlinear, scale, stack, take
from cvxdro._expressions.rules import Power
from cvxdro._inputs import DUAL_NORM, Array
from cvxdro._problem import TermState
from cvxdro._runtime import Clock
from cvxdro._tolerances import ROUNDING


class Squares(NamedTuple):
    """``|bases|^2 + rest``, where both are affine in xi."""

    bases: Node
    rest: Node

    @property
    def has_closed_form(self) -> bool:
        return self.bases.size == 1 and not self.rest.degree


class QuadraticDual(BallDual):
    def suits_set(self) -> bool:
        return self.has_ball_of_order(2) and self.is_everywhere and not self.has_moments and self._moves_plainly

    @property
    def _moves_plainly(self) -> bool:
        return self.ball.inverse is not None and self.ball.metric.label_cost is None

    def refusal(self) -> str | None:
        if len(self._squares) < self.entries:
            return "the loss is not a sum of squares of terms that are affine in xi, plus such a term"
        if reason := self.why_samples_outside():
            return reason
        if self.needs_matrices() and self.ball.norm != 2 and self.dimension > 1:
            return "a quadratic loss other than one square needs a ball in the 2-norm"
        return None

    def needs_matrices(self) -> bool:
        return not all(squares.has_closed_form for squares in self._squares)

    def cone_atoms(self) -> list[type]:
        example = cp.lambda_max(cp.Variable((2, 2))) if self.needs_matrices() else cp.norm(cp.Variable(2))
        return example.atoms()

    def nonzeros(self) -> float:
        return self.entries * (self.dimension + 1.0) ** (3 if self.needs_matrices() else 2)

    def emit(self, stand_ins: StandIns) -> Emitted:
        duals = [self._dual(squares, stand_ins) for squares in self._squares]
        return Emitted(cp.hstack([dual.value for dual in duals]), [c for dual in duals for c in dual.constraints])

    def bounds(self, x: Array, multipliers: Array | None, clock: Clock) -> Array:
        return np.array([self.worst(entry, x, clock).bound for entry in range(self.entries)])

    def worst(self, entry: int, x: Array, clock: Clock) -> TermState:
        squares = self._squares[entry]
        points = self.samples.points
        weights = self.samples.weights
        A, b = self.function(squares.bases, x).frontier[squares.bases]
        q = self.function(squares.rest, x).frontier[squares.rest][0]
        radius = self.ball.radius_value()
        residuals = points @ A.T + b.T
        A = A @ self.unit_moves
        q = q @ self.unit_moves
        if squares.has_closed_form:  # each sample moves the steepest way, in proportion to its residual
            size = np.sqrt(weights @ residuals[:, 0] ** 2)
            shares = residuals / size if size else np.ones((len(points), 1))
            moves = radius * shares * steepest_direction(A[0], self.norm)
        elif radius:
            moves = _trust_region(A.T @ A, residuals @ A + q / 2, weights, radius)
        else:
            moves = np.zeros(points.shape)
        return self.plan(entry, x, np.arange(len(points)), points + moves @ np.transpose(self.unit_moves), weights)

    def _dual(self, squares: Squares, stand_ins: StandIns) -> Emitted:
        """One entry's dual. The samples enter only through a factor of their second moments."""
        bases, rest = squares
        d = self.dimension
        points = self.samples.points
        weights = self.samples.weights
        coefficients = Coefficients(weights @ points)
        spread = np.linalg.qr(np.sqrt(weights)[:, None] * (points - coefficients.centre), "r")
        moments = sp.block_diag([sp.eye_array(1), spread], format="csr")  # its Gram matrix is that of (1, xi - centre)
        residuals = combine([(sp.csr_array(sp.kron(sp.eye_array(bases.size), moments)), coefficients(bases))])
        slopes = self.per_unit(coefficients.slopes(bases))
        height = coefficients.heights(rest)
        if squares.has_closed_form:
            steepness = Input(cp.Variable(1))
            root = add([norms(residuals, residuals.size, 2), self.times_radius(steepness)])
            too_low = add([norms(slopes, d, DUAL_NORM[self.norm]), scale(steepness, -1.0)])
            return lifted(add([nonlinear(Power(2), root), height]), [too_low], [], stand_ins)
        # A move's unit is the radius.
        linear_slopes = self.per_unit(coefficients.slopes(rest))
        parts = [residuals, self.times_radius(slopes), self.times_radius(linear_slopes), height]
        data = lifted(stack(parts), [], [], stand_ins)
        ends = np.cumsum([part.size for part in parts])
        U = cp.reshape(data.value[: ends[0]], (bases.size, -1), order="C")
        A = cp.reshape(data.value[ends[0] : ends[1]], (bases.size, -1), order="C")
        q = cp.reshape(data.value[ends[1] : ends[2]], (1, -1), order="C")
        # By a Schur complement, the matrix is semidefinite if the quadratic form `gain` of a sample is at least the
        # loss after any move, less the move's charge. The mean of that form is its trace.
        side = moments.shape[0]
        gain = cp.Variable((side, side))
        price = cp.Variable()
        linear = np.eye(side, 1) @ q / -2
        matrix = cp.bmat([[gain, linear, U.T], [linear.T, price * np.eye(d), A.T], [U, A, np.eye(bases.size)]])
        symmetric = cp.upper_tri(gain) == cp.upper_tri(gain.T)
        return Emitted(cp.trace(gain) + price + data.value[-1:], [matrix >> 0, symmetric, *data.constraints])

    @cached_property
    def _squares(self) -> list[Squares]:
        return [squares for loss in self.case.losses if (squares := _as_squares(loss.root)) is not None]


def _as_squares(root: Node) -> Squares | None:
    """A scalar loss as a sum of squares and an affine rest, if it is one."""
    rest, curved = split_by_degree(root)
    bases = []
    for matrix, child in zip(curved.matrices, curved.children, strict=True):
        if not (isinstance(child, Nonlinear) and child.rule.degree == child.degree == 2 and matrix.data.min() >= 0):
            return None
        bases.append(scale(take(child.children[0], matrix.indices), np.sqrt(matrix.data)))
    return Squares(stack(bases), rest) if bases else None


def _trust_region(hessian: Array, pulls: Array, weights: Array, radius: float) -> Array:
    """The moves, of mean square ``radius ** 2``, with the largest mean of ``move' H move + 2 pull . move``.

    This is a trust-region problem, solved through its secular equation, as in More and Sorensen (1983).
    """
    values, vectors = np.linalg.eigh(hessian)
    pulls = pulls @ vectors
    gaps = values[-1] - values
    sizes = np.sqrt(weights @ pulls**2)
    high = float(np.linalg.norm(sizes)) / radius + 1e-200  # bisect for the price, less the largest eigenvalue
    low = 1e-30 * high
    for _ in range(64):
        middle = np.sqrt(low) * np.sqrt(high)
        low, high = (middle, high) if np.linalg.norm(sizes / (gaps + middle)) > radius else (low, middle)
    moves = pulls / (gaps + high)
    if sizes[-1] <= ROUNDING * sizes.max():  # the hard case: the rest is spent along the top eigenvector
        moves[:, -1] = np.sqrt(max(radius**2 - weights @ (moves[:, :-1] ** 2).sum(1), 0))
    return moves @ vectors.T
