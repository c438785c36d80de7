"""The compiled pass over pairs of a sample and a point. `sweep.plain_sweep` says what it computes."""

import numpy as np

from cvxdro._inputs import Array, Indices
from cvxdro._solvers.runtime import kernel

_TILE = 64  # points compared at once, transposed so that the loops over them vectorise


@kernel
def compiled_sweep(
    points: Array,
    score: Array,
    toll: Array,
    samples: Array,
    level: Array,
    price: float,
    norm: float,
    order: float,
    owner: Indices,
    best: Array,
    winner: Indices,
) -> None:
    count, dimension = points.shape
    tile, index = np.zeros((dimension, _TILE)), np.zeros(_TILE, np.intp)
    gain, cost, least, cheapest = np.zeros(_TILE), np.zeros(_TILE), np.zeros(_TILE), np.zeros(_TILE, np.intp)
    j = 0
    while j < count:
        size = 0
        while j < count and size < _TILE:
            if score[j] > toll[j]:
                index[size], gain[size], least[size] = j, score[j], np.inf
                for k in range(dimension):
                    tile[k, size] = points[j, k]
                size += 1
            j += 1
        for i in range(len(samples) if size else 0):
            for t in range(size):
                cost[t] = 0.0
            if norm == 2:
                k = 0
                while k + 4 <= dimension:  # four axes for each load and store of `cost`
                    a, b, c, d = samples[i, k], samples[i, k + 1], samples[i, k + 2], samples[i, k + 3]
                    for t in range(size):
                        p, q, r, s = (
                            tile[k, t] - a,
                            tile[k + 1, t] - b,
                            tile[k + 2, t] - c,
                            tile[k + 3, t] - d,
                        )
                        cost[t] += p * p + q * q + r * r + s * s
                    k += 4
                for rest in range(k, dimension):
                    a = samples[i, rest]
                    for t in range(size):
                        p = tile[rest, t] - a
                        cost[t] += p * p
                for t in range(size):
                    cost[t] = np.sqrt(cost[t])
            elif norm == 1:
                for k in range(dimension):
                    a = samples[i, k]
                    for t in range(size):
                        cost[t] += abs(tile[k, t] - a)
            else:
                for k in range(dimension):
                    a = samples[i, k]
                    for t in range(size):
                        p = abs(tile[k, t] - a)
                        cost[t] = p if p > cost[t] else cost[t]
            if order == 2:
                for t in range(size):
                    cost[t] *= cost[t]
            elif order != 1:
                for t in range(size):
                    cost[t] **= order
            base, record, beaten = level[i], best[i], 0
            for t in range(size):
                charge = price * cost[t]
                cheaper = charge + base < least[t]
                least[t] = charge + base if cheaper else least[t]
                cheapest[t] = i if cheaper else cheapest[t]
                beaten += gain[t] - charge > record
            if beaten:
                for t in range(size):
                    if gain[t] - price * cost[t] > best[i]:
                        best[i], winner[i] = gain[t] - price * cost[t], index[t]
        for t in range(size):
            toll[index[t]], owner[index[t]] = least[t], cheapest[t]
