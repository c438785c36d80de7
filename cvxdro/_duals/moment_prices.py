"""The multipliers gamma of a set's moment bounds, with their cost."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._duals.algebra import along_xi, row_sums
from cvxdro._duals.base import Emitted, LossAndSet, StandIns
from cvxdro._expressions.graph import Input, Node, add, combine, selector
from cvxdro._expressions.lift import Lift
from cvxdro._inputs import Array, Indices, Mask


class MomentPrices:
    """`variables` holds one variable, with gamma for one entry of the loss after the other; or none without moments."""

    def __init__(self, case: LossAndSet) -> None:
        self._case, self._entries, self._table = case, case.root.size, case.definition.table()
        self.count = self._table.features.size
        self.variables = [cp.Variable(self._entries * self.count)] if self.count else []

    def of(self, entry: int) -> cp.Expression:
        return self.variables[0][entry * self.count : (entry + 1) * self.count]

    def charged(self, pieces: Node, owner: Indices) -> Node:
        """``pieces - gamma . psi(xi)``, for moments up to the mean. `owner` holds each piece's entry."""
        if not self.count:
            return pieces
        features, gamma, own = self._table.features, Input(self.variables[0]), selector(owner, self._entries)
        heights, slopes, _ = map(np.array, zip(*map(features.polynomial, np.eye(self.count)), strict=True))
        level, tilt = (combine([(sp.kron(own, -part, "csr"), gamma)]) for part in (heights[None], slopes.T))
        return add([pieces, level, row_sums(along_xi(tilt, features.centre), len(features.centre))])

    def added_to(self, dual: Emitted, stand_ins: StandIns) -> Emitted:
        """The dual with gamma's cost and signs. Parameters in the bounds stay parameters."""
        if not self.count:
            return dual
        table, plans = self._table, self._case.plans()
        has_lower, has_upper = table.present
        lower, upper = plans.lower[: self.count], plans.upper[: self.count]
        equal = lower == upper
        if table.bounds.has_parameters:
            raw = Lift(table.features.centre[None], stand_ins)(table.bounds)
            lower, upper = (matrix @ raw + table.shift for matrix in table.maps)
            equal[:] = False

        def gamma(chosen: Mask) -> cp.Expression:
            return self.variables[0][np.flatnonzero(np.tile(chosen, self._entries))]

        def cost(bound: Array, chosen: Mask) -> cp.Expression:
            return cp.multiply(bound[np.tile(np.flatnonzero(chosen), self._entries)], gamma(chosen))

        banded = has_lower & has_upper & ~equal
        costs = [cost(b, chosen) for b, chosen in ((lower, ~has_upper | equal), (upper, ~has_lower)) if chosen.any()]
        costs += [cp.maximum(cost(lower, banded), cost(upper, banded))] if banded.any() else []
        signs = [sign * gamma(chosen) >= 0 for sign, chosen in ((1, ~has_lower), (-1, ~has_upper)) if chosen.any()]
        totals = (cp.sum(cp.reshape(part, (self._entries, -1), order="C"), axis=1) for part in costs)
        return Emitted(sum(totals, dual.value), dual.constraints + signs)
