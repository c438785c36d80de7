"""The compiled pivots of `simplex.py`. Importing this imports Numba."""

import numpy as np

from cvxdro._inputs import Array, Indices
from cvxdro._runtime import kernel

_SLACK = 1e-10  # by how much a bound, or the sign of a reduced cost, may be missed
_SMALLEST_PIVOT = 1e-7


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
    along, column, is_basic = np.zeros(width), np.zeros(height), np.zeros(width, np.bool_)
    for i in range(height):
        is_basic[basis[i]] = True
    for k in range(len(sides)):
        for i in range(height):
            column[i] = sides[k, i]
        for j in range(width):
            if point[j] != 0 and not is_basic[j]:
                for at in range(starts[j], starts[j + 1]):
                    column[rows[at]] -= entries[at] * point[j]
        for i in range(height):
            point[basis[i]] = _dot(inverse[i], column)

        for _ in range(20 * height):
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
                along[j] = total if excess > 0 else -total
            entering = _entering(along, reduced, is_basic, point, lower, upper)
            if entering < 0:
                break

            dual_step = reduced[entering] / along[entering]
            for j in range(width):
                reduced[j] -= dual_step * along[j]
            for i in range(height):
                column[i] = 0.0
                for at in range(starts[entering], starts[entering + 1]):
                    column[i] += inverse[i, rows[at]] * entries[at]
            step = excess / column[row]
            for i in range(height):
                point[basis[i]] -= step * column[i]
            point[entering], point[leaving] = point[entering] + step, bound
            basis[row], is_basic[entering], is_basic[leaving] = entering, True, False
            _exchange(inverse, row, column)

        for j in range(width):
            points[k, j] = point[j]
        for i in range(height):
            for j in range(height):
                duals[k, j] += costs[basis[i]] * inverse[i, j]


@kernel
def _leaving(basis: Indices, inverse: Array, point: Array, lower: Array, upper: Array) -> int:
    """The row that misses its bounds by the steepest edge, or -1."""
    row, steepest = -1, 0.0
    for i, j in enumerate(basis):
        missed = max(lower[j] - point[j], point[j] - upper[j])
        steepness = missed * missed / _dot(inverse[i], inverse[i]) if missed > _SLACK else 0.0
        if steepness > steepest:
            row, steepest = i, steepness
    return row


@kernel
def _entering(along: Array, reduced: Array, is_basic: Array, point: Array, lower: Array, upper: Array) -> int:
    """Harris's ratio test: the largest pivot among the columns that nearly tie, or -1."""
    longest, entering, largest = np.inf, -1, 0.0
    for is_second_pass in range(2):
        for j, rate in enumerate(along):
            can_move = point[j] < upper[j] if rate > 0 else point[j] > lower[j]
            if abs(rate) > _SMALLEST_PIVOT and can_move and not is_basic[j]:
                if not is_second_pass:
                    longest = min(longest, reduced[j] / rate + _SLACK / abs(rate))
                elif reduced[j] / rate <= longest and abs(rate) > largest:
                    entering, largest = j, abs(rate)
    return entering


@kernel
def _exchange(inverse: Array, row: int, column: Array) -> None:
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
