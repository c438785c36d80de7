"""Six models from further fields, whose structures differ from those of the others."""

import cvxpy as cp
import numpy as np

import cvxdro as dro
from benchmarks.field.model import Model, at_least, average, unbounded


class Hedge(Model):
    """Calls that cover a digital option, knowing only the mean and the variance of the price."""

    def __init__(self, prices=4000, strikes=15):
        self.prices, self.strikes = np.linspace(1000, 9000, prices), np.linspace(3300, 5700, strikes)
        bell = np.exp(-(((self.prices - 4500) / 600) ** 2) / 2)
        self.pricings = 1.02 * bell @ self.calls(self.prices) / bell.sum()

    def calls(self, prices):
        return np.maximum(prices.reshape(-1, 1) - self.strikes, 0)

    @staticmethod
    def owed(prices):
        return 1e6 * (prices.ravel() > 5000)

    def problem(self, held, shortfall, constraints=()):
        cost = self.pricings @ held + 0.02 * self.pricings @ cp.abs(held)
        return cp.Problem(cp.Minimize(cost + 1.5 * shortfall), [cp.abs(held) <= 3000, *constraints])

    def as_stated(self):
        price, held = dro.RandomVariable(self.prices), cp.Variable(len(self.strikes))
        moments = dro.MomentSet(price, [dro.E(price) == 4500, dro.E(cp.square(price - 4500)) <= 700**2])
        uncovered = cp.pos(price.apply(self.owed) - price.apply(self.calls) @ held)
        return self.problem(held, dro.max_expectation(uncovered, moments))

    def by_hand(self):
        """A parabola above the loss, in standard deviations."""
        held, (level, slope, curve) = 1e3 * cp.Variable(len(self.strikes)), cp.Variable(3)
        z, uncovered = (self.prices - 4500) / 700, self.owed(self.prices) - self.calls(self.prices) @ held
        above = [level + slope * z + curve * z**2 >= cp.pos(uncovered / 1e6), curve >= 0]
        return self.problem(held, 1e6 * (level + curve), above)


class Spectra(Model):
    """A concentration from a spectrum. An order-2 ball in the infinity norm gives the square-root lasso."""

    radius = 0.004

    def __init__(self, wavelengths=300, samples=250, seed=41):
        rng = np.random.default_rng(seed)
        peaks = np.exp(-(((np.linspace(0, 1, wavelengths) - rng.random((8, 1))) / 0.05) ** 2))
        amounts = rng.lognormal(0, 0.4, (samples, 8))
        self.table = np.column_stack([amounts @ peaks + rng.normal(0, 0.02, (samples, wavelengths)), amounts[:, 0]])

    def as_stated(self):
        xi, weights = unbounded(self.table.shape[1]), cp.Variable(self.table.shape[1] - 1)
        ball = dro.WassersteinSet(xi, self.table, self.radius, norm=np.inf, order=2)
        return cp.Problem(cp.Minimize(dro.max_expectation(cp.square(xi[:-1] @ weights - xi[-1]), ball)))

    def by_hand(self):
        weights = cp.hstack([cp.Variable(self.table.shape[1] - 1), -1])
        root = cp.norm(self.table @ weights) / np.sqrt(len(self.table)) + self.radius * cp.norm1(weights)
        return cp.Problem(cp.Minimize(cp.square(root)))


class Warehouses(Model):
    """Which warehouses to open, and what to send to each town before its demand is known."""

    radius, penalty = 400.0, 45.0

    def __init__(self, sites=10, towns=25, samples=40, seed=42):
        rng = np.random.default_rng(seed)
        self.freight = 20 * np.linalg.norm(rng.random((sites, 1, 2)) - rng.random((towns, 2)), axis=2)
        self.rent, usual = rng.uniform(2e4, 4e4, sites), rng.uniform(300, 1500, towns)
        self.demand, self.most = usual * rng.uniform(0.6, 1.4, (samples, towns)), 1.6 * usual
        self.capacity = 3 * usual.sum() / sites

    def plan(self):
        is_open, sent = cp.Variable(len(self.rent), boolean=True), cp.Variable(self.freight.shape, nonneg=True)
        cost = self.rent @ is_open + cp.sum(cp.multiply(self.freight, sent))
        return cp.sum(sent, axis=0), cost, [cp.sum(sent, axis=1) <= self.capacity * is_open]

    def as_stated(self):
        xi, (stock, cost, constraints) = dro.RandomVariable(dro.Box(0, self.most)), self.plan()
        ball = dro.WassersteinSet(xi, self.demand, self.radius, norm=1)
        lost = dro.max_expectation(cp.sum(cp.pos(xi - stock)), ball)
        return cp.Problem(cp.Minimize(cost + self.penalty * lost), constraints)

    def by_hand(self):
        """Each town's demand stays, or moves to its upper end."""
        (stock, cost, constraints), price = self.plan(), cp.Variable(nonneg=True)
        short = self.demand - cp.vstack([stock] * len(self.demand))
        lost = cp.maximum(0, short, short + (1 - price) * (self.most - self.demand))
        return cp.Problem(cp.Minimize(cost + self.penalty * (self.radius * price + average(lost))), constraints)


class Radiotherapy(Model):
    """Beams that give each voxel of a tumour its dose, however the patient's breathing phases are weighted."""

    radius = 0.15

    def __init__(self, voxels=150, beams=60, phases=6, seed=43):
        rng = np.random.default_rng(seed)
        places, aims = rng.random((voxels, 1, 2)), rng.uniform(-0.1, 1.2, (beams, 2))
        shifts = np.linspace(0, 0.15, phases)
        self.doses = np.array([np.exp(-((places + shift - aims) ** 2).sum(2) / 0.04) for shift in shifts])
        self.usual, self.harm = rng.dirichlet(np.full(phases, 6)), rng.uniform(1, 2, beams)

    def problem(self, beams, constraints):
        return cp.Problem(cp.Minimize(self.harm @ beams + cp.sum_squares(beams) / 200), constraints)

    def as_stated(self):
        phases = np.eye(len(self.usual))
        xi, beams = dro.RandomVariable(phases), cp.Variable(len(self.harm), nonneg=True)
        ball = dro.WassersteinSet(xi, phases, 2 * self.radius, norm=1, weights=self.usual)
        doses = [dro.min_expectation(xi @ (voxel @ beams), ball) for voxel in self.doses.transpose(1, 0, 2)]
        return self.problem(beams, [dose >= 60 for dose in doses])

    def by_hand(self):
        """A ball in total variation: the best phases lose `radius` of their mass to the worst."""
        beams = cp.Variable(len(self.harm), nonneg=True)
        doses, cap = cp.vstack([phase @ beams for phase in self.doses]), cp.Variable((1, self.doses.shape[1]))
        kept = self.usual @ cp.minimum(doses, np.ones((len(self.usual), 1)) @ cap)
        return self.problem(beams, [kept - self.radius * (cap[0] - cp.min(doses, axis=0)) >= 60])


class Reservoir(Model):
    """Monthly releases in cubic metres, with one CVaR limit on the level's worst excursion over the year."""

    radius, beta, start, full = 2e5, 0.9, 4e8, 9e8

    def __init__(self, months=12, samples=60, seed=44):
        rng, season = np.random.default_rng(seed), 2 * np.pi * np.arange(months) / 12
        self.inflow = 6e7 * (1.2 + np.sin(season)) * rng.lognormal(0, 0.3, (samples, months))
        self.tariff = 0.02 * (1.5 + np.cos(season))

    def problem(self, release, constraints):
        return cp.Problem(cp.Maximize(self.tariff @ release), [release >= 0, release <= 1.5e8, *constraints])

    def as_stated(self):
        xi, release = at_least(0, len(self.tariff)), cp.Variable(len(self.tariff))
        level = self.start + cp.cumsum(xi - release)
        excursion = cp.maximum(cp.max(level - self.full), cp.max(1e8 - level))
        ball = dro.WassersteinSet(xi, self.inflow, self.radius)
        return self.problem(release, [dro.max_cvar(excursion, ball, self.beta) <= 0])

    def by_hand(self):
        """In units of 1e8. Each sample and shortage has multipliers for the inflow's floor; a flood needs none."""
        (samples, months), inflow = self.inflow.shape, self.inflow / 1e8
        release, t, price, excess = cp.Variable(months), cp.Variable(), cp.Variable(), cp.Variable(samples, nonneg=True)
        constraints = [
            price >= np.sqrt(months),
            t + (self.radius / 1e8 * price + average(excess)) / (1 - self.beta) <= 0,
        ]
        for month in range(1, months + 1):
            level = self.start / 1e8 + inflow[:, :month].sum(1) - cp.sum(release[:month])
            floor = cp.Variable((samples, month), nonneg=True)
            constraints += [
                excess >= level - self.full / 1e8 - t,
                excess >= 1 - level - t + cp.sum(cp.multiply(floor, inflow[:, :month]), axis=1),
                cp.norm(1 - floor, axis=1) <= price,
            ]
        return self.problem(1e8 * release, constraints)


class Depot(Model):
    """Where to station an ambulance, in metres: the CVaR of the distance to a call."""

    radius, beta = 120.0, 0.8

    def __init__(self, calls=5000, seed=45):
        rng = np.random.default_rng(seed)
        self.calls = rng.uniform(0, 3e4, (6, 2))[rng.integers(6, size=calls)] + rng.normal(0, 2e3, (calls, 2))

    def as_stated(self):
        xi, place = unbounded(2), cp.Variable(2)
        ball = dro.WassersteinSet(xi, self.calls, self.radius)
        return cp.Problem(cp.Minimize(dro.max_cvar(cp.norm(xi - place), ball, self.beta)))

    def by_hand(self):
        place, t = cp.Variable((1, 2)), cp.Variable()
        distances = cp.norm(self.calls / 1e4 - np.ones((len(self.calls), 1)) @ place, axis=1)
        return cp.Problem(cp.Minimize(1e4 * t + (1e4 * average(cp.pos(distances - t)) + self.radius) / (1 - self.beta)))
