"""An ordinary cone program, and a solver's answer to it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array, Indices
from cvxdro._problem.cones import Cones
from cvxdro._sparse import from_dense, picked, stacked


@dataclass(frozen=True)
class ConeProgram:
    """Minimise ``c.x + x'Px / 2 + offset``, with ``b - Ax`` in the cones."""

    c: Array
    A: sp.csr_array
    b: Array
    cones: Cones
    P: sp.csr_array | None = None
    offset: float = 0.0
    boolean: Sequence[int] = ()  # the unknowns that must be 0 or 1
    integer: Sequence[int] = ()

    @property
    def discrete(self) -> Indices:
        """The boolean and the integer unknowns."""
        return np.array([*self.boolean, *self.integer], np.intp)

    @property
    def is_mixed_integer(self) -> bool:
        return len(self.boolean) + len(self.integer) > 0

    @property
    def is_linear(self) -> bool:
        return not (self.cones.kinds or (self.P is not None and self.P.nnz))

    def objective(self, x: Array) -> float:
        return float(self.c @ x + (0.0 if self.P is None else x @ (self.P @ x) / 2) + self.offset)

    def extended(self, more: "ConeProgram") -> tuple["ConeProgram", Indices]:
        """This program with the rows and the further unknowns of another, whose objective is left out.

        Rows are sorted by kind of cone. The indices say where this program's rows went, and then the other's.
        """
        size = len(more.c)
        added = len(more.c) - len(self.c)
        cones, order = Cones.joined([self.cones, more.cones])
        A = stacked([self.A, more.A], size)
        is_sorted = (order[1:] > order[:-1]).all()
        joined = replace(
            self,
            c=np.append(self.c, np.zeros(added)),
            A=A if is_sorted else picked(A, order),
            b=np.append(self.b, more.b)[order],
            cones=cones,
            P=None if self.P is None else stacked([self.P, from_dense(np.zeros((added, 0)))], size),
        )
        return joined, np.argsort(order)

    def without_objective(self) -> "ConeProgram":
        return replace(self, c=0 * self.c, P=None, offset=0.0)

    def relaxed(self) -> "ConeProgram":
        """With unknowns between 0 and 1 for the booleans, and real ones for the integers. New rows come first."""
        unknowns = sp.eye_array(len(self.c), format="csr")[np.array(self.boolean, np.intp)]
        A = sp.vstack([unknowns, -unknowns], format="csr")
        b = np.repeat([1.0, 0.0], len(self.boolean))
        return self._continuous(A, b, Cones(nonneg=len(b)))

    def with_integers_of(self, x: Array) -> "ConeProgram":
        """With the discrete unknowns fixed. New rows come first."""
        A = sp.eye_array(len(self.c), format="csr")[self.discrete]
        return self._continuous(A, x[self.discrete], Cones(zero=len(self.discrete)))

    def _continuous(self, A: sp.csr_array, b: Array, cones: Cones) -> "ConeProgram":
        return ConeProgram(self.c, A, b, cones, self.P, self.offset).extended(self)[0]


@dataclass
class ConeSolution:
    """What a solver claims, with its evidence. `status` is one of CVXPY's.

    For ``infeasible``, the multipliers `y` are the certificate. For ``unbounded``, `x` is the ray. Branch and bound
    has no multipliers, and gives its `lower_bound` instead.
    """

    status: str
    x: Array | None = None
    y: Array | None = None
    iterations: int = 0
    lower_bound: float = -np.inf
    algorithms: tuple[str, ...] = ()  # those that ran, in order
