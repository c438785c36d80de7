"""Making nearly feasible multipliers exactly so."""

import numpy as np
import scipy.sparse as sp

from cvxdro._judge.multipliers import repaired
from cvxdro._problem.cones import Cones


def test_the_repair_goes_on_while_it_drops_multipliers_that_were_noise():
    """Fewer rows bind than there are columns, so the others must meet the residual, and many turn negative."""
    for seed in range(20):
        rng = np.random.default_rng(seed)
        A, y = rng.normal(size=(200, 30)), 10 ** rng.uniform(-15, -11, 200)
        y[:15] = rng.uniform(0.5, 1, 15)
        cost = -y @ A + 1e-7 * rng.normal(size=30)
        found = repaired(sp.csr_array(A), cost, y, Cones(0, 200), np.ones(30, bool)).y
        assert found.min() >= 0
        assert np.all(np.abs(cost + found @ A) <= 1e-10 * (np.abs(cost) + found @ np.abs(A)))
