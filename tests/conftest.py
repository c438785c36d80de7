import os

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")

THOROUGH = bool(os.environ.get("CVXDRO_THOROUGH"))

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

ROUTES = {"dual": {"solver": "CLARABEL"}, "spdhg": {"method": "spdhg"}, "cutting_plane": {"method": "cutting_plane"}}


@pytest.fixture(params=list(ROUTES))
def route(request):
    """The arguments of solve() for each of the three routes."""
    return ROUTES[request.param]


@pytest.fixture(params=["spdhg", "cutting_plane"])
def method(request):
    return request.param
