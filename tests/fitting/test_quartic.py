import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdsim.fitting.smoothers.base import IN_GAP, INSIDE, OUTSIDE
from sdsim.fitting.smoothers.quartic import Quartic
from tests.twins import pipeline as twin


@st.composite
def regressions(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    size = draw(st.integers(1, 120))
    index = rng.uniform(0, 1, size)
    if draw(st.booleans()):
        index = np.round(index * 8) / 8
    if draw(st.booleans()):
        index += rng.choice([0, 1e5], size)
    index += draw(st.sampled_from([0, -3, 1e8]))
    y = rng.normal(size=size) + draw(st.sampled_from([0, 100]))
    counts = rng.poisson(1, size).astype(float)
    counts[rng.integers(size)] += 1
    queries = np.concatenate([index[:5], rng.choice(index, 25) + rng.normal(0, 0.3, 25)])
    return index, y, counts, queries, draw(st.sampled_from([0.004, 0.07, 0.125, 0.4, 30.0]))


def curve(index, y, weights, queries, bandwidth, linear=False):
    found = Quartic(linear=linear).curve(
        index[None, None],
        y,
        weights[None],
        queries[None, None],
        np.ones((1, len(queries))),
        np.array([bandwidth]),
    )
    return found.values[0], found.places[0]


@pytest.mark.parametrize("linear", [False, True])
@given(case=regressions())
def test_curve_equals_the_dense_regression(linear, case):
    values, places = curve(*case, linear)
    expected, expected_places = twin.smooth(*case, linear)
    np.testing.assert_allclose(values, expected, rtol=1e-7, atol=1e-7)
    np.testing.assert_array_equal(places, expected_places)


@pytest.mark.parametrize("linear", [False, True])
@given(case=regressions())
def test_leave_out_error_equals_the_row_by_row_one(linear, case):
    index, y, counts, _, bandwidth = case
    index, y, weights = (
        np.append(index, index.max() + 0.01),
        np.append(y, 0),
        np.append(counts, 0) + 1,
    )
    keys, which = np.unique(index, return_inverse=True)
    weight = np.bincount(which, weights)
    mean = np.bincount(which, weights * y) / weight
    within_ties = weights @ (y - mean[which]) ** 2
    expected = twin.leave_out_error(index, y, weights, bandwidth, linear)
    found = Quartic(linear=linear).left_out_errors(keys, mean, weight, np.array([bandwidth]))
    assert found[0] + within_ties == pytest.approx(expected, rel=1e-6)


def test_queries_move_to_the_nearest_end_or_observation():
    index, y = np.array([0.0, 1.0, 5.0]), np.array([10.0, 20.0, 30.0])
    values, places = curve(index, y, np.ones(3), np.array([-1, 0.1, 2.0, 4.0, 9.0]), 0.5)
    np.testing.assert_allclose(values, [10, 10, 20, 30, 30])
    assert places.tolist() == [OUTSIDE, INSIDE, IN_GAP, IN_GAP, OUTSIDE]


def test_a_local_line_is_exact_up_to_the_ends_and_bounded_in_sparse_windows():
    index, queries = np.linspace(0, 1, 200), np.array([0, 0.03, 0.5, 1])
    values, _ = curve(index, 2 * index, np.ones(200), queries, 0.2, linear=True)
    np.testing.assert_allclose(values, 2 * queries, atol=1e-12)

    index, y = np.array([0, 1e-4, 9]), np.array([0.0, 1, 0])
    values, _ = curve(index, y, np.ones(3), np.array([0.5]), 1.0, linear=True)
    assert values[0] == pytest.approx(0.5, abs=0.01)


def test_cross_validation_finds_the_least_error_of_a_fine_grid():
    rng = np.random.default_rng(0)
    index = np.sort(rng.uniform(0, 3, 600))
    y, ones = np.sin(4 * index) + rng.normal(0, 0.5, 600), np.ones(600)
    (chosen,) = Quartic().cross_validate(index[None], y, ones)
    errors = Quartic().left_out_errors(
        index, y, ones, np.append(np.geomspace(0.01, 5, 300), chosen)
    )
    assert errors[-1] <= errors.min() * 1.001


def test_cross_validation_does_not_collapse_on_discrete_covariates():
    rng = np.random.default_rng(0)
    index = rng.integers(0, 20, 4000) / 10
    y = index + rng.normal(size=4000)
    (chosen,) = Quartic().cross_validate(index[None], y, np.ones(4000))
    assert chosen > 0.1


def test_cross_validation_keeps_a_neighbour_in_the_window_when_cell_means_are_precise():
    index = np.array([0, 0.01, 0.3, 0.31, 0.6, 0.9, 0.91, 1.3])
    y = np.array([0, 0, 1, 1, 0, 1, 1, 0.0])
    (chosen,) = Quartic().cross_validate(index[None], y, np.full(8, 1000.0))
    assert chosen >= 0.39
