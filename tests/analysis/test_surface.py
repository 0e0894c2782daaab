import numpy as np
import pytest
import xarray as xr
from scipy.special import expit, ndtr
from scipy.stats import binomtest

import sdsim
from sdsim.analysis.judgement import upper_limit
from sdsim.analysis.maps.fitted import most_share_with
from sdsim.analysis.maps.surface import Surface
from sdsim.analysis.maps.tallies import Tally, tallies_of


def slope(x):
    return expit(-4 + 3 * x[:, 0])


def binomial(seed, rate, designs=600, depth=20):
    rng = np.random.default_rng(seed)
    x = rng.random((designs, 2))
    faults = rng.binomial(depth, rate(x)).astype(float)
    return x, Tally(np.full(designs, float(depth)), faults, faults)


@pytest.fixture(scope="module")
def fitted():
    x, tally = binomial(0, slope, designs=1000)
    return x, tally, Surface(x, tally, is_rate=True)


def test_it_recovers_a_rate_within_its_error_and_sees_which_feature_matters(fitted):
    x, _, surface = fitted
    found = surface.at(x)
    assert (abs(found.value - slope(x)) < 3.5 * found.error).all()
    assert np.mean(found.error) < 0.02
    assert surface.scales[1] > 2 * surface.scales[0]


def test_pooling_agrees_with_a_fit_to_every_design(fitted, monkeypatch):
    x, tally, surface = fitted
    monkeypatch.setattr("sdsim.analysis.maps.surface._GROUPS_TO_FIT", len(x))
    plain = Surface(x, tally, is_rate=True, tuned=surface.tuned).at(x)
    assert (abs(surface.value(x) - plain.value) < plain.error / 2).all()


def test_an_averages_error_is_that_of_draws_from_the_process(fitted):
    x, _, surface = fitted
    mean, covariance = surface._process.predict(x[:30], return_cov=True)
    covariance -= surface._process.kernel_.k2.noise_level * np.eye(30)
    draws = np.random.default_rng(1).multivariate_normal(mean, covariance, 4000)
    means = expit(surface._centre + draws).mean(axis=1)
    found = surface.average(x[:30])
    assert found.value == pytest.approx(means.mean(), abs=found.error / 4)
    assert found.error == pytest.approx(means.std(), rel=4 / np.sqrt(2 * 4000))


def test_designs_that_scatter_about_the_surface_widen_its_error():
    truth = expit(-2 + np.random.default_rng(2).normal(0, 0.7, 600))
    x, tally = binomial(3, lambda x: truth)
    found = Surface(x, tally, is_rate=True).at(x)
    within = np.mean((found.lower <= truth) & (truth <= found.upper))
    assert within > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 600)


@pytest.mark.parametrize("rate", [0.0, 1.0])
def test_a_rate_that_never_varies_has_a_surface(rate):
    x, tally = binomial(4, lambda x: np.full(len(x), rate), designs=60)
    assert Surface(x, tally, is_rate=True).value(x) == pytest.approx(rate, abs=3 / 1200)


def test_it_recovers_a_length():
    rng = np.random.default_rng(5)
    x = rng.random((150, 1))
    truth = 0.3 * np.exp(-2 * x[:, 0])
    lengths = truth[:, None] * rng.gamma(25, 1 / 25, (150, 10))
    tally = Tally(np.full(150, 10.0), lengths.sum(axis=1), (lengths**2).sum(axis=1))
    found = Surface(x, tally, is_rate=False).at(x)
    assert (abs(found.value - truth) < 3.5 * found.error).all()
    assert (found.error < 0.05 * truth).all()


def test_tallies_are_the_summarys_measures_and_leave_out_a_false_null():
    dims = "cell", "estimator", "replication"
    z = np.random.default_rng(6).normal(0, 1.5, (3, 2, 50))
    z[0, 0, :5] = np.nan
    outputs = {"estimate": z, "se": np.ones_like(z), "p_value": 2 * ndtr(-abs(z))}
    results = xr.Dataset(
        {name: (dims, values) for name, values in outputs.items()}
        | {"weights_covered": (dims, z > 0), "truth": 0.0, "null_holds": ("cell", [1, 1, 0])},
        {"estimator": ["a", "b"]},
    )
    found, summary = tallies_of(results), sdsim.performance(results).sel(estimator="a")
    for measure in ("coverage", "weight_set_coverage"):
        assert 1 - found["a", measure].exact.mean == pytest.approx(summary[measure].values)
    assert found["a", "length"].exact.mean == pytest.approx(summary["length"].values)
    size = found["a", "rejection"]
    assert size.exact.trials.tolist() == [45, 50, 0]
    assert size.exact.mean[:2] == pytest.approx(summary["rejection"].values[:2])
    # A normal interval and its test come equally near to a fault.
    assert size.graded.total[:2] == pytest.approx(found["a", "coverage"].graded.total[:2])


@pytest.mark.parametrize("events", [0, 7, 50])
def test_the_limit_is_clopper_and_pearsons(events):
    expected = binomtest(events, 50, alternative="less").proportion_ci(0.95).high
    assert upper_limit(events, 50) == pytest.approx(expected)


def test_the_bound_on_a_bad_share_holds_in_the_hardest_case():
    """The bad designs are just at the rate, and the others never fail."""
    rng, trials = np.random.default_rng(7), 1000
    faults = rng.binomial(10, 0.2 * (rng.random((trials, 500)) < 0.1))
    bounds = np.array([most_share_with(0.2, row, 10) for row in faults])
    assert np.mean(bounds < 0.1) < 0.05 + 3 * np.sqrt(0.05 * 0.95 / trials)
    assert np.median(bounds) < 0.2
