"""The unknowns and the fixed rows of the finite program that a set of rows defines."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array, Indices, Mask
from cvxdro._problem import ConeProgram, Cones, Rows, SaddleProblem, Term
from cvxdro._sparse import from_entries, picked, row_numbers, stacked


@dataclass(frozen=True)
class Slot:
    """Where one term's unknowns and fixed rows are."""

    term: Term
    multipliers: Indices
    levels: slice
    magnitudes: slice  # one for each two-sided bound, above its half-width times |multiplier|
    rows: slice  # the budget row, the sign rows, then the magnitudes' rows
    signed: Indices  # the multipliers that have a sign row
    columns: Indices  # the shared unknowns that the loss's x and the multipliers are
    present: Indices  # which entries of (x, multipliers) those are; the others are fixed at zero

    def decision(self, u: Array) -> Array:
        entries = np.zeros(self.term.loss.size + self.term.plans.size)
        entries[self.present] = u[self.columns]
        return entries[: self.term.loss.size]


class Layout:
    """Unknowns u = (x, multipliers, levels and magnitudes), and fixed rows ``matrix @ u <= rhs``.

    The first `shared` unknowns may appear in any row. A level or a magnitude appears only in its own few
    rows and its term's budget row. The problem's own rows come first, with their cones.
    """

    def __init__(self, saddle: SaddleProblem) -> None:
        self.base = problem = saddle.program
        self.shared = len(problem.c) + sum(_own_multipliers(term).sum() for term in saddle.terms)
        self.slots: list[Slot] = []
        self.leader = problem.cones.starts[problem.cones.owner]  # each row's own number, or its cone's first
        self.host_sizes = abs(problem.A)
        self.host_norms = self.host_sizes @ np.ones(len(problem.c))
        entries = [(row_numbers(problem.A), problem.A.indices, problem.A.data)]
        column, self.size, height = len(problem.c), self.shared, len(problem.b)
        for term in saddle.terms:
            slot, more = _place(term, column, self.size, height)
            self.slots.append(slot)
            entries += more
            column, self.size, height = column + _own_multipliers(term).sum(), slot.magnitudes.stop, slot.rows.stop
        rows, columns, data = (np.concatenate(part) for part in zip(*entries, strict=True))
        self.matrix = from_entries(data, rows, columns, (height, self.size))
        self.matrix.eliminate_zeros()
        self.rhs = np.r_[problem.b, np.zeros(height - len(problem.b))]
        self.cost = np.r_[problem.c, np.zeros(self.size - len(problem.c))]
        used = np.bincount(problem.A.indices, minlength=len(problem.c)) > 0
        if problem.P is not None:
            used |= problem.P.diagonal() != 0
        # The weight of each term that enters the objective linearly and appears nowhere else.
        self.direct = np.array([0.0 if used[term.epigraph] else problem.c[term.epigraph] for term in saddle.terms])

    def program(self, matrices: Sequence[sp.csr_array], rhs: Sequence[Array]) -> tuple[ConeProgram, Indices]:
        """The cone program with these further rows ``matrix @ u <= rhs``, and where each row is in it."""
        count = len(self.base.b)
        matrix = stacked([picked(self.matrix, np.arange(count, len(self.rhs))), *matrices])
        b = np.concatenate([self.rhs[count:], *rhs])
        return self.base.extended(ConeProgram(self.cost, matrix, b, Cones(nonneg=len(b))))

    def sparse_rows(self, slot: Slot, rows: Rows) -> sp.csr_array:
        """The left-hand sides of some rows over all unknowns. The right-hand sides are ``-rows.constant``."""
        count, width = len(rows), len(slot.columns) + 1
        data = np.c_[rows.coefficients[:, slot.present], np.full(count, -1.0)]
        columns = np.c_[np.broadcast_to(slot.columns, (count, width - 1)), slot.levels.start + rows.sample]
        matrix = sp.csr_array((data.ravel(), columns.ravel(), np.arange(count + 1) * width), (count, self.size))
        matrix.sum_duplicates()  # a symmetric matrix variable has two entries in one column
        matrix.eliminate_zeros()
        return matrix


def _own_multipliers(term: Term) -> Mask:
    """Those that are not among the problem's x."""
    own = np.ones(term.plans.size, bool)
    own[term.plans.conic] = False
    return own


def _place(term: Term, column: int, local: int, row: int) -> tuple[Slot, list[tuple[Indices, Indices, Array]]]:
    lower, upper, weights = term.plans.lower, term.plans.upper, term.plans.weights
    own, levels = _own_multipliers(term), local + np.arange(len(weights))
    multipliers = np.where(own, column + own.cumsum(), term.cone_start + (~own).cumsum()) - 1
    one_sided = np.isinf(lower) | np.isinf(upper)
    banded = ~one_sided & (lower < upper)
    magnitudes = local + len(weights) + np.arange(banded.sum())
    middle = (np.where(np.isinf(lower), upper, lower) + np.where(np.isinf(upper), lower, upper)) / 2
    half, ones = (upper - lower)[banded] / 2, np.ones(len(magnitudes))
    signs = row + 1 + np.arange(one_sided.sum())
    above = row + 1 + len(signs) + np.arange(len(magnitudes))
    below = above + len(magnitudes)
    budget = np.r_[term.epigraph, multipliers, levels, magnitudes]
    entries = [
        (np.full(len(budget), row), budget, np.r_[-1.0, middle, weights, ones]),
        (signs, multipliers[one_sided], np.where(np.isinf(lower[one_sided]), -1.0, 1.0)),
        (above, multipliers[banded], half),
        (above, magnitudes, -ones),
        (below, multipliers[banded], -half),
        (below, magnitudes, -ones),
    ]
    slot = Slot(
        term,
        multipliers=multipliers,
        levels=slice(local, local + len(weights)),
        magnitudes=slice(local + len(weights), local + len(weights) + len(magnitudes)),
        rows=slice(row, row + 1 + len(signs) + 2 * len(magnitudes)),
        signed=multipliers[one_sided],
        columns=np.append(term.selection.indices, multipliers).astype(np.intp),
        present=np.append(row_numbers(term.selection), term.loss.size + np.arange(len(lower))),
    )
    return slot, entries
