import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import make_smoothing_spline

from sdsim.fitting.smoothers.base import INSIDE, OUTSIDE
from sdsim.fitting.smoothers.smoothing_spline import SmoothingSpline
from tests.twins.smoothing_spline import BANDWIDTHS, Spline

SPLINE = SmoothingSpline(effective_rows=200)


def curve(index, outcome, weights, queries, bandwidth):
    found = SPLINE.curve(
        index[None, None], outcome, weights[None], queries[None, None],
        np.ones((1, len(queries))), np.array([bandwidth]),
    )  # fmt: skip
    return found.values[0], found.places[0]


def sample(seed, levels=0):
    rng = np.random.default_rng(seed)
    index = rng.lognormal(0, 0.6, 200)
    index = np.round(index * levels) / levels if levels else index
    return index, np.sin(2 * index) + rng.normal(0, 0.3, 200), rng.poisson(1, 200).astype(float)


@given(st.integers(0, 999), st.sampled_from([0, 1, 4]), st.floats(0.1, 8))
def test_the_curve_equals_its_plain_twin(seed, levels, bandwidth):
    (index, outcome, weights), queries = sample(seed, levels), np.linspace(-1, 8, 50)
    values, places = curve(index, outcome, weights, queries, bandwidth)
    plain = Spline(index, weights)
    assert values == pytest.approx(
        plain.smoother(queries, bandwidth) @ outcome[plain.kept], abs=1e-6
    )
    inside = (plain.index.min() <= queries) & (queries <= plain.index.max())
    assert (places == np.where(inside, INSIDE, OUTSIDE)).all()


def test_it_is_the_cubic_smoothing_spline_but_for_its_knots():
    index, outcome, _ = sample(0)
    order, queries = index.argsort(), np.quantile(index, np.linspace(0.02, 0.9, 30))
    penalty = len(index) * (0.6 / index.std() / 3.6) ** 4 * index.std() ** 3
    exact = make_smoothing_spline(index[order], outcome[order], lam=penalty)(queries)
    assert curve(index, outcome, np.ones(200), queries, 0.6)[0] == pytest.approx(exact, abs=0.01)


def test_a_line_is_fitted_without_bias_to_the_very_ends():
    index = sample(0)[0]
    assert curve(index, 3 - 2 * index, np.ones(200), index, 1.0)[0] == pytest.approx(3 - 2 * index)


@pytest.mark.parametrize("levels", [0, 1])
def test_the_bandwidth_equals_its_plain_twin(levels):
    index, outcome, weights = sample(1, levels)
    plain = Spline(index, weights)
    expected = plain.spread * np.exp(plain.posterior(outcome, 200)[0] @ np.log(BANDWIDTHS))
    assert SPLINE.cross_validate(index[None], outcome, weights) == pytest.approx([expected], 1e-4)


def test_a_constant_index_or_outcome_gives_the_mean():
    (index, outcome, _), ones = sample(0), np.ones(200)
    for at, y in ((ones, outcome), (index, ones)):
        (bandwidth,) = SPLINE.cross_validate(at[None], y, ones)
        assert curve(at, y, ones, index, bandwidth)[0] == pytest.approx(y.mean() * ones)
