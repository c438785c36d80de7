"""What a set is: a support, and a list of restrictions on the plans that lead onto it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeVar

import cvxpy as cp
import numpy as np

from cvxdro._cvxpy.cones import kinds_needed
from cvxdro._expressions.evaluate import parameter_value
from cvxdro._expressions.random_variable import RandomVariable
from cvxdro._inputs import Array, Indices, Names
from cvxdro._problem import NoTransport, PlanSet, Space
from cvxdro._problem.squares import Square
from cvxdro._runtime import Clock
from cvxdro._sets.conic import ConicBounds
from cvxdro._sets.scale import probes_for, scaled_table
from cvxdro._sets.table import Bounds, MomentTable
from cvxdro._supports.box import space_of

R = TypeVar("R", bound="Restriction")


class Restriction(ABC):
    """One thing that a set asks of a plan."""

    bounds: Sequence[Bounds] = ()  # those of all restrictions are merged in one table
    is_linear = True  # whether, given the moments, it is linear in the plan, so that rows can express it

    @abstractmethod
    def parameters(self) -> list[cp.Parameter]: ...

    @abstractmethod
    def is_dpp(self) -> bool:
        """Whether the dual's data is affine in the parameters."""

    def clash(self, other: "Restriction") -> str | None:
        """Why it cannot be intersected with the other, if it cannot."""
        return None

    def probes(self, space: Space) -> Array | None:
        """Points near which the members' mass lies, if it knows of some."""
        return None

    def restrict(self, plans: PlanSet, probes: Array, clock: Clock) -> PlanSet:
        """The plans with whatever it adds besides its `bounds`."""
        return plans

    def describe(self, sample: Indices, atom: Indices, mass: Array, shape: tuple[int, ...]) -> dict[str, object]:
        """The fields that it adds to the `Distribution` of a plan that moves this mass from samples to atoms."""
        return {}


@dataclass
class Numbers:
    """A set at the values of its parameters that `key` stands for. `plans` is there once a member has been found."""

    key: bytes
    table: MomentTable
    plans: PlanSet | None = None


@dataclass(eq=False)
class Definition:
    """A set as the user stated it. It makes its `numbers` when first asked, and again when a parameter changes."""

    xi: RandomVariable
    columns: Names
    restrictions: Sequence[Restriction] = ()
    scaled_as: "Definition | None" = None  # one with the same bounds, whose table it shares
    _numbers: Numbers | None = field(default=None, init=False)

    @property
    def space(self) -> Space:
        return space_of(self.xi.support)

    @property
    def bounds(self) -> list[Bounds]:
        return [bound for restriction in self.restrictions for bound in restriction.bounds]

    @property
    def is_linear(self) -> bool:
        return all(restriction.is_linear for restriction in self.restrictions)

    def find(self, kind: type[R]) -> R | None:
        """Its first restriction of this kind."""
        return next((restriction for restriction in self.restrictions if isinstance(restriction, kind)), None)

    def parameters(self) -> list[cp.Parameter]:
        every = (parameter for restriction in self.restrictions for parameter in restriction.parameters())
        return list({id(parameter): parameter for parameter in every}.values())

    def is_dpp(self) -> bool:
        return all(restriction.is_dpp() for restriction in self.restrictions)

    def cone_kinds(self) -> set[str]:
        """The curved cones that its moments' multipliers may need."""
        conic = (bound for bound in self.bounds if isinstance(bound, ConicBounds))
        return {kind for bound in conic for kind in kinds_needed(bound.constraint)}

    def squares(self) -> list[Square] | None:
        """As `PlanSet.squares`, without looking for a member."""
        return (self.numbers().plans or self._unrestricted()).squares

    def numbers(self) -> Numbers:
        """The set at the parameters' current values."""
        if self.scaled_as is not None:
            shared = self.scaled_as.numbers()
            if self._numbers is None or self._numbers.table is not shared.table:
                self._numbers = Numbers(shared.key, shared.table)
            return self._numbers
        key = b"".join(parameter_value(parameter).tobytes() for parameter in self.parameters())
        if self._numbers is None or self._numbers.key != key:
            self._numbers = Numbers(key, scaled_table(self.space, self._probes(), self.bounds))
        return self._numbers

    def table(self) -> MomentTable:
        return self.numbers().table

    def unchecked_plans(self, clock: Clock) -> PlanSet:
        """The set in numbers. Its anchors need not carry a member, and there may be none."""
        plans = self._unrestricted()
        for restriction in self.restrictions:
            plans = restriction.restrict(plans, self.table().probes, clock)
        return plans

    def _probes(self) -> Array:
        """A ball knows where its members lie. Without one, that is guessed from the bounds."""
        for restriction in self.restrictions:
            if (probes := restriction.probes(self.space)) is not None:
                return probes
        return probes_for(self.space, self.bounds)

    def _unrestricted(self) -> PlanSet:
        """The set of the bounds alone. It has one sample, which moves anywhere for free."""
        table = self.table()
        lower, upper = table.limits()
        return PlanSet(
            space=self.space,
            features=table.features,
            transport=NoTransport(table.features.centre),
            weights=np.ones(1),
            lower=lower,
            upper=upper,
            anchors=(np.zeros(1, np.intp), table.probes[:1]),
            reach=float(np.ptp(table.probes, axis=0).max()) or 1.0,
            cone=table.cone,
        )
