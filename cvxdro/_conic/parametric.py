"""One small cone program whose data varies, and the programs that are derived from it.

An *instance* is the program at one value of its inputs and coefficients. `instances.py` solves many of them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from cvxdro._conic.rescaling import balanced
from cvxdro._conic.simplex import DISTANT, DualSimplex
from cvxdro._conic.symmetric_cones import SymmetricCones
from cvxdro._inputs import Array, Indices, Mask, group_maxima
from cvxdro._problem import ConeProgram
from cvxdro._problem.cones import Cones
from cvxdro._sparse import diagonal
from cvxdro._tolerances import FACTOR_ROUNDING

_WEIGHT_OF_LIMITS = 1e-4  # an upper limit may be huge and mean nothing, so it sets a scale only where nothing else does


class Bounds(NamedTuple):
    """The rows that only bound one unknown, and the bounds that they make, which never cross."""

    is_bound: Mask
    lower: Array
    upper: Array


class Scaled(NamedTuple):
    """A program in other units. The original's unknowns are `lengths` times its, and the value `unit` times its."""

    parametric: "ParametricProgram"
    lengths: Array
    unit: float


@dataclass(frozen=True)
class ParametricProgram:
    """The first `inputs` unknowns of the `program` are given. So are coefficients g, on which some entries of A depend.

    Those are ``varying @ g``, at `rows` and `columns` where the program's own A is empty. The rows are equalities.
    """

    program: ConeProgram
    inputs: int
    rows: Indices
    columns: Indices
    varying: sp.csr_array

    @classmethod
    def fixed(cls, program: ConeProgram, inputs: int) -> "ParametricProgram":
        """One with no coefficients."""
        return cls(program, inputs, np.zeros(0, np.intp), np.zeros(0, np.intp), sp.csr_array((0, 0)))

    def at(self, g: Array) -> ConeProgram:
        """The program for these coefficients. Its inputs are still unknowns."""
        if not len(self.rows):
            return self.program
        entries = sp.csr_array((self.varying @ g, (self.rows, self.columns)), self.program.A.shape)
        return replace(self.program, A=self.program.A + entries)

    def in_units(self, inputs: Array, g: Array) -> Scaled:
        """The program in units that suit data of these sizes. A size of zero is unknown."""
        parametric = self._with_even_products(inputs, g)
        usual, places = parametric._with_inputs_fixed(inputs, g)  # noqa: SLF001
        units = balanced(usual)
        # A distant inequality is divided by its side, so that a solver sees nearly 0 <= 1 and no huge number.
        factors = units.rows.diagonal()[places]
        sides = factors * parametric.program.b
        inequalities = np.arange(self.program.cones.zero, self.program.cones.linear)
        distant = inequalities[sides[inequalities] > DISTANT]
        factors[distant] /= np.exp2(np.floor(np.log2(sides[distant])))
        program = replace(units, rows=diagonal(factors)).applied_to(parametric.program)
        varying = sp.csr_array(self.varying * (factors[self.rows] * units.columns[self.columns])[:, None])
        return Scaled(replace(self, program=program, varying=varying), units.columns, units.unit)

    def homogeneous(self) -> "ParametricProgram":
        """The program whose value is the rate at which this one's grows along a direction of the inputs."""
        return replace(self, program=replace(self.program, b=0 * self.program.b, offset=0.0))

    def violation(self, sizes: Array | None = None) -> "ParametricProgram":
        """The program for the least sum of slacks that makes this one feasible. They are its last unknowns.

        Each slack is measured as a share of its row's size, which is one by default.
        """
        program = self.program
        slacks = self._slack_columns if sizes is None else diagonal(sizes) @ self._slack_columns
        width = len(program.c)
        count = slacks.shape[1]
        costs = np.repeat([0.0, 1.0], [width, count])
        loose = replace(program, c=costs, A=sp.hstack([program.A, -slacks], "csr"), offset=0.0)
        signs = -sp.eye_array(count, width + count, k=width, format="csr")
        loose, places = loose.extended(ConeProgram(costs, signs, np.zeros(count), Cones(nonneg=count)))
        return replace(self, program=loose, rows=places[self.rows])

    def loosened(self) -> "ParametricProgram":
        """This program with the slacks of `violation` as further inputs, in front of the others."""
        count = self._slack_columns.shape[1]
        costs = np.append(np.zeros(count), self.program.c)
        program = replace(self.program, c=costs, A=sp.hstack([-self._slack_columns, self.program.A], "csr"))
        return replace(self, program=program, inputs=self.inputs + count, columns=self.columns + count)

    @cached_property
    def bounds(self) -> Bounds:
        program = self.program
        cones = self.program.cones
        width = len(program.c)
        rows = np.flatnonzero(np.diff(program.A.indptr) == 1)
        rows = rows[(rows >= cones.zero) & (rows < cones.linear)]
        columns = program.A.indices[program.A.indptr[rows]]
        entries = program.A.data[program.A.indptr[rows]]
        below = entries < 0
        above = entries > 0
        lower = group_maxima(columns[below], program.b[rows[below]] / entries[below], np.full(width, -np.inf))
        upper = -group_maxima(columns[above], -program.b[rows[above]] / entries[above], np.full(width, -np.inf))
        # Bounds that cross, and those on an input, stay rows: they can make the program infeasible.
        is_usable = (lower <= upper) & (np.arange(width) >= self.inputs)
        is_bound = np.zeros(len(program.b), bool)
        is_bound[rows[is_usable[columns] & (below | above)]] = True
        return Bounds(is_bound, np.where(is_usable, lower, -np.inf), np.where(is_usable, upper, np.inf))

    @cached_property
    def split(self) -> tuple[ConeProgram, sp.csr_array]:
        """The program in the unknowns that are not given, without the rows of `bounds`, and the inputs' columns."""
        program, count = self.program, self.inputs
        kept = ~self.bounds.is_bound
        rows = program.A[kept]
        return replace(program, c=program.c[count:], A=rows[:, count:], b=program.b[kept]), rows[:, :count]

    @cached_property
    def simplex(self) -> DualSimplex | None:
        """The compiled method, if the program is small and linear, and only its right-hand side varies."""
        if len(self.rows) or not self.program.is_linear:
            return None
        return DualSimplex.of(self.split[0], self.bounds.lower[self.inputs :], self.bounds.upper[self.inputs :])

    @cached_property
    def _slack_columns(self) -> sp.csr_array:
        """A column for each way to loosen a row: both ways for an equality, and for a cone toward its middle."""
        cones = self.program.cones
        height = len(self.program.b)
        inward = SymmetricCones.of(Cones(cones.zero, cones.nonneg, cones.second_order)).identity
        for cone in cones.others:
            if cone.kind == "exponential":
                inward = np.append(inward, [-1, 1, 1])
            elif cone.kind == "power":
                inward = np.append(inward, [1] * (cone.size - 1) + [0])
            else:
                inward = np.append(inward, SymmetricCones.of(Cones(others=[cone])).identity)
        inward[: cones.zero] = 1
        inward[self.bounds.is_bound] = 0
        by_cone = sp.csr_array((inward, (np.arange(height), cones.owner)), (height, len(cones.sizes)))
        columns = by_cone[:, np.unique(cones.owner[inward != 0])]
        columns.eliminate_zeros()
        return sp.hstack([columns, -sp.eye_array(height, cones.zero)], format="csr")

    def _with_inputs_fixed(self, inputs: Array, g: Array) -> tuple[ConeProgram, Indices]:
        """The program with an equality for each input whose size is known, and where its own rows went."""
        known = np.flatnonzero(inputs)
        fixing = sp.eye_array(len(self.program.c), format="csr")[known]
        usual, places = self.at(g).extended(ConeProgram(self.program.c, fixing, inputs[known], Cones(zero=len(known))))
        return usual, places[: len(self.program.b)]

    def _with_even_products(self, inputs: Array, g: Array) -> "ParametricProgram":
        """The same program, with each ``z^2 <= p q`` written as ``z^2 <= (k p) (q / k)``, in factors of like size.

        CVXPY writes squares and powers with the cone ``|(p - q, 2 z)| <= p + q``, where q is often one. That loses as
        many digits as p is far from q, and no scaling of whole cones can mend it.
        """
        program = self.program
        cones = self.program.cones
        heads = cones.heads[np.array(cones.second_order) > 2]
        if not len(heads):
            return self
        usual, places = self._with_inputs_fixed(inputs, g)
        factors = np.ones(len(program.b))
        factors[heads] = _even_factors(usual, places[heads])
        factors[heads + 1] = 1 / factors[heads]
        # One step at a time, since their product has entries that cancel.
        turn = rotation(cones)
        A = diagonal(factors) @ (turn @ program.A)
        b = factors * (turn @ program.b)
        back = sp.csr_array(diagonal(1 / (turn @ turn).diagonal()) @ turn)
        return replace(self, program=replace(program, A=sp.csr_array(back @ A), b=back @ b))


def _even_factors(program: ConeProgram, heads: Indices) -> Array:
    """For each of these cones, the power of two k that evens out its factors p and q.

    It is the least-squares fit of `balanced`, with the logarithm of each k as one more unknown.
    """
    cones = program.cones
    height, width = program.A.shape
    data = sp.coo_array(rotation(cones) @ sp.hstack([program.A, program.b[:, None]], format="csr"))
    data.eliminate_zeros()
    by_cone = sp.eye_array(len(cones.sizes), format="csr")[cones.owner]
    by_column = sp.eye_array(width + 1, width, format="csr")  # the constants have no factor
    each_row = sp.eye_array(height, format="csr")
    by_product = sp.csr_array((each_row[heads] - each_row[heads + 1]).T)
    system = sp.hstack([by_product[data.row], by_cone[data.row], by_column[data.col]], format="csr")
    is_upper_limit = (data.col == width) & (data.row >= cones.zero) & (data.row < cones.linear) & (data.data > 0)
    weighted = sp.csr_array(system.T * np.where(is_upper_limit, _WEIGHT_OF_LIMITS, 1.0))
    normal = weighted @ system + FACTOR_ROUNDING * sp.eye_array(system.shape[1])  # the fit may not be unique
    logs = spsolve(sp.csc_array(normal), -weighted @ np.log2(np.abs(data.data)))
    return np.asarray(np.exp2(np.round(logs[: len(heads)])))


def rotation(cones: Cones) -> sp.csr_array:
    """The map that replaces the first two entries of each second-order cone by their sum and their difference.

    The cone then says that both are nonnegative, and that their product is at least the sum of the others' squares.
    """
    heads = cones.heads[np.array(cones.second_order) > 1]
    height = len(cones.owner)
    signs = np.ones(height)
    signs[heads + 1] = -1
    places = np.append(heads, heads + 1), np.append(heads + 1, heads)
    return sp.csr_array(diagonal(signs) + sp.csr_array((np.ones(2 * len(heads)), places), (height, height)))
