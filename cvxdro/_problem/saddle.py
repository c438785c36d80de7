"""The whole problem, and a solver's answer to it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array, Indices
from cvxdro._problem.cones import Cone, Cones
from cvxdro._problem.rows import Term, TermState
from cvxdro._sparse import from_dense, picked, stacked


@dataclass(frozen=True)
class SaddleProblem:
    """The rows of A are `zero` equalities, `nonneg` inequalities, second-order cones, and then the other cones.

    Without terms it is an ordinary cone program.
    """

    c: Array
    A: sp.csr_array
    b: Array
    terms: Sequence[Term]
    P: sp.csr_array | None = None
    offset: float = 0.0
    zero: int = 0
    nonneg: int = 0
    second_order: Sequence[int] = ()
    other_cones: Sequence[Cone] = ()
    boolean: Sequence[int] = ()  # the unknowns that must be 0 or 1
    integer: Sequence[int] = ()

    @classmethod
    def within(cls, cones: Cones, c: Array, A: sp.csr_array, b: Array) -> "SaddleProblem":
        """The ordinary program with ``b - A x`` in the cones."""
        return cls(c, A, b, (), None, 0.0, cones.zero, cones.nonneg, cones.second_order, cones.others)

    @cached_property
    def cones(self) -> Cones:
        return Cones(self.zero, self.nonneg, self.second_order, self.other_cones)

    @property
    def whole(self) -> Indices:
        """The unknowns that must be whole numbers."""
        return np.array([*self.boolean, *self.integer], np.intp)

    @property
    def is_linear(self) -> bool:
        return not (self.second_order or self.other_cones or (self.P is not None and self.P.nnz))

    def objective(self, x: Array) -> float:
        return float(self.c @ x + (0.0 if self.P is None else x @ (self.P @ x) / 2) + self.offset)

    def extended(self, more: "SaddleProblem") -> tuple["SaddleProblem", Indices]:
        """This problem with the rows, the terms and the further unknowns of another, whose objective is left out.

        Rows are sorted by kind of cone. The indices say where this problem's rows went, and then the other's.
        """
        size, (cones, order) = len(more.c), Cones.joined([self.cones, more.cones])
        A = stacked([self.A, more.A], size)
        joined = replace(
            self,
            c=np.append(self.c, np.zeros(size - len(self.c))),
            A=A if (order[1:] > order[:-1]).all() else picked(A, order),
            b=np.append(self.b, more.b)[order],
            terms=[*self.terms, *more.terms],
            P=None if self.P is None else stacked([self.P, from_dense(np.zeros((size - len(self.c), 0)))], size),
            zero=cones.zero,
            nonneg=cones.nonneg,
            second_order=cones.second_order,
            other_cones=cones.others,
        )
        return joined, np.argsort(order)

    def relaxed(self) -> "SaddleProblem":
        """With unknowns between 0 and 1 for the booleans, and real ones for the integers. New rows come first."""
        unknowns = sp.eye_array(len(self.c), format="csr")[np.array(self.boolean, np.intp)]
        A, b = sp.vstack([unknowns, -unknowns], format="csr"), np.repeat([1.0, 0.0], len(self.boolean))
        return self._continuous(SaddleProblem(self.c, A, b, (), nonneg=len(b)))

    def with_integers_of(self, x: Array) -> "SaddleProblem":
        """With the whole numbers fixed. New rows come first."""
        A = sp.eye_array(len(self.c), format="csr")[self.whole]
        return self._continuous(SaddleProblem(self.c, A, x[self.whole], (), zero=len(self.whole)))

    def _continuous(self, first: "SaddleProblem") -> "SaddleProblem":
        return replace(first, P=self.P, offset=self.offset).extended(self)[0]

    def with_moment_cones(self) -> tuple["SaddleProblem", Indices]:
        """With unknowns and rows for the multipliers that must lie in a cone, and where the present rows went."""
        problem, places, terms = self, np.arange(len(self.b)), list(self.terms)
        for k, term in enumerate(terms):
            if term.plans.cone is not None:
                rows, width = term.plans.cone.multiplier_rows(), len(problem.c)
                A = sp.hstack([sp.csr_array((len(rows.b), width)), rows.A], format="csr")
                problem, moved = problem.extended(SaddleProblem.within(rows.cones, np.zeros(A.shape[1]), A, rows.b))
                places, terms[k] = moved[places], replace(term, cone_start=width)
        return replace(problem, terms=terms), places


@dataclass
class Outcome:
    """What a solver claims, with its evidence. `status` is one of CVXPY's.

    `x` holds all unknowns of the problem's layout, and `y` the multipliers of all its fixed rows; the problem's own
    come first. For ``infeasible``, `y` and the terms' masses are the certificate. For ``unbounded``, `x` is the ray.
    """

    status: str
    x: Array | None = None
    y: Array | None = None
    terms: list[TermState] = field(default_factory=list)
    iterations: int = 0
    measures: dict[str, float] = field(default_factory=dict)
    history: list[dict[str, float]] = field(default_factory=list)
    memory: object = None  # what the same solver needs to start from here, besides the terms
    master_stopped: bool = False  # at a limit of its own, with time to spare
