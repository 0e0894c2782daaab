import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from sdsim.errors import EstimationError
from sdsim.fitting.smoothers.base import IN_GAP, INSIDE, OUTSIDE
from sdsim.fitting.smoothers.product import ProductKernel, leave_out_loss
from tests.twins import product_kernel as twin


@st.composite
def problems(draw):
    """With ties, zero weights, large offsets, and ranges from one bandwidth to thousands."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    dimensions, rows = draw(st.integers(2, 4)), draw(st.integers(1, 120))
    index = rng.normal(size=(2, dimensions, rows + 20))
    if draw(st.booleans()):
        index = np.round(index * 2) / 2
    index += draw(st.sampled_from([0, -3, 1e6]))
    weights = rng.poisson(1, (2, rows)).astype(float)
    weights[:, 0] += 1
    bandwidth = rng.uniform(0.5, 2, dimensions) * draw(st.sampled_from([1e-3, 0.3, 1, 10]))
    return index[..., :rows], rng.normal(size=rows), weights, index[..., rows:], bandwidth


@given(problems(), st.booleans())
def test_curve_equals_its_twin(problem, linear):
    index, outcome, weights, queries, bandwidth = problem
    asked = np.ones((2, 20))
    asked[:, 0] = 0
    curve = ProductKernel(linear=linear).curve(index, outcome, weights, queries, asked, bandwidth)
    for draw in range(2):
        values, places = twin.curve(
            index[draw], outcome, weights[draw], queries[draw], bandwidth, linear
        )
        np.testing.assert_allclose(curve.values[draw, 1:], values[1:], atol=1e-9)
        np.testing.assert_array_equal(curve.places[draw, 1:], places[1:])
    assert not curve.values[:, 0].any()


def test_queries_outside_and_in_gaps_move():
    index, outcome = np.array([[[0.0, 10, 0], [0, 0, 10]]]), np.array([1.0, 2, 3])
    queries = np.array([[[0.5, 99, 9, 1], [0.5, 0, 2, 99]]])
    curve = ProductKernel().curve(
        index, outcome, np.ones((1, 3)), queries, np.ones((1, 4)), np.ones(2)
    )
    assert curve.values[0] == pytest.approx([1, 2, 2, 3])
    assert curve.places[0].tolist() == [INSIDE, OUTSIDE, IN_GAP, OUTSIDE]


def test_a_draw_without_rows_or_with_no_index_is_nan():
    index, weights = np.random.default_rng(0).random((3, 2, 5)), np.ones((3, 5))
    weights[0], index[1] = 0, np.nan
    curve = ProductKernel().curve(index, np.ones(5), weights, index, np.ones((3, 5)), np.ones(2))
    assert np.isnan(curve.values[:2]).all()
    assert curve.values[2] == pytest.approx(1)


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("ties", [False, True])
def test_no_neighbouring_bandwidth_beats_the_cross_validated_one(linear, ties):
    rng = np.random.default_rng(1)
    index = rng.random((2, 200))
    index = np.round(index, 1) if ties else index
    outcome = np.sin(6 * index[0]) * np.cos(4 * index[1]) + rng.normal(0, 0.3, 200)
    weights = rng.poisson(1.5, 200).astype(float)
    best = ProductKernel(linear=linear).cross_validate(index, outcome, weights)
    least = twin.leave_out_loss(index, outcome, weights, best, linear)
    for step in ([1, 0], [-1, 0], [0, 1], [0, -1]):
        other = best * np.sqrt(2) ** step
        assert twin.leave_out_loss(index, outcome, weights, other, linear) >= least * (1 - 1e-12)


def test_cross_validation_counts_a_weight_as_copies_and_smooths_an_idle_index_more():
    rng = np.random.default_rng(2)
    index, counts = rng.random((2, 500)), rng.poisson(1, 500)
    outcome = np.sin(8 * index[0]) + rng.normal(0, 0.3, 500)
    copies = rng.permutation(np.repeat(np.arange(500), counts))
    weighted = ProductKernel().cross_validate(index, outcome, counts.astype(float))
    copied = ProductKernel().cross_validate(index[:, copies], outcome[copies], np.ones(len(copies)))
    assert weighted == pytest.approx(copied)
    assert weighted[1] > 3 * weighted[0]


def test_a_constant_index_cannot_be_cross_validated():
    index = np.array([[0.0, 1, 2], [1, 1, 1]])
    with pytest.raises(EstimationError, match="takes a single value"):
        ProductKernel().cross_validate(index, np.arange(3.0), np.ones(3))


@given(problems(), st.booleans())
def test_the_leave_out_loss_equals_its_twin(problem, linear):
    index, outcome, weights, _, bandwidth = problem
    points = np.ascontiguousarray(np.unique(index[0], axis=1))
    outcome, weights = outcome[: points.shape[1]], weights[0, : points.shape[1]] + 0.5
    assume(len(weights) > 1)
    assert leave_out_loss(points, outcome, weights, bandwidth, linear, 1) == pytest.approx(
        twin.leave_out_loss(points, outcome, weights, bandwidth, linear), rel=1e-8
    )
