import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import sdsim
from dgps.income_subsidy import IncomeSubsidy
from dgps.minimum_wage import MinimumWage
from dgps.single_period import SinglePeriod
from dgps.spillover import Spillover
from sdsim.applied.calibration import sampler
from sdsim.applied.calibration.mimicry import mimicry
from sdsim.data.checks import check_sample
from sdsim.design import as_frame
from sdsim.estimators.synthetic import Synthetic
from tests.simulating import drawn, error_of_mean

# Small or odd tables rightly draw warnings, which have tests of their own.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def calibrated(design, change=lambda table: table, **options):
    sample = drawn(design)[0]
    question = {
        "target": "T",
        "sources": sample.source_names,
        "covariates": sample.covariates,
        "new_policy": sample.new_policy,
        "index": sample.index,
        "bootstrap": 0,
    }
    if sample.target.weight is not None:
        question["survey_weight"] = "survey_weight"
    given = {name: value for name, value in (question | options).items() if value is not ...}
    return sdsim.calibrate(change(as_frame(sample)), **given)


@pytest.fixture(scope="module")
def survey():
    return calibrated(
        MinimumWage(n=2000, sampling="survey", blank_wages=0.2, blank_wage_slopes=(0, 1))
    )


@pytest.mark.parametrize(
    ("design", "options"),
    [
        (MinimumWage(n=20_000), {}),
        (MinimumWage(n=20_000, policy_strength=0.5), {"policy_strength": 0.5}),
        (IncomeSubsidy(n=10_000), {}),
    ],
    ids=["wages", "half strength", "no wages"],
)
def test_a_large_sample_of_a_library_design_gives_back_its_truth(design, options):
    found, truth = calibrated(design, **options), design.truth()
    assert found.truth().theta == pytest.approx(truth.theta, abs=0.01)
    assert found.truth().effect == pytest.approx(truth.effect, abs=0.01)
    assert found.replace(weights="own").truth().theta == pytest.approx(truth.theta, abs=0.02)
    assert found.true_weights() == pytest.approx(truth.true_weights, abs=0.06)


def test_a_sample_keeps_the_tables_shape(survey):
    table, sample = survey.world().table, drawn(survey)[0]
    check_sample(sample)
    for one, other in zip(
        *((s.target, *s.sources, s.population) for s in (table, sample)), strict=True
    ):
        assert other.region == one.region
        assert (other.period == one.period).all() and (other.policy == one.policy).all()
        people = {(*x, weight) for x, weight in zip(one.x.tolist(), one.weights, strict=True)}
        assert all((*x, w) in people for x, w in zip(other.x.tolist(), other.weights, strict=True))
    assert len(as_frame(drawn(survey.replace(scale=0.5))[0])) == len(as_frame(sample)) / 2


def test_it_mimics_rates_wages_and_their_gaps(survey):
    for region, (measures, correlation, distance, error) in mimicry(survey).items():
        # The table has 6,000 rows or more a region, so a rate's error is under 0.008.
        for name in ("Mean outcome", "Wages missing"):
            assert np.ptp(measures[name]) < 0.025, (region, name)
        assert measures["Wage, median"][1] == pytest.approx(measures["Wage, median"][0], rel=0.05)
        assert correlation > 0.995 and distance < 2 * error
    rows = drawn(survey.replace(scale=5))[0].sources[2]
    blank = np.isnan(rows.wage)[(rows.outcome == 1) & (rows.x[:, 1] == 1)]
    assert blank.mean() == pytest.approx(1 / (1 + 4 / np.e), abs=0.03)


@pytest.mark.parametrize(
    "fields",
    [
        {},
        {"weights": "own"},
        {"weights": (0, 1, 0)},
        {"policy_strength": 0.3},
        {"common_shock": 0.2},
    ],
    ids=str,
)
def test_the_truth_is_the_mean_of_what_is_drawn(survey, fields):
    """With the new policy in force, the population's mean outcome is the truth."""
    design = survey.replace(new_policy=7.25, scale=0.25, **fields)
    populations = [drawn(design, r)[0].population for r in range(40)]
    means = [np.average(rows.outcome, weights=rows.weights) for rows in populations]
    assert abs(error_of_mean(means, design.truth().theta)) < 3.5
    assert design.truth().effect == pytest.approx(0)
    assert (np.std(means) > 0.04) == ("common_shock" in fields)


def test_the_estimator_recovers_the_truth_and_the_strength_from_its_samples(survey):
    design = survey.replace(policy_strength=0.5, weights=(0.2, 0.2, 0.6))
    estimator = Synthetic(bootstrap=40, policy_strength="estimate", alpha=0.01, kappa=0.001)
    found = estimator.estimate(*drawn(design))
    assert found["policy_strength_lower"] < 0.5 < found["policy_strength_upper"] < 0.7
    assert found["lower"] < design.truth().theta < found["upper"]
    assert design.estimands()["index_holds"] == 0


def test_the_targets_own_curve_keeps_a_failure_of_transferability():
    true = MinimumWage(n=10_000, weights=[1, 0], shift=-0.3)
    design = calibrated(true)
    own, mixed = (each.truth() for each in (design.replace(weights="own"), design))
    assert own.baseline == pytest.approx(true.truth().baseline, abs=0.015)
    assert mixed.baseline > own.baseline + 0.1
    assert mixed.theta == pytest.approx(mixed.pseudo_truth, abs=0.005)


def test_a_sweep_of_the_new_policy_keeps_the_target(survey):
    other = survey.replace(new_policy=9).truth()
    assert (other.theta, other.baseline) == (survey.truth_at(9), survey.truth().baseline)


def test_clusters_of_whole_periods_keep_the_policys_path_and_the_lack_of_shocks_is_said():
    with pytest.warns(UserWarning, match="common_shock"):
        design = calibrated(
            MinimumWage(n=100), lambda t: t.assign(year=t.period // 2), cluster_by="year"
        )
    rows, table = drawn(design)[0].sources[0], design.world().table.sources[0]
    assert (rows.policy == table.policy).all() and (rows.cluster == table.cluster).all()


def test_an_index_that_a_study_file_cannot_name_is_refused_before_anything_is_written(tmp_path):
    estimator = Synthetic(index=lambda x, v: x["skill"] + 0.3 * x["male"] - np.log(v))
    with pytest.raises(sdsim.InputError, match="cannot hold"):
        calibrated(MinimumWage(n=100), estimator=estimator, index=..., out=tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_panel_keeps_its_units_and_their_correlation():
    design = calibrated(MinimumWage(n=2000, weights=[1], sampling="panel"), unit="unit")
    region, sample = design.world().regions[1], drawn(design)[0]
    assert (np.bincount(sample.sources[0].unit) == 4).all()
    assert set(sample.population.unit) == set(sample.target.unit)
    table, again = (
        sampler.correlation_within(
            r.unit, region.curve(region.index(r.x, r.policy)), r.outcome, True
        )
        for r in (region.rows, sample.sources[0])
    )
    assert table > 0.4 and again == pytest.approx(table, abs=0.15)


@pytest.mark.parametrize(
    ("design", "options"),
    [
        (SinglePeriod(n=300), {}),
        (MinimumWage(n=200, sampling="reference"), {}),
        (Spillover(n=200), {"spillover": {"skill": "new_skill"}}),
        (
            MinimumWage(n=200),
            {"cluster_by": "town", "change": lambda t: t.assign(town=t.index % 15)},
        ),
    ],
    ids=["one period", "reference", "spillover", "clusters"],
)
def test_every_form_of_table_gives_samples_that_can_be_estimated(design, options):
    found = calibrated(design, **options)
    sample, context = drawn(found)
    fit = Synthetic(bootstrap=40, cluster_by=options.get("cluster_by")).estimate(sample, context)
    assert abs(fit["estimate"] - found.truth().theta) < fit["upper"] - fit["lower"]
    assert np.isnan(sample.population.outcome).all() == (design.sampling == "reference")
    assert len(as_frame(sample)) == pytest.approx(len(as_frame(drawn(design)[0])), rel=0.02)


def test_the_wage_errors_are_kaplan_and_meiers():
    rows = drawn(MinimumWage(n=50))[0].sources[1]
    index = rows.x @ [1, 0.3] - np.log(rows.policy)
    above = np.log(np.nan_to_num(rows.wage / rows.policy, nan=1))
    values, below = above - index, 1.0
    for value in np.sort(values[above > 0])[::-1]:
        below *= 1 - 1 / np.sum(values <= value)
        assert sampler.WageErrors(index, rows).at(np.array([1 - below - 1e-12])) == pytest.approx(
            value
        )


def test_it_travels_by_value_and_is_known_by_its_rows(survey):
    copy = pickle.loads(pickle.dumps(survey))
    assert copy == survey and as_frame(drawn(copy)[0]).equals(as_frame(drawn(survey)[0]))
    parts, facts, _ = survey.data.contents
    changed = replace(parts[0], outcome=np.append(1 - parts[0].outcome[0], parts[0].outcome[1:]))
    assert repr(type(survey.data).of([changed, *parts[1:]], facts)) != repr(survey.data)


def test_a_table_that_fails_the_index_test_is_warned_of():
    with pytest.warns(UserWarning, match=r"fails the index test.*of 0\.[45]"):
        calibrated(MinimumWage(policy_strength=0.5), bootstrap=30)
    estimated = calibrated(MinimumWage(policy_strength=0.5), policy_strength="estimate")
    assert estimated.policy_strength == pytest.approx(0.5, abs=0.12)  # Three standard errors.


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"change": lambda t: pd.concat([t[t.region != "B"], t[t.region == "B"][::40]])},
            "'B' is too small to calibrate: it has 10 rows",
        ),
        ({"change": lambda t: t.assign(outcome=t.outcome * 40)}, "outcome of 0 or 1"),
        (
            {"change": lambda t: t.assign(wage=t.wage.mask(t.region == "A", t.policy))},
            "'A' cannot be calibrated",
        ),
        ({"new_policy": 500}, "matched group is empty"),
        ({"report": "fit.html"}, "applies only to estimate"),
    ],
)
def test_a_table_that_cannot_be_calibrated_is_explained(options, message):
    with pytest.raises(sdsim.InputError, match=message):
        calibrated(MinimumWage(n=100), **options)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"weights": [1, 0]}, "each of A, B, C"),
        ({"weights": "mine"}, '"own"'),
        ({"scale": 1e9}, "rows"),
    ],
)
def test_a_bad_field_is_explained(survey, fields, message):
    with pytest.raises(sdsim.InputError, match=message):
        survey.replace(**fields)
