"""A second stage in a graph: a rule whose argument is the stage's inputs, and then its coefficients."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._conic.value_function import ValueFunction
from cvxdro._cvxpy.cones import atoms_needing, in_cones
from cvxdro._expressions.rules import Rule
from cvxdro._inputs import Array, Mask
from cvxdro._problem.cones import Cones


@dataclass(eq=False)
class Stage(Rule):
    """The optimal value is convex in the inputs. If the coefficients are not random, its tangents hold everywhere."""

    function: ValueFunction
    has_random_coefficients: bool = False

    def __post_init__(self) -> None:
        self.inputs = self.function.scaled.inputs
        self.piecewise_linear = self.function.scaled.program.is_linear
        self.is_jointly_convex = not self.has_random_coefficients

    def value(self, a: Array) -> Array:
        return self.function(*self.tables(a))[0].reshape(a.shape[1:])

    def slope(self, a: Array) -> Array:
        """In the inputs. The coefficients hold no variable, so nothing needs their slopes."""
        slopes = np.zeros(a.shape)
        slopes[: self.inputs] = self.function(*self.tables(a))[1].T.reshape(-1, *a.shape[1:])
        return slopes

    def tables(self, a: Array) -> tuple[Array, Array]:
        """The inputs and the coefficients, with a row for each point."""
        table = a.reshape(len(a), -1).T
        return table[:, : self.inputs], table[:, self.inputs :]

    def atom(self, a: cp.Expression) -> cp.Expression:
        raise NotImplementedError("A stage has no atom: see `extensive_form`.")

    def cone_atoms(self) -> list[type]:
        return atoms_needing(self.function.scaled.program.cones.kinds)

    def nonzeros(self, width: int) -> int:
        return self.function.scaled.program.A.nnz + len(self.function.scaled.rows) + width

    def bounds(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return np.full(lower.shape[1:], -np.inf), np.full(lower.shape[1:], np.inf)

    def lipschitz(self, inner: Array, lower: Array, upper: Array) -> Array:
        if self.has_random_coefficients:
            return np.full(inner.shape[1:], np.inf)
        steepest = np.abs(self.function.slope_range(self.tables(lower)[1][0])).max(0)
        return np.where(inner[: self.inputs] > 0, steepest[:, None] * inner[: self.inputs], 0).sum(0)

    def directions(self) -> Mask:
        """In two rows: the entries of the argument with which it never rises, and those with which it never falls."""
        coefficients = self.function.scaled.varying.shape[1]
        if coefficients or not self.piecewise_linear:
            return np.zeros((2, self.inputs + coefficients), bool)
        least, most = self.function.slope_range(np.zeros(0))
        return np.array([most <= 0, least >= 0])

    def extensive_form(
        self, inputs: cp.Expression, g: Array | cp.Expression, count: int
    ) -> tuple[cp.Expression, list[cp.Constraint]]:
        """The costs and the constraints of one copy for each of `count` points.

        Every vector holds its first entry for all the copies, then its second entry, and so on.
        """
        function = self.function
        parametric = function.scaled
        program = function.scaled.program
        height, width = program.A.shape

        def for_each_copy(matrix: sp.csr_array | Array) -> sp.csr_array:
            return sp.csr_array(sp.kron(matrix, sp.eye_array(count, format="csr"), "csr"))

        constraints = []
        given = cp.multiply(np.repeat(1 / function.lengths, count), inputs)
        if len(parametric.rows) and given.parameters():  # a product of two parameters would not be DPP
            copy = cp.Variable(given.size)
            constraints.append(copy == given)
            given = copy
        unknowns = cp.hstack([given, cp.Variable((width - self.inputs) * count)])
        slacks = np.repeat(program.b, count) - for_each_copy(program.A) @ unknowns
        if len(parametric.rows):
            entries = for_each_copy(parametric.varying) @ g
            multiplied = for_each_copy(sp.eye_array(width, format="csr")[parametric.columns]) @ unknowns
            to_rows = for_each_copy(sp.eye_array(height, format="csr")[parametric.rows].T)
            slacks -= to_rows @ cp.multiply(entries, multiplied)

        # The copies' cones are sorted by kind, and their rows are numbered copy by copy.
        cones, order = Cones.joined([program.cones] * count)
        copy_number, row = np.divmod(order, height)
        places = row * count + copy_number
        identity = sp.eye_array(len(places), format="csr")
        constraints += in_cones(lambda rows: identity[places[rows]] @ slacks, cones)
        return function.unit * (for_each_copy(program.c[None]) @ unknowns + program.offset), constraints


@dataclass(eq=False)
class PooledStage(Rule):
    """A lower bound on a stage, from the tangents in its pool."""

    stage: Stage

    def value(self, a: Array) -> Array:
        return self.stage.function.lower(self.stage.tables(a)[0]).reshape(a.shape[1:])

    def slope(self, a: Array) -> Array:
        raise NotImplementedError("Only the stage itself gives rows.")

    def atom(self, a: cp.Expression) -> cp.Expression:
        return self.stage.atom(a)
