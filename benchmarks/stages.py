"""Stock now, ship later: in cvxdro, as the extensive form, and by a Benders loop that solves every point's LP."""

from dataclasses import dataclass

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

import cvxdro as dro
from benchmarks.field.model import Model

STOCK_COST, RUSH_COST, CAPACITY = 10, 30, 20


@dataclass
class Network(Model):
    """Each site's demand must be met from its stock, from another's at the cost of the distance, or by a rush order."""

    sites: int = 10
    samples: int = 50
    radius: float = 4.0
    points: int | None = 2000  # None for the whole box
    has_rush_orders: bool = True

    def __post_init__(self):
        rng, n, count = np.random.default_rng(0), self.sites, self.samples
        self.distances = cdist(*[rng.uniform(0, 10, (n, 2))] * 2)
        self.history = np.clip(
            10 + 2 * rng.standard_normal((count, 1)) + 3 * rng.standard_normal((count, n)), 0, CAPACITY
        )
        self.support = self.points and np.vstack([self.history, rng.uniform(0, CAPACITY, (self.points - count, n))])

    def as_stated(self, by_rule=False):
        n = self.sites
        xi = dro.RandomVariable(self.support if self.points else dro.Box(0, np.full(n, CAPACITY)))
        self.stock = stock = cp.Variable(n, bounds=[0, CAPACITY])
        shipped, rush = (dro.decision_rule(xi, shape) if by_rule else cp.Variable(shape) for shape in ((n, n), n))
        cost = cp.sum(cp.multiply(self.distances, shipped)) + RUSH_COST * cp.sum(rush)
        rules = [shipped >= 0, rush >= 0 if self.has_rush_orders else rush == 0]
        rules.append(stock + cp.sum(shipped, axis=0) - cp.sum(shipped, axis=1) + rush >= xi)
        self.later = cost if by_rule else dro.recourse(cp.Problem(cp.Minimize(cost), rules), [shipped, rush])
        self.risk = dro.max_expectation(self.later, dro.WassersteinSet(xi, self.history, self.radius, norm=1))
        constraints = [dro.for_all(rule) for rule in rules] if by_rule else []
        return cp.Problem(cp.Minimize(STOCK_COST * cp.sum(stock) + self.risk), constraints)

    def by_hand(self):
        n, count, (costs, inflow) = self.sites, len(self.support), self._second_stage()
        stock, price, levels = cp.Variable(n, bounds=[0, CAPACITY]), cp.Variable(nonneg=True), cp.Variable(self.samples)
        moves, spent = cp.Variable((count, len(costs)), nonneg=True), cp.Variable(count)
        constraints = [moves @ inflow.T + np.ones((count, 1)) @ cp.reshape(stock, (1, n), order="C") >= self.support]
        tolls = price * cdist(self.history, self.support, "cityblock") + cp.outer(levels, np.ones(count))
        constraints += [moves @ costs <= spent, cp.outer(np.ones(self.samples), spent) <= tolls]
        return cp.Problem(cp.Minimize(STOCK_COST * cp.sum(stock) + self.radius * price + cp.mean(levels)), constraints)

    def benders(self, tol=1e-6):
        """Both programs stay in HiGHS, so each solve starts from the last basis."""
        n, count, (costs, inflow) = self.sites, self.samples, self._second_stage()
        stage, master, sites = highspy.Highs(), highspy.Highs(), np.arange(n, dtype=np.int32)
        sides = np.r_[np.zeros(n + 1), np.full(count, -np.inf)], np.r_[np.full(n, CAPACITY), np.full(count + 1, np.inf)]
        columns = (
            (costs, 0 * costs, np.full(len(costs), np.inf)),
            (np.r_[[STOCK_COST] * n, self.radius, [1 / count] * count], *sides),
        )
        for highs, (cost, lower, upper) in zip((stage, master), columns, strict=True):
            highs.silent()
            highs.addVars(len(cost), lower, upper)
            highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        stage.addRows(n, np.zeros(n), np.full(n, np.inf), inflow.nnz, inflow.indptr[:-1], inflow.indices, inflow.data)
        distances, values, duals = (
            cdist(self.history, self.support, "cityblock"),
            np.empty(self.points),
            np.empty((self.points, n)),
        )
        stock, price, floor, ceiling, unlimited = self.history.mean(0), RUSH_COST, -np.inf, np.inf, np.full(n, np.inf)
        while True:
            for k, needed in enumerate(self.support - stock):
                stage.changeRowsBounds(n, sites, needed, unlimited)
                stage.run()
                values[k], duals[k] = stage.getObjectiveValue(), stage.getSolution().row_dual
            best = (worth := values - price * distances).argmax(1)
            ceiling = min(ceiling, STOCK_COST * stock.sum() + self.radius * price + worth.max(1).mean())
            if ceiling - floor <= tol * abs(ceiling):
                return ceiling
            rows = sp.csr_array(np.c_[duals[best], distances[np.arange(count), best], np.eye(count)])
            least = values[best] + duals[best] @ stock
            master.addRows(count, least, np.full(count, np.inf), rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
            master.run()
            (stock, (price,), _), floor = (
                np.split(master.getSolution().col_value, [n, n + 1]),
                master.getObjectiveValue(),
            )

    def _second_stage(self):
        """The cost of each shipment and rush order, and what each brings to each site."""
        n, pairs = self.sites, ~np.eye(self.sites, dtype=bool).ravel()
        inflow = (np.tile(np.eye(n), n) - np.repeat(np.eye(n), n, axis=1))[:, pairs]
        rush = np.eye(n)[:, : n * self.has_rush_orders]
        return np.r_[self.distances.ravel()[pairs], [RUSH_COST] * rush.shape[1]], sp.csr_array(np.c_[inflow, rush])
