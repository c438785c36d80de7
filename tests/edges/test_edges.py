"""A few models of each family, and proof that the checks notice false answers. `make fuzz` runs thousands."""

from dataclasses import replace

import pytest

from tests.edges.checks import check, methods_for
from tests.edges.families import FAMILIES
from tests.edges.models import family_of, generate
from tests.edges.sets import Wasserstein
from tests.verdicts import FALSE, SOLVED


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", FAMILIES)
def test_every_method_solves_a_model_at_the_edge(family, seed):
    model = generate(seed, family)
    for method in methods_for(model):
        verdict, reason = check(model, method, time_limit=120)
        assert verdict == SOLVED, f"{method}: {reason} | {model}"


@pytest.mark.parametrize(
    "seed",
    [
        pytest.param(4595, id="mass escapes along the side of a prism"),
        pytest.param(7328, id="an exponential loss of 1e9 in a KL ball"),
        pytest.param(7702, id="a second stage is first solved at a bound of 1e19"),
    ],
)
def test_a_rare_kind_gets_no_false_answer(seed):
    model = generate(seed, family_of(seed))
    verdict, reason = check(model, "dro", time_limit=120)
    assert verdict != FALSE, reason


@pytest.fixture
def model():
    """The first of its family with a Wasserstein ball, and with a worst case that is attained in the objective."""
    for seed in range(100):
        model = generate(seed, "columns", unit_scale=True)
        risk = model.program.risk
        if isinstance(risk.ambiguity, Wasserstein) and risk.attained and model.program.cap is None:
            assert check(model, "dro", time_limit=120)[0] == SOLVED
            return model
    raise AssertionError("no such model")


def test_the_checks_notice_a_wrong_optimum(model):
    verdict, reason = check(replace(model, value=model.value + 1e-3 * model.size), "dro", time_limit=120)
    assert verdict == FALSE
    assert reason.startswith("optimal at")


def test_the_checks_notice_a_wrong_value_of_the_atom(model):
    risk = model.program.risk
    wrong = replace(model.program, risk=replace(risk, worst=lambda z: risk.worst(z) + 1e-2))
    verdict, reason = check(replace(model, program=wrong), "dro", time_limit=120)
    assert verdict == FALSE
    assert ".value is" in reason


def test_the_checks_notice_a_distribution_outside_the_ball(model, monkeypatch):
    fault = Wasserstein.fault
    monkeypatch.setattr(Wasserstein, "fault", lambda ball, *args: fault(replace(ball, radius=ball.radius / 2), *args))
    verdict, reason = check(model, "dro", time_limit=120)
    assert verdict == FALSE
    assert "away" in reason
