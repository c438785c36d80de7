"""Removing the rows of a cone program that cannot make it infeasible.

If raising or lowering one unknown takes no slack out of its cone, then that unknown can go as far as need be. Each
cone can then be replaced by its tangent cone along that direction, which leaves the closure of the feasible data as it
is. This is the dual side of facial reduction (Borwein and Wolkowicz, 1981), one column at a time. It removes every
epigraph, and usually all of a second stage with complete recourse. It looks only at signs, and so has no tolerance.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxdro._conic.parametric import ParametricProgram, rotation
from cvxdro._inputs import Indices, Mask
from cvxdro._problem import ConeProgram, Cones
from cvxdro._problem.cones import triangle


def feasibility_program(parametric: ParametricProgram) -> ParametricProgram:
    """A program with no cost that is feasible for the same inputs and coefficients. It may have no rows."""
    program = parametric.program
    parametric = replace(parametric, program=program.without_objective())
    while (smaller := _with_fewer_rows(parametric)) is not None:
        parametric = smaller
    return _without_unused_columns(parametric)


def _with_fewer_rows(parametric: ParametricProgram) -> ParametricProgram | None:
    """The program after one round of removals, or None if there are none."""
    program = parametric.program
    cones = parametric.program.cones
    turn = rotation(cones)
    A = sp.csr_array(turn @ program.A)
    A.eliminate_zeros()
    b = turn @ program.b
    may_rise, may_fall = _open_directions(cones)
    is_relieved = _relieved_rows(parametric, A, may_rise, may_fall)

    has_entries = np.diff(A.indptr) > 0
    has_entries[parametric.rows] = True
    is_true = ~has_entries & ((b == 0) | (may_rise & (b > 0)))
    is_dropped = (is_relieved | is_true)[: cones.linear]

    # A curved cone that is relieved on one side only asks that its other sides be nonnegative.
    relieved_sides = np.bincount(cones.owner, is_relieved, len(cones.sizes))
    is_replaced = relieved_sides > 0
    is_replaced[: cones.linear] = False
    for cone, rows in cones.other_rows():
        if cone.kind == "semidefinite":  # its tangent cone is a smaller matrix inequality, unless nothing is left
            is_replaced[cones.owner[rows[0]]] = is_relieved[rows][may_rise[rows]].all()
    if not (is_dropped.any() or is_replaced.any()):
        return None
    is_side = may_rise.copy()
    for cone, rows in cones.other_rows():
        if cone.kind == "exponential":
            is_side[rows[1]] = True

    linear = np.flatnonzero(~is_dropped)
    sides = np.flatnonzero(is_replaced[cones.owner] & is_side & ~is_relieved)
    curved = cones.linear + np.flatnonzero(~is_replaced[cones.owner][cones.linear :])
    stays = ~is_replaced[cones.linear :]
    zero = int((linear < cones.zero).sum())
    left = Cones(
        zero,
        len(linear) - zero + len(sides),
        [size for size, kept in zip(cones.second_order, stays, strict=False) if kept],
        [cone for cone, kept in zip(cones.others, stays[len(cones.second_order) :], strict=True) if kept],
    )
    smaller = ConeProgram(
        program.c,
        sp.vstack([A[linear], A[sides], program.A[curved]], format="csr"),
        np.concatenate([b[linear], b[sides], program.b[curved]]),
        left,
    )
    still_vary = np.flatnonzero(~is_dropped[parametric.rows])
    rows = np.searchsorted(linear, parametric.rows[still_vary])
    columns = parametric.columns[still_vary]
    return ParametricProgram(smaller, parametric.inputs, rows, columns, parametric.varying[still_vary])


def _open_directions(cones: Cones) -> tuple[Mask, Mask]:
    """The slacks that may rise alone without leaving their cones, and those that may fall. Cones are rotated."""
    may_rise = np.zeros(len(cones.owner), bool)
    may_fall = np.zeros(len(cones.owner), bool)
    may_rise[cones.zero : cones.linear] = True
    may_rise[cones.heads] = True
    may_rise[cones.heads[np.array(cones.second_order) > 1] + 1] = True
    for cone, rows in cones.other_rows():
        if cone.kind == "exponential":  # y exp(x / y) <= z
            may_fall[rows[0]] = True
            may_rise[rows[2]] = True
        elif cone.kind == "power":
            may_rise[rows[:-1]] = True
        else:
            row, column, _ = triangle(cone.size)
            may_rise[rows[row == column]] = True
    return may_rise, may_fall


def _relieved_rows(parametric: ParametricProgram, A: sp.csr_array, may_rise: Mask, may_fall: Mask) -> Mask:
    """The rows whose slack some unknown can move without end, at no harm to any other row."""
    entries = sp.coo_array(A)
    height, width = A.shape
    is_free = np.arange(width) >= parametric.inputs
    is_free[parametric.columns] = False

    def count(columns: Indices) -> Indices:
        return np.bincount(columns, minlength=width)

    is_relieved = np.zeros(height, bool)
    for direction in (1, -1):
        slack_rises = direction * entries.data < 0
        is_harmless = np.where(slack_rises, may_rise[entries.row], may_fall[entries.row])
        is_open = is_free & (count(entries.col[~is_harmless]) == 0)
        is_relieved[entries.row[is_open[entries.col]]] = True
    # An unknown that stands in one equality, and nowhere else, can always meet it.
    is_alone = is_free & (count(entries.col) == 1)
    is_relieved[entries.row[is_alone[entries.col] & (entries.row < parametric.program.cones.zero)]] = True
    return is_relieved


def _without_unused_columns(parametric: ParametricProgram) -> ParametricProgram:
    program = parametric.program
    used = np.unique(np.concatenate([np.arange(parametric.inputs), program.A.indices, parametric.columns]))
    narrower = replace(program, c=program.c[used], A=program.A[:, used])
    return replace(parametric, program=narrower, columns=np.searchsorted(used, parametric.columns))
