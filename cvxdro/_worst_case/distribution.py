"""A worst-case distribution, and how it is read from a solver's multipliers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array, Names, column_labels, group_sums, make_frame
from cvxdro._problem import Rows
from cvxdro._sets.definition import Definition


@dataclass(frozen=True, eq=False, repr=False)
class Distribution:
    """A distribution with finitely many atoms.

    Attributes
    ----------
    points
        The distinct atoms with mass: shape (n, d), or (n,) for a scalar random variable.
    probabilities
        Shape (n,), summing to one.
    transport
        For a Wasserstein ball, a sparse (N, n) array: the mass moved from each sample to each atom.
    samples, weights
        For a ball of either kind, its samples and their probabilities.
    columns
        The names of the entries of a point, if the data had any.
    """

    points: Array
    probabilities: Array
    transport: sp.csr_array | None = None
    samples: Array | None = None
    weights: Array | None = None
    columns: Names = None

    def to_frame(self) -> Any:
        """One row for each atom, with its probability in the last column, as a pandas DataFrame."""
        points = self.points.reshape(len(self.points), -1).copy()
        frame = make_frame(points, columns=column_labels(self.columns, points.shape[1]))
        frame.insert(points.shape[1], "probability", self.probabilities, allow_duplicates=True)
        return frame

    def __repr__(self) -> str:
        mean = np.array2string(np.asarray(self.probabilities @ self.points), precision=4, separator=", ", threshold=6)
        moved = "" if self.samples is None else f", moved from {len(self.samples):,} samples"
        return f"Distribution({len(self.points):,} atoms, mean {mean}{moved})"


def distribution_of(definition: Definition, rows: Rows, mass: Array) -> Distribution:
    """The distribution that a plan leads to. Moves to one point make one atom."""
    points, atom = np.unique(rows.points, axis=0, return_inverse=True)
    shape = definition.xi.shape
    atom = atom.ravel()
    result = Distribution(points.reshape(-1, *shape), group_sums(atom, mass), columns=definition.columns)
    for restriction in definition.restrictions:
        result = replace(result, **restriction.describe(rows.sample, atom, mass, shape))  # type: ignore[arg-type]
    return result
