import gc
import os
from zlib import crc32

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


def pytest_collection_modifyitems(config, items):
    """A test marked `halved` runs a fixed half of its cases, unless the run is thorough."""
    left_out = {item for item in items if item.get_closest_marker("halved") and crc32(item.name.encode()) % 101 < 50}
    if not THOROUGH:
        config.hook.pytest_deselected(items=list(left_out))
        items[:] = [item for item in items if item not in left_out]


@pytest.fixture(params=list(ROUTES))
def route(request):
    """The arguments of solve() for each of the three routes."""
    return ROUTES[request.param]


@pytest.fixture(params=["spdhg", "cutting_plane"])
def method(request):
    return request.param


@pytest.fixture(params=list(WAYS))
def way(request):
    """The arguments of solve() for a plain solve and for each method, "dro" included."""
    return WAYS[request.param]


@pytest.fixture(params=list(METHODS))
def judged(request):
    """As `way`, for the methods alone: they check their answers and report bounds."""
    return METHODS[request.param]
