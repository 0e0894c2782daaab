import numpy as np
import pytest

from dgps.minimum_wage import MinimumWage
from sdsim.applied import sensitivity
from sdsim.fitting.indices.honore_powell import HonorePowell
from sdsim.fitting.moments import Moments

KEYS = ("theta", "lower", "upper", "effect", "effect_lower", "effect_upper")


@pytest.fixture(scope="module")
def fit(fit_of):
    return fit_of({"n": 250}, sensitivity=True, bootstrap=60)


def numbers(values):
    return [values[key] for key in KEYS]


@pytest.mark.parametrize(
    ("name", "label", "options"),
    [
        ("policy_strength", "0.5", {"policy_strength": 0.5}),
        ("policy_strength", "1", {}),
        ("bandwidth", "1", {"bandwidth": "cv"}),
        ("without_source", "C", {"sources": ["A", "B"]}),
    ],
)
def test_each_entry_is_the_fit_with_that_choice(fit, fit_of, name, label, options):
    direct, entry = fit_of({"n": 250}, bootstrap=60, **options), fit.sensitivity[name][label]
    assert entry["theta"] == pytest.approx(direct.theta, abs=1e-9)
    if name != "without_source":  # With fewer sources, the population draws other resamples.
        assert numbers(entry) == pytest.approx(numbers(direct.to_dict()), abs=1e-9)
    assert f"{entry['effect_upper']:.4f}" in str(fit)


def test_the_indices_are_fitted_once(fit_of, monkeypatch):
    fitted, plain = [], HonorePowell.fit
    monkeypatch.setattr(HonorePowell, "fit", lambda *given: fitted.append(1) or plain(*given))
    found = fit_of({"n": 100}, bootstrap=20).sensitivity
    assert len(fitted) == 4 and len(found["policy_strength"]) == 5
    assert found["bandwidth"]["0.5"]["lower"] is None


def test_the_breakdown_value_brings_the_interval_to_zero(fit):
    assert fit.effect_upper + fit.sensitivity["breakdown"] * fit.source_share == pytest.approx(0)
    assert sensitivity.breakdown(0.1, 0.3, 0.5) == 0.2
    assert sensitivity.breakdown(-0.1, 0.3, 0.5) == 0
    assert sensitivity.breakdown(0.1, 0.3, 0) == np.inf


def test_a_hidden_violation_is_covered_once_its_true_gap_is_allowed_for(fit_of):
    fields = {"hidden": 0.9, "n": 3000, "weights": [0, 1, 0]}
    truth, fit = MinimumWage(**fields).truth(), fit_of(fields, bootstrap=60)
    gap = abs(truth.theta - truth.pseudo_truth) / (1 - truth.matched_share)
    assert not fit.lower < truth.theta < fit.upper
    assert fit.lower - gap * fit.source_share < truth.theta < fit.upper + gap * fit.source_share


def test_the_yardsticks_are_the_gaps_of_the_rows():
    # Constant curves in each of two bins, and in an unmatched group that is half of the people.
    rows = np.array([[1, 0.1, 0.2, 0.4, 0.3], [1, 0.7, 0.6, 0.8, 0.7]])
    binned = 0.25 * np.einsum("ji,jk->jik", rows, rows)
    levels = [Moments(100, binned[None], 0.5 * np.array([[0.1, 0.3, 0.6]]), np.zeros(1))]
    weights = np.array([[1.0, 0, 0]])
    assert sensitivity.edge_gap(levels, weights) == pytest.approx(-0.1)
    assert sensitivity.matched_error(levels, weights) == pytest.approx(0.1)
    assert sensitivity.source_gaps(levels) == pytest.approx([0.1 - 0.6, 0.3 - 0.6, 0.6 - 0.2])


def test_the_yardsticks_recover_a_designs_own(fit_of):
    fields = {"n": 20_000, "weights": [1, 0], "shift": -0.3}
    truth, fit = MinimumWage(**fields).truth(), fit_of(fields, bootstrap=0)
    gap = (truth.b[0] - truth.b[1]) / (1 - truth.matched_share)
    # Each is a difference of two rates from some 10,000 rows, with an error of about 0.007.
    assert fit.sensitivity["source_gaps"] == pytest.approx({"A": gap, "B": -gap}, abs=0.025)
    people = MinimumWage(**fields).population()
    misfit = (people.curves[0] - people.curves[1])[people.matched]
    mass = people.mass[people.matched] / truth.matched_share
    assert fit.matched_error == pytest.approx(np.sqrt(mass @ misfit**2), abs=0.025)
    edge = np.cumsum(mass) < 1 / 6
    assert fit.sensitivity["edge_gap"] == pytest.approx(
        np.average(misfit[edge], weights=mass[edge]), abs=0.025
    )


def test_an_effect_that_a_seen_miss_would_overturn_is_warned_of(fit_of):
    # The target keeps its jobs, as A does, while each source would miss the other by far.
    sources = [(2.4, 0.3), (1.5, 0.3)]
    fit = fit_of({"weights": [1, 0], "source_errors": sources, "n": 1000})
    assert 0 < fit.sensitivity["breakdown"] < abs(fit.sensitivity["source_gaps"]["A"])
    assert any("sign as uncertain" in text for text in fit.warnings)
