"""What all ambiguity sets share."""

from collections.abc import Sequence
from itertools import permutations

from numpy.typing import ArrayLike

from cvxdro._expressions.random_variable import RandomVariable
from cvxdro._inputs import Names, names_of
from cvxdro._sets.definition import Definition, Restriction


class AmbiguitySet:
    """A set of distributions of a random variable: a `MomentSet`, `WassersteinSet` or `DivergenceSet`.

    ``a & b`` is the intersection (3.24), of any number of moment sets and at most one ball.

    Attributes
    ----------
    xi
        The random variable.
    """

    def __init__(self, xi: RandomVariable) -> None:
        if not isinstance(xi, RandomVariable):
            raise TypeError(
                f"The first argument of {type(self).__name__} must be a RandomVariable, but is a "
                f"{type(xi).__name__}. Make one with RandomVariable(support)."
            )
        self.xi = xi
        self._definition = Definition(xi, xi.columns)

    def __and__(self, other: "AmbiguitySet") -> "AmbiguitySet":
        if not isinstance(other, AmbiguitySet):
            return NotImplemented
        if other.xi is not self.xi:
            raise ValueError(
                f"These sets are on different random variables, {self.xi!r} and {other.xi!r}. "
                "Build both on one RandomVariable."
            )
        return _Intersection(self, other)


class _Intersection(AmbiguitySet):
    def __init__(self, first: AmbiguitySet, second: AmbiguitySet) -> None:
        super().__init__(first.xi)
        one, other = definition_of(first), definition_of(second)
        restrictions: Sequence[Restriction] = list(dict.fromkeys([*one.restrictions, *other.restrictions]))
        for a, b in permutations(restrictions, 2):
            if clash := a.clash(b):
                raise ValueError(clash)
        self._definition = Definition(first.xi, one.columns or other.columns, restrictions)
        self._members = first, second

    def __repr__(self) -> str:
        return " & ".join(map(repr, self._members))


def definition_of(ambiguity: AmbiguitySet) -> Definition:
    return ambiguity._definition  # noqa: SLF001


def columns_for(xi: RandomVariable, samples: ArrayLike) -> Names:
    """The column names that results carry: the support's, or where it has none the samples'."""
    if xi.columns is not None or not xi.shape:
        return xi.columns
    names = names_of(samples)
    return names if len(names or ()) == xi.size else None
