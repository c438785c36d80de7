"""A slice of the models that cross every support with every set."""

import warnings

import pytest

from tests.generated_sets import ROUTES, check, generate
from tests.primal import least_worst_case
from tests.verdicts import SOLVED

# In 484, the moments' features are zero at every sample but for rounding.
SEEDS = [*range(24), 484]


@pytest.mark.parametrize("seed", SEEDS)
def test_every_route_finds_the_primal_value(seed):
    with warnings.catch_warnings(action="ignore"):
        expected = least_worst_case((model := generate(seed)).truth, model.forms)
    assert [check(model, expected, route) for route in ROUTES] == [(SOLVED, "")] * len(ROUTES)
