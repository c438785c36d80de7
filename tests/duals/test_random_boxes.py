"""Random pieces on random boxes, against the worst case as a program over the moves themselves."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import cvxdro as dro
from tests.boxes import BallOnBox, mean_under
from tests.conftest import THOROUGH
from tests.ways import FOR_LINEAR_DUALS, FOR_ROWS, WAYS, assert_solves, optimum


@st.composite
def balls(draw):
    rng, count, dimension = (
        np.random.default_rng(draw(st.integers(0, 999))),
        draw(st.integers(1, 5)),
        draw(st.integers(1, 3)),
    )
    sides = st.lists(st.sampled_from([1, 1.5, np.inf]), min_size=dimension, max_size=dimension)
    return BallOnBox(
        rng.uniform(-1, 1, (count, dimension)),
        radius=draw(st.sampled_from([0.01, 0.4, 5])),
        norm=draw(st.sampled_from([1, 2, np.inf])),
        lower=-np.array(draw(sides)),
        upper=draw(sides),
        weights=rng.integers(1, 5, count),
        mean_tol=draw(st.sampled_from([None, 0.1])),
    )


@settings(max_examples=500 if THOROUGH else 12, phases=[Phase.generate])
@given(ball=balls(), count=st.integers(2, 4), seed=st.integers(0, 999))
@pytest.mark.parametrize("name", FOR_ROWS if THOROUGH else FOR_LINEAR_DUALS)
def test_the_dual_and_the_primal_agree(name, ball, count, seed):
    rng, x = np.random.default_rng(seed), cp.Variable(2, bounds=[-1, 1])
    slopes = [rng.normal(size=(ball.dimension, 2)) @ x + rng.normal(size=ball.dimension) for _ in range(count)]
    heights = rng.normal(size=(count, 2)) @ x + 10
    pieces, constraints = [(slope, heights[k]) for k, slope in enumerate(slopes)], []

    def loss(xi):
        return cp.maximum(*(xi @ slope + height for slope, height in pieces))

    xi, ambiguity = ball.build()
    risk = dro.max_expectation(loss(xi), ambiguity)
    assert_solves(
        cp.Problem(cp.Minimize(risk)), WAYS[name], optimum(ball.dual_of_pieces(pieces, constraints), constraints)
    )
    primal = ball.largest_mean_of_pieces(np.array([slope.value for slope in slopes]), heights.value)
    assert [risk.value, mean_under(risk.distribution, loss)] == pytest.approx([primal, primal], rel=1e-5)
    ball.assert_contains(risk.distribution)


@pytest.mark.parametrize("start", [4e-4, -1e-6, 1.0])
def test_an_open_axis_whose_only_sample_is_far_smaller_than_the_radius(start):
    ball = BallOnBox([[-0.08, 0.55, start]], 5, 1, lower=[-1, -1, -np.inf], upper=[1, 1, np.inf], mean_tol=0.1)
    slopes, heights = np.array([[1.0, -0.2, 1.2], [-0.4, -1.5, 1.2]]), np.array([10.15, 10.24])
    xi, ambiguity = ball.build()
    risk = dro.max_expectation(cp.max(slopes @ xi + heights), ambiguity)
    assert risk.value == pytest.approx(ball.largest_mean_of_pieces(slopes, heights), rel=1e-6)
    ball.assert_contains(risk.distribution)
