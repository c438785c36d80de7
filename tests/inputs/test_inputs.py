"""Ordinary input gives the answer of a clean array."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import cvxdro as dro
from cvxdro._supports.table import PointTable
from tests.reference import Set

POINTS = np.random.default_rng(0).integers(-9, 10, (40, 3)).astype(float)
SAMPLES, NAMES = POINTS[:6], ["a", "b", "c"]


def solve(route, points=POINTS, samples=SAMPLES, moments=True, **ball):
    xi = dro.RandomVariable(points)
    ambiguity, x = dro.WassersteinSet(xi, samples, 1.5, **ball), cp.Variable(xi.shape)
    if moments:
        ambiguity &= dro.MomentSet.from_samples(xi, samples, 1, 9)
    loss = cp.sum(cp.multiply(np.arange(1.0, xi.size + 1).reshape(xi.shape), cp.maximum(x - xi, 3 * (xi - x))))
    return cp.Problem(cp.Minimize(dro.max_expectation(loss, ambiguity))).solve(**route)


def read_only(array):
    view = array.view()
    view.flags.writeable = False
    return view


def mapped(array, path):
    np.save(path, array)
    return np.load(path, mmap_mode="r")


FORMS = {
    "list": lambda a, _: a.tolist(),
    "int8": lambda a, _: a.astype(np.int8),
    "float32": lambda a, _: a.astype(np.float32),
    "objects": lambda a, _: a.astype(object),
    "fortran": lambda a, _: np.asfortranarray(a),
    "strided": lambda a, _: np.repeat(a, 2, axis=1)[:, ::2],
    "read-only": lambda a, _: read_only(a),
    "mapped": mapped,
    "mapped fortran float32": lambda a, path: mapped(np.asfortranarray(a, np.float32), path),
    "frame": lambda a, _: pd.DataFrame(a, columns=NAMES),
    "nullable frame": lambda a, _: pd.DataFrame(a, columns=NAMES).astype({"a": "Int64", "b": "Float32"}),
    "duplicates": lambda a, _: np.vstack([a, a]),
    "support": lambda a, _: dro.Support(a),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_a_table(route, form, tmp_path):
    points, samples = (FORMS[form](POINTS, tmp_path / "points.npy"), FORMS[form](SAMPLES, tmp_path / "samples.npy"))
    assert solve(route, points, samples) == pytest.approx(solve({"solver": cp.HIGHS}), rel=2e-6)


def test_columns_are_matched_by_name():
    frame, route = pd.DataFrame(POINTS, columns=NAMES), {"solver": cp.HIGHS}
    shuffled = frame[["c", "a", "b"]]
    assert solve(route, frame, shuffled[:6]) == pytest.approx(solve(route))
    support = dro.Box(frame.min(), shuffled.max()).grid(2, include=shuffled)
    np.testing.assert_array_equal(support[:40], POINTS)
    xi = dro.RandomVariable(support)
    risk = dro.max_expectation(
        xi @ pd.Series({"b": 1.0, "a": 0.0, "c": 0.0}), dro.MomentSet(xi, [shuffled.mean() == dro.E(xi)])
    )
    assert risk.value == pytest.approx(POINTS[:, 1].mean())
    assert list(risk.distribution.to_frame()) == [*NAMES, "probability"]
    assert list(support.to_frame()) == NAMES
    with pytest.raises(ValueError, match=r"names.*'z'.*differ"):
        solve(route, frame, frame.rename(columns={"a": "z"}))


def test_results_keep_the_samples_names_when_the_support_has_none():
    xi = dro.RandomVariable(POINTS)
    ball = dro.WassersteinSet(xi, pd.DataFrame(SAMPLES, columns=NAMES), 1)
    assert list(ball.to_frame()) == [*NAMES, "weight"]
    assert list(dro.max_expectation(xi[0], ball).distribution.to_frame()) == [*NAMES, "probability"]
    assert "6 samples" in repr(ball & dro.MomentSet(xi, []))


def test_counts_are_repeats_and_zero_weights_are_absent(route):
    counts, far = [2, 0, 1, 3, 1, 0], SAMPLES.copy()
    far[1] = 1e6
    assert solve(route, samples=far, moments=False, weights=counts) == pytest.approx(
        solve(route, samples=np.repeat(SAMPLES, counts, axis=0), moments=False), rel=2e-6
    )


def test_a_sample_with_a_tiny_weight_keeps_its_mass(route):
    xi, x, weights = dro.RandomVariable(POINTS), cp.Variable(3), [1, 1, 1e-13, 1, 1, 1]
    risk = dro.max_expectation(cp.norm1(x - xi), dro.WassersteinSet(xi, SAMPLES, 1, weights=weights))
    cp.Problem(cp.Minimize(risk)).solve(**route)
    Set(POINTS, SAMPLES, 1, weights=weights).assert_contains(risk.distribution)


def test_a_scalar_takes_either_shape_of_samples(route):
    line, expected = POINTS[:, 0], solve({"solver": cp.HIGHS}, POINTS[:, :1], SAMPLES[:, :1])
    for points, samples in (
        (line, line[:6]),
        (line, line[:6, None]),
        (pd.Series(line), pd.Series(line[:6], list("uvwxyz"))),
    ):
        assert solve(route, points, samples) == pytest.approx(expected, rel=2e-6)


def test_a_single_sample_or_point(route):
    assert solve(route, samples=POINTS[0]) == pytest.approx(solve({"solver": cp.HIGHS}, samples=POINTS[:1]), rel=2e-6)
    assert solve(route, POINTS[:1], POINTS[:1]) == pytest.approx(0, abs=1e-6)
    assert solve(route, [3], 3) == pytest.approx(0, abs=1e-6)


def test_changing_an_array_after_building_changes_nothing(route):
    def build(points, samples, weights, bound, slope):
        xi, x = dro.RandomVariable(points), cp.Variable(3)
        ambiguity = dro.WassersteinSet(xi, samples, 2, weights=weights) & dro.MomentSet(xi, [dro.E(xi) <= bound])
        return cp.Problem(cp.Minimize(dro.max_expectation(cp.norm1(cp.multiply(slope, xi) - x), ambiguity)))

    arrays = [POINTS.copy(), SAMPLES.copy(), np.arange(1.0, 7.0), np.full(3, 5.0), np.ones(3)]
    expected, problem = build(*arrays).solve(**route), build(*arrays)
    for array in arrays:
        array[0] += 3
    assert problem.solve(**route) == expected


def test_a_memory_map_is_not_copied_and_a_change_to_it_is_refused(tmp_path):
    points = np.lib.format.open_memmap(tmp_path / "points.npy", "w+", float, (400_000, 20))
    points[:] = np.random.default_rng(0).integers(0, 5, points.shape)
    x = cp.Variable()

    def build(support):
        xi = dro.RandomVariable(support)
        return cp.Problem(
            cp.Minimize(dro.max_expectation(cp.abs(cp.sum(xi) - x), dro.WassersteinSet(xi, points[:3], 1)))
        )

    expected = build(np.array(points)).solve(method="spdhg")
    tracemalloc.start()
    problem = build(points)
    value, peak = problem.solve(method="spdhg"), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (value, peak < points.nbytes / 2) == (expected, True)
    points[[7, 8]] = points[[8, 7]]
    with pytest.raises(ValueError, match="has changed"):
        problem.solve(method="spdhg")


@pytest.mark.parametrize("method", ["sobol", "uniform"])
def test_samples_of_a_box_are_seeded_nested_and_inside(method):
    box = dro.Box([0, -3], [1, 5])
    small, large = box.sample(10, method, seed=1), box.sample(100, method, seed=1)
    np.testing.assert_array_equal(small, large[:10])
    assert not np.array_equal(small, box.sample(10, method, seed=2))
    assert np.all((box.lower <= large.points) & (large.points <= box.upper))
    np.testing.assert_allclose(np.mean(large, axis=0), [0.5, 1], atol=0.4)
    assert large.box is box
    assert dro.Box(0, 1).sample(5, method, include=[0, 1]).shape == (7,)


def test_a_grid_is_the_product_of_its_axes():
    assert dro.Box([0, 2, 0], [1, 4, 1]).grid([2, 3, 1]).points.tolist() == [
        [a, b, 0.5] for a in (0, 1) for b in (2, 3, 4)
    ]


@pytest.mark.parametrize("shape", [(1, 1), (1500, 1), (700, 3), (5, 600)])
@pytest.mark.parametrize("row", [0, -1])
def test_the_extent_and_a_nan_are_found_anywhere_in_a_support(shape, row):
    points = np.random.default_rng(0).normal(size=shape)
    points[row, -1] = 9
    table = PointTable(points)
    assert np.array_equal([table.lower, table.upper], [points.min(0), points.max(0)])
    points[row, -1] = np.nan
    with pytest.raises(ValueError, match=f"NaN in the support at row {row % len(points)}"):
        dro.RandomVariable(points)
