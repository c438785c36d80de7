"""Comparing a chunk of points with every sample, to find each sample's best point and each point's cheapest sample."""

import numpy as np

from cvxdro._inputs import Array, Indices, frozen
from cvxdro._problem import Transport
from cvxdro._problem.transport import charged
from cvxdro._runtime import PLAIN_PAIRS, Clock
from cvxdro._supports.table import PointTable

_CHUNK_WORK = 2e8  # pairs times dimension in one call: about 50 ms, between checks for Ctrl-C and the clock


def sweep(
    points: Array,
    score: Array,
    threshold: Array,
    transport: Transport,
    level: Array,
    price: float,
    owner: Indices,
    compiled: bool,
) -> tuple[Array, Indices]:
    """Price the points whose score exceeds their threshold, with ``charge[i, j] = price * distance[i, j] ** order``.

    For each such point, `threshold` becomes the least ``charge + level`` over the samples, and `owner` that sample.
    Returned are each sample's largest ``score - charge`` and its point, or the sample's level and -1 if that is more.
    """
    best = level.copy()
    winner = np.full(len(level), -1)
    metric = transport.metric
    if price == 0 and metric.is_plain and transport.order < np.inf:  # every move is free
        threshold[:] = level.min()
        owner[:] = level.argmin()
        beaten = score.max() > level
        best[beaten] = score.max()
        winner[beaten] = score.argmax()
    elif compiled and metric.function is None:
        from cvxdro._supports.search.kernel import compiled_sweep

        dimension = points.shape[1]
        matrix = np.zeros((0, dimension)) if metric.stretch is None else metric.stretched(np.eye(dimension)).T
        point_keys = sample_keys = np.zeros(0)
        if metric.fixed or transport.order == np.inf:  # some moves are barred
            point_keys = metric.keys(points)
            sample_keys = metric.keys(transport.samples)
        compiled_sweep(
            frozen(points),
            score,
            threshold,
            transport.embedded_samples,
            level,
            price,
            transport.norm,
            transport.order,
            transport.samples[0].copy(),  # the copies are contiguous and writable, so one signature is compiled
            np.array(matrix, order="C"),
            point_keys,
            sample_keys,
            transport.farthest,
            transport.samples[:, -1].copy(),
            metric.label_cost or 0.0,
            owner,
            best,
            winner,
        )
    elif len(alive := np.flatnonzero(score > threshold)):
        charge = charged(price * transport.unit, transport.costs(points[alive]))
        thresholds = np.nan_to_num(charge + level[:, None], nan=np.inf, posinf=np.inf, neginf=-np.inf)
        threshold[alive] = thresholds.min(0)
        owner[alive] = thresholds.argmin(0)
        net = score[alive] - charge
        beaten = net.max(1) > best
        best[beaten] = net.max(1)[beaten]
        winner[beaten] = alive[net.argmax(1)[beaten]]
    return best, winner


def points_per_call(transport: Transport) -> int:
    """How many points to give `sweep` at once."""
    if transport.metric.function is not None:
        return max(1, PLAIN_PAIRS // len(transport.samples))
    slowness = 0 if transport.order in (1, 2, np.inf) else 60  # a general power costs as much as this many axes
    return max(64, int(_CHUNK_WORK / len(transport.samples) / (transport.samples.shape[1] + 8 + slowness)))


def nearest_points(support: PointTable, transport: Transport, clock: Clock) -> Array:
    """For each sample, the closest point of the support."""
    samples = transport.samples
    nearest = np.zeros(len(samples), np.intp)
    distance = np.full(len(samples), np.inf)
    # `include=` puts the samples first and stacking by hand often puts them last; then no search is needed.
    ends = np.r_[0 : min(len(samples), len(support)), max(len(support) - len(samples), 0) : len(support)]
    seen = {point.tobytes(): j for point, j in zip(support.read(ends), ends, strict=True)}
    for i, sample in enumerate(samples):
        if sample.tobytes() in seen and transport.metric.function is None:
            nearest[i] = seen[sample.tobytes()]
            distance[i] = 0.0
    compiled = len(support) * len(samples) > PLAIN_PAIRS
    step = min(points_per_call(transport), 2**14)
    for start in range(0, len(support), step):
        missing = np.flatnonzero(distance)
        if not len(missing):
            break
        clock.check()
        points = support.read(slice(start, start + step))
        rest = Transport(samples[missing], transport.norm, 1.0, metric=transport.metric)
        # With scores of zero and a price of one, a sample's best point is its nearest. A threshold of -1 prunes none.
        score = np.zeros(len(points))
        owner = np.zeros(len(points), np.intp)
        best, winner = sweep(points, score, score - 1, rest, -distance[missing], 1.0, owner, compiled)
        nearest[missing] = np.where(winner < 0, nearest[missing], start + winner)
        distance[missing] = -best
    return support.read(nearest)
