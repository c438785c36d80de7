"""Ordinary models of the field. Each is a `Model`, whose two methods build the same problem.

Making a model draws its data, which is not timed. Any size can be changed: ``MODELS["control"](steps=5)``.
"""

from functools import partial

import numpy as np

from benchmarks.field import finance, further, learning, operations, supports

MODELS = {
    "history": finance.history,
    "assets-50": partial(finance.factor_market, assets=50, samples=1000, beta=0.99, norm=1, floor=-1),
    "assets-500": partial(finance.factor_market, assets=500, samples=500, beta=0.95, norm=2, floor=-np.inf),
    "samples-100000": partial(finance.factor_market, assets=10, samples=100_000, beta=0.95, norm=1, floor=-np.inf),
    "variance": finance.Variance,
    "dispatch-50": partial(operations.Dispatch, lines=50),
    "dispatch-200": partial(operations.Dispatch, lines=200),
    "control": operations.Control,
    "production": operations.Production,
    "appointments": operations.Appointments,
    "newsvendor": operations.Newsvendor,
    "safety-100": partial(operations.SafetyStock, products=100),
    "safety-1000": partial(operations.SafetyStock, products=1000),
    "hinge": partial(learning.classifier, learning.hinge),
    "logistic": partial(learning.classifier, learning.logistic),
    "credit": learning.credit,
    "quantile": learning.quantile,
    "kelly": finance.Kelly,
    "budget": supports.Budget,
    "ellipsoid": supports.Ellipsoid,
    "label-flips": partial(supports.LabelFlips, samples=5000, features=50),
    "fixed-target": partial(supports.FixedTarget, samples=2000, features=30),
    "sample-robust": supports.SampleRobust,
}
# These are measured in the same way, but count toward no target.
FURTHER = {
    "hedge": further.Hedge,
    "spectra": further.Spectra,
    "warehouses": further.Warehouses,
    "radiotherapy": further.Radiotherapy,
    "reservoir": further.Reservoir,
    "depot": further.Depot,
}
FINITE_SUPPORT = ("safety-100", "safety-1000", "kelly", "hedge", "radiotherapy")

# For three of the models: what they have many of, and the sizes that give a tenth as many.
TENTHS = {
    "dispatch-200": ("worst cases", {"lines": 20}),
    "safety-1000": ("worst cases", {"products": 100}),
    "samples-100000": ("samples", {"samples": 10_000}),
}

# Sizes for the tests, at which the worst cases still bind.
SMALL = {
    "history": {"days": 100},
    "assets-50": {"assets": 6, "samples": 150},
    "assets-500": {"assets": 20, "samples": 20},
    "samples-100000": {"assets": 4, "samples": 400},
    "variance": {"assets": 4, "days": 15},
    "dispatch-50": {"lines": 4, "plants": 20, "farms": 3, "samples": 20},
    "dispatch-200": {"lines": 12, "plants": 20, "farms": 3, "samples": 10},
    "control": {"steps": 6, "samples": 12},
    "production": {"periods": 4, "plants": 2},
    "appointments": {"patients": 4, "samples": 10},
    "newsvendor": {"items": 4, "samples": 10, "radius": 25.0},
    "safety-100": {"products": 3, "samples": 8, "points": 60},
    "safety-1000": {"products": 12, "samples": 4, "points": 30},
    "hinge": {"samples": 40, "features": 3},
    "logistic": {"samples": 40, "features": 3},
    "credit": {"samples": 60},
    "quantile": {"samples": 40},
    "kelly": {"runners": 5},
    "budget": {"stocks": 12, "budget": 2},
    "ellipsoid": {"assets": 3, "samples": 20},
    "label-flips": {"samples": 40, "features": 3},
    "fixed-target": {"samples": 30, "features": 3},
    "sample-robust": {"items": 3, "samples": 15},
    "hedge": {"prices": 80, "strikes": 5},
    "spectra": {"wavelengths": 12, "samples": 20},
    "warehouses": {"sites": 4, "towns": 5, "samples": 8},
    "radiotherapy": {"voxels": 14, "beams": 20, "phases": 3},
    "reservoir": {"months": 6, "samples": 15},
    "depot": {"calls": 30},
}
