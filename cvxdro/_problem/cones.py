"""Products of cones, and moving a vector into one.

A vector is moved to a nearby point of a cone, not always the nearest: callers need a point that is truly inside, and
an upper bound on the distance. A semidefinite cone holds a matrix's upper triangle, column by column, with the entries
off the diagonal times the root of two, so that packing keeps inner products.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array, Indices, group_sums


class Cone(NamedTuple):
    """A cone, with its entries in Clarabel's order."""

    kind: Literal["zero", "nonneg", "second order", "semidefinite", "exponential", "power"]
    size: int
    exponents: tuple[float, ...] = ()


@dataclass(frozen=True)
class Cones:
    """`zero` equalities, `nonneg` inequalities, second-order cones of the given sizes, and then the others."""

    zero: int = 0
    nonneg: int = 0
    second_order: Sequence[int] = ()
    others: Sequence[Cone] = ()

    @classmethod
    def joined(cls, parts: Sequence["Cones"]) -> tuple["Cones", Indices]:
        """Their product, and for each of its rows the number that it has when theirs are simply stacked."""
        counts = [(p.zero, p.nonneg, sum(p.second_order), sum(cone.size for cone in p.others)) for p in parts]
        kind_of_row = np.repeat(np.tile(np.arange(4), len(parts)), np.array(counts, np.intp).ravel())
        product = cls(
            sum(part.zero for part in parts),
            sum(part.nonneg for part in parts),
            [size for part in parts for size in part.second_order],
            [cone for part in parts for cone in part.others],
        )
        return product, np.argsort(kind_of_row, kind="stable")

    @property
    def linear(self) -> int:
        """How many rows are equalities or inequalities."""
        return self.zero + self.nonneg

    @cached_property
    def sizes(self) -> Indices:
        """The size of each cone, where a linear row counts as one."""
        curved = [*self.second_order, *(cone.size for cone in self.others)]
        return np.concatenate([np.ones(self.linear, np.intp), np.array(curved, np.intp)])

    @cached_property
    def starts(self) -> Indices:
        """The first row of each cone."""
        return self.sizes.cumsum() - self.sizes

    @cached_property
    def owner(self) -> Indices:
        """For each row, the number of its cone."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @property
    def heads(self) -> Indices:
        """The first row of each second-order cone."""
        return self.starts[self.linear : self.linear + len(self.second_order)]

    @property
    def kinds(self) -> set[str]:
        """The kinds of the cones that are not linear."""
        return {cone.kind for cone in self.others} | ({"second order"} if len(self.second_order) else set())

    def other_rows(self) -> Iterator[tuple[Cone, Indices]]:
        """Each of the `others`, with its rows."""
        starts = self.starts[self.linear + len(self.second_order) :]
        return ((cone, start + np.arange(cone.size)) for cone, start in zip(self.others, starts, strict=True))

    def dual_rows(self) -> tuple[sp.csr_array, "Cones"]:
        """A matrix and cones, such that y lies in the dual cones if the matrix takes it into those."""
        blocks = [sp.eye_array(self.linear + sum(self.second_order))]
        for cone in self.others:
            if cone.kind == "exponential":
                blocks.append(sp.csr_array([[1.0, -1, 0], [-1, 0, 0], [0, 0, 1]]))
            else:  # a power cone's dual has its bases divided by the exponents, and a semidefinite cone is its own
                blocks.append(sp.diags_array(1 / np.append(cone.exponents, np.ones(cone.size - len(cone.exponents)))))
        return sp.csr_array(sp.block_diag(blocks, "csr"))[self.zero :], replace(self, zero=0)

    def rows_moved_inside(self, table: Array, dual: bool) -> Array:
        """`moved_inside`, for each row of a table."""
        cones, order = Cones.joined([self] * len(table))
        result = np.empty(table.size)
        result[order] = cones.moved_inside(table.ravel()[order], dual)
        return result.reshape(table.shape)

    def norms(self, vector: Array) -> Array:
        """For each row, the Euclidean norm of its cone's part of the vector."""
        result = np.abs(vector)
        if len(self.sizes) > self.linear:
            curved = self.owner[self.linear :]
            result[self.linear :] = np.sqrt(group_sums(curved, vector[self.linear :] ** 2))[curved]
        return result

    def magnitudes(self, vector: Array) -> Array:
        """For each row, the size beside which a change of its entry is small. For most cones, that is their norm.

        But the last entry of an exponential cone, and each base of a power cone, can be in units of its own.
        """
        result = self.norms(vector)
        for cone, rows in self._alike:
            entries = np.abs(vector[rows])
            if cone.kind == "exponential":
                entries[:, :2] = np.hypot(entries[:, :1], entries[:, 1:2])
                result[rows] = entries
            elif cone.kind == "power":
                entries[:, -1] = np.maximum(entries[:, -1], (entries[:, :-1] ** np.array(cone.exponents)).prod(1))
                result[rows] = entries
        return result

    def moved_inside(self, vector: Array, dual: bool) -> Array:
        """A nearby point of the cones, or of their duals. The entries of the equalities stay as they are."""
        result = vector.copy()
        result[self.zero : self.linear] = np.maximum(result[self.zero : self.linear], 0)
        if len(heads := self.heads):  # raise each head to the norm of its tail
            result[heads] = 0
            result[heads] = np.maximum(vector[heads], self.norms(result)[heads])
        for cone, rows in self._alike:
            with np.errstate(all="ignore"):
                result[rows] = _ENTER[cone.kind](vector[rows], cone, dual)
        return result

    def violation(self, slack: Array) -> Array:
        """How far each entry must move for the slack to lie in the cones."""
        inside = self.moved_inside(slack, dual=False)
        inside[: self.zero] = 0
        return np.abs(inside - slack)

    @cached_property
    def _alike(self) -> list[tuple[Cone, Indices]]:
        """Each distinct one of the `others`, with the rows of each of its copies."""
        starts = self.starts[self.linear + len(self.second_order) :]
        return [
            (cone, starts[[other == cone for other in self.others], None] + np.arange(cone.size))
            for cone in set(self.others)
        ]


@cache
def triangle(size: int) -> tuple[Indices, Indices, Array]:
    """The row, the column and the factor of each entry of a semidefinite cone of that many entries."""
    column, row = np.tril_indices(int(np.sqrt(2 * size)))
    return row, column, np.where(row == column, 1.0, np.sqrt(2))


@cache
def _places(size: int) -> tuple[Indices, Indices]:
    """Which entry each place of the matrix holds, and one place of each entry in the flattened matrix."""
    row, column, _ = triangle(size)
    entry = np.empty((row[-1] + 1, row[-1] + 1), np.intp)
    entry[row, column] = entry[column, row] = np.arange(size)
    return entry, row * len(entry) + column


def unpacked(entries: Array | Indices) -> Array:
    """The symmetric matrices of semidefinite cones, whose entries lie along the last axis."""
    size = entries.shape[-1]
    return (entries / triangle(size)[2]).take(_places(size)[0], axis=-1)


def packed(matrices: Array) -> Array:
    """The inverse of `unpacked`."""
    side = matrices.shape[-1]
    size = side * (side + 1) // 2
    return matrices.reshape(*matrices.shape[:-2], side**2).take(_places(size)[1], axis=-1) * triangle(size)[2]


def _semidefinite(entries: Array, cone: Cone, dual: bool) -> Array:
    """Negative eigenvalues are raised to zero. The cone is its own dual."""
    values, vectors = np.linalg.eigh(unpacked(np.nan_to_num(entries)))
    return entries - packed((vectors * np.minimum(values, 0)[:, None]) @ vectors.mT)


def _exponential(entries: Array, cone: Cone, dual: bool) -> Array:
    """``y exp(x / y) <= z``: the least of raising z, lowering x, and going to the face y = 0."""
    if dual:  # (u, v, w) is in the dual cone if (u - v, -u, w) is in this one
        u, v, w = entries.T
        x, y, z = _exponential(np.c_[u - v, -u, w], cone, False).T
        return np.c_[-y, -y - x, z]
    x, y, z = entries.T
    choices = np.array(
        [
            np.c_[x, y, np.where(y > 0, np.maximum(z, y * np.exp(x / y)), np.inf)],
            np.c_[np.where((y > 0) & (z > 0), np.minimum(x, y * np.log(z / y)), np.inf), y, z],
            np.c_[np.minimum(x, 0), 0 * y, np.maximum(z, 0)],
        ]
    )
    return choices[np.abs(choices - entries).sum(2).argmin(0), np.arange(len(x))]


def _power(entries: Array, cone: Cone, dual: bool) -> Array:
    """The last entry is at most the weighted geometric mean of the others, in magnitude."""
    bases = np.maximum(entries[:, :-1], 0)
    exponents = np.array(cone.exponents)
    most = ((bases / exponents if dual else bases) ** exponents).prod(1)
    return np.c_[bases, np.clip(entries[:, -1], -most, most)]


_ENTER = {"semidefinite": _semidefinite, "exponential": _exponential, "power": _power}
