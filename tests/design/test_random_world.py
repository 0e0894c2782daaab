"""Worlds agree with their truth, meet the assumptions, and span what they claim to."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtri

from dgps.random_world import RandomWorld
from sdsim.design.quadrature import nodes
from sdsim.errors import InputError
from studies.hard_designs import BellShapedSkill, TenCovariates, ThinTail

# About a thousand comparisons, each of which misses by this much once in 150,000.
Z = 4.5
worlds = st.integers(0, 999)
BREAKS = [{}, {}, {"bump": 0.3}, {"shift": -0.4}, {"policy_strength": 0.5}, {"levels": 4}]


def assert_mean(values, expected, weights):
    terms = weights * (values - expected)
    assert abs(terms.sum()) <= Z * np.sqrt(terms @ terms) + 1e-9 * weights.sum()


@settings(max_examples=20)
@given(worlds, st.sampled_from(BREAKS))
def test_samples_agree_with_the_truth(world, broken):
    design = RandomWorld(world=world, **broken)
    design = design.replace(n=[20_000] + [2000] * design.features()["sources"])
    truth, rng = design.truth(), np.random.default_rng(world)
    sample = design.sample(rng)
    people = sample.population
    assert_mean(people.outcome, truth.baseline, people.weights)
    drawn = design.draw(0, people.x, np.full(len(people), sample.new_policy), rng)
    assert_mean(drawn[0] if isinstance(drawn, tuple) else drawn, truth.theta, people.weights)
    # Without the outcome's noise, the same comparison is far sharper.
    new = design.mean_outcome(0, people.x, sample.new_policy)
    assert_mean(new, truth.theta, people.weights)
    for k, rows in enumerate([sample.target, *sample.sources]):
        residuals = rows.outcome - design.mean_outcome(k, rows.x, rows.policy)
        index = design.index_at(k, rows.x, rows.policy)
        assert_mean(residuals, 0, rows.weights)
        assert_mean(residuals * np.sign(index - np.median(index)), 0, rows.weights)
        low, high = design.index_range(k)[:, 0]
        assert low - 1e-9 <= index.min() and index.max() <= high + 1e-9


@pytest.mark.parametrize(
    "fields",
    [
        {"world": 1, "curve_shape": "steep", "first_shape": "long-tailed", "first_share": 0.1},
        {"world": 2, "curve_shape": "kinked", "index_kind": "scaled-coefficient"},
        {"world": 3, "curve_shape": "steep", "index_kind": "targeted-subsidy", "levels": 3},
    ],
)
def test_the_truth_agrees_with_an_integral_over_all_twelve_covariates(fields):
    design = RandomWorld(covariates=12, correlation=0.5, outcome="normal", **fields)
    target = design.regions()[0]
    x, mass = nodes(target.laws, 3)
    plain = [mass @ design.mean_outcome(0, x, v) for v in (design.new_policy, target.policy[-1])]
    assert [design.truth().theta, design.truth().baseline] == pytest.approx(plain, abs=1e-4)


@settings(max_examples=20)
@given(worlds)
def test_the_assumptions_hold(world):
    design = RandomWorld(world=world, n=1000)
    estimands, sample = design.estimands(), design.sample(np.random.default_rng(world))
    # Eight sources can be collinear to rounding, which harms no assumption about the prediction.
    assert {name for name, holds, _ in design.truth().assumptions if not holds} <= {
        "H is invertible"
    }
    assert estimands["null_holds"] == estimands["index_holds"] == 1
    people, weights = sample.population, list(design.true_weights().values())
    own, *sources = (design.mean_outcome(k, people.x, 1.0) for k in range(len(weights) + 1))
    np.testing.assert_allclose(own, np.array(weights) @ sources, atol=1e-9)

    def share_reached(k, rows):
        seen, new = design.index_at(k, rows.x, rows.policy), design.index_at(k, people.x, 1.0)
        return np.average((new >= seen.min()) & (new <= seen.max()), weights=people.weights)

    assert share_reached(0, sample.target) > 0.15
    assert all(share_reached(k, rows) > 0.97 for k, rows in enumerate(sample.sources, 1))


@pytest.mark.parametrize(
    "kind", ["single-index", "subsidy", "targeted-subsidy", "scaled-coefficient"]
)
@pytest.mark.parametrize("strength", [1, 0.5])
def test_the_index_is_the_models_at_the_true_strength(kind, strength):
    from sdsim.fitting.indices.choose import index_model

    design = RandomWorld(world=5, index_kind=kind, coefficient_gap=0.5, policy_strength=strength)
    sample, model = design.sample(np.random.default_rng(0)), index_model(design.index_model())
    neutral = model.neutral_policy or 0.0
    for k, rows in enumerate([sample.target, *sample.sources]):
        policy = neutral + design.true_policy_strength() * (rows.policy - neutral)
        (columns,) = model.checked_features(sample.covariates, rows.x, policy)
        regressors = sm.add_constant(np.column_stack(list(columns.values())))
        assert sm.OLS(design.index_at(k, rows.x, rows.policy), regressors).fit().ssr < 1e-15


@pytest.mark.parametrize("strength", [1, 0.5])
def test_wages_follow_the_minimum_wage_index(strength):
    from sdsim.fitting.indices.honore_powell import HonorePowell

    design = RandomWorld(world=5, index_kind="minimum-wage", covariates=2, sources=1, n=20_000)
    design = design.replace(policy_strength=strength, coefficient_gap=0.5, explained=0.6)
    sample = design.sample(np.random.default_rng(0))
    for k, rows in enumerate([sample.target, *sample.sources]):
        gamma = HonorePowell().fit(rows, sample.covariates).coefficients
        fitted = rows.x @ gamma - strength * np.log(rows.policy)
        assert np.corrcoef(fitted, design.index_at(k, rows.x, rows.policy))[0, 1] > 0.999


@pytest.mark.parametrize(("outcome", "link"), [("binary", ndtri), ("rare", ndtri), ("count", abs)])
def test_a_parametric_target_has_a_probit_or_a_line(outcome, link):
    design = RandomWorld(world=7, outcome=outcome, curve_shape="parametric", sources=3)
    index = np.linspace(-2, 2, 9)
    assert np.ptp(np.diff(link(design.curve(0, index, None)))) < 1e-9
    assert np.ptp(np.diff(link(design.curve(1, index, None)))) > 1e-6


@pytest.mark.parametrize("broken", [{"bump": 0.2}, {"shift": 0.3}])
def test_a_field_breaks_transferability(broken):
    truth = RandomWorld(world=4, **broken).truth()
    assert not truth.null_holds and truth.theta != RandomWorld(world=4).truth().theta


def test_setting_a_field_leaves_the_other_draws_alone():
    drawn = RandomWorld(world=5)
    changed = drawn.replace(n=77, similarity=0.1, survey="unequal")
    differ = {name for name, value in changed.features().items() if value != drawn.features()[name]}
    assert differ - {"explained", "survey_spread"} == {"n", "similarity", "survey"}
    assert changed.regions() == drawn.regions()
    assert drawn.replace(n=77).truth().theta == drawn.truth().theta
    assert drawn.replace(covariates=drawn.features()["covariates"]).features() == drawn.features()


def test_worlds_keep_their_truth():
    found = [RandomWorld(world=world).truth().theta for world in (0, 2, 5, 10)]
    assert found == pytest.approx([0.489435, 0.929586, 0.611507, 0.446467], abs=1e-6)


def test_worlds_vary():
    drawn = pd.DataFrame([RandomWorld(world=world).features() for world in range(80)])
    kinds = {"index_kind": 5, "outcome": 6, "curve_shape": 5, "covariates": 12, "sources": 8}
    kinds |= {"first_shape": 4, "weights_at": 4, "survey": 3, "direction": 2}
    assert drawn.nunique()[list(kinds)].to_dict() == kinds
    assert 0.2 <= drawn["matched"].min() < 0.3 and drawn["matched"].max() > 0.99
    assert drawn["n"].between(300, 1000).all()


@pytest.mark.parametrize("sampling", ["panel", "survey", "reference"])
def test_survey_weights_suit_every_scheme_of_sampling(sampling):
    design = RandomWorld(world=1, n=5000, sources=1, survey="informative", sampling=sampling)
    people = design.sample(np.random.default_rng(0)).population
    assert len(np.unique(people.weights)) == len(people)
    assert_mean(design.mean_outcome(0, people.x, 1.0), design.truth().theta, people.weights)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"index_kind": "minimum-wage", "outcome": "count"}, "employment"),
        ({"index_kind": "targeted-subsidy", "covariates": 1}, "second covariate"),
        ({"n": [100, 100], "sources": 3}, "4 regions"),
        ({"levels": 1}, "2 or more"),
    ],
)
def test_fields_that_contradict_each_other_are_refused(fields, words):
    with pytest.raises(InputError, match=words):
        RandomWorld(**fields)


@pytest.mark.parametrize(
    ("design", "theta"), [(ThinTail, 0.179), (TenCovariates, 0.447), (BellShapedSkill, 0.459)]
)
def test_the_hard_designs_meet_the_assumptions(design, theta):
    truth = design().truth()
    assert truth.theta == pytest.approx(theta, abs=5e-4)
    assert all(assumption.holds for assumption in truth.assumptions)
