"""No route states a falsehood about a model in odd units. `make fuzz` runs 20,000 of these models."""

from dataclasses import replace

import numpy as np
import pytest

from tests.certified import Ambiguity, Ball, Loss, Program, bracket
from tests.conftest import THOROUGH
from tests.generated import generate
from tests.verdicts import FALSE, OFF, SOLVED, check

STRAINING = [923, 2822, 3183, 3706, 4476, 5138, 6196, 8945, 10929, 14160, 15778, 17532, 17818, 21728]  # at rounding
SEEDS = [*range(30), *STRAINING]


@pytest.mark.parametrize("seed", SEEDS)
def test_the_automatic_method_solves_it(seed):
    model = generate(seed)
    verdict, reason = check(model, "dro", time_limit=60)
    assert verdict == SOLVED, f"{reason} | {model}"


@pytest.mark.parametrize("seed", SEEDS if THOROUGH else [*range(10), *STRAINING[::2]])
def test_a_named_method_says_nothing_false(seed, method):
    model = generate(seed)
    verdict, reason = check(model, method)
    assert verdict != FALSE, f"{reason} | {model}"


@pytest.mark.parametrize("bounds", [(np.inf, np.inf), (-np.inf, -np.inf), (123.0, 123.0)])
@pytest.mark.parametrize(("route", "verdict"), [("dro", FALSE), ("plain", OFF)])
def test_an_answer_that_differs_from_the_reference_is_caught(bounds, route, verdict):
    model = generate(0, unit=True)
    assert check(model, route, time_limit=60)[0] == SOLVED
    assert check(replace(model, bounds=bounds), route, time_limit=60)[0] == verdict


@pytest.mark.parametrize(("norm", "order"), [(1, 1), (2, 1), (2, 1.5), (2, 10), (np.inf, 1), (np.inf, 3)])
def test_the_references_search_of_a_box_beats_random_moves(norm, order):
    rng = np.random.default_rng(0)
    ball = Ball(np.array([0.1, 1, 5]), norm, order, np.ones(1))
    slopes, room, price = rng.normal(size=(50, 3)), rng.uniform(0, 2, (50, 3)), 10 ** rng.uniform(-2, 1, 50)
    best = ball.best_moves(slopes, room, price)
    lengths = abs(best) + rng.normal(size=(500, 50, 3)) * 10 ** rng.uniform(-4, 0, (500, 1, 1))
    moves = np.concatenate([best[None], np.sign(slopes) * lengths.clip(0, room)])
    scores = (slopes * moves).sum(-1) - price * ball.cost(moves)
    assert np.all(abs(best) <= room + 1e-12)
    assert np.all(scores <= scores[0] + 1e-8)


@pytest.mark.parametrize(("norm", "dual"), [(1, np.inf), (2, 2), (np.inf, 1)])
@pytest.mark.parametrize(("order", "side"), [(1, np.inf), (1, 100), (10, 100)])
def test_the_reference_finds_the_closed_form_for_a_linear_loss(norm, dual, order, side):
    """The mean moves by one radius, and 100 radii are room enough."""
    samples, slopes, stretch = np.array([[0.0, 1], [2, -3]]), np.array([1.0, -2]), np.array([3.0, 1e6])
    order = 1 if norm == 1 else order
    ball, box = Ball(stretch, norm, order, np.full(2, 0.5)), np.outer([-side, side], [1, 1])
    ambiguity = Ambiguity(samples, None, box, ball, np.zeros((0, 3, 3)), np.zeros(0), np.zeros(0))
    loss = Loss("max", np.outer([*slopes, 0], [1, 0])[None])
    expected = samples.mean(0) @ slopes + np.linalg.norm(slopes / stretch, dual)
    assert bracket(Program(loss, ambiguity, np.zeros(1), np.ones(1), np.ones(1))) == pytest.approx([expected] * 2)
