"""Every registered design: a large sample agrees with its stated curves and truth."""

import json
import pickle

import numpy as np
import pytest

from sdsim import registry
from sdsim.design.wages import WageDGP

# A few thousand comparisons, each of which misses by this many standard errors once in 150,000.
Z = 4.5
ROWS = 30_000

DEFAULTS = [(name, {}) for name in registry.names("designs")]
VARIANTS = [
    ("minimum-wage", {"errors": "skewed", "weights": [0.2] * 5}),
    ("minimum-wage", {"errors": "heavy-tailed", "weights": [0, 1, 0]}),
    ("minimum-wage", {"bump": 0.3, "shift": -0.1, "hidden": 0.6}),
    ("minimum-wage", {"hidden": 1, "new_policy": 4}),
    ("minimum-wage", {"coefficients": [[1, 0.3], [1.5, 0.45], [0.5, 0.15], [1, -0.2]]}),
    ("minimum-wage", {"sampling": "panel"}),
    ("minimum-wage", {"sampling": "survey"}),
    ("minimum-wage", {"sampling": "reference"}),
    ("aggregate-covariates", {"sampling": "panel"}),
    ("aggregate-covariates", {"sampling": "reference"}),
    ("single-period", {"sampling": "reference"}),
    ("spillover", {"sampling": "survey"}),
    ("duplicate-sources", {"gap": 0}),
    ("texas", {"specification": 4}),
    ("texas", {"specification": 2, "transferable": False}),
]


@pytest.fixture(scope="module", params=DEFAULTS + VARIANTS, ids=lambda case: f"{case[0]}{case[1]}")
def design(request):
    name, fields = request.param
    small = registry.load("designs", name)(**fields)
    assert small.kind == name
    return small.replace(n=max(ROWS // len(small.regions()[0].policy), 20_000 * (name != "texas")))


@pytest.fixture(scope="module")
def sample(design):
    return design.sample(np.random.default_rng(1))


def assert_mean(values, expected, rows):
    """The weighted mean is within Z standard errors, clustered by unit."""
    terms = rows.weights * (values - expected)
    if rows.unit is not None:
        terms = np.bincount(rows.unit, terms)
    # One more row's worth: the variance of a rare event that never occurred is estimated as 0.
    assert abs(terms.sum()) <= Z * np.sqrt(terms @ terms + 1)


def test_outcomes_follow_the_stated_curves(design, sample):
    for k, rows in enumerate([sample.target, *sample.sources]):
        residual = rows.outcome - design.mean_outcome(k, rows.x, rows.policy)
        assert_mean(residual, 0, rows)
        for column in (*np.atleast_2d(design.index(k, rows.x, rows.policy)), rows.x[:, -1]):
            bins = np.searchsorted(np.quantile(column, [0.1, 0.3, 0.5, 0.7, 0.9]), column)
            for chosen in range(6):
                assert_mean(residual * (bins == chosen), 0, rows)
        if isinstance(design, WageDGP):
            # A wage above the minimum is a job that a minimum higher by 1/δ would have left.
            paid_more = design.mean_outcome(k, rows.x, rows.policy / design.workers_share)
            assert_mean((rows.wage > rows.policy) - paid_more, 0, rows)
            assert np.array_equal(rows.wage >= rows.policy, rows.outcome == 1)


def test_outcomes_drawn_under_the_new_policy_have_the_true_mean(design, sample):
    truth, people, x = design.truth(), sample.population, sample.x_under_new_policy
    drawn = design.draw(0, x, np.full(len(x), sample.new_policy), np.random.default_rng(2))
    assert_mean(drawn[0] if isinstance(drawn, tuple) else drawn, truth.theta, people)
    assert_mean(design.mean_outcome(0, people.x, people.policy), truth.baseline, people)
    if design.sampling != "reference":
        assert_mean(people.outcome, truth.baseline, people)


def test_the_samples_averages_agree_with_quadrature(design, sample):
    truth, people, x = design.truth(), sample.population, sample.x_under_new_policy
    own, *sources = (
        design.mean_outcome(k, x, sample.new_policy) for k in range(len(sample.sources) + 1)
    )
    index = np.atleast_2d(design.index(0, x, np.full(len(x), sample.new_policy))).T
    level = x[:, sample.covariates.index(design.weights_by)] if design.weights_by else 0 * own
    matched = np.zeros(len(x), dtype=bool)
    for value in np.unique(level):
        low, high = design.index_range(0, value)
        matched |= (level == value) & ((low - 1e-9 <= index) & (index <= high + 1e-9)).all(axis=1)
    assert_mean(matched, truth.matched_share, people)
    assert_mean(own * matched, truth.a, people)
    for k, (curve, rows) in enumerate(zip(sources, sample.sources, strict=True)):
        assert_mean(curve * ~matched, truth.b[k], people)
        assert_mean(curve * own * matched, truth.h[k], people)
        assert_mean(curve * sources[0] * matched, truth.H[k, 0], people)
        assert_mean(curve - truth.baseline, truth.structure[rows.region], people)
        last = rows.take(rows.period == rows.period.max())
        total = truth.baseline + truth.structure[rows.region] + truth.composition[rows.region]
        assert_mean(design.mean_outcome(k + 1, last.x, sample.new_policy), total, last)


def test_the_stated_index_range_holds_the_sample(design, sample):
    for k, rows in enumerate([sample.target, *sample.sources]):
        index = np.atleast_2d(design.index(k, rows.x, rows.policy))
        low, high = design.index_range(k)
        assert np.all(low - 1e-9 <= index.min(axis=1))
        assert np.all(index.max(axis=1) <= high + 1e-9)


def test_transferability_gives_the_truth(design):
    truth = design.truth()
    low, high = truth.identified_set
    assert low - 1e-7 <= truth.pseudo_truth <= high + 1e-7
    if {name: holds for name, holds, _ in truth.assumptions}["Transferability on everyone"]:
        assert truth.pseudo_truth == pytest.approx(truth.theta, abs=1e-8)
    assert design.truth_at(design.new_policy) == pytest.approx(design.estimands()["truth"])


def test_a_design_is_a_value(design):
    stored = json.loads(json.dumps(design.model_dump(mode="json")))
    for copy in (type(design)(**stored), pickle.loads(pickle.dumps(design))):
        assert copy == design
        assert hash(copy) == hash(design)


def test_a_seed_fixes_the_sample(design):
    small = design.replace(n=50)
    first, again, other = (small.sample(np.random.default_rng(seed)) for seed in (1, 1, 2))
    assert np.array_equal(first.sources[-1].outcome, again.sources[-1].outcome)
    assert np.array_equal(first.population.x, again.population.x)
    assert not np.array_equal(first.population.x, other.population.x)
