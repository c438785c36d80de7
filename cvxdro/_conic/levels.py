"""Eliminating the samples' levels from weighted rows ``[S, L]``, where S is dense in a few shared unknowns.

A *level* is an unknown of which no two share a row, except in a few rows such as their average. A row with one level is
that level's *own*. With weights W on the own rows, ``L'WL`` is diagonal, and the Schur complement of the levels is

    S'WS - S'WL (L'WL)^-1 L'WS  =  (S - LM)' W (S - LM),   where M = (L'WL)^-1 L'WS.

Each row of M is the weighted mean of one level's rows. The left side cancels when one row outweighs the others, as it
does near a solution, so the rows are centred first, as in the two-pass formula for a variance.
"""

import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array, Mask, group_sums
from cvxdro._sparse import row_counts, row_starts
from cvxdro._tolerances import TINY


class Levels:
    """`local` is L, and `is_own` marks its own rows. `shared` has the rows of S, or only those that `is_stored` marks.

    An own row that is not stored must be zero in S.
    """

    def __init__(self, shared: Array, local: sp.csr_array, is_own: Mask, is_stored: Mask | None = None) -> None:
        self._shared = shared
        self._own = np.flatnonzero(is_own)
        own_entries = is_own.repeat(row_counts(local))
        self._level = local.indices[own_entries]
        self._entry = local.data[own_entries]
        stored = slice(None) if is_stored is None else is_stored
        self._stored_own = slice(None) if is_stored is None else is_stored[self._own]
        level = self._level[self._stored_own]
        pointers = row_starts(is_own[stored])
        # It takes `shared` to the means. Only its entries change with the weights.
        self._averaging = sp.csc_array((np.zeros(len(level)), level, pointers), (local.shape[1], len(shared)))
        self.pivots = np.zeros(local.shape[1])  # the diagonal of L'WL
        self.means = np.zeros((local.shape[1], shared.shape[1]))  # M

    def update(self, weights: Array) -> None:
        """Find the pivots and the means, given a weight for every row."""
        weighted = weights[self._own] * self._entry
        self.pivots = group_sums(self._level, weighted * self._entry, len(self.pivots))
        self._averaging.data[:] = (weighted / np.maximum(self.pivots, TINY)[self._level])[self._stored_own]
        self.means = self._averaging @ self._shared

    def centred(self, shared: Array, local: sp.csr_array | Array) -> Array:
        """``S - LM`` for some rows of S and the same rows of L."""
        result = local @ self.means
        return np.subtract(shared, result, out=result)
