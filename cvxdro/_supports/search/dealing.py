"""Sharing a round's new points out among the samples, for a ball with moments.

While transport is cheap, all samples pick the same point, and all points the same sample. Neither says much about the
moments' multipliers. The rows that do are those of many different points, each with a different sample.
"""

import numpy as np

from cvxdro._inputs import Array, Indices
from cvxdro._problem import Transport
from cvxdro._problem.transport import charged

_CROWD = 4  # samples that may pick one point in a round


def uncrowded(point: Indices, gain: Array) -> Indices:
    """Which of the samples' picks to keep: for each point, the few that gain most by it."""
    order = np.lexsort((-gain, point))
    rank = np.arange(len(order)) - np.searchsorted(point[order], point[order])  # among the picks of one point
    return order[rank < _CROWD]


def dealt(points: Array, excess: Array, owner: Indices, transport: Transport, price: float, level: Array) -> Indices:
    """A sample for each point in turn: the one whose row it violates most, of those that lack their even share.

    A point's `owner` is the sample whose row it violates most, by `excess`. Rows with one owner would all be met by
    raising its level, which costs the objective only one sample's weight.
    """
    threshold = charged(price * transport.unit, transport.costs(points).T) + level
    violation = (excess + threshold.min(1))[:, None] - threshold
    even_share = -(-len(points) // len(level))  # rounded up
    places_left = np.full(len(level), even_share)
    result = owner.copy()
    for point, row in enumerate(violation):
        sample = row.argmax()
        if row[sample] > 0:
            result[point] = sample
            places_left[sample] -= 1
            if not places_left[sample]:
                violation[:, sample] = 0
    return result
