import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import cvxdro as dro
from tests import models
from tests.reference import RETURNS


@pytest.fixture
def ax():
    yield pyplot.subplots()[1]
    pyplot.close("all")


def test_convergence(ax, method):
    problem = models.portfolio().problem
    with pytest.raises(ValueError, match="no history"):
        dro.plot.convergence(problem, ax)
    problem.solve(method=method)
    assert dro.plot.convergence(problem, ax) is ax
    np.testing.assert_allclose(
        ax.lines[0].get_ydata(), [entry["gap"] for entry in problem.solver_stats.extra_stats["history"]], atol=1e-15
    )


def test_transport_in_one_dimension(ax):
    xi = dro.RandomVariable([0, 1, 5])
    assert dro.plot.distribution(dro.max_expectation(cp.square(xi), dro.WassersteinSet(xi, [0, 1], 1)), ax) is ax
    (arrow,) = ax.texts
    np.testing.assert_allclose([*arrow.xyann, *arrow.xy], [1, -0.25, 5, 0.25])


def test_two_named_columns(ax):
    frame = pd.DataFrame(RETURNS, columns=list("abcdefghij"))
    model = models.portfolio(dro.Box(frame.min(), frame.max()).sample(200, include=frame), samples=frame)
    model.problem.solve(method="spdhg")
    dro.plot.distribution(model.risk, ax, columns=["e", "b"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("e", "b")
    assert {tuple(point) for point in ax.collections[1].get_offsets()} == {
        tuple(point) for point in model.risk.distribution.points[:, [4, 1]]
    }
    with pytest.raises(ValueError, match="one or two of"):
        dro.plot.distribution(model.risk, ax, columns=["z"])


def test_scores_on_new_axes(ax):
    selection = dro.select_radius(
        lambda train, radius: radius, lambda radius, test: abs(radius - 0.1), np.arange(5), [1, 0, 0.01, 0.1]
    )
    drawn = dro.plot.scores(selection)
    assert drawn is not ax
    np.testing.assert_allclose(drawn.lines[0].get_xydata(), [[0, 0.1], [0.01, 0.09], [0.1, 0], [1, 0.9]])
