"""The multipliers gamma of a set's moment bounds, with their cost.

A bound ``lower <= E[psi] <= upper`` costs ``max(lower * gamma, upper * gamma)``. Where one side is absent, gamma has a
sign instead. The multipliers of conic bounds lie in the dual cones.
"""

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


class MomentMultipliers:
    """`variables` holds one variable, with gamma for one entry of the loss after the other; or none without moments."""

    def __init__(self, case: LossAndSet, entries: int | None = None) -> None:
        self._case = case
        self._entries = entries or case.root.size
        self._table = case.definition.table()
        self.count = self._table.features.size
        self.variables = [cp.Variable(self._entries * self.count)] if self.count else []
        self.node: Node = Input(self.variables[0]) if self.count else constant([])

    def of(self, entry: int) -> cp.Expression:
        """One entry's gamma."""
        return self.variables[0][entry * self.count : (entry + 1) * self.count]

    def times(self, table: Array, owner: Indices) -> Node:
        """For each owner in turn, its gamma times a table that has a row for each feature."""
        return combine([(sp.csr_array(sp.kron(selector(owner, self._entries), table.T, "csr")), self.node)])

    def charged(self, pieces: Node, owner: Indices) -> Node:
        """``pieces - gamma . psi(xi)``, for moments up to the mean. `owner` holds each piece's entry."""
        if not self.count:
            return pieces
        table = -self._table.features.affine_part()
        centre = self._table.features.centre
        tilt = row_sums(along_xi(self.times(table[:, 1:], owner), centre), len(centre))
        return add([pieces, self.times(table[:, :1], owner), tilt])

    def added_to(self, dual: DualGraphs, stand_ins: StandIns | None = None) -> DualGraphs:
        """The dual with gamma's cost and cones. Parameters in the bounds stay such, if their stand-ins are."""
        if not self.count:
            return dual
        table = self._table
        is_linear = np.arange(self.count) < table.linear
        has_lower, has_upper = np.c_[table.present, np.ones((2, self.count - table.linear), bool)]
        lower, upper, is_equality = self._sides(stand_ins)

        def gamma(chosen: Mask) -> Node:
            return take(self.node, np.flatnonzero(np.tile(chosen, self._entries)))

        def cost(bound: Node, chosen: Mask) -> Node:
            return times(take(bound, np.tile(np.flatnonzero(chosen), self._entries)), gamma(chosen))

        costs = []
        for bound, chosen in ((lower, ~has_upper | is_equality), (upper, ~has_lower)):
            if chosen.any():
                costs.append(cost(bound, chosen))
        if (is_band := has_lower & has_upper & ~is_equality).any():
            costs.append(nonlinear(Max(), stack([cost(lower, is_band), cost(upper, is_band)]), 2))
        value = add([dual.value, *(row_sums(part, part.size // self._entries) for part in costs)])

        signs = [scale(gamma(chosen), -sign) for sign, chosen in ((1, ~has_lower), (-1, ~has_upper)) if chosen.any()]
        conic = [] if table.cone is None else [copies_in(table.cone.multiplier_rows(), gamma(~is_linear))]
        return replace(dual, value=value, nonpositive=[*dual.nonpositive, *signs], conic=[*dual.conic, *conic])

    def emitted(self, stand_ins: StandIns) -> Emitted:
        """Gamma's cost and cones alone."""
        return self.added_to(DualGraphs(constant(np.zeros(self._entries))), stand_ins).lifted(stand_ins)

    def _sides(self, stand_ins: StandIns | None) -> tuple[Node, Node, Mask]:
        """The lower and the upper bounds, with zero for an absent one, and where the two are equal for good."""
        table = self._table
        plans = self._case.plans()
        sides = np.array([plans.lower, plans.upper])[:, : self.count]
        is_equality = sides[0] == sides[1]
        has_parameters = any(bound.source is not None for bound in self._case.definition.bounds)
        if not (has_parameters and _keeps_parameters(stand_ins)):
            lower, upper = np.nan_to_num(sides, posinf=0, neginf=0)
            return constant(lower), constant(upper), is_equality
        conic = []
        if table.conic is not None:
            conic.append(Input(cp.CallbackParam(table.conic.current_bounds, self.count - table.linear)))
        nodes = [stack([combine([(matrix, table.bounds)], table.shift), *conic]) for matrix in table.maps]
        is_equality[: table.linear] = False  # other values of the parameters may open it to a band
        return nodes[0], nodes[1], is_equality


def _keeps_parameters(stand_ins: StandIns | None) -> bool:
    return any(stand_in.parameters() for stand_in in (stand_ins or {}).values())
