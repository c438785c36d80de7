"""A box with one more coordinate, which takes one of a few values."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxdro._inputs import Array, Indices, Mask
from cvxdro._problem import ConicSet, Found, Loss, PlanSet, Search, Term, Transport
from cvxdro._runtime import Clock, Effort
from cvxdro._supports.box_space import BoxSpace


class LabelledSpace(BoxSpace):
    """The union of one box for each label, in which the last coordinate is pinned. The loss need only suit each."""

    how_to_include = "widen the box to contain the samples, and put their labels in the last column"

    def __init__(self, lower: Array, upper: Array, labels: Array) -> None:
        super().__init__(np.append(lower, labels.min()), np.append(upper, labels.max()))
        self.labels = tuple(labels.tolist())

    def walls(self) -> ConicSet:
        return ConicSet.box(np.append(self.lower[:-1], -np.inf), np.append(self.upper[:-1], np.inf))

    def search(self, term: Term, effort: Effort) -> Search:
        parts = [
            (members, plans.space.search(replace(term, loss=loss, plans=plans), effort))
            for members, loss, plans in self._parts(term.loss, term.plans)
        ]
        return _LabelSearch(parts)

    def why_inexact(self, loss: Loss, plans: PlanSet) -> str | None:
        reasons = (part.space.why_inexact(pinned, part) for _, pinned, part in self._parts(loss, plans))
        return next(filter(None, reasons), None)

    def can_search(self, loss: Loss, plans: PlanSet) -> bool:
        return all(part.space.can_search(pinned, part) for _, pinned, part in self._parts(loss, plans))

    def has_closed_form(self, plans: PlanSet) -> bool:
        return super().has_closed_form(replace(plans, transport=_pinned(plans.transport, plans.transport.samples)))

    def contains(self, points: Array) -> Mask:
        return super().contains(points) & np.isin(points[:, -1], self.labels)

    def nearest(self, transport: Transport, clock: Clock) -> Array:
        return self._labelled(super().nearest(transport, clock))

    def spanning(self) -> Array:
        corners = super().spanning()[:-1, :-1]
        return np.vstack([np.c_[corners, np.full(len(corners), label)] for label in self.labels])

    def scattered(self, count: int) -> Array:
        return self._labelled(super().scattered(count))

    def within(self, lower: Array, upper: Array, count: int, width: int = 1) -> Array:
        return np.c_[super().within(lower, upper, count)[:, :-1], np.resize(self.labels, count)]

    def _labelled(self, points: Array) -> Array:
        """The points with their last coordinate rounded to the nearest label."""
        labels = np.array(self.labels)
        return np.c_[points[:, :-1], labels[np.abs(points[:, -1:] - labels).argmin(1)]]

    def _parts(self, loss: Loss, plans: PlanSet) -> Iterator[tuple[Indices, Loss, PlanSet]]:
        """For each label, the samples that have it and then those that may take it, with their own problem."""
        transport = plans.transport
        for label in self.labels:
            box = BoxSpace(np.append(self.lower[:-1], label), np.append(self.upper[:-1], label))
            starts = np.c_[transport.samples[:, :-1], np.full(len(transport.samples), label)]
            detours = np.zeros(len(starts))
            if transport.budgets:
                detours = transport.distance(np.arange(len(starts)), starts)
            for detour in np.unique(detours[np.isfinite(detours) & (detours <= transport.limit)]):
                members = np.flatnonzero(detours == detour)
                part = replace(
                    plans,
                    space=box,
                    transport=_pinned(transport, starts[members], detour),
                    weights=plans.weights[members],
                    anchors=(np.arange(len(members)), np.clip(starts[members], box.lower, box.upper)),
                )
                yield members, loss.pinned(len(self.lower) - 1, label), part


def _pinned(transport: Transport, samples: Array, detour: float = 0.0) -> Transport:
    """The transport from samples that have paid the `detour` for their label, and keep it."""
    if not transport.budgets:
        return transport
    fixed = tuple(sorted({*transport.metric.fixed, samples.shape[1] - 1}))
    metric = replace(transport.metric, fixed=fixed, label_cost=None)
    return replace(transport, samples=samples, detour=detour, metric=metric)


class _LabelSearch(Search):
    """It searches each label's box for the samples that can get there, and keeps the best."""

    def __init__(self, parts: list[tuple[Indices, Search]]) -> None:
        self._parts = parts
        self.zigzags = parts[0][1].zigzags

    def __call__(self, x: Array, multipliers: Array, level: Array, wanted: int) -> Found:
        found = [search(x, multipliers, level[members], wanted) for members, search in self._parts]
        best = level.copy()
        sample = []
        values = []
        for (members, _), part in zip(self._parts, found, strict=True):
            best[members] = np.maximum(best[members], part.best)
            sample.append(members[part.sample])
            values.append(part.best[part.sample])
        order = np.argsort(-np.concatenate(values), kind="stable")  # a sample's best move must be listed first
        points = np.vstack([part.points for part in found])
        return Found(best, np.concatenate(sample)[order], points[order], all(part.exact for part in found))

    def repair(self, x: Array, multipliers: Array) -> Array:
        for _, search in self._parts:
            multipliers = search.repair(x, multipliers)
        return multipliers
