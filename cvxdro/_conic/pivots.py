"""The compiled pivots of `simplex.py`. Importing this imports Numba.

It is the dual simplex method with bounded variables and a dense inverse of the basis. The leaving row is the steepest
edge (Forrest and Goldfarb, 1992), and the entering column comes from the two-pass ratio test of Harris (1973).
"""

import numpy as np

from cvxdro._inputs import Array, Indices
from cvxdro._runtime import kernel

_SLACK = 1e-10  # by how much a bound, or the sign of a reduced cost, may be missed
_SMALLEST_PIVOT = 1e-7  # a smaller one would spoil the inverse, which is never computed afresh within a call
_PIVOTS_PER_ROW = 20  # more means cycling. The caller's check then turns the answer down.


@kernel
def solve_each(
    starts: Indices,
    rows: Indices,
    entries: Array,
    costs: Array,
    lower: Array,
    upper: Array,
    basis: Indices,
    inverse: Array,
    point: Array,
    reduced: Array,
    sides: Array,
    points: Array,
    duals: Array,
) -> None:
    """The dual simplex method for each row of `sides`, from where the last one ended. The matrix comes by columns.

    `basis`, its `inverse`, the `point` and its `reduced` costs must be dual feasible, and are overwritten.
    """
    height, width = len(basis), len(costs)
    pivot_row = np.zeros(width)
    column = np.zeros(height)
    is_basic = np.zeros(width, np.bool_)
    for i in range(height):
        is_basic[basis[i]] = True
    for k in range(len(sides)):
        # The basic unknowns for this side, with the others where they are.
        for i in range(height):
            column[i] = sides[k, i]
        for j in range(width):
            if point[j] != 0 and not is_basic[j]:
                for at in range(starts[j], starts[j + 1]):
                    column[rows[at]] -= entries[at] * point[j]
        for i in range(height):
            point[basis[i]] = _dot(inverse[i], column)

        for _ in range(_PIVOTS_PER_ROW * height):
            row = _leaving(basis, inverse, point, lower, upper)
            if row < 0:
                break
            leaving = basis[row]
            bound = min(max(point[leaving], lower[leaving]), upper[leaving])
            excess = point[leaving] - bound
            for j in range(width):
                total = 0.0
                for at in range(starts[j], starts[j + 1]):
                    total += inverse[row, rows[at]] * entries[at]
                pivot_row[j] = total if excess > 0 else -total
            entering = _entering(pivot_row, reduced, is_basic, point, lower, upper)
            if entering < 0:
                break  # this side is infeasible

            dual_step = reduced[entering] / pivot_row[entering]
            for j in range(width):
                reduced[j] -= dual_step * pivot_row[j]
            for i in range(height):
                column[i] = 0.0
                for at in range(starts[entering], starts[entering + 1]):
                    column[i] += inverse[i, rows[at]] * entries[at]
            step = excess / column[row]
            for i in range(height):
                point[basis[i]] -= step * column[i]
            point[entering] += step
            point[leaving] = bound
            basis[row] = entering
            is_basic[entering] = True
            is_basic[leaving] = False
            _exchange(inverse, row, column)

        for j in range(width):
            points[k, j] = point[j]
        for i in range(height):
            for j in range(height):
                duals[k, j] += costs[basis[i]] * inverse[i, j]


@kernel
def _leaving(basis: Indices, inverse: Array, point: Array, lower: Array, upper: Array) -> int:
    """The row that misses its bounds by the steepest edge, or -1."""
    row = -1
    steepest = 0.0
    for i, j in enumerate(basis):
        missed = max(lower[j] - point[j], point[j] - upper[j])
        steepness = missed * missed / _dot(inverse[i], inverse[i]) if missed > _SLACK else 0.0
        if steepness > steepest:
            row = i
            steepest = steepness
    return row


@kernel
def _entering(pivot_row: Array, reduced: Array, is_basic: Array, point: Array, lower: Array, upper: Array) -> int:
    """Harris's ratio test: the largest pivot among the columns that nearly tie, or -1."""
    longest = np.inf
    entering = -1
    largest = 0.0
    for is_second_pass in range(2):
        for j, rate in enumerate(pivot_row):
            can_move = point[j] < upper[j] if rate > 0 else point[j] > lower[j]
            if abs(rate) > _SMALLEST_PIVOT and can_move and not is_basic[j]:
                if not is_second_pass:
                    longest = min(longest, reduced[j] / rate + _SLACK / abs(rate))
                elif reduced[j] / rate <= longest and abs(rate) > largest:
                    entering = j
                    largest = abs(rate)
    return entering


@kernel
def _exchange(inverse: Array, row: int, column: Array) -> None:
    """Update the inverse for a new basic column in this row, given in the old basis."""
    for j in range(len(column)):
        inverse[row, j] /= column[row]
    for i, factor in enumerate(column):
        if i != row and factor != 0:
            for j in range(len(column)):
                inverse[i, j] -= factor * inverse[row, j]


@kernel
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total
