"""The peer a careful user would write: row generation on warm-started HiGHS, priced with plain NumPy.

It is for the portfolio model, shares no code with cvxdro, and stores every distance and moment feature.
"""

import highspy
import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from benchmarks.cases import TIGHT

SLOPES, SHIFTS = np.array([-1.0, -6.0]), np.array([1.0, -4.0])
PERCENT = 100  # returns in percent keep the LP well scaled


def solve(case, history, support, tol=1e-6):
    history, support, d = PERCENT * history, PERCENT * support, case.dimension
    psi, band = np.zeros((len(support), 0)), np.zeros(0)
    if case.kind != "ball":
        centred, (a, b) = support - history.mean(0), np.triu_indices(d)
        psi = np.c_[centred, centred[:, a] * centred[:, b] - np.cov(history.T, bias=True)[a, b]]
        band = np.r_[np.full(d, PERCENT * TIGHT[0]), np.full(len(a), PERCENT**2 * TIGHT[1])]
    distance = np.zeros((1, len(support))) if case.kind == "moments" else cdist(history, support)
    count, q = len(distance), len(band)

    # Columns: x, tau, the positive and negative parts of gamma, lambda_0, and the levels.
    cost = np.r_[np.zeros(d + 1), band, band, PERCENT * case.radius, np.full(count, 1 / count)]
    lower = np.r_[np.zeros(d), -np.inf, np.zeros(2 * q + 1), np.full(count, -np.inf)]
    highs = highspy.Highs()
    highs.silent()
    highs.addVars(len(cost), lower, np.full(len(cost), np.inf))
    highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
    highs.addRow(1, 1, d, np.arange(d, dtype=np.int32), np.ones(d))

    def add(i, j, piece):
        shared = np.c_[SLOPES[piece, None] * support[j], SHIFTS[piece], -psi[j], psi[j], -distance[i, j]]
        rows = sp.hstack([sp.csr_array(shared), -sp.eye_array(count, format="csr")[i]], format="csr")
        highs.addRows(
            len(i), np.full(len(i), -np.inf), np.zeros(len(i)), rows.nnz, rows.indptr[:-1], rows.indices, rows.data
        )

    own = np.arange(len(history))  # the support begins with the samples
    for piece in (0, 1):
        add(own % count, own, np.full(len(own), piece))
    while True:
        highs.run()
        u, floor = np.array(highs.getSolution().col_value), highs.getInfo().objective_function_value
        pieces = np.outer(SLOPES, support @ u[:d]) + SHIFTS[:, None] * u[d]
        score, levels = pieces.max(0) - psi @ (u[d + 1 : d + 1 + q] - u[d + 1 + q : -count - 1]), u[-count:]
        if count == 1:
            j = np.argpartition(-score, 50)[:50]
            i = 0 * j
        else:
            blocks = np.array_split(distance, max(1, distance.size // 200_000))  # to stay in cache
            i, j = (np.arange(count), np.concatenate([(score - u[-count - 1] * block).argmax(1) for block in blocks]))
        excess = score[j] - u[-count - 1] * distance[i, j] - levels[i]
        gap = max(excess.max(), 0) if count == 1 else np.maximum(excess, 0).mean()
        if gap <= tol * abs(floor):
            return (floor + gap) / PERCENT
        violated = excess > 1e-9
        add(i[violated], j[violated], pieces[:, j[violated]].argmax(0))
