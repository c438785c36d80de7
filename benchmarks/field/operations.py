"""Power, control, production, schedules and stock."""

import cvxpy as cp
import numpy as np
from scipy.spatial.distance import cdist

import cvxdro as dro
from benchmarks.field.model import Model, at_least, average, unbounded


def causal_gain(steps):
    """A variable matrix through which each step sees only the earlier ones."""
    return cp.multiply(np.tri(steps, k=-1), cp.Variable((steps, steps)))


class Dispatch(Model):
    """Each plant takes a fixed share of the wind's error. Each line's overload has a CVaR of at most zero, at 95%."""

    LOAD, RESERVE = 0.55, 150  # the share of all capacity in use, and the error that the plants keep room for

    def __init__(self, lines, plants=30, farms=10, samples=100, seed=0):
        rng = np.random.default_rng(seed)
        self.prices, self.capacity = rng.uniform(15, 60, plants), rng.uniform(100, 400, plants)
        self.plant_flows, self.farm_flows = rng.normal(0, 0.15, (lines, plants)), rng.normal(0, 0.25, (lines, farms))
        usual = rng.normal(0, 40, lines)
        self.ratings = np.abs(usual) + rng.uniform(70, 160, lines)
        self.other_flows = usual - self.plant_flows @ (self.LOAD * self.capacity)
        self.errors = rng.normal(0, 15, (samples, farms)) + rng.normal(0, 8, (samples, 1))

    def as_stated(self):
        return self._problem(self._stated_limits)

    def by_hand(self):
        return self._problem(self._limits_by_hand)

    def _problem(self, line_limits):
        output, shares = (cp.Variable(len(self.prices), nonneg=True) for _ in range(2))
        balance = [cp.sum(output) == self.LOAD * self.capacity.sum(), cp.sum(shares) == 1]
        reserves = [output + self.RESERVE * shares <= self.capacity, output >= self.RESERVE * shares]
        return cp.Problem(cp.Minimize(self.prices @ output), balance + reserves + line_limits(output, shares))

    def _stated_limits(self, output, shares):
        xi = unbounded(self.errors.shape[1])
        ball = dro.WassersteinSet(xi, self.errors, 1.0, norm=1)
        flows = self.plant_flows @ (output - shares * cp.sum(xi)) + self.farm_flows @ xi + self.other_flows
        return [dro.max_cvar(cp.abs(flows[k]) - rating, ball, 0.95) <= 0 for k, rating in enumerate(self.ratings)]

    def _limits_by_hand(self, output, shares):
        response, planned, threshold = (cp.Variable(len(self.ratings)) for _ in range(3))
        flows = self.errors @ self.farm_flows.T - cp.outer(self.errors.sum(1), response) + planned[None]
        overloads = cp.abs(flows) - self.ratings[None]
        lipschitz = cp.max(cp.abs(self.farm_flows - cp.outer(response, np.ones(self.errors.shape[1]))), axis=1)
        return [
            response == self.plant_flows @ shares,
            planned == self.plant_flows @ output + self.other_flows,
            threshold + 20 * (lipschitz + average(cp.pos(overloads - threshold[None]), axis=0)) <= 0,
        ]


class Control(Model):
    """A mass is steered home with feedback on past gusts. Each step's speeding has a CVaR of at most zero, at 90%."""

    RADIUS = 0.01

    def __init__(self, steps=20, samples=50, seed=0):
        self.steps, self.gusts = steps, np.random.default_rng(seed).normal(0, 0.03, (samples, steps))

    def as_stated(self):
        return self._problem(self._stated_limits)

    def by_hand(self):
        return self._problem(self._limits_by_hand)

    def _problem(self, speed_limits):
        thrust, gain, so_far = cp.Variable(self.steps), causal_gain(self.steps), np.tri(self.steps)
        speed = 0.2 * cp.cumsum(thrust)
        position = -5 + cp.cumsum(0.2 * speed - 0.02 * thrust)
        effort = cp.sum_squares(thrust) + cp.sum_squares(gain)
        cost = cp.sum_squares(position) + cp.sum_squares(speed) + 0.1 * effort
        limits = speed_limits(speed - 1.5, so_far + 0.2 * so_far @ gain)
        return cp.Problem(cp.Minimize(cost), [cp.abs(thrust) <= 2, *limits])

    def _stated_limits(self, speeding, response):
        xi = unbounded(self.steps)
        ball = dro.WassersteinSet(xi, self.gusts, self.RADIUS)
        return [dro.max_cvar(speeding[k] + response[k] @ xi, ball, 0.9) <= 0 for k in range(self.steps)]

    def _limits_by_hand(self, speeding, response):
        threshold = cp.Variable(self.steps)
        excess = average(cp.pos(self.gusts @ response.T + (speeding - threshold)[None]), axis=0)
        return [threshold + 10 * (self.RADIUS * cp.norm(response, axis=1) + excess) <= 0]


class Production(Model):
    """Output is affine in past demand. Stock and output keep their bounds whatever the demand does within a box."""

    def __init__(self, periods=24, plants=3, spread=0.15):
        season = 1 + 0.4 * np.cos(np.pi * np.arange(periods) / 6)
        self.demand, self.costs, self.spread = 900 * season, np.outer(1 + np.arange(plants) / 2, season), spread

    def as_stated(self):
        xi = dro.RandomVariable(dro.Box(-self.spread, np.full(len(self.demand), self.spread)))
        any_distribution = dro.MomentSet(xi, [])
        return self._problem(lambda level, slopes: dro.max_expectation(level + slopes @ xi, any_distribution))

    def by_hand(self):
        return self._problem(lambda level, slopes: level + self.spread * cp.sum(cp.abs(slopes), axis=slopes.ndim - 1))

    def _problem(self, worst):
        """`worst(level, slopes)` maximises each entry of ``level + slopes @ xi`` over the demand's relative errors."""
        plants, periods = self.costs.shape
        planned, gains = cp.Variable((plants, periods)), [causal_gain(periods) for _ in range(plants)]
        stock = 600 + cp.cumsum(cp.sum(planned, axis=0) - self.demand)
        stock_slopes = np.tri(periods) @ (sum(gains) - np.diag(self.demand))
        constraints = [worst(stock, stock_slopes) <= 2200, worst(-stock, -stock_slopes) <= -300]
        for k, gain in enumerate(gains):
            constraints += [worst(planned[k], gain) <= 1600 / plants, worst(-planned[k], -gain) <= 0]
        cost_slopes = sum(costs @ gain for costs, gain in zip(self.costs, gains, strict=True))
        return cp.Problem(cp.Minimize(worst(cp.sum(cp.multiply(self.costs, planned)), cost_slopes)), constraints)


class Appointments(Model):
    """Slots for the least waiting, with overtime counted twice. Lindley's recursion gives 2 ** patients pieces."""

    RADIUS, MEAN_SLOT = 2.0, 22

    def __init__(self, patients=20, samples=50, seed=0):
        self.patients, self.visits = patients, np.random.default_rng(seed).lognormal(3, 0.4, (samples, patients))

    def as_stated(self):
        xi, slots = at_least(0, self.patients), cp.Variable(self.patients, nonneg=True)
        delay = delays = 0
        for k in range(self.patients):
            delay = cp.pos(delay + xi[k] - slots[k])
            delays += delay
        risk = dro.max_expectation(delays + delay, dro.WassersteinSet(xi, self.visits, self.RADIUS, norm=1))
        return cp.Problem(cp.Minimize(risk), [cp.sum(slots) <= self.MEAN_SLOT * self.patients])

    def by_hand(self):
        """The worst case spends its whole budget on the first visit, which delays every other."""
        slots, delays = cp.Variable(self.patients, nonneg=True), cp.Variable(self.visits.shape, nonneg=True)
        inherited = cp.hstack([np.zeros((len(self.visits), 1)), delays[:, :-1]])
        recursion = delays >= inherited + self.visits - slots[None]
        risk = (cp.sum(delays) + cp.sum(delays[:, -1])) / len(self.visits) + self.RADIUS * (self.patients + 1)
        return cp.Problem(cp.Minimize(risk), [recursion, cp.sum(slots) <= self.MEAN_SLOT * self.patients])


class Newsvendor(Model):
    """Many items share a shelf, and the worst case reaches the bounds on their demand."""

    def __init__(self, items=40, samples=100, radius=60.0, seed=0):
        rng = np.random.default_rng(seed)
        self.most, self.penalties = rng.uniform(50, 150, items), rng.uniform(2, 6, items)
        self.demands = self.most * rng.beta(4, 4, (samples, items))
        self.radius, self.shelf = radius, 0.55 * self.most.sum()

    def as_stated(self):
        xi, order = dro.RandomVariable(dro.Box(0, self.most)), cp.Variable(len(self.most), nonneg=True)
        loss = cp.sum(cp.maximum(order - xi, cp.multiply(self.penalties, xi - order)))
        risk = dro.max_expectation(loss, dro.WassersteinSet(xi, self.demands, self.radius, norm=1))
        return cp.Problem(cp.Minimize(risk), [cp.sum(order) <= self.shelf])

    def by_hand(self):
        """In the 1-norm each item's demand moves on its own: not at all, to zero, or to its most."""
        order, price = cp.Variable(len(self.most), nonneg=True), cp.Variable(nonneg=True)
        levels, constraints = cp.Variable(self.demands.shape), [cp.sum(order) <= self.shelf]
        for moved in np.broadcast_arrays(self.demands, 0.0, self.most):
            surplus, toll = order[None] - moved, price * np.abs(moved - self.demands)
            constraints += [surplus - toll <= levels, -cp.multiply(self.penalties[None], surplus) - toll <= levels]
        return cp.Problem(cp.Minimize(self.radius * price + cp.sum(levels) / len(self.demands)), constraints)


class SafetyStock(Model):
    """The least stock that caps each product's expected shortfall. Five factors on a finite support drive demand."""

    RADIUS, CAP = 0.1, 0.1

    def __init__(self, products, samples=30, points=1000, seed=0):
        rng = np.random.default_rng(seed)
        self.samples, self.exposures = rng.normal(size=(samples, 5)), rng.normal(size=(products, 5))
        self.points = np.vstack([self.samples, rng.uniform(-4, 4, (points - samples, 5))])

    def as_stated(self):
        xi, stock = dro.RandomVariable(self.points), cp.Variable(len(self.exposures))
        ball = dro.WassersteinSet(xi, self.samples, self.RADIUS)
        shortfalls = dro.max_expectation(cp.pos(self.exposures @ xi - stock), ball)
        return cp.Problem(cp.Minimize(cp.sum(stock)), [shortfalls <= self.CAP])

    def by_hand(self):
        """A sample needs a row only for the points whose demand tops that of every nearer one."""
        products, samples = len(self.exposures), len(self.samples)
        stock, prices = cp.Variable(products), cp.Variable(products, nonneg=True)
        levels, distances = cp.Variable((products, samples), nonneg=True), cdist(self.samples, self.points)
        outwards = distances.argsort(1)
        demands = (self.exposures @ self.points.T)[:, outwards]
        records = product, sample, rank = np.nonzero(demands >= np.maximum.accumulate(demands, axis=2))
        tolls = cp.multiply(distances[sample, outwards[sample, rank]], prices[product])
        covered = demands[records] - stock[product] - tolls <= levels[product, sample]
        shortfalls = self.RADIUS * prices + cp.sum(levels, axis=1) / samples
        return cp.Problem(cp.Minimize(cp.sum(stock)), [covered, shortfalls <= self.CAP])
