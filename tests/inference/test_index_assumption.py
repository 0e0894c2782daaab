from dataclasses import replace

import numpy as np
import pytest

import sdsim
from dgps.coefficient_change import CoefficientChange
from dgps.income_subsidy import IncomeSubsidy
from dgps.minimum_wage import MinimumWage
from dgps.tax_migration import TaxMigration
from sdsim.design import Bernoulli, Discrete
from sdsim.estimators import on_pipeline
from sdsim.estimators.synthetic import Synthetic
from sdsim.estimators.transfer import Naive, Pooled
from sdsim.fitting.policy_scores import policy_scores
from sdsim.fitting.spline_size import usual_size
from sdsim.inference.index_assumption import Strength
from tests.simulating import drawn, error_of_mean, plausible
from tests.twins.policy_scores import linear_score

QUICK = {"bootstrap": 60, "tests": (), "weight_limits": False}


class Coarse(MinimumWage):
    """Four kinds of people, on curves that are steep between them."""

    def covariates(self, k):
        return {"skill": Discrete([0, 1], [0.5, 0.5]), "male": Bernoulli(0.5)}


class Bent(MinimumWage):
    """The policy bites at the ends of its range as the model says, and less in between."""

    def hiring_floor(self, policy):
        return np.where((policy > 7.5) & (policy < 12), 0.8 * policy, policy)


class HalfSubsidy(IncomeSubsidy):
    def index(self, k, x, policy):
        return super().index(k, x, policy / 2)


class HalfFeeCut(CoefficientChange):
    def index(self, k, x, policy):
        return super().index(k, x, (1 + policy) / 2)


class HalfTax(TaxMigration):
    def index(self, k, x, policy):
        return super().index(k, x, 1 - np.sqrt(1 - policy))


def p_values(design, replications, **options):
    estimator = Synthetic(bootstrap=40, **options)
    return np.array([estimator.index_p_value(*drawn(design, r)) for r in range(replications)])


@pytest.mark.parametrize("strength", [1.0, 0.3])
def test_the_score_and_its_noise_are_those_of_plain_refits(strength):
    design = MinimumWage(weights=[1], target_policy=[7, 7], n=1000, policy_strength=strength)
    fits = Synthetic(bootstrap=30).index_fits(*drawn(design.replace(sampling="survey")))
    level, rows = fits.levels[0], fits.levels[0].regions[1].rows
    index = fits.index(level, 1, 1.0)
    values = index.values(index.coefficients[None], rows.x, rows.policy)[0]
    terms, slope = (
        usual_size(values),
        np.polyfit(values[0], rows.outcome, 1, w=rows.weights**0.5)[0],
    )
    found = policy_scores(fits, strength)
    plain = slope * linear_score(rows, rows.weights, index.coefficients, strength, terms)
    assert found.total[0] == pytest.approx(plain, rel=1e-6)
    weights = fits.blocks[1].weights(np.concatenate(fits.batches))
    refits = [
        slope * linear_score(rows, own, gamma, strength, terms) - plain
        for own, gamma in zip(weights, index.refit(weights), strict=True)
    ]
    # The draws are linearised, which is exact to order 1/√N.
    assert np.std(found.noise[1, :, 0] - refits) < 0.2 * np.std(refits)


@pytest.mark.parametrize("design", [MinimumWage(n=150), Coarse(n=300)], ids=["smooth", "discrete"])
def test_the_size_is_nominal(design):
    found = p_values(design, 80)
    assert plausible(found < 0.05, 0.05) and plausible(found < 0.5, 0.5)


def test_it_finds_a_policy_of_half_the_strength_and_accepts_the_right_one():
    design = MinimumWage(policy_strength=0.5)
    assert (p_values(design, 10) < 0.05).all()
    assert plausible(p_values(design, 20, policy_strength=0.5) < 0.25, 0.25)


def test_it_finds_curvature_that_no_strength_explains():
    assert p_values(Bent(), 1, policy_strength="estimate") < 0.001


def test_a_design_of_half_strength_has_the_stated_truth_and_the_same_wage_equation():
    design = MinimumWage(policy_strength=0.5, n=20_000)
    assert design.truth().theta == pytest.approx(MinimumWage().truth_at(np.sqrt(6 * 12)), abs=1e-5)
    assert design.truth().null_holds
    assert (design.estimands()["true_policy_strength"], design.estimands()["index_holds"]) == (
        0.5,
        0,
    )
    rows = drawn(design)[0].sources[1]
    assert abs(error_of_mean(rows.outcome - design.mean_outcome(2, rows.x, rows.policy), 0)) < 4
    full = drawn(design.replace(policy_strength=1))[0].sources[1]
    np.testing.assert_allclose(rows.wage[full.outcome == 1], full.wage[full.outcome == 1])
    assert (rows.wage == rows.policy)[rows.outcome > full.outcome].all()


@pytest.mark.parametrize(
    "design",
    [
        MinimumWage(policy_strength=0.5, n=1500, sampling="survey", blank_wages=0.3),
        HalfSubsidy(n=300),
        HalfFeeCut(n=500),
        HalfTax(n=1000, source_policy=(0.7, 0.45, 0.2, 0.0)),
    ],
    ids=lambda design: type(design).__name__,
)
def test_the_strength_is_recovered_for_each_index(design):
    found = Synthetic(bootstrap=12, alpha=0.01).strength(*drawn(design))
    assert 0 < found.lower < 0.5 < found.upper < 1
    assert found.lower < found.estimate < found.upper


@pytest.mark.parametrize("kind", [Synthetic, Naive, Pooled])
def test_an_estimated_strength_is_carried_into_the_interval(kind):
    design = MinimumWage(policy_strength=0.5, weights=[1])
    options = {name: value for name, value in QUICK.items() if name in kind.model_fields}
    sample, context = drawn(design)

    def at(strength):
        return kind(**options, policy_strength=strength).estimate(sample, context)

    found = at("estimate")
    assert found["estimate"] == at(found["policy_strength"])["estimate"]
    assert found["lower"] == at(found["policy_strength_upper"])["lower"]
    assert found["effect_upper"] == at(found["policy_strength_lower"])["effect_upper"]
    assert at(1)["upper"] < found["lower"] < design.truth().theta < found["upper"]


def test_where_policies_barely_move_the_interval_is_wide_and_says_why():
    design = MinimumWage(n=150, target_policy=[7, 7], source_policy=[9, 9.02], new_policy=9)
    analysis = Synthetic(**QUICK, policy_strength="estimate").analyse(*drawn(design))
    found = analysis.outputs
    assert (found["policy_strength_lower"], found["policy_strength_upper"]) == (-1, 2)
    assert found["effect_lower"] < design.truth().effect < 0 < found["effect_upper"]
    assert any("hardly limit" in text for text in analysis.warnings)


def test_a_strength_with_nobody_matched_leaves_the_prediction_unbounded(monkeypatch):
    design = MinimumWage(n=150, target_policy=[7, 7], source_policy=[9, 9.02], new_policy=25)
    monkeypatch.setattr(on_pipeline, "estimate_strength", lambda *_: Strength(0.5, 0.4, 2.0))
    analysis = Synthetic(**QUICK, policy_strength="estimate").analyse(*drawn(design))
    assert analysis.outputs["lower"] <= 0 and analysis.outputs["upper"] >= 1
    assert any("spans every outcome" in text for text in analysis.warnings)


@pytest.mark.parametrize(("strength", "holds"), [(1, 0), (0.5, 1), ("estimate", 1)])
def test_the_tests_null_is_that_the_estimator_has_the_designs_strength(strength, holds):
    design = MinimumWage(n=100, weights=[1], policy_strength=0.5)
    sample, context = drawn(design)
    estimator = Synthetic(bootstrap=20, tests=["index"], policy_strength=strength)
    assert estimator.estimate(sample, replace(context, design=design))["index_holds"] == holds


def test_a_study_runs_the_test_only_if_it_asks(monkeypatch):
    sample, context = drawn(MinimumWage(n=100))
    asked = Synthetic(**QUICK | {"tests": ["index"]}).estimate(sample, context)
    assert 0 < asked["p_value_index"] < 1
    monkeypatch.setattr(on_pipeline, "index_p_value", None)
    assert "p_value_index" not in Synthetic(bootstrap=60).estimate(*drawn(MinimumWage(n=100)))


@pytest.mark.parametrize(
    ("design", "options", "message"),
    [
        (MinimumWage(target_policy=[7, 7], source_policy=[12]), {}, "No region's policy varies"),
        (MinimumWage(), {"index": "single-index"}, "estimates the policy's coefficient itself"),
        (MinimumWage(), {"index": lambda x, v: {**x, "price": np.log(v)}}, "coefficient itself"),
    ],
)
def test_a_strength_that_cannot_be_estimated_is_refused_before_a_study(design, options, message):
    with pytest.raises(sdsim.InputError, match=message):
        Synthetic(policy_strength="estimate", **options).check(design)


@pytest.mark.parametrize("value", ["estimated", float("nan"), None])
def test_a_strength_is_a_number_or_estimate(value):
    with pytest.raises(sdsim.InputError, match='a number or "estimate"'):
        Synthetic(policy_strength=value)
