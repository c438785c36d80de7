"""Distances between discrete distributions, and the Voronoi projection."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from scipy.optimize import linprog
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from cvxdro._conic.simplex import TIGHTEST_HIGHS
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
from cvxdro._tolerances import ROUNDING, SOLVER_ACCURACY
from cvxdro._worst_case.distribution import Distribution

_LARGEST_COST = 1e6  # times that of the best plan so far. Such an arc is hardly used, and would cost the others digits.
_MOST_SOLVES = 100  # each lowers the cost by up to ten digits, so only a very high order takes more than a few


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
    norm = as_norm(norm)
    order = as_number(order, "order", 1)
    if 2 * len(first) * len(second) > limits.max_dual_nonzeros:
        raise ValueError(
            f"Transport between {len(first):,} and {len(second):,} points is too large an LP: it has "
            f"{2 * len(first) * len(second):.3g} nonzeros. Raise cvxdro.limits.max_dual_nonzeros, which is "
            f"{limits.max_dual_nonzeros:.3g}."
        )
    return _transport_distance(cdist(first, second, METRICS[norm]), supply, demand, order)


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
    shape = support.shape[1:]
    targets = all_points(space_of(support))
    points, mass = _weighted(p, weights, shape, support.columns, "p")
    _, nearest = KDTree(targets).query(points, p=as_norm(norm))
    atoms, atom = np.unique(targets[nearest], axis=0, return_inverse=True)
    return Distribution(atoms.reshape(-1, *shape), group_sums(atom.ravel(), mass), columns=support.columns)


def _transport_distance(distances: Array, supply: Array, demand: Array, order: float) -> float:
    """Solve Kantorovich's linear program, until its plan and its multipliers agree on the distance.

    A solver's tolerances are absolute, but the costs may span many orders of magnitude, and so may the masses. So each
    flow is a share of the most that its arc can carry, and each solve measures costs by the distance of the last.
    """
    capacities = np.minimum.outer(supply, demand)
    masses = np.r_[supply, demand]
    sums = sp.vstack(
        [
            sp.kron(sp.eye_array(len(supply)), np.ones((1, len(demand)))),
            sp.kron(np.ones((1, len(supply))), sp.eye_array(len(demand))),
        ]
    )
    # One row follows from the others. Without the heaviest, that point takes up the rounding errors of the masses.
    kept = np.delete(np.arange(len(masses)), masses.argmax())
    margins = sp.csr_array(sp.diags_array(1 / masses) @ sums @ sp.diags_array(capacities.ravel()))[kept]
    tolerances = {"primal_feasibility_tolerance": TIGHTEST_HIGHS, "dual_feasibility_tolerance": TIGHTEST_HIGHS}
    distance = _mean_distance(distances, np.outer(supply, demand), order)  # of the independent coupling
    for _ in range(_MOST_SOLVES):
        if distance == 0:
            return 0.0
        unit = distance
        with np.errstate(over="ignore"):
            costs = np.minimum(capacities * (distances / unit) ** order, _LARGEST_COST).ravel()
        result = linprog(costs, A_eq=margins, b_eq=np.ones(len(kept)), options=tolerances)
        if not result.success:
            break
        # At a high order, even a flow of rounding size would count if it went far.
        shares = np.where(result.x > ROUNDING, result.x, 0).reshape(distances.shape)
        distance = _mean_distance(distances, capacities * shares, order)
        # No share exceeds one, so any multipliers give a bound. Lowering the largest costs has kept it valid.
        multipliers = result.eqlin.marginals
        bound = multipliers.sum() + np.minimum(costs - multipliers @ margins, 0).sum()
        if distance <= unit * max(bound, 0) ** (1 / order) * (1 + SOLVER_ACCURACY):
            return distance
    raise SolverError(
        "The transport problem could not be solved accurately. Leave out the points whose weights are negligible, "
        "or use a lower order."
    )


def _mean_distance(distances: Array, flows: Array, order: float) -> float:
    """``sum(flows * distances ** order) ** (1 / order)``, without overflow."""
    used = flows > 0
    longest = distances[used].max(initial=0)
    if longest == 0:
        return 0.0
    return float(longest * (flows[used] @ (distances[used] / longest) ** order) ** (1 / order))


def _pair(p: Any, q: Any, p_weights: Any, q_weights: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The points and the masses of both, with the columns in the order of p's."""
    if isinstance(p, Distribution):
        shape = p.points.shape[1:]
        columns = p.columns
    else:
        shape = as_floats(p, "p").shape[1:]
        columns = names_of(p) if shape else None
    return _weighted(p, p_weights, shape, columns, "p"), _weighted(q, q_weights, shape, columns, "q")


def _weighted(data: Any, weights: Any, shape: tuple[int, ...], columns: Names, what: str) -> tuple[Array, Array]:
    """The points with mass, as rows, and their probabilities."""
    if isinstance(data, Distribution):
        if weights is not None:
            raise ValueError(f"{what} is a Distribution, which has its own probabilities. Leave out the weights.")
        order = column_order(data.columns, columns, what)
        points = as_points(data.points, shape, None, what)[:, order]
        weights = data.probabilities
    else:
        points = as_points(data, shape, columns, what)
    mass = as_weights(weights, len(points), f"The weights of {what}", samples=data)
    return points[mass > 0], mass[mass > 0]
