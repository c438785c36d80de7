"""Standing in for many samples by few, where only those near a kink of the loss matter.

A pilot solve on a random few shows roughly where the solution is. The samples nearest to a kink there stay
themselves, and the others are replaced by the means of groups that share their pieces. That relaxes the problem. A
group is split when its members disagree at a later solution, until none does.
"""

import numpy as np
import scipy.sparse as sp

from cvxdro._duals.continuous import AverageDual, Samples
from cvxdro._expressions.graph import Nonlinear
from cvxdro._expressions.rules import Max
from cvxdro._inputs import Array, Indices, Mask

_PILOT = 2.0  # the pilot's samples, over the root of samples times unknowns: about what Portnoy and Koenker advise
_MOST_GROUPS = 0.6  # from this share of the samples on, groups save nothing
_FIRST_MOBILE = 8


def pays_to_group(dual: AverageDual) -> bool:
    """With few samples for each unknown, most are near a kink. Then only multipliers of their own can be saved."""
    return dual.has_own_multipliers or _pilot_size(dual) < len(dual.samples.weights) / 3


def _pilot_size(dual: AverageDual) -> int:
    unknowns = min(dual.case.losses[0].size, dual.entries * dual.dimension + 1)
    return int(_PILOT * np.sqrt(len(dual.samples.weights) * unknowns))


class Groups:
    def __init__(self, dual: AverageDual) -> None:
        self._dual, self._all = dual, dual.samples
        self._size = max(1, min(_pilot_size(dual), len(self._all.weights) // 4))
        self._labels: Indices | None = None
        self._mobile: Mask | None = dual.outside if dual.outside.any() else None  # these cannot stay where they are

    @property
    def is_pilot(self) -> bool:
        """Whether the samples are a random few, which give no bound."""
        return self._labels is None

    def samples(self) -> Samples:
        points, weights = self._all.points, self._all.weights
        if self._labels is None:
            marks = (np.arange(self._size) + 0.5) / self._size
            order = np.random.default_rng(0).permutation(len(weights))
            chosen, counts = np.unique(order[np.searchsorted(weights[order].cumsum(), marks)], return_counts=True)
            return Samples(points[chosen], counts / self._size)
        members = sp.csr_array((weights, (self._labels, np.arange(len(weights)))))
        mass = members.sum(1)
        return Samples(
            members @ points / mass[:, None], mass, None if self._mobile is None else members @ self._mobile > 0
        )

    def refine(self, x: Array, multipliers: Array, allowed: Array) -> bool:
        """Split the groups if they understate an entry by more than is `allowed`, and say whether anything changed."""
        moved = self._mobilise(x, multipliers)
        if not (moved or self.is_pilot):
            graph, groups = self._dual.function(self._dual.per_sample, x, multipliers), self.samples()
            if (
                self._dual.average_at(x, multipliers) - (graph(groups.points) * groups.weights).sum(1) <= allowed
            ).all():
                return False
        (pattern, margin), before = self._kinks(x, multipliers), -1 if self._labels is None else self._labels.max()
        alone = margin <= np.partition(margin, self._size)[self._size]
        alone |= False if self._mobile is None else self._mobile
        pattern = np.where(alone, -1 - np.arange(len(pattern)), np.unique(pattern, return_inverse=True)[1])
        old = 0 if self._labels is None else self._labels
        self._labels = np.unique(old * (2 * len(pattern) + 1) + pattern, return_inverse=True)[1]
        if self._labels.max() > _MOST_GROUPS * len(pattern) or (self._labels.max() == before and not moved):
            self._labels = np.arange(len(pattern))
        return moved or bool(self._labels.max() > before)

    def _mobilise(self, x: Array, multipliers: Array) -> bool:
        """Give multipliers to the samples that would gain most by moving, as many as have them already."""
        if (gains := self._dual.gains(x, multipliers)) is None:
            return False
        mobile = np.zeros(len(gains), bool) if self._mobile is None else self._mobile
        gains = np.where(mobile, -np.inf, gains * self._all.weights)
        best = np.argsort(-gains)[: max(_FIRST_MOBILE, int(mobile.sum()))]
        best = best[gains[best] > 0] if mobile.any() else best
        self._mobile = mobile | np.isin(np.arange(len(gains)), best)
        return len(best) > 0

    def _kinks(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        """For each sample, a number for the pieces it is on, and how near it is to another."""
        graph, points = self._dual.function(self._dual.per_sample, x, multipliers), self._all.points
        pattern, margin = np.zeros(len(points)), np.full(len(points), np.inf)
        for chunk in self._dual.chunks(self._dual.entries * self._dual.dimension):
            values, random = graph.values(points[chunk]), np.random.default_rng(0)
            for node in values:
                if isinstance(node, Nonlinear) and isinstance(node.rule, Max) and node.degree > 1 and node.width > 1:
                    choices = values[node.children[0]].reshape(node.width, node.size, -1)
                    pattern[chunk] += random.integers(2**30, size=node.size) @ choices.argmax(0)
                    lead = values[node] - np.partition(choices, -2, axis=0)[-2]
                    usual = lead.mean(1, keepdims=True)
                    margin[chunk] = np.minimum(margin[chunk], np.where(usual > 0, lead / usual, np.inf).min(0))
        return pattern, margin + 1e-12 * np.random.default_rng(0).random(len(margin))
