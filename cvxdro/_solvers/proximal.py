"""A proximal bundle method: the masters that some bundles make of a cone program, round after round.

Most rounds are *held*: a quadratic term keeps them near the best point so far, and they prove nothing. Once those
gain little, one round without it gives a true lower bound.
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

_SURROUNDED = 0.3  # the share of tol that is given up for cuts all around the best point
_NEARLY = 1.0  # times tol over the root of the unknowns: from here a bound is worth a try
_KINKS = 30.0  # kinks are looked for as far as the function rises by so many times what is missing
_SLOW_ROUNDS = 2  # in a row that fail to halve what is missing; then the groups get their own cuts,
_STUCK_ROUNDS = 6  # and after so many more, a bound is sought
_HOPELESS_PROOFS = 30  # in a row that fail to halve it


@dataclass(frozen=True)
class Link:
    """Where a bundle stands in a program: `selection` gives its decisions, and `column` is its function's value."""

    selection: sp.csr_array
    column: int


class Proximal:
    def __init__(self, bundles: Sequence[Bundle], tol: float) -> None:
        self.bundles, self._tol, self.error = bundles, tol, np.inf
        self._unknowns = max(1, *(bundle.oracle.decisions for bundle in bundles))
        self._target = tol / self._unknowns
        self._weights: Array | None = None  # what a unit of each function is worth to the objective
        self._point: Array | None = None  # the last master's solution that chose its integers
        self.seeks_bound = False
        self._stall = Stall()  # of the held rounds since the last bound
        self._proofs = Stall()

    def master(self, base: ConeProgram, links: Sequence[Link], worth: Array) -> tuple[ConeProgram, Indices]:
        """The program with the bundles' rows, and where its own are. `worth` is a first guess at the weights."""
        self._weights = worth if self._weights is None else self._weights
        self.seeks_bound |= bool(len(base.discrete)) and self._point is None
        width = len(base.c) + sum(b.oracle.size - b.oracle.decisions + b.levels for b in self.bundles)
        start, self._selections, parts = len(base.c), [], []
        unknowns = partial(picked, diagonal(np.ones(width)))
        for bundle, link in zip(self.bundles, links, strict=True):
            own = bundle.oracle.size - bundle.oracle.decisions
            self._selections.append(stacked([link.selection, unknowns(start + np.arange(own))]))
            rest = unknowns(np.append(link.column, start + own + np.arange(bundle.levels)))
            matrix, b = bundle.rows()
            parts.append((matrix @ stacked([self._selections[-1], rest]), b))
            start += own + bundle.levels
        pinned = np.zeros(0, np.intp) if self.seeks_bound else base.discrete
        values = np.zeros(0) if self._point is None else self._point[pinned]
        A = stacked([unknowns(pinned), *(part[0] for part in parts)])
        b = np.concatenate([values, *(part[1] for part in parts)])
        program, places = base.extended(ConeProgram(np.zeros(width), A, b, Cones(len(pinned), len(b) - len(pinned))))
        self.rows = np.split(places[len(base.b) + len(pinned) :], np.cumsum([len(part[1]) for part in parts])[:-1])
        self._pulls = [
            matrix @ np.eye(1, width, link.column)[0] for (matrix, _), link in zip(parts, links, strict=True)
        ]
        return program if self.seeks_bound else self._held(program), places[: len(base.b)]

    def learn(self, u: Array, y: Array | None, size: float) -> bool:
        """Take in a master's solution, and say whether to go on. The gap is measured against `size`."""
        assert self._weights is not None
        was_held, is_first = not self.seeks_bound, self._point is None
        if y is not None:
            self._weights = np.array(
                [max(-pull @ y[rows], 0) for pull, rows in zip(self._pulls, self.rows, strict=True)]
            )
        points = [selection @ u[: selection.shape[1]] for selection in self._selections]
        violated = [bundle.learn(z, was_held) for bundle, z in zip(self.bundles, points, strict=True)]
        if not was_held or is_first:
            self._point = u
        if not was_held:
            self.seeks_bound = False
            self._stall = Stall()
            self._target /= 2
            for bundle in self.bundles:
                bundle.stiffness /= 4
            return any(violated)
        missing = np.array([bundle.missing for bundle in self.bundles])
        sizes = np.array([abs(bundle.centre.value) for bundle in self.bundles])
        size = size or float(self._weights @ sizes) or 1.0
        self.error = float(np.where(self._weights > 0, missing, 0) @ self._weights / size)
        slow = self._stall.note(self.error)
        is_coarse = not all(bundle.is_fine for bundle in self.bundles)
        if self.error <= self._target or (slow >= _STUCK_ROUNDS and not is_coarse):
            self.seeks_bound = True
            self._surround(_SURROUNDED * self._tol * size, size, kinks_only=False)
        elif is_coarse and slow >= _SLOW_ROUNDS * (1 if self.error < 1e-3 else 4):
            self.seeks_bound = self.error < _NEARLY * self._tol / self._unknowns**0.5
            self._stall.rounds = 0
            self._surround(
                (_SURROUNDED * self._tol if self.seeks_bound else _KINKS * self.error) * size,
                size,
                not self.seeks_bound,
            )
        return True

    def _surround(self, allowed: float, size: float, kinks_only: bool) -> None:
        assert self._weights is not None
        for bundle, weight in zip(self.bundles, self._weights, strict=True):
            bundle.is_fine = True
            if weight * abs(bundle.centre.value) > 1e-3 * self._tol * size or len(self.bundles) == 1:
                bundle.surround(allowed / len(self.bundles) / (weight or 1), kinks_only)

    def is_hopeless(self, gap: float) -> bool:
        """Count a round that sought a bound and left this gap, and say whether too many have been in vain."""
        return self._proofs.note(gap) > _HOPELESS_PROOFS

    def _held(self, program: ConeProgram) -> ConeProgram:
        assert self._weights is not None
        P, c, offset = program.P, program.c, program.offset
        for bundle, selection, weight in zip(self.bundles, self._selections, self._weights, strict=True):
            if weight and (form := bundle.proximity()) is not None:
                selection, centre = picked(selection, np.arange(len(form))), bundle.centre.z[: len(form)]
                back = transposed(selection)
                more = product(back, product(from_dense(weight * form), selection))
                P, c = more if P is None else P + more, c - back @ (weight * (form @ centre))
                offset += weight * centre @ form @ centre / 2
        return replace(program, P=P, c=c, offset=offset, boolean=(), integer=())
