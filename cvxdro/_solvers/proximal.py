"""The masters of a proximal bundle method (Kiwiel, 1990), for a cone program that holds some convex functions.

    minimise  the program's objective + sum over k of  weight_k (z_k - centre_k).M_k(z_k - centre_k) / 2
    subject to  its own rows, and  value_k >= each cut of bundle k at z_k

Most rounds are *stabilised* in this way, and prove nothing. Once those gain little, one round without the proximal
terms gives a true lower bound. Integers are chosen only in such a round, and stay fixed in the others. Where progress
is slow, the bundles are disaggregated: groups of samples get their own cuts. `bundle.py` has the cuts and the centres.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array, Indices
from cvxdro._problem import ConeProgram, Cones
from cvxdro._solvers.bundle import Bundle
from cvxdro._sparse import diagonal, from_dense, picked, product, stacked, transposed
from cvxdro._stall import Stall

_GIVEN_UP = 0.3  # the share of tol by which the cuts all around the centre may lie below the function
_KINKS = 30.0  # kinks are looked for as far as the function rises by so many times the gain that remains
_SLOW_ROUNDS = 2  # in a row that fail to halve that gain; then the groups get their own cuts,
_STUCK_ROUNDS = 6  # and after so many more, a bound is sought
_FAR_ERROR = 1e-3  # above this, slow rounds are usual, and four times as many are allowed
_HOPELESS_BOUNDS = 30  # in a row that fail to halve the gap


@dataclass(frozen=True)
class Link:
    """Where a bundle stands in a program: `selection` gives its decisions, and `column` is its function's value."""

    selection: sp.csr_array
    column: int


class Proximal:
    """In each round, solve the program from `master`, and give its solution to `learn`."""

    def __init__(self, bundles: Sequence[Bundle], tol: float) -> None:
        self.bundles = bundles
        self.seeks_bound = False  # whether the next master goes without the proximal terms
        self.error = np.inf  # an estimate of the gain that remains, relative to the objective
        self.rows: list[Indices] = []  # where each bundle's are in the last master
        self._tol = tol
        self._unknowns = max(1, *(bundle.oracle.decisions for bundle in bundles))
        self._target = tol / self._unknowns  # the error at which a bound is sought
        self._weights: Array | None = None  # what a unit of each function is worth to the objective
        self._integers_from: Array | None = None  # the last master's solution that chose them
        self._selections: list[sp.csr_array] = []  # each bundle's z, from the last master's unknowns
        self._value_columns: list[Array] = []  # the coefficients of each function's value in its bundle's rows
        self._stabilised_stall = Stall()  # since the last bound
        self._bound_stall = Stall()

    def master(self, base: ConeProgram, links: Sequence[Link], worth: Array) -> tuple[ConeProgram, Indices]:
        """The program with the bundles' rows, and where its own are. `worth` is a first guess at the weights."""
        if self._weights is None:
            self._weights = worth
        if len(base.discrete) and self._integers_from is None:
            self.seeks_bound = True
        width = len(base.c) + sum(b.oracle.size - b.oracle.decisions + b.levels for b in self.bundles)
        unknowns = partial(picked, diagonal(np.ones(width)))  # the matrix that selects some

        self._selections = []
        self._value_columns = []
        matrices, sides = [], []
        start = len(base.c)
        for bundle, link in zip(self.bundles, links, strict=True):
            own = bundle.oracle.size - bundle.oracle.decisions
            z = stacked([link.selection, unknowns(start + np.arange(own))])
            value_and_levels = unknowns(np.append(link.column, start + own + np.arange(bundle.levels)))
            cuts, side = bundle.rows()
            matrices.append(cuts @ stacked([z, value_and_levels]))
            sides.append(side)
            self._selections.append(z)
            self._value_columns.append(matrices[-1] @ np.eye(1, width, link.column)[0])
            start += own + bundle.levels

        fixed = np.zeros(0, np.intp) if self.seeks_bound else base.discrete
        fixed_values = np.zeros(0) if self._integers_from is None else self._integers_from[fixed]
        A = stacked([unknowns(fixed), *matrices])
        b = np.concatenate([fixed_values, *sides])
        program, places = base.extended(ConeProgram(np.zeros(width), A, b, Cones(len(fixed), len(b) - len(fixed))))
        self.rows = np.split(places[len(base.b) + len(fixed) :], np.cumsum([len(side) for side in sides])[:-1])
        if not self.seeks_bound:
            program = self._stabilised(program)
        return program, places[: len(base.b)]

    def learn(self, u: Array, y: Array | None, size: float) -> bool:
        """Take in a master's solution, and say whether to go on. The error is measured against `size`."""
        was_stabilised = not self.seeks_bound
        if y is not None:
            pairs = zip(self._value_columns, self.rows, strict=True)
            self._weights = np.array([max(-column @ y[rows], 0) for column, rows in pairs])
        violated = [
            bundle.learn(selection @ u[: selection.shape[1]], was_stabilised)
            for bundle, selection in zip(self.bundles, self._selections, strict=True)
        ]
        if not was_stabilised or self._integers_from is None:
            self._integers_from = u
        if was_stabilised:
            self._choose_next_round(size)
            return True
        self._resume_stabilising()
        return any(violated)

    def is_hopeless(self, gap: float) -> bool:
        """Count a round that sought a bound and left this gap, and say whether too many have been in vain."""
        return self._bound_stall.note(gap) > _HOPELESS_BOUNDS

    def _resume_stabilising(self) -> None:
        """The bound fell short, so aim closer, with longer steps."""
        self.seeks_bound = False
        self._stabilised_stall = Stall()
        self._target /= 2
        for bundle in self.bundles:
            bundle.stiffness /= 4

    def _choose_next_round(self, size: float) -> None:
        """After a stabilised round: go on, disaggregate, or seek a bound."""
        assert self._weights is not None
        gains = np.array([bundle.remaining_gain for bundle in self.bundles])
        values = np.array([abs(bundle.centre.value) for bundle in self.bundles])
        size = size or float(self._weights @ values) or 1.0
        self.error = float(np.where(self._weights > 0, gains, 0) @ self._weights / size)  # a gain may be infinite

        slow_rounds = self._stabilised_stall.note(self.error)
        is_disaggregated = all(bundle.is_disaggregated for bundle in self.bundles)
        patience = _SLOW_ROUNDS if self.error < _FAR_ERROR else 4 * _SLOW_ROUNDS
        if self.error <= self._target or (is_disaggregated and slow_rounds >= _STUCK_ROUNDS):
            self.seeks_bound = True
            self._disaggregate(size)
        elif not is_disaggregated and slow_rounds >= patience:
            self.seeks_bound = self.error < self._tol / self._unknowns**0.5  # near enough for a bound to be worth a try
            self._stabilised_stall.rounds = 0
            self._disaggregate(size)

    def _disaggregate(self, size: float) -> None:
        """Give the groups cuts around the centres: near ones for a bound, or else further ones that find kinks."""
        assert self._weights is not None
        share = _GIVEN_UP * self._tol if self.seeks_bound else _KINKS * self.error
        allowed = share * size / len(self.bundles)
        for bundle, weight in zip(self.bundles, self._weights, strict=True):
            bundle.is_disaggregated = True
            matters = weight * abs(bundle.centre.value) > 1e-3 * self._tol * size
            if matters or len(self.bundles) == 1:
                bundle.add_cuts_around_centre(allowed / (weight or 1), kinks_only=not self.seeks_bound)

    def _stabilised(self, program: ConeProgram) -> ConeProgram:
        """The program with the proximal terms. Its integers are fixed by rows, so they need not be declared."""
        assert self._weights is not None
        P = program.P
        c = program.c
        offset = program.offset
        for bundle, selection, weight in zip(self.bundles, self._selections, self._weights, strict=True):
            if not weight or (matrix := bundle.proximal_matrix()) is None:
                continue
            decisions = picked(selection, np.arange(len(matrix)))
            to_unknowns = transposed(decisions)
            centre = bundle.centre.z[: len(matrix)]
            term = product(to_unknowns, product(from_dense(weight * matrix), decisions))
            P = term if P is None else P + term
            c = c - to_unknowns @ (weight * (matrix @ centre))
            offset += weight * centre @ matrix @ centre / 2
        return replace(program, P=P, c=c, offset=offset, boolean=(), integer=())
