"""The multipliers gamma of a set's moment bounds, with their cost."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._duals.algebra import along_xi, copies_in, row_sums
from cvxdro._duals.base import DualGraphs, Emitted, LossAndSet, StandIns
from cvxdro._expressions.graph import (
    Input,
    Node,
    add,
    combine,
    constant,
    nonlinear,
    scale,
    selector,
    stack,
    take,
    times,
)
from cvxdro._expressions.rules import Max
from cvxdro._inputs import Array, Indices, Mask


class MomentPrices:
    """`variables` holds one variable, with gamma for one entry of the loss after the other; or none without moments."""

    def __init__(self, case: LossAndSet, entries: int | None = None) -> None:
        self._case, self._entries, self._table = case, entries or case.root.size, case.definition.table()
        self.count = self._table.features.size
        self.variables = [cp.Variable(self._entries * self.count)] if self.count else []
        self.node: Node = Input(self.variables[0]) if self.count else constant([])

    def of(self, entry: int) -> cp.Expression:
        return self.variables[0][entry * self.count : (entry + 1) * self.count]

    def times(self, table: Array, owner: Indices) -> Node:
        """For each owner in turn, its gamma times a table that has a row for each feature."""
        return combine([(sp.csr_array(sp.kron(selector(owner, self._entries), table.T, "csr")), self.node)])

    def charged(self, pieces: Node, owner: Indices) -> Node:
        """``pieces - gamma . psi(xi)``, for moments up to the mean. `owner` holds each piece's entry."""
        if not self.count:
            return pieces
        table, centre = -self._table.features.affine_part(), self._table.features.centre
        tilt = row_sums(along_xi(self.times(table[:, 1:], owner), centre), len(centre))
        return add([pieces, self.times(table[:, :1], owner), tilt])

    def added_to(self, dual: DualGraphs, stand_ins: StandIns | None = None) -> DualGraphs:
        """The dual with gamma's cost and cones. Parameters in the bounds stay such, if their stand-ins are."""
        if not self.count:
            return dual
        table, plans, linear = self._table, self._case.plans(), np.arange(self.count) < self._table.linear
        has_lower, has_upper = np.c_[table.present, np.ones((2, self.count - table.linear), bool)]
        sides = [plans.lower[: self.count], plans.upper[: self.count]]
        equal, lower, upper = sides[0] == sides[1], *(constant(np.nan_to_num(s, posinf=0, neginf=0)) for s in sides)
        if any(b.source is not None for b in self._case.definition.bounds) and _keeps_parameters(stand_ins):
            moving = (
                [] if table.conic is None else [Input(cp.CallbackParam(table.conic.current_bounds, (~linear).sum()))]
            )
            lower, upper = (stack([combine([(matrix, table.bounds)], table.shift), *moving]) for matrix in table.maps)
            equal &= ~linear

        def gamma(chosen: Mask) -> Node:
            return take(self.node, np.flatnonzero(np.tile(chosen, self._entries)))

        def cost(bound: Node, chosen: Mask) -> Node:
            return times(take(bound, np.tile(np.flatnonzero(chosen), self._entries)), gamma(chosen))

        banded = has_lower & has_upper & ~equal
        costs = [cost(b, chosen) for b, chosen in ((lower, ~has_upper | equal), (upper, ~has_lower)) if chosen.any()]
        costs += [nonlinear(Max(), stack([cost(lower, banded), cost(upper, banded)]), 2)] if banded.any() else []
        signs = [scale(gamma(chosen), -sign) for sign, chosen in ((1, ~has_lower), (-1, ~has_upper)) if chosen.any()]
        conic = [] if table.cone is None else [copies_in(table.cone.multiplier_rows(), gamma(~linear))]
        value = add([dual.value, *(row_sums(part, part.size // self._entries) for part in costs)])
        return replace(dual, value=value, nonpositive=[*dual.nonpositive, *signs], conic=[*dual.conic, *conic])

    def emitted(self, stand_ins: StandIns) -> Emitted:
        """Gamma's cost and cones alone."""
        return self.added_to(DualGraphs(constant(np.zeros(self._entries))), stand_ins).lifted(stand_ins)


def _keeps_parameters(stand_ins: StandIns | None) -> bool:
    return any(stand_in.parameters() for stand_in in (stand_ins or {}).values())
