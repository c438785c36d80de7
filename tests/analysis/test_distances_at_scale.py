"""Transport whose costs or masses span many orders of magnitude, against the closed form on a line."""

import numpy as np
import pytest

from cvxdro.analysis import wasserstein_distance

POINTS = np.random.default_rng(5).uniform(-3, 3, 25)
DECAYING = 0.2 ** np.arange(25)


@pytest.mark.parametrize("order", [1, 6, 40])
@pytest.mark.parametrize("noise", [0, 1e-9, 1e-3, 1])
def test_on_a_line_the_points_are_matched_in_order(order, noise):
    other = np.roll(POINTS + noise * np.random.default_rng(6).normal(size=25), 7)
    gaps = np.abs(np.sort(POINTS) - np.sort(other))
    unit = gaps.max() or 1
    expected = unit * np.mean((gaps / unit) ** order) ** (1 / order)
    assert wasserstein_distance(POINTS, other, order=order) == pytest.approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("order", [1, 6])
def test_a_shift_is_its_own_distance_whatever_the_weights(order):
    assert wasserstein_distance(POINTS, POINTS + 1e-4, DECAYING, DECAYING, order=order) == pytest.approx(1e-4)


def test_a_tiny_mass_that_goes_far_counts():
    assert wasserstein_distance([0.0, 1e6], [0.0], [1, 1e-12], order=2) == pytest.approx(1)
