"""The seeded data that every tool gets. A case's data are the arguments of the model of the same name."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np


def market(assets, days, **settings):
    """Daily returns from three factors, with heavy tails."""
    rng = np.random.default_rng(0)
    common = rng.standard_t(5, (days, 3)) @ rng.normal(3e-3, 2e-3, (3, assets))
    own = rng.standard_t(5, (days, assets)) * rng.uniform(0.005, 0.015, assets)
    return {"returns": 4e-4 + common + own, **settings}


def shop(items, samples):
    """Past demands, and a budget for nine tenths of their mean."""
    rng = np.random.default_rng(0)
    usual, cost = rng.uniform(30, 70, items), rng.uniform(1, 3, items)
    return {
        "demands": np.clip(usual * rng.normal(1, 0.3, (samples, items)), 0, 2 * usual),
        "most": 2 * usual,
        "cost": cost,
        "price": cost * rng.uniform(1.5, 3, items),
        "budget": 0.9 * cost @ usual,
    }


def shop_with_ball(items, samples):
    return shop(items, samples) | {"radius": 2.0 * items}


def shop_with_moments(items):
    data = shop(items, 100)
    demands = data.pop("demands")
    return data | {"mean": demands.mean(0), "variance": demands.var(0)}


def factory(plants, periods):
    """Seasonal demand, known to within 15%. The stock starts at `start`, and must stay from `floor` to `ceiling`."""
    season = 1 + 0.4 * np.cos(np.pi * np.arange(periods) / 6)
    return {
        "low": 0.85 * 900 * season,
        "high": 1.15 * 900 * season,
        "costs": np.outer(1 + np.arange(plants) / 2, season),
        "capacity": 1650 / plants,
        "start": 600,
        "floor": 300,
        "ceiling": 2200,
    }


def network(sites, samples):
    """Moving a unit between two sites costs their distance."""
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 10, (sites, 2))
    demands = 10 + 2 * rng.standard_normal((samples, 1)) + 3 * rng.standard_normal((samples, sites))
    return {
        "demands": np.clip(demands, 0, 20),
        "most": 20,
        "distances": np.linalg.norm(places[:, None] - places, axis=2),
        "stock_cost": 10,
        "rush_cost": 30,
        "radius": 10.0,
    }


def projects(count):
    """Each project's cost may overrun, but the shares of the overruns that occur add up to at most `gamma`."""
    rng = np.random.default_rng(0)
    cost = rng.uniform(20, 60, count)
    return {
        "worth": cost * rng.uniform(1, 2, count),
        "cost": cost,
        "overrun": cost * rng.uniform(0.1, 0.5, count),
        "budget": cost.sum() / 2,
        "gamma": count / 10,
    }


@dataclass(frozen=True)
class Case:
    title: str  # with a field for each size
    data: Callable[..., dict]
    sizes: dict[str, int]
    small: dict[str, int]  # for the warm-up and the tests
    cone: str  # the hardest one in its reformulation, which decides the solvers that a peer may use

    def __str__(self):
        return self.title.format(**self.sizes)


YEAR, FEW_DAYS = {"assets": 20, "days": 250}, {"assets": 3, "days": 12}
CASES = {
    "wasserstein": Case(
        "Wasserstein portfolio, {assets} assets, {days} days",
        partial(market, radius=0.002, beta=0.95),
        YEAR,
        FEW_DAYS,
        "linear",
    ),
    "newsvendor": Case(
        "Wasserstein newsvendor, {items} items, {samples} samples",
        shop_with_ball,
        {"items": 10, "samples": 50},
        {"items": 2, "samples": 5},
        "linear",
    ),
    "moments": Case(
        "Newsvendor with mean, variance and support, {items} items",
        shop_with_moments,
        {"items": 10},
        {"items": 2},
        "second-order",
    ),
    "kl": Case(
        "KL portfolio, {assets} assets, {days} days", partial(market, radius=0.1), YEAR, FEW_DAYS, "exponential"
    ),
    "delage_ye": Case(
        "Delage-Ye portfolio, {assets} assets",
        partial(market, gamma1=0.1, gamma2=1.5, beta=0.95),
        YEAR,
        FEW_DAYS,
        "semidefinite",
    ),
    "order_inf": Case(
        "Portfolio in an order-inf ball, {assets} assets, {days} days",
        partial(market, radius=0.01, beta=0.95),
        YEAR,
        FEW_DAYS,
        "second-order",
    ),
    "production": Case(
        "Affine production plan, {plants} plants, {periods} periods",
        factory,
        {"plants": 3, "periods": 24},
        {"plants": 2, "periods": 4},
        "linear",
    ),
    "two_stage": Case(
        "Two-stage stock, {sites} sites, {samples} samples",
        network,
        {"sites": 6, "samples": 20},
        {"sites": 2, "samples": 4},
        "linear",
    ),
    "knapsack": Case("Robust knapsack, {count} projects", projects, {"count": 50}, {"count": 8}, "integer"),
}
