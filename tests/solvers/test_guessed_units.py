"""Rounding in a matrix and a wide support both mislead the solvers' estimates of scale."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxdro as dro
from cvxdro._problem import ConeProgram, Cones, SaddleProblem
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.units import measure_units


def test_an_entry_that_is_only_rounding_sets_no_unit():
    def flows(noise):
        A = sp.csr_array(np.array([[1.0, 2.0, noise], [0.0, 1.0, 3.0]]))
        program = ConeProgram(np.array([1.0, 0.0, 0.0]), A, np.ones(2), Cones(nonneg=2))
        return measure_units(Layout(SaddleProblem(program, [])), [], [], np.zeros(3)).flow

    np.testing.assert_allclose(flows(5e-18), flows(0.0))


def with_mean_in_a_disc(width, offset):
    """The worst case of an affine loss, which is 13 + offset, and the warnings about it."""
    xi = dro.RandomVariable(dro.Box(-width, [width, width]))
    risk = dro.max_expectation(5 * xi[0] - 12 * xi[1] + offset, dro.MomentSet(xi, [cp.norm(dro.E(xi)) <= 1]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return risk.value, [str(each.message) for each in caught]


@pytest.mark.parametrize("width", [1e7, 1e8])
def test_a_value_on_a_wide_box_is_right_or_has_a_warning(width):
    value, messages = with_mean_in_a_disc(width, 0)
    assert value == pytest.approx(13, rel=2e-5) or any("only an upper bound" in message for message in messages)


def test_a_value_of_zero_has_no_warning():
    value, messages = with_mean_in_a_disc(3, -13)
    assert value == pytest.approx(0, abs=1e-7)
    assert not messages
