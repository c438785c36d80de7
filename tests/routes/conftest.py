import cvxpy as cp
import pytest

import cvxdro as dro
from tests.catalogue import POINTS, SAMPLES


@pytest.fixture
def small():
    xi = dro.RandomVariable(POINTS)
    return xi, dro.WassersteinSet(xi, SAMPLES, 0.3), cp.Variable(3)
