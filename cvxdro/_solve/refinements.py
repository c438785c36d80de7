"""The ways in which a relaxation starts small, and grows only as its solutions demand.

Each looks at a priced point, and adds what that shows to be missing. Rows are the fourth way. They are added by
`RowGeneration`, which keeps its solver's basis.
"""

from dataclasses import dataclass
from typing import Protocol

import cvxpy as cp
import numpy as np

from cvxdro._duals.continuous import AverageDual
from cvxdro._inputs import Array, Indices
from cvxdro._problem import ConeProgram
from cvxdro._runtime import Clock
from cvxdro._solve.duals import WrittenDual
from cvxdro._solve.groups import Groups, pays_to_group
from cvxdro._solve.model import Place
from cvxdro._solvers.bundle import Bundle
from cvxdro._solvers.proximal import Link, Proximal
from cvxdro._sparse import picked, stacked

_MANY_NONZEROS = 60_000  # from here on, a few small solves are quicker than one with every sample
_MANY_CONSTRAINTS = 12  # from here on they are left out until they are violated, and so many are added at once
_LEAST_BATCH = 1 / 8  # of all constraints: writing so many costs about as much as one more round of pricing them all


@dataclass(frozen=True)
class PricedPoint:
    """A solution or a ray of the relaxation, with what the whole model says of it."""

    u: Array
    y: Array | None  # the multipliers of the relaxation's rows
    priced: Array  # the model's unknowns, with a true upper bound on each worst case as its epigraph variable
    harm: Array  # for each unknown, how far that bound spoils the objective or a constraint
    gap: float  # between the best bounds before this point

    def harm_at(self, place: Place) -> float:
        return float(self.harm[place.epigraphs].max())


class Refinement(Protocol):
    name: str  # in the statistics

    @property
    def gives_bound(self) -> bool:
        """Whether the program's optimal value is now a lower bound on the model's."""

    def refine(self, point: PricedPoint) -> bool:
        """Add what the point shows to be missing, and say whether the program has changed."""

    def complete(self) -> bool:
        """Add all that can be added without a point, and say whether the program has changed."""


class SampleGroups:
    """The means of groups stand for many samples. By Jensen's inequality that lowers a convex loss's average."""

    name = "sample_groups"

    def __init__(self, written: dict[Place, WrittenDual], tol: float) -> None:
        self._tol = tol
        self._grouped: dict[Place, WrittenDual] = {}
        for place, part in written.items():
            dual = part.dual
            if part.average is not None or not isinstance(dual, AverageDual):
                continue
            if dual.groups_well() and dual.nonzeros() > _MANY_NONZEROS and pays_to_group(dual):
                part.groups = Groups(dual)
                self._grouped[place] = part

    def __bool__(self) -> bool:
        return bool(self._grouped)

    @property
    def gives_bound(self) -> bool:
        return not any(part.present and part.groups and part.groups.is_pilot for part in self._grouped.values())

    def refine(self, point: PricedPoint) -> bool:
        changed = False
        for place, part in self._grouped.items():
            if part.groups and part.multipliers and (part.groups.is_pilot or point.harm_at(place) > 0):
                allowed = self._tol / 10 * np.abs(point.priced[place.epigraphs])
                if part.groups.refine(place.decision(point.u), part.multipliers(point.u), allowed):
                    part.block = None
                    changed = True
        return changed

    def complete(self) -> bool:
        grouped = self._grouped
        self._grouped = {}
        for part in grouped.values():
            part.groups = part.block = None
        return bool(grouped)


class LazyConstraints:
    """Of many large constraints on worst cases, each is left out until it is violated."""

    name = "lazy_constraints"
    gives_bound = True

    def __init__(self, written: dict[Place, WrittenDual]) -> None:
        self._written = written
        constraints = [part for place, part in written.items() if not place.in_objective]
        is_many = len(constraints) > _MANY_CONSTRAINTS
        if is_many and sum(part.dual.nonzeros() for part in constraints) > _MANY_NONZEROS / 2:
            for part in constraints:
                part.present = part.average is not None  # cuts are small already

    def __bool__(self) -> bool:
        return not all(part.present for part in self._written.values())

    def refine(self, point: PricedPoint) -> bool:
        absent = [place for place, part in self._written.items() if not part.present]
        violated = sorted((place for place in absent if point.harm_at(place) > 0), key=point.harm_at, reverse=True)
        count = max(_MANY_CONSTRAINTS, len(self._written) - len(absent), int(_LEAST_BATCH * len(self._written)))
        for place in violated[:count]:
            self._written[place].present = True
        return bool(violated)

    def complete(self) -> bool:
        had_absent = bool(self)
        for part in self._written.values():
            part.present = True
        return had_absent


class Cuts:
    """Averaged tangents stand for very many samples, or for their worst reweighting: a proximal bundle method.

    `centres` are each bundle's best decision and curvature from an earlier solve.
    """

    name = "proximal_bundle"

    def __init__(
        self, cut: dict[Place, WrittenDual], model: ConeProgram, tol: float, centres: list[tuple[Array, float]]
    ) -> None:
        self._cut = cut
        self._model = model
        self._tol = tol
        self._centres = centres
        self.proximal: Proximal | None = None  # it is made with the first master, since that takes a pass over the data
        for part in cut.values():
            part.average = cp.Variable(part.dual.entries)

    def __bool__(self) -> bool:
        return bool(self._cut)

    @property
    def gives_bound(self) -> bool:
        return self.proximal is None or self.proximal.seeks_bound

    def master(self, program: ConeProgram, clock: Clock) -> tuple[ConeProgram, Indices]:
        """The program with the cuts, and where its own rows went."""
        if self.proximal is None:
            self.proximal = Proximal(self._bundles(clock), self._tol)
        links, worth = [], []
        for place, part in self._cut.items():
            assert part.multipliers is not None
            multipliers = part.multipliers.matrix
            for entry, column in enumerate(part.averages):
                used = np.arange(multipliers.shape[0])[part.dual.oracle_multipliers(entry)]
                links.append(Link(stacked([place.selection, picked(multipliers, used)]), int(column)))
                worth.append(self._model.c[place.epigraphs[entry]])
        return self.proximal.master(program, links, np.array(worth))

    def refine(self, point: PricedPoint) -> bool:
        assert self.proximal is not None
        if self.proximal.seeks_bound and self.proximal.is_hopeless(point.gap):
            return False
        x = np.where(np.isfinite(point.priced), point.priced, point.u[: len(point.priced)])
        return self.proximal.learn(point.u, point.y, abs(self._model.objective(x)))

    def complete(self) -> bool:
        """Cuts are never complete, but the next master can go without its quadratic term."""
        assert self.proximal is not None
        was_stabilised = not self.proximal.seeks_bound
        self.proximal.seeks_bound = True
        return was_stabilised

    def centres(self) -> list[tuple[Array, float]]:
        bundles = self.proximal.bundles if self.proximal else ()
        return [(bundle.centre.z[: bundle.oracle.decisions], bundle.curvature) for bundle in bundles]

    def _bundles(self, clock: Clock) -> list[Bundle]:
        oracles = [oracle for part in self._cut.values() for oracle in part.dual.oracles(clock)]
        bundles = [Bundle(oracle, is_disaggregated=len(oracle.shares) == oracle.samples) for oracle in oracles]
        for bundle, (decision, curvature) in zip(bundles, self._centres, strict=False):
            if len(decision) == bundle.oracle.decisions:
                bundle.start_at(decision, curvature)
        return bundles
