"""The exact duals that are written out in a relaxation, and how much of each is there."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import cvxpy as cp
import numpy as np

from cvxdro._cvxpy.compiled import Readout
from cvxdro._duals.base import ExactDual
from cvxdro._interrupts import LONG_STEP_NONZEROS, on_a_thread
from cvxdro._problem import ConeProgram
from cvxdro._runtime import Clock
from cvxdro._solve.blocks import Block, Form, compiled_block, direct_block, joined
from cvxdro._solve.groups import Groups
from cvxdro._solve.model import Place
from cvxdro._sparse import picked


@dataclass
class WrittenDual:
    """One worst case's dual. The refinements change how much of it is in the program."""

    dual: ExactDual
    present: bool = True
    groups: Groups | None = None  # if those stand for its samples
    average: cp.Variable | None = None  # the values of its cuts, if those do
    block: Block | None = None  # its rows, kept until its groups change
    multipliers: Readout | None = None  # where they are in the last program
    averages: Sequence[int] = ()  # and where the values of its cuts are

    def form(self) -> Form:
        return Form(self.dual, self.groups.samples() if self.groups else None, self.average)


class DualRows:
    """Writes the rows of the duals that are present, and again only those that have changed."""

    def __init__(self, written: dict[Place, WrittenDual], width: int) -> None:
        self._written = written
        self._width = width
        # The duals that only CVXPY can write share one compilation.
        self._compiled_places: list[Place] = []
        self._compiled: list[Block] = []
        self._compiled_has_groups = False

    def program(self, clock: Clock) -> ConeProgram:
        """The rows, over the model's unknowns and then the duals' own. Each dual learns where its multipliers are."""
        present = {place: part for place, part in self._written.items() if part.present}
        for place, part in present.items():
            is_compiled = place in self._compiled_places and not (part.groups or self._compiled_has_groups)
            if part.block is None and not is_compiled:
                clock.check_abandon()
                write = partial(direct_block, place, part.form())
                is_long = not part.groups and part.average is None and part.dual.nonzeros() > LONG_STEP_NONZEROS
                part.block = on_a_thread(write, clock) if is_long else write()
        others = {place: part.form() for place, part in present.items() if part.block is None}
        has_groups = any(form.samples for form in others.values())
        if list(others) != self._compiled_places or has_groups or self._compiled_has_groups:
            self._compiled = [compiled_block(others, clock)] if others else []
            self._compiled_places = list(others)
            self._compiled_has_groups = has_groups
        block = joined(self._compiled + [part.block for part in present.values() if part.block], self._width)
        for place, matrix in block.multipliers.items():
            part = present[place]
            count = matrix.shape[0] - (0 if part.average is None else part.average.size)
            part.multipliers = Readout(picked(matrix, np.arange(count)), np.zeros(count))
            part.averages = matrix.indices[matrix.indptr[count] :].tolist()
        return block.rows
