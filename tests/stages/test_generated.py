"""A slice of the generated two-stage models."""

import pytest

from tests.stages.generated import Model, check
from tests.verdicts import SOLVED
from tests.ways import WAYS


@pytest.mark.parametrize("seed", range(8))
def test_every_route_finds_the_extensive_forms_value(seed):
    expected = (model := Model(seed)).by_hand()
    assert [check(model, expected, route) for route in WAYS] == [(SOLVED, "")] * len(WAYS)
