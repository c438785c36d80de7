"""Between cones in numbers and CVXPY's constraints."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache
from itertools import groupby

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._cvxpy import cones_of
from cvxdro._cvxpy.compiled import ConeForm
from cvxdro._cvxpy.quadratics import as_norm_bound
from cvxdro._inputs import Indices, group_maxima
from cvxdro._problem import ConicSet
from cvxdro._problem.cones import Cone, Cones, triangle

# An entry is noise if it is this small beside the largest in its row and in its column: a few hundred roundings.
_NOISE = 1e-13


def conic_set(variable: cp.Variable, constraints: Sequence[cp.Constraint]) -> ConicSet:
    """The values of the variable, in C order, that some DCP constraints allow at their parameters' current values."""
    constraints = list(map(as_norm_bound, constraints))
    plain = variable
    if any(variable.attributes.values()):  # CVXPY may replace such a variable, so its columns are read from a copy
        plain = cp.Variable(variable.shape)
        constraints = [*constraints, plain == variable]
    form = ConeForm(cp.Minimize(0), constraints, [plain])
    program = form.program
    own = form.readouts[0].matrix.indices
    hidden = np.setdiff1d(program.A.indices, own)
    return ConicSet(_without_rounding(program.A[:, own]), program.A[:, hidden], program.b, program.cones)


def _without_rounding(matrix: sp.csr_array) -> sp.csr_array:
    """The matrix without the noise that an inverse has in place of zeros, which a scaling would take for sizes."""
    entries = matrix.tocoo()
    sizes = np.abs(entries.data)
    row_sizes = group_maxima(entries.row, sizes, np.zeros(matrix.shape[0]))
    column_sizes = group_maxima(entries.col, sizes, np.zeros(matrix.shape[1]))
    kept = sizes > _NOISE * np.minimum(row_sizes[entries.row], column_sizes[entries.col])
    return sp.csr_array((entries.data[kept], (entries.row[kept], entries.col[kept])), matrix.shape)


def runs(cones: Cones) -> list[tuple[Cone, Indices]]:
    """Each run of equal cones, with the numbers of its rows as a matrix that has one cone in each column."""
    linear = [Cone("zero", cones.zero), Cone("nonneg", cones.nonneg)]
    every = [*linear, *(Cone("second order", size) for size in cones.second_order), *cones.others]
    found = []
    start = 0
    for cone, equal in groupby(cone for cone in every if cone.size):
        count = len(list(equal))
        widths = [1] * count if cone.kind == "semidefinite" else [count]  # CVXPY takes those one at a time
        for width in widths:
            found.append((cone, start + np.arange(width * cone.size).reshape(width, -1).T))
            start += width * cone.size
    return found


def in_cones(entries: Callable[[Indices], cp.Expression], cones: Cones) -> list[cp.Constraint]:
    """Few constraints that put a vector in the cones. `entries` gives the entries of it that are asked for."""
    alike: dict[Cone, list[Indices]] = {}
    for cone, rows in runs(cones):
        alike.setdefault(cone, []).append(rows)
    constraints = []
    for cone, parts in alike.items():
        batches = parts if cone.kind == "semidefinite" else [np.hstack(parts)]
        constraints += [in_cone(cone, rows, entries) for rows in batches]
    return constraints


def in_cone(cone: Cone, rows: Indices, entries: Callable[[Indices], cp.Expression]) -> cp.Constraint:
    """The constraint for one of `runs`."""

    def slack(chosen: Indices) -> cp.Expression:
        return cp.reshape(entries(chosen.ravel()), chosen.shape, order="C")

    kind = cone.kind
    if kind in ("zero", "nonneg"):
        return -slack(rows[:, 0]) == 0 if kind == "zero" else -slack(rows[:, 0]) <= 0
    if kind == "second order":
        return cp.SOC(slack(rows[0]), slack(rows[1:]), axis=0)
    if kind == "exponential":
        return cp.ExpCone(*map(slack, rows))
    if kind == "power" and cone.size == 3:
        rows = rows[:, 0] if rows.shape[1] == 1 else rows  # CVXPY 1.7 takes one cone only as scalars
        return cp.PowCone3D(*map(slack, rows), cone.exponents[0])
    if kind == "power":
        return cp.PowConeND(slack(rows[:-1]), slack(rows[-1]), np.tile(np.c_[list(cone.exponents)], rows.shape[1]))
    row, column, factor = triangle(cone.size)
    side = row[-1] + 1
    entry = np.arange(cone.size)
    half = sp.csr_array((factor, (row * side + column, entry)), (side**2, cone.size))  # `>>` takes the symmetric part
    return cp.reshape(half @ slack(rows[:, 0]), (side, side), order="C") >> 0


def atoms_needing(kinds: Iterable[str]) -> list[type]:
    """Atoms that make CVXPY choose a solver with these kinds of cone. Those with the exponential one have powers."""
    return [_atom_needing(kind) for kind in sorted(kinds)]


@cache
def _atom_needing(kind: str) -> type:
    square = cp.Variable((2, 2))
    examples = {"second order": cp.norm(square[0]), "semidefinite": cp.lambda_max(square)}
    return type(examples.get(kind, cp.exp(square)))


def kinds_needed(constraint: cp.Constraint) -> set[str]:
    """The kinds of curved cone that a constraint may need. No parameter needs a value for this."""
    own = {cp.constraints.PSD: "semidefinite", cp.SOC: "second order", cp.ExpCone: "exponential"}
    kinds = cones_of(constraint.atoms())
    if not isinstance(constraint, cp.constraints.Equality | cp.constraints.Inequality):
        kinds.add(own.get(type(constraint), "power"))
    if not all(arg.is_pwl() for arg in constraint.args):
        kinds.add("second order")
    return kinds
