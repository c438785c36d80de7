"""A cone program with worst cases in it, and a solver's answer to that."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Indices
from cvxdro._problem.cone_program import ConeProgram, ConeSolution
from cvxdro._problem.plans import Term
from cvxdro._problem.rows import Rows, TermState


@dataclass(frozen=True)
class SaddleProblem:
    """The `program`, in which each term's worst case must also be at most its epigraph variable."""

    program: ConeProgram
    terms: Sequence[Term]

    def with_moment_cones(self) -> tuple["SaddleProblem", Indices]:
        """With unknowns and rows for the multipliers that must lie in a cone, and where the present rows went."""
        program = self.program
        terms = list(self.terms)
        places = np.arange(len(program.b))
        for k, term in enumerate(terms):
            if term.plans.cone is not None:
                rows = term.plans.cone.multiplier_rows()
                width = len(program.c)
                A = sp.hstack([sp.csr_array((len(rows.b), width)), rows.A], format="csr")
                program, moved = program.extended(ConeProgram(np.zeros(A.shape[1]), A, rows.b, rows.cones))
                places = moved[places]
                terms[k] = replace(term, cone_start=width)
        return SaddleProblem(program, terms), places


@dataclass
class Outcome(ConeSolution):
    """A solution with the state of each term.

    `x` holds all unknowns of the problem's layout, and `y` the multipliers of all its fixed rows; the program's own
    come first. For ``infeasible``, the terms' masses are part of the certificate.
    """

    terms: list[TermState] = field(default_factory=list)
    measures: dict[str, float] = field(default_factory=dict)
    bounding: "Outcome | None" = None  # another point of the same solve, whose multipliers may prove a higher bound
    working_rows: list[Rows] | None = None  # for each term, if a solver stalled: what the next should start from
    memory: object = None  # what the same solver needs to start from here, besides the terms
    solver_stopped: bool = False  # at a limit of its own, with time to spare
