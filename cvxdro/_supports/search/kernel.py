"""The compiled parts of a pricing pass: the points' scores, and their comparison with every sample.

Both kernels copy a tile of points into a transposed buffer, and loop over the tile innermost, which LLVM vectorises.
"""

import numpy as np

from cvxdro._inputs import Array, Indices
from cvxdro._runtime import kernel

_TILE = 64  # points taken at once, transposed so that the loops over them vectorise with no remainder


@kernel
def add_scores(
    points: Array,
    slopes: Array,
    heights: Array,
    starts: Indices,
    weights: Array,
    centre: Array,
    form: Array,
    score: Array,
) -> None:
    """Add a sum of maxima and a quadratic form in ``z = point - centre`` to each point's score.

    Maximum g is over ``slopes[t] @ z + heights[t]`` for t from ``starts[g]`` to the next, and counts
    ``weights[g]`` times. `form` is upper triangular, or empty. Zero coefficients cost nothing.
    """
    count, dimension = points.shape
    tile, total, top, line = np.zeros((dimension, _TILE)), np.zeros(_TILE), np.zeros(_TILE), np.zeros(_TILE)
    for start in range(0, count, _TILE):
        block, scores = points[start : start + _TILE], score[start : start + _TILE]
        for k in range(dimension):
            middle = centre[k]
            for t in range(len(block)):
                tile[k, t] = block[t, k] - middle
        for t in range(_TILE):
            total[t] = 0.0
        for g in range(len(weights)):
            for t in range(_TILE):
                top[t] = -np.inf
            for piece in range(starts[g], starts[g + 1]):
                height = heights[piece]
                for t in range(_TILE):
                    line[t] = height
                for k in range(dimension):
                    a = slopes[piece, k]
                    if a != 0:
                        for t in range(_TILE):
                            line[t] += a * tile[k, t]
                for t in range(_TILE):
                    top[t] = line[t] if line[t] > top[t] else top[t]
            weight = weights[g]
            for t in range(_TILE):
                total[t] += weight * top[t]
        for k in range(len(form)):
            for other in range(k, dimension):
                a = form[k, other]
                if a != 0:
                    for t in range(_TILE):
                        total[t] += a * tile[k, t] * tile[other, t]
        for t in range(len(scores)):
            scores[t] += total[t]


@kernel
def compiled_sweep(
    points: Array,
    score: Array,
    threshold: Array,
    samples: Array,
    level: Array,
    price: float,
    norm: float,
    order: float,
    origin: Array,
    matrix: Array,
    point_keys: Array,
    sample_keys: Array,
    farthest: float,
    labels: Array,
    label_cost: float,
    owner: Indices,
    best: Array,
    winner: Indices,
) -> None:
    """See `sweep.sweep`.

    Unless `matrix` is empty, the samples come as ``matrix @ (sample - origin)``. Unless the keys are, a move is barred
    between two that differ, and beyond the distance `farthest`.
    """
    count, width, dimension = len(points), points.shape[1], samples.shape[1]
    raw, index = np.zeros((width, _TILE)), np.zeros(_TILE, np.intp)
    tile, bar = np.zeros((dimension, _TILE)) if len(matrix) else raw, np.zeros(_TILE)
    gain, cost, least, cheapest = np.zeros(_TILE), np.zeros(_TILE), np.zeros(_TILE), np.zeros(_TILE, np.intp)
    roots_last = norm == 2 and order == 1 and not label_cost and not len(point_keys)  # they overlap other work there
    j = 0
    while j < count:
        size = 0  # gather a tile of the points whose scores exceed their thresholds
        while j < count and size < _TILE:
            if score[j] > threshold[j]:
                index[size], gain[size], least[size] = j, score[j], np.inf
                for k in range(width):
                    if points[j, k] != points[j, k]:  # never true; without an exit LLVM emits slow scatters
                        break
                    raw[k, size] = points[j, k]
                size += 1
            j += 1
        for t in range(size, _TILE):
            gain[t] = -np.inf
        for k in range(len(matrix) if size else 0):  # apply the metric's matrix
            for t in range(_TILE):
                cost[t] = 0.0
            for axis in range(width):
                a, b = matrix[k, axis], origin[axis]
                if a != 0:
                    for t in range(_TILE):
                        cost[t] += a * (raw[axis, t] - b)
            for t in range(_TILE):
                tile[k, t] = cost[t]
        for i in range(len(samples) if size else 0):  # each sample's distances, then its costs, then the comparison
            for t in range(_TILE):
                cost[t] = 0.0
            if norm == 2:
                k = 0
                while k + 4 <= dimension:  # four axes for each load and store of `cost`
                    a, b, c, d = samples[i, k], samples[i, k + 1], samples[i, k + 2], samples[i, k + 3]
                    for t in range(_TILE):
                        p, q, r, s = (tile[k, t] - a, tile[k + 1, t] - b, tile[k + 2, t] - c, tile[k + 3, t] - d)
                        cost[t] += p * p + q * q + r * r + s * s
                    k += 4
                for rest in range(k, dimension):
                    a = samples[i, rest]
                    for t in range(_TILE):
                        p = tile[rest, t] - a
                        cost[t] += p * p
                for t in range(0 if roots_last else _TILE):
                    cost[t] = np.sqrt(cost[t])
            elif norm == 1:
                for k in range(dimension):
                    a = samples[i, k]
                    for t in range(_TILE):
                        cost[t] += abs(tile[k, t] - a)
            else:
                for k in range(dimension):
                    a = samples[i, k]
                    for t in range(_TILE):
                        p = abs(tile[k, t] - a)
                        cost[t] = p if p > cost[t] else cost[t]
            if label_cost:
                for t in range(_TILE):
                    cost[t] += label_cost if raw[width - 1, t] != labels[i] else 0.0
            for t in range(size if len(point_keys) else 0):
                bar[t] = np.inf if point_keys[index[t]] != sample_keys[i] or cost[t] > farthest else 0.0
            if order == np.inf:
                for t in range(_TILE):
                    cost[t] = 0.0
            elif order == 2:
                for t in range(_TILE):
                    cost[t] *= cost[t]
            elif order != 1:
                for t in range(_TILE):
                    cost[t] **= order
            base, record, beaten = level[i], best[i], 0
            for t in range(_TILE):
                charge = cost[t] = price * (np.sqrt(cost[t]) if roots_last else cost[t]) + bar[t]
                cheaper = charge + base < least[t]
                least[t] = charge + base if cheaper else least[t]
                cheapest[t] = i if cheaper else cheapest[t]
                beaten += gain[t] - charge > record
            if beaten:
                for t in range(size):
                    if gain[t] - cost[t] > best[i]:
                        best[i], winner[i] = gain[t] - cost[t], index[t]
        for t in range(size):
            threshold[index[t]], owner[index[t]] = least[t], cheapest[t]
