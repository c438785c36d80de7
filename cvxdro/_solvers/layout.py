"""The unknowns and the fixed rows of the finite program that a set of generated rows defines.

Each term stands for a worst case through its dual. With the samples' weights w, and bounds ``middle +- half_width`` on
the plan's usage, its fixed rows are

    middle . multipliers + w . levels + sum(magnitudes) <= epigraph       the *budget row*
    +-multiplier <= 0                                                     a *sign row*, for each one-sided bound
    +-half_width * multiplier <= magnitude                                for each two-sided bound

A one-sided bound is its own middle. The rows that hold up the levels are generated, by `pricer.py`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxdro._conic.rescaling import prominence
from cvxdro._inputs import Array, Indices, Mask
from cvxdro._problem import ConeProgram, Cones, Rows, SaddleProblem, Term
from cvxdro._sparse import from_entries, picked, row_numbers, stacked
from cvxdro._tolerances import ROUNDING

_Entries = tuple[Indices, Indices, Array]  # rows, columns and values


@dataclass(frozen=True)
class Slot:
    """Where one term's unknowns and fixed rows are in a `Layout`."""

    term: Term
    multipliers: Indices
    levels: slice
    magnitudes: slice  # one for each two-sided bound, above its half-width times |multiplier|
    rows: slice  # the budget row, the sign rows, then the magnitudes' rows
    signed: Indices  # the multipliers that have a sign row
    columns: Indices  # the shared unknowns that the loss's x and the multipliers are
    present: Indices  # which entries of (x, multipliers) those are; the others are fixed at zero

    def decision(self, u: Array) -> Array:
        """The loss's x."""
        entries = np.zeros(self.term.loss.size + self.term.plans.size)
        entries[self.present] = u[self.columns]
        return entries[: self.term.loss.size]


class Layout:
    """Unknowns u = (x, multipliers, levels and magnitudes), and fixed rows ``matrix @ u <= rhs``.

    The first `shared` unknowns may appear in any row. A level or a magnitude appears only in its own few
    rows and its term's budget row. The rows of the `base` program come first, with their cones.
    """

    def __init__(self, saddle: SaddleProblem) -> None:
        problem = saddle.program
        self.base = problem
        self.shared = len(problem.c) + sum(_own_multipliers(term).sum() for term in saddle.terms)
        # Of the base program's rows:
        self.cone_head = problem.cones.starts[problem.cones.owner]  # each one's own number, or its cone's first
        self.entry_sizes = _sizes_without_rounding(problem.A)
        self.row_norms = self.entry_sizes @ np.ones(len(problem.c))

        self.slots: list[Slot] = []
        self.size = self.shared
        height = len(problem.b)
        next_multiplier = len(problem.c)
        entries = [(row_numbers(problem.A), problem.A.indices, problem.A.data)]
        for term in saddle.terms:
            slot, more = _placed(term, next_multiplier, self.size, height)
            self.slots.append(slot)
            entries += more
            next_multiplier += _own_multipliers(term).sum()
            self.size = slot.magnitudes.stop
            height = slot.rows.stop
        rows, columns, data = (np.concatenate(part) for part in zip(*entries, strict=True))
        self.matrix = from_entries(data, rows, columns, (height, self.size))
        self.matrix.eliminate_zeros()
        self.rhs = np.r_[problem.b, np.zeros(height - len(problem.b))]
        self.cost = np.r_[problem.c, np.zeros(self.size - len(problem.c))]

        is_used = np.bincount(problem.A.indices, minlength=len(problem.c)) > 0
        if problem.P is not None:
            is_used |= problem.P.diagonal() != 0
        # The cost of each term that enters the objective linearly and appears nowhere else. For the others it is zero.
        self.direct = np.array([0.0 if is_used[term.epigraph] else problem.c[term.epigraph] for term in saddle.terms])

    def program(self, matrices: Sequence[sp.csr_array], rhs: Sequence[Array]) -> tuple[ConeProgram, Indices]:
        """The cone program with these further rows ``matrix @ u <= rhs``, and where each row is in it."""
        count = len(self.base.b)
        matrix = stacked([picked(self.matrix, np.arange(count, len(self.rhs))), *matrices])
        b = np.concatenate([self.rhs[count:], *rhs])
        return self.base.extended(ConeProgram(self.cost, matrix, b, Cones(nonneg=len(b))))

    def sparse_rows(self, slot: Slot, rows: Rows) -> sp.csr_array:
        """The left-hand sides of some rows over all unknowns. The right-hand sides are ``-rows.constant``."""
        count = len(rows)
        width = len(slot.columns)
        data = np.c_[rows.coefficients[:, slot.present], np.full(count, -1.0)]
        columns = np.c_[np.broadcast_to(slot.columns, (count, width)), slot.levels.start + rows.sample]
        matrix = sp.csr_array((data.ravel(), columns.ravel(), np.arange(count + 1) * (width + 1)), (count, self.size))
        matrix.sum_duplicates()  # a symmetric matrix variable has two entries in one column
        matrix.eliminate_zeros()
        return matrix


def _sizes_without_rounding(A: sp.csr_array) -> sp.csr_array:
    """``abs(A)``, with zero for an entry that is negligible in its row and its column. It would set an absurd unit."""
    sizes = abs(A)
    sizes.data[prominence(sizes.data, row_numbers(sizes), sizes.indices) <= ROUNDING] = 0
    return sizes


def _own_multipliers(term: Term) -> Mask:
    """Those that are not among the problem's x, as the multipliers of conic bounds are."""
    own = np.ones(term.plans.size, bool)
    own[term.plans.conic] = False
    return own


def _placed(term: Term, first_multiplier: int, first_level: int, budget_row: int) -> tuple[Slot, list[_Entries]]:
    """A term's slot, and the entries of its fixed rows."""
    lower, upper = term.plans.lower, term.plans.upper
    weights = term.plans.weights
    is_one_sided = np.isinf(lower) | np.isinf(upper)
    is_two_sided = ~is_one_sided & (lower < upper)  # an equality's multiplier is free
    middle = (np.where(np.isinf(lower), upper, lower) + np.where(np.isinf(upper), lower, upper)) / 2
    half_width = (upper - lower)[is_two_sided] / 2

    own = _own_multipliers(term)
    multipliers = np.where(own, first_multiplier + own.cumsum(), term.cone_start + (~own).cumsum()) - 1
    levels = first_level + np.arange(len(weights))
    first_magnitude = first_level + len(weights)
    magnitudes = first_magnitude + np.arange(len(half_width))

    sign_rows = budget_row + 1 + np.arange(is_one_sided.sum())
    plus_rows = budget_row + 1 + len(sign_rows) + np.arange(len(magnitudes))
    minus_rows = plus_rows + len(magnitudes)
    in_budget = np.r_[term.epigraph, multipliers, levels, magnitudes]
    ones = np.ones(len(magnitudes))
    entries = [
        (np.full(len(in_budget), budget_row), in_budget, np.r_[-1.0, middle, weights, ones]),
        (sign_rows, multipliers[is_one_sided], np.where(np.isinf(lower[is_one_sided]), -1.0, 1.0)),
        (plus_rows, multipliers[is_two_sided], half_width),
        (plus_rows, magnitudes, -ones),
        (minus_rows, multipliers[is_two_sided], -half_width),
        (minus_rows, magnitudes, -ones),
    ]
    slot = Slot(
        term,
        multipliers=multipliers,
        levels=slice(first_level, first_magnitude),
        magnitudes=slice(first_magnitude, first_magnitude + len(magnitudes)),
        rows=slice(budget_row, budget_row + 1 + len(sign_rows) + 2 * len(magnitudes)),
        signed=multipliers[is_one_sided],
        columns=np.append(term.selection.indices, multipliers).astype(np.intp),
        present=np.append(row_numbers(term.selection), term.loss.size + np.arange(len(lower))),
    )
    return slot, entries
