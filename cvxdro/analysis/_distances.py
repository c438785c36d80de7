"""Distances between discrete distributions, and the Voronoi projection."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.optimize import linprog
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from cvxdro._errors import SolverError
from cvxdro._inputs import (
    METRICS,
    Array,
    Names,
    as_floats,
    as_norm,
    as_number,
    as_points,
    as_weights,
    column_order,
    group_sums,
    names_of,
)
from cvxdro._limits import limits
from cvxdro._supports.box import Support, all_points, as_support, space_of
from cvxdro._worst_case.distribution import Distribution


def wasserstein_distance(
    p: Distribution | ArrayLike,
    q: Distribution | ArrayLike,
    p_weights: ArrayLike | None = None,
    q_weights: ArrayLike | None = None,
    *,
    norm: float = 2,
    order: float = 1,
) -> float:
    """The least ``E[distance ** order] ** (1 / order)`` over all ways to move p onto q (Definition 2.1).

    Parameters
    ----------
    p, q
        Each is a `Distribution`, or points of shape (n,) or (n, d).
    p_weights, q_weights
        The points' probabilities or counts; equal by default.

    Examples
    --------
    >>> wasserstein_distance([0.0, 1.0], [0.0, 3.0])
    1.0
    """
    (first, supply), (second, demand) = _pair(p, q, p_weights, q_weights)
    norm, order = as_norm(norm), as_number(order, "order", 1)
    if 2 * len(first) * len(second) > limits.max_dual_nonzeros:
        raise ValueError(
            f"Transport between {len(first):,} and {len(second):,} points is too large an LP: it has "
            f"{2 * len(first) * len(second):.3g} nonzeros. Raise cvxdro.limits.max_dual_nonzeros, which is "
            f"{limits.max_dual_nonzeros:.3g}."
        )
    cost = cdist(first, second, METRICS[norm]).ravel() ** order
    margins = sp.vstack(
        [
            sp.kron(sp.eye_array(len(first)), np.ones((1, len(second)))),
            sp.kron(np.ones((1, len(first))), sp.eye_array(len(second))),
        ]
    )
    tolerances = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    result = linprog(
        cost / (cost.max() or 1), A_eq=margins.tocsr()[:-1], b_eq=np.r_[supply, demand][:-1], options=tolerances
    )
    if not result.success:
        raise SolverError(f"The transport problem could not be solved: {result.message}")
    return float(cost @ np.maximum(result.x, 0)) ** (1 / order)


def total_variation_distance(
    p: Distribution | ArrayLike,
    q: Distribution | ArrayLike,
    p_weights: ArrayLike | None = None,
    q_weights: ArrayLike | None = None,
) -> float:
    """The largest difference between the probabilities that p and q give one event, between 0 and 1.

    Definition 2.2 of the paper, taken to the letter, is twice this. The arguments are those of
    `wasserstein_distance`.

    Examples
    --------
    >>> total_variation_distance([0.0, 1.0], [0.0, 3.0])
    0.5
    """
    (first, supply), (second, demand) = _pair(p, q, p_weights, q_weights)
    atom = np.unique(np.vstack([first, second]), axis=0, return_inverse=True)[1].ravel()
    return float(np.abs(group_sums(atom, np.r_[supply, -demand])).sum() / 2)


def voronoi_projection(
    p: Distribution | ArrayLike, support: Support | ArrayLike, weights: ArrayLike | None = None, *, norm: float = 2
) -> Distribution:
    """Move each point's mass to the nearest point of the support, (3.7).

    No distribution on the support is closer to p, and the distance is at most the covering radius.

    Examples
    --------
    >>> voronoi_projection([0.1, 0.2, 0.9, 5.0], [0.0, 1.0, 2.0]).probabilities
    array([0.5 , 0.25, 0.25])
    """
    support = as_support(support)
    shape, targets = support.shape[1:], all_points(space_of(support))
    points, mass = _weighted(p, weights, shape, support.columns, "p")
    atoms, atom = np.unique(targets[KDTree(targets).query(points, p=as_norm(norm))[1]], axis=0, return_inverse=True)
    return Distribution(atoms.reshape(-1, *shape), group_sums(atom.ravel(), mass), columns=support.columns)


def _pair(p: Any, q: Any, p_weights: Any, q_weights: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    shape = (p.points if isinstance(p, Distribution) else as_floats(p, "p")).shape[1:]
    columns = p.columns if isinstance(p, Distribution) else names_of(p) if shape else None
    return _weighted(p, p_weights, shape, columns, "p"), _weighted(q, q_weights, shape, columns, "q")


def _weighted(data: Any, weights: Any, shape: tuple[int, ...], columns: Names, what: str) -> tuple[Array, Array]:
    """The points with mass, as rows, and their probabilities."""
    if isinstance(data, Distribution):
        if weights is not None:
            raise ValueError(f"{what} is a Distribution, which has its own probabilities. Leave out the weights.")
        order = column_order(data.columns, columns, what)
        points, weights = as_points(data.points, shape, None, what)[:, order], data.probabilities
    else:
        points = as_points(data, shape, columns, what)
    mass = as_weights(weights, len(points), f"The weights of {what}")
    return points[mass > 0], mass[mass > 0]
