import gc
import os

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

pytest.register_assert_rewrite("tests.boxes", "tests.ways")

from tests.ways import METHODS, WAYS  # noqa: E402

matplotlib.use("Agg")
gc.set_threshold(30_000, 30, 100)  # CVXPY makes so many small objects that collecting them slows the tests

THOROUGH = bool(os.environ.get("CVXDRO_THOROUGH"))

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

ROUTES = {"dual": {"solver": "CLARABEL"}, "spdhg": {"method": "spdhg"}, "cutting_plane": {"method": "cutting_plane"}}


@pytest.fixture(params=list(ROUTES))
def route(request):
    """For a model with rows: the arguments of solve() for its whole dual, and for each algorithm on rows."""
    return ROUTES[request.param]


@pytest.fixture(params=["spdhg", "cutting_plane"])
def method(request):
    """For a model with rows: the name of each algorithm on rows."""
    return request.param


@pytest.fixture(params=list(WAYS))
def way(request):
    """For a small model with rows: as `route`, and "dro", which judges the whole dual. See ways.py for other models."""
    return WAYS[request.param]


@pytest.fixture(params=list(METHODS))
def judged(request):
    """As `way`, for the methods alone: they check their answers and report bounds."""
    return METHODS[request.param]
