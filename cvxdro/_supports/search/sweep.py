"""Comparing a chunk of points with every sample."""

import numpy as np
from scipy.spatial.distance import cdist

from cvxdro._inputs import METRICS, Array, Indices
from cvxdro._problem import Transport
from cvxdro._runtime import PLAIN_PAIRS, Clock
from cvxdro._supports.table import PointTable

_CHUNK_WORK = 2e8  # pairs times dimension in one call: about 50 ms, between checks for Ctrl-C and the clock


def plain_sweep(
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
    """Price the points whose score exceeds their toll, with ``charge[i, j] = price * distance[i, j] ** order``.

    For each such point, `toll` becomes the least ``charge + level`` over the samples, and `owner` that sample.
    For each sample, `best` rises to the largest ``score - charge``, and if it does, `winner` becomes that point.
    """
    alive = np.flatnonzero(score > toll)
    if len(alive):
        charge = price * cdist(samples, points[alive], METRICS[norm]) ** order
        toll[alive], owner[alive] = (charge + level[:, None]).min(0), (charge + level[:, None]).argmin(0)
        net = score[alive] - charge
        beaten = net.max(1) > best
        best[beaten], winner[beaten] = net.max(1)[beaten], alive[net.argmax(1)[beaten]]


def sweep(
    points: Array,
    score: Array,
    toll: Array,
    transport: Transport,
    level: Array,
    price: float,
    owner: Indices,
    compiled: bool,
) -> tuple[Array, Indices]:
    """Run either sweep, and return `best` and `winner`. A winner of -1 means that no point beats the level."""
    function = plain_sweep
    if compiled:
        from cvxdro._supports.search.kernel import compiled_sweep as function  # type: ignore[assignment]
    best, winner = level.copy(), np.full(len(level), -1)
    samples = np.require(transport.samples, requirements=["C", "W"])  # one signature to compile
    function(points, score, toll, samples, level, price, transport.norm, transport.order, owner, best, winner)
    return best, winner


def points_per_call(transport: Transport) -> int:
    slowness = 0 if transport.order in (1, 2) else 60  # a general power costs as much as this many axes
    return max(64, int(_CHUNK_WORK / len(transport.samples) / (transport.samples.shape[1] + 8 + slowness)))


def nearest_points(support: PointTable, transport: Transport, clock: Clock) -> Array:
    """For each sample, the closest point of the support."""
    samples = transport.samples
    nearest, distance = np.zeros(len(samples), np.intp), np.full(len(samples), np.inf)
    # `include=` puts the samples first and stacking by hand often puts them last; then no search is needed.
    ends = np.r_[0 : min(len(samples), len(support)), max(len(support) - len(samples), 0) : len(support)]
    seen = {point.tobytes(): j for point, j in zip(support.read(ends), ends, strict=True)}
    for i, sample in enumerate(samples):
        if sample.tobytes() in seen:
            nearest[i], distance[i] = seen[sample.tobytes()], 0.0
    compiled, step = len(support) * len(samples) > PLAIN_PAIRS, min(points_per_call(transport), 2**14)
    for start in range(0, len(support), step):
        if not len(missing := np.flatnonzero(distance)):
            break
        clock.check()
        points, rest = (support.read(slice(start, start + step)), Transport(samples[missing], transport.norm, 1.0))
        zeros = np.zeros(len(points))
        best, winner = sweep(points, zeros, zeros - 1, rest, -distance[missing], 1.0, zeros.astype(np.intp), compiled)
        nearest[missing], distance[missing] = np.where(winner < 0, nearest[missing], start + winner), -best
    return support.read(nearest)
