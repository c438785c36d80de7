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
        self.inputs, self.piecewise_linear = self.function.scaled.inputs, self.function.scaled.program.is_linear
        self.is_jointly_convex = not self.has_random_coefficients

    def value(self, a: Array) -> Array:
        return self.function(*self.tables(a))[0].reshape(a.shape[1:])

    def slope(self, a: Array) -> Array:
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
        function, coefficients = self.function, self.function.scaled.varying.shape[1]
        if coefficients or not self.piecewise_linear:
            return np.zeros((2, self.inputs + coefficients), bool)
        least, most = function.slope_range(np.zeros(0)) * function.lengths / function.unit
        return np.array([most <= 0, least >= 0])

    def extensive_form(
        self, inputs: cp.Expression, g: Array | cp.Expression, count: int
    ) -> tuple[cp.Expression, list[cp.Constraint]]:
        """The costs and the constraints of one copy for each of `count` points. All vectors go entry by entry."""
        function, each = self.function, sp.eye_array(count, format="csr")
        parametric, program = function.scaled, function.scaled.program
        given, constraints = cp.multiply(np.repeat(1 / function.lengths, count), inputs), []
        if len(parametric.rows) and given.parameters():  # a product of two parameters would not be DPP
            constraints.append((copy := cp.Variable(given.size)) == given)
            given = copy
        unknowns = cp.hstack([given, cp.Variable((len(program.c) - self.inputs) * count)])
        slacks = np.repeat(program.b, count) - sp.kron(program.A, each, "csr") @ unknowns
        if len(parametric.rows):
            columns, rows = sp.eye_array(len(program.c), format="csr"), sp.eye_array(len(program.b), format="csr")
            entries = sp.kron(parametric.varying, each, "csr") @ g
            products = cp.multiply(entries, sp.kron(columns[parametric.columns], each, "csr") @ unknowns)
            slacks -= sp.kron(rows[parametric.rows].T, each, "csr") @ products
        cones, order = Cones.joined([program.cones] * count)
        place = order % len(program.b) * count + order // len(program.b)
        pick = sp.eye_array(len(place), format="csr")
        constraints += in_cones(lambda rows: pick[place[rows]] @ slacks, cones)
        return function.unit * (sp.kron(program.c[None], each, "csr") @ unknowns + program.offset), constraints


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
