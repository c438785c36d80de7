"""A slice of the models that cross every support with every set."""

import warnings

import pytest

from tests.generated_sets import ROUTES, check, generate
from tests.primal import least_worst_case
from tests.verdicts import SOLVED

SEEDS = [*range(7), *range(9, 13), 135]


@pytest.mark.parametrize("seed", SEEDS)
def test_every_route_finds_the_primal_value(seed):
    with warnings.catch_warnings(action="ignore"):
        expected = least_worst_case((model := generate(seed)).truth, model.forms)
    assert [check(model, expected, route) for route in ROUTES] == [(SOLVED, "")] * len(ROUTES)


def test_moments_that_are_zero_at_every_sample_but_for_rounding():
    with warnings.catch_warnings(action="ignore"):
        expected = least_worst_case((model := generate(484)).truth, model.forms)
    assert check(model, expected, "dro") == (SOLVED, "")


def test_rounding_in_the_moments_does_not_put_a_worst_case_outside_its_ball():
    """One point has moments of 1e-16, which must not set the units of the program for the distribution."""
    with warnings.catch_warnings(action="ignore"):
        expected = least_worst_case((model := generate(651)).truth, model.forms)
    assert check(model, expected, "spdhg") == (SOLVED, "")
