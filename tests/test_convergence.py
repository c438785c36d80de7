"""The family of awkward instances. CI runs a slice of it, and `make fuzz` all of it."""

import cvxpy as cp
import pytest

from tests.conftest import THOROUGH
from tests.family import SIZE, Instance

# Every eleventh, and those that stress one safeguard each: a zero loss at the start, a bound far wider than
# its feature, a transport price far above its typical size, a loss of zero at every sample, and a perfect fit.
SLICE = sorted({*range(0, SIZE, 11), 3, 32, 80, 105, 139})


@pytest.mark.parametrize("instance", [Instance(seed) for seed in (range(SIZE) if THOROUGH else SLICE)], ids=str)
def test_default_settings_reach_the_answer(instance):
    for method in ("spdhg", "cutting_plane"):
        problem = instance.problem()
        problem.solve(method=method)
        assert problem.status == cp.OPTIMAL
        assert problem.value == pytest.approx(instance.answer, rel=1e-5, abs=1e-10 * instance.scale)
