"""A ball of radius zero holds the samples' distribution alone, whatever the loss."""

import numpy as np

from cvxdro._duals.continuous import AverageDual
from cvxdro._expressions.graph import Node, Opaque, in_order
from cvxdro._expressions.growth import is_convex_in_xi
from cvxdro._inputs import Array
from cvxdro._problem import TermState
from cvxdro._runtime import Clock


class SampleAverage(AverageDual):
    """The weighted mean of the loss at the samples."""

    def suits_set(self) -> bool:
        return self.has_ball_of_order(1) and self.ball.is_point

    def refusal(self) -> str | None:
        opaque = (node for node in in_order(self.case.root) if isinstance(node, Opaque) and node.degree)
        if any(node.has_variables or node.has_parameters for node in opaque):
            return "the loss has an atom without a batch rule"
        return self.why_samples_outside()

    @property
    def per_sample(self) -> Node:
        return self.case.root

    def groups_well(self) -> bool:
        return super().groups_well() and is_convex_in_xi(self.case.root)

    def bounds(self, x: Array, multipliers: Array | None, clock: Clock) -> Array:
        return self.average_at(x, None)

    def worst(self, entry: int, x: Array, clock: Clock) -> TermState:
        points = self.samples.points
        self.case.losses[entry].require_defined(points)
        return self.plan(entry, x, np.arange(len(points)), points, self.samples.weights)
