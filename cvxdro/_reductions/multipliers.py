"""The variables and the objective that every dual of one worst case has."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro._ambiguity.base import AmbiguitySet
from cvxdro._modeling.lift import Lift
from cvxdro._solvers.problem import Ambiguity


class Multipliers:
    """gamma (`moments`), lambda_0 (`transport_price`) and the lambda_i (`levels`), with their cost.

    Parameters in the bounds and the radius stay parameters, unless CVXPY has put numbers in their place.
    """

    def __init__(self, source: AmbiguitySet, ambiguity: Ambiguity, stand_ins: dict[int, Any]) -> None:
        self.levels = cp.Variable(len(ambiguity.weights))
        self.objective = ambiguity.weights @ self.levels
        self.constraints: list[cp.Constraint] = []
        self.moments: Any = None
        self.transport_price: Any = None
        if ambiguity.features.size:
            self._add_moments(source, ambiguity, stand_ins)
        if source._ball is not None and ambiguity.transport is not None:
            radius, budget = source._ball.radius, ambiguity.upper[-1]
            if any(stand_ins[id(parameter)].parameters() for parameter in radius.parameters()):
                radius = cp.reshape(radius, (), order="C")
                budget = (radius if source._ball.order == 1 else radius**source._ball.order) / ambiguity.transport.unit
            self.transport_price = cp.Variable()
            self.objective += budget * self.transport_price
            self.constraints.append(self.transport_price >= 0)

    def _add_moments(self, source: AmbiguitySet, ambiguity: Ambiguity, stand_ins: dict[int, Any]) -> None:
        table, count = source._table(), ambiguity.features.size
        self.moments = gamma = cp.Variable(count)
        has_lower, has_upper = table.present
        lower, upper = ambiguity.lower[:count], ambiguity.upper[:count]
        equal = lower == upper
        if table.bounds.has_parameters:
            raw = Lift(table.features.centre[None], stand_ins)(table.bounds)
            lower, upper = (matrix @ raw + table.shift for matrix in table.maps)
            equal[:] = False

        def cost(bound: Any, chosen: Any) -> cp.Expression:
            return cp.multiply(bound[np.flatnonzero(chosen)], gamma[np.flatnonzero(chosen)])

        for bound, chosen in ((lower, ~has_upper | equal), (upper, ~has_lower)):
            if chosen.any():
                self.objective += cp.sum(cost(bound, chosen))
        if (banded := has_lower & has_upper & ~equal).any():
            self.objective += cp.sum(cp.maximum(cost(lower, banded), cost(upper, banded)))
        for sign, chosen in ((1, ~has_lower), (-1, ~has_upper)):
            if chosen.any():
                self.constraints.append(sign * gamma[np.flatnonzero(chosen)] >= 0)
