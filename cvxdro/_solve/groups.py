"""Standing in for many samples by few, where only those near a kink of the loss matter.

A pilot solve on a random few shows roughly where the solution is. The samples nearest to a kink there stay
themselves, and the others are replaced by the means of groups that share their pieces. That relaxes the problem. A
group is split when its members disagree at a later solution, until none does. This is the preprocessing of Portnoy and
Koenker (1997) for quantile regression.

In some duals each sample needs multipliers of its own in order to move. Only the *mobile* samples get them, and more
become mobile as solutions show that they would gain.
"""

import numpy as np
import scipy.sparse as sp

from cvxdro._duals.continuous import AverageDual, Samples
from cvxdro._expressions.graph import Nonlinear
from cvxdro._expressions.rules import Max
from cvxdro._inputs import Array, Indices, Mask

_PILOT = 2.0  # the pilot's samples, over the root of samples times unknowns: about what Portnoy and Koenker advise
_MOST_GROUPS = 0.6  # from this share of the samples on, groups save nothing
_FIRST_MOBILE = 8  # samples; their number then at most doubles in a round


def pays_to_group(dual: AverageDual) -> bool:
    """With few samples for each unknown, most are near a kink. Then only multipliers of their own can be saved."""
    return dual.has_own_multipliers or _pilot_size(dual) < len(dual.samples.weights) / 3


def _pilot_size(dual: AverageDual) -> int:
    unknowns = min(dual.case.losses[0].size, dual.entries * dual.dimension + 1)
    return int(_PILOT * np.sqrt(len(dual.samples.weights) * unknowns))


class Groups:
    """A partition of one dual's samples, which only ever gets finer."""

    def __init__(self, dual: AverageDual) -> None:
        self._dual = dual
        self._all = dual.samples
        self._batch = max(1, min(_pilot_size(dual), len(self._all.weights) // 4))  # the pilot's size, and a split's
        self._labels: Indices | None = None  # each sample's group
        self._mobile: Mask | None = dual.outside if dual.outside.any() else None  # those outside the support must move

    @property
    def is_pilot(self) -> bool:
        """Whether the samples are a random few, which give no bound."""
        return self._labels is None

    def samples(self) -> Samples:
        """What stands for the samples: the pilot, and later the groups' means."""
        points, weights = self._all.points, self._all.weights
        if self._labels is None:  # systematic sampling by weight, in a random order
            quantiles = (np.arange(self._batch) + 0.5) / self._batch
            order = np.random.default_rng(0).permutation(len(weights))
            chosen, counts = np.unique(order[np.searchsorted(weights[order].cumsum(), quantiles)], return_counts=True)
            return Samples(points[chosen], counts / self._batch)
        members = sp.csr_array((weights, (self._labels, np.arange(len(weights)))))
        mass = members.sum(1)
        mobile = None if self._mobile is None else members @ self._mobile > 0
        return Samples(members @ points / mass[:, None], mass, mobile)

    def refine(self, x: Array, multipliers: Array, allowed: Array) -> bool:
        """Split the groups if they understate an entry by more than is `allowed`, and say whether anything changed."""
        has_new_mobile = self._mobilise(x, multipliers)
        if not has_new_mobile and not self.is_pilot and (self._understatement(x, multipliers) <= allowed).all():
            return False
        samples = len(self._all.weights)
        last_before = -1 if self._labels is None else self._labels.max()
        labels = self._split(x, multipliers)
        is_stuck = labels.max() == last_before and not has_new_mobile
        if is_stuck or labels.max() > _MOST_GROUPS * samples:
            labels = np.arange(samples)
        self._labels = labels
        return has_new_mobile or bool(labels.max() > last_before)

    def _understatement(self, x: Array, multipliers: Array) -> Array:
        """For each entry, the samples' average less the groups'."""
        graph = self._dual.function(self._dual.per_sample, x, multipliers)
        groups = self.samples()
        return self._dual.average_at(x, multipliers) - (graph(groups.points) * groups.weights).sum(1)

    def _split(self, x: Array, multipliers: Array) -> Indices:
        """New labels: each group is split by its members' pieces, and those near a kink or mobile stand alone."""
        pieces, margin = self._kinks(x, multipliers)
        is_alone = margin <= np.partition(margin, self._batch)[self._batch]
        if self._mobile is not None:
            is_alone |= self._mobile
        samples = len(pieces)
        keys = np.where(is_alone, -1 - np.arange(samples), np.unique(pieces, return_inverse=True)[1])
        if self._labels is not None:  # the keys lie between -samples and samples, so this keeps old groups apart
            keys += self._labels * (2 * samples + 1)
        return np.unique(keys, return_inverse=True)[1]

    def _mobilise(self, x: Array, multipliers: Array) -> bool:
        """Give multipliers to the samples that would gain most by moving, as many as have them already."""
        if (gains := self._dual.gains(x, multipliers)) is None:
            return False
        mobile = np.zeros(len(gains), bool) if self._mobile is None else self._mobile
        gains = np.where(mobile, -np.inf, gains * self._all.weights)
        best = np.argsort(-gains)[: max(_FIRST_MOBILE, int(mobile.sum()))]
        if mobile.any():
            best = best[gains[best] > 0]
        self._mobile = mobile | np.isin(np.arange(len(gains)), best)
        return len(best) > 0

    def _kinks(self, x: Array, multipliers: Array) -> tuple[Array, Array]:
        """For each sample, a hash of the pieces it is on, and their least lead over another, beside the usual lead."""
        graph = self._dual.function(self._dual.per_sample, x, multipliers)
        points = self._all.points
        pieces = np.zeros(len(points))
        margin = np.full(len(points), np.inf)
        for chunk in self._dual.chunks(self._dual.entries * self._dual.dimension):
            values = graph.values(points[chunk])
            random = np.random.default_rng(0)  # afresh, so that every chunk has the same hash function
            for node in values:
                if isinstance(node, Nonlinear) and isinstance(node.rule, Max) and node.degree > 1 and node.width > 1:
                    choices = values[node.children[0]].reshape(node.width, node.size, -1)
                    pieces[chunk] += random.integers(2**30, size=node.size) @ choices.argmax(0)
                    lead = values[node] - np.partition(choices, -2, axis=0)[-2]
                    usual = lead.mean(1, keepdims=True)
                    margin[chunk] = np.minimum(margin[chunk], np.where(usual > 0, lead / usual, np.inf).min(0))
        tie_breaks = 1e-12 * np.random.default_rng(0).random(len(margin))
        return pieces, margin + tie_breaks
