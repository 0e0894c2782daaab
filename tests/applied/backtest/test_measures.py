import numpy as np
import pytest
import xarray as xr

from sdsim.applied.backtest.measures import noise_of, widened, with_measures
from sdsim.applied.backtest.report import findings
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


def test_no_measure_depends_on_a_label():
    results = made_up(np.random.default_rng(0))
    results["residual_se"][:] = NOISE / 3
    results = results.assign_coords(kind=("estimator", ["own", "no-change"]))
    usual = with_measures(results)
    for labels in (["own", "status quo"], ["no-change", "status quo"]):
        renamed = with_measures(results.assign_coords(estimator=labels))
        xr.testing.assert_equal(renamed.assign_coords(estimator=usual.estimator.values), usual)
        assert next(findings(renamed)).startswith(("own did best", "no change did best"))
