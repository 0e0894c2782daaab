import numpy as np
import pytest
import xarray as xr

from sdsim.applied.backtest.measures import (
    difference_within,
    experiments_effect,
    noise_of,
    ranking,
    widened,
    with_measures,
)
from sdsim.applied.backtest.report import findings
from sdsim.applied.backtest.run import prepare
from sdsim.data.sample import Rows
from tests.simulating import error_of_mean, not_above, plausible

NOISE, STATED = 0.03, 0.02


def made_up(rng, periods=10, each=6, shock=0.0, own=0.0):
    """The truth is 0. An estimator errs as it states, and also by `shock` and `own`."""
    period = np.repeat(np.arange(periods), each)
    count = len(period)
    estimate = rng.normal(0, np.hypot(STATED, own), count) + rng.normal(0, shock, periods)[period]
    both = np.column_stack([estimate, np.full(count, 0.1)])
    over = ("case", "estimator")
    return xr.Dataset(
        {
            "estimate": (over, both),
            "lower": (over, both - 1.96 * STATED),
            "upper": (over, both + 1.96 * STATED),
            "observed": ("case", rng.normal(0, NOISE, count)),
            "observed_se": ("case", np.full(count, NOISE)),
            "residual_se": ("case", np.full(count, NOISE)),
        },
        {
            "period": ("case", period.astype(str)),
            "estimator": ["own", "no-change"],
            "level": ("estimator", [0.95] * 2),
        },
    )


def own(results):
    return with_measures(results).sel(estimator="own")


def test_the_noise_in_the_observed_mean_is_not_held_against_an_estimator():
    found = own(made_up(np.random.default_rng(0), each=400))
    assert plausible(np.arange(4000) < round(4000 * (1 - float(found.coverage))), 0.05)
    assert abs(found.net_rmse - STATED) < 3 * found.net_rmse_se
    assert abs(found.rmse - np.hypot(STATED, NOISE)) < 3 * found.rmse_se
    assert (
        abs(found.rmse_ratio - np.hypot(STATED, NOISE) / np.hypot(0.1, NOISE))
        < 3 * found.rmse_ratio_se
    )


def test_the_standard_error_allows_for_cases_that_share_a_period():
    rng = np.random.default_rng(0)
    variances = [float(own(made_up(rng, shock=0.05)).bias_se) ** 2 for _ in range(60)]
    assert abs(error_of_mean(variances, 0.05**2 / 10 + (STATED**2 + NOISE**2) / 60)) < 3.5


def test_the_widened_interval_covers_a_new_case():
    rng, missed, unwidened = np.random.default_rng(0), [], []
    for _ in range(100):
        margin = float(own(made_up(rng, shock=0.05, own=0.03)).added_margin)
        new = made_up(rng, 1, 1, shock=0.05, own=0.03).isel(case=0, estimator=0)
        low, high = widened(*(float(new[name]) for name in ("estimate", "lower", "upper")), margin)
        missed.append(not low <= 0 <= high)
        unwidened.append(not new.lower <= 0 <= new.upper)
    assert plausible(missed, 0.05) and not not_above(unwidened, 0.05)


def test_the_margin_is_students_multiple_of_what_the_interval_does_not_explain():
    found = own(made_up(np.random.default_rng(0), periods=1, each=6, own=0.2))
    unexplained = np.sqrt(float(found.net_rmse) ** 2 - STATED**2)
    assert float(found.unexplained_error) == pytest.approx(unexplained, rel=1e-4)
    assert float(found.added_margin) == pytest.approx(2.5706 * unexplained, rel=1e-4)


def test_who_the_people_happen_to_be_excuses_no_error():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(10_000, 1))
    rows = Rows(
        "T", x, np.ones(10_000), np.zeros(10_000, int), x[:, 0] + rng.normal(0, 0.1, 10_000)
    )
    assert noise_of(rows) == pytest.approx((np.hypot(1, 0.1) / 100, 0.001), rel=0.03)
    # The interval is all for the people's sampling, which cancels; errors of 0.05 are then misses.
    results = made_up(rng, each=40, own=0.05)
    results["observed"] *= 0
    results["observed_se"][:], results["residual_se"][:] = STATED, 0.001
    found = own(results)
    assert found.coverage < 0.1 and found.net_rmse > 0.045 and found.added_margin > 0.1


def test_a_failed_case_leaves_the_comparison_on_both_sides():
    results = made_up(np.random.default_rng(0))
    results["estimate"][:10, 0] = np.nan
    found, rest = own(results), own(results.isel(case=slice(10, None)))
    assert found.cases == 50 and float(found.rmse_ratio) == pytest.approx(float(rest.rmse_ratio))


def test_the_findings_say_who_won_and_what_one_period_hides():
    rng = np.random.default_rng(0)
    first, second = findings(with_measures(made_up(rng, periods=1, each=40)))
    assert first.startswith("own did best") and "chance" not in first and "in one period" in second
    assert next(findings(with_measures(made_up(rng, own=0.5)))).startswith("No estimator beat")


def with_errors(**errors):
    """Cases of one period, in which the observed mean is 0."""
    estimate = (("case", "estimator"), np.column_stack(list(errors.values())))
    zeros = ("case", np.zeros(len(estimate[1])))
    values = dict.fromkeys(("estimate", "lower", "upper"), estimate)
    values |= dict.fromkeys(("observed", "observed_se", "residual_se"), zeros)
    names = [name.replace("_", "-") for name in errors]
    coords = {"estimator": names, "level": ("estimator", [0.95] * len(names))}
    return with_measures(xr.Dataset(values, coords | {"period": ("case", [""] * len(zeros[1]))}))


def test_among_equals_a_winner_is_seldom_named():
    rng, named = np.random.default_rng(0), []
    for _ in range(150):
        a, b, c, none = rng.normal(size=(4, 6))
        found = ranking(with_errors(a=a, b=b, c=c, no_change=none))
        named.append(found.differs_from_no_change and found.ratio < 1)
    assert not_above(named, 0.05)


def test_a_winner_is_named_only_as_firmly_as_the_cases_allow():
    a, b, none = np.random.default_rng(0).normal(size=(3, 40)) * [[1], [1], [10]]
    assert "cannot rank it against" in next(findings(with_errors(a=a, b=b, no_change=none)))
    assert next(findings(with_errors(a=a, b=4 * b, no_change=none))).startswith("a did best")
    # In three cases, a constant ratio has no spread at all.
    three = next(findings(with_errors(a=0.64 * none[:3], no_change=none[:3])))
    assert "name no winner" in three and "0.64 times" in three


def test_a_model_that_predicts_no_effect_does_not_win_by_its_level():
    rng = np.random.default_rng(0)
    results = with_errors(a=rng.normal(size=40), no_change=rng.normal(0, 5, 40))
    results["effect"] = 0 * results["estimate"]
    results["observed_effect"] = "case", rng.normal(1, 0.5, 40)
    results["observed_effect_se"] = "case", np.full(40, 0.5)
    results = with_measures(results)
    effect, level = findings(results)
    assert effect.startswith("For the effect, no estimator beat") and "For the level" in level
    assert abs(results.effect_net_rmse[0] - 1) < 3 * results.effect_net_rmse_se[0]


def test_the_experiments_effect_is_a_regression_with_dummies_and_its_error_is_right():
    rng, effects, variances = np.random.default_rng(0), [], []
    group = np.repeat(np.arange(60), 5)
    school, arm = group // 4, group % 4 < 1 + group // 30
    for _ in range(400):
        outcome = school + arm + rng.normal(size=60)[group] + rng.normal(size=300)
        weight = rng.uniform(0.5, 1.5, 300)
        rows = Rows("T", np.empty((300, 0)), arm, 0 * group, outcome, None, weight, None, group)
        effect, error = difference_within(rows, arm, school)
        effects.append(effect)
        variances.append(error**2)
    terms = np.column_stack([arm, np.eye(15)[school]]) * np.sqrt(weight)[:, None]
    assert effect == pytest.approx(np.linalg.lstsq(terms, outcome * np.sqrt(weight))[0][0])
    assert abs(error_of_mean((np.array(effects) - 1) ** 2 - variances, 0)) < 3.5
    assert np.isnan(difference_within(rows, arm, group)).all()


def test_stars_effects_are_those_within_schools(shared_data):
    options = {"region": "schurban", "policy": "small", "outcome": "totalscore", "targets": 1}
    options |= {"covariates": "boy", "hide": "small == 1", "strata": "schid", "cluster_by": "tchid"}
    options["where"] = "tchexper.notna()"
    found = prepare(shared_data / "star.rda", ["no-change"], 0, options)
    effect, error = experiments_effect(found.table, *found.cases)
    assert effect == pytest.approx(17.8, abs=0.05)
    # Without a degree of freedom for each of the 23 schools, among 101 classes, it is 6.4.
    assert error == pytest.approx(6.4 * np.sqrt(100 / 77), rel=0.02)


def test_no_measure_depends_on_a_label():
    results = made_up(np.random.default_rng(0))
    results["residual_se"][:] = NOISE / 3
    results = results.assign_coords(kind=("estimator", ["own", "no-change"]))
    usual = with_measures(results)
    for labels in (["own", "status quo"], ["no-change", "status quo"]):
        renamed = with_measures(results.assign_coords(estimator=labels))
        xr.testing.assert_equal(renamed.assign_coords(estimator=usual.estimator.values), usual)
        assert next(findings(renamed)).startswith(("own did best", "no change did best"))
