from dataclasses import replace

import numpy as np
import pytest

import sdsim
from dgps.minimum_wage import MinimumWage
from dgps.weights_by_education import WeightsByEducation
from sdsim.design import as_frame
from sdsim.estimators.synthetic import Synthetic
from sdsim.fitting.period_shocks import shock_spread
from sdsim.fitting.resampling import draw_keys, split_into_blocks
from tests.simulating import drawn, error_of_mean, not_above

QUESTION = {"target": "T", "sources": ["A"], "covariates": ["skill", "male"], "new_policy": 12}


def shocked(repeats=4, **fields):
    paths = {"target_policy": (6.5, 7, 7.25) * repeats, "source_policy": (6, 9, 13) * repeats}
    return MinimumWage(**{"weights": [1], "n": 80, "common_shock": 0.15} | paths | fields)


def keys(draws):
    return draw_keys(np.random.SeedSequence(0), draws, 3)


@pytest.mark.parametrize("sampling", ["cross-sections", "survey", "panel"])
def test_the_truth_is_the_mean_over_the_shocks_which_a_periods_rows_share(sampling):
    design = shocked(40, sampling=sampling)
    rows = drawn(design)[0].sources[0]
    errors = rows.outcome - design.mean_outcome(1, rows.x, rows.policy)
    means = (
        np.bincount(rows.period, rows.weights * errors)[1:]
        / np.bincount(rows.period, rows.weights)[1:]
    )
    assert abs(error_of_mean(means, 0)) < 4
    assert means.var() > 3 * errors.var() / 80
    assert design.truth().null_holds


def test_a_design_with_its_own_curve_refuses_shocks():
    with pytest.raises(sdsim.InputError, match="cannot take a common_shock"):
        WeightsByEducation(common_shock=0.1)


def test_draws_give_a_mean_the_variance_of_its_clusters():
    block = split_into_blocks(drawn(shocked(2))[0], "period")[1]
    weights, rows = block.weights(keys(4000)), block.rows
    draws = weights @ rows.outcome / weights.sum(axis=1)
    means = np.bincount(rows.period, rows.outcome)[1:] / 80
    assert abs(error_of_mean((draws - means.mean()) ** 2, means.var(ddof=1) / len(means))) < 4
    assert all(np.ptp(weights[:, rows.period == period], axis=1).max() == 0 for period in (1, 6))


def test_a_panel_is_resampled_by_its_units_and_its_periods():
    block = split_into_blocks(drawn(shocked(2, sampling="panel"))[0], "period")[1]
    (weights,) = block.weights(keys(1))
    periods = np.bincount(block.rows.period, weights)[1:]
    assert np.ptp(periods) > 0 and np.ptp(weights[block.rows.period == periods.argmax() + 1]) > 0


def test_a_period_drawn_twice_counts_as_two_periods_in_the_index():
    sample, context = drawn(shocked(1, n=200))
    rows = sample.sources[0]
    fits = Synthetic(cluster_by="period").index_fits(sample, context)
    (found,) = fits.index(fits.levels[0], 1, 1.0).refit(np.array([[0, 2.0, 1, 0]])[:, rows.period])
    copied = rows.take(np.r_[0:400, 0:200])
    copied = replace(copied, period=np.repeat([1, 2, 3], 200))
    assert found == pytest.approx(fits.model.fit(copied, sample.covariates).coefficients, abs=1e-4)


def test_the_last_periods_shock_is_as_large_as_the_designs():
    design = shocked(60, n=100)
    sample, context = drawn(design)
    fitted = Synthetic(bootstrap=0).fitted(sample, context)
    x, shocks = sample.target.x, np.random.default_rng(0).normal(0, 0.15, 400)
    plain = design.replace(common_shock=0)
    means = [plain.mean_outcome(0, x, sample.target.policy * np.exp(-s)).mean() for s in shocks]
    # A spread from 179 periods has a relative error of about 7%.
    assert shock_spread(fitted.levels[0].regions[:1], sample) == pytest.approx(
        np.std(means), rel=0.25
    )


def test_resampling_periods_mends_the_interval_and_the_tests():
    design = shocked()
    truth, errors = design.truth(), {}
    for cluster_by in (None, "period"):
        estimator = Synthetic(bootstrap=50, cluster_by=cluster_by, tests=["residual", "index"])
        fits = [estimator.estimate(*drawn(design, r)) for r in range(40)]
        errors[cluster_by] = np.array(
            [
                [
                    not fit["lower"] <= truth.theta <= fit["upper"],
                    not fit["effect_lower"] <= truth.effect <= fit["effect_upper"],
                    fit["p_value"] <= 0.05,
                    fit["p_value_index"] <= 0.05,
                ]
                for fit in fits
            ]
        ).T
    assert all(not_above(events, 0.05) for events in errors["period"])
    _, effect_missed, _, index_rejected = errors[None]
    assert not not_above(effect_missed, 0.05) and not not_above(index_rejected, 0.05)


def villages(count):
    """Each of the design's periods becomes a village; half are seen before, and half after."""
    table = as_frame(drawn(shocked(count, target_policy=(7.25,) * (3 * count)))[0])
    return table.assign(village=table.period, period=table.period % 2)


def test_a_named_column_is_resampled_whole_in_any_row_order():
    table, options = villages(8), QUESTION | {"bootstrap": 60}
    by_rows = sdsim.estimate(table, **options)
    fit = sdsim.estimate(table, **options, cluster_by="Village")
    assert fit.theta == pytest.approx(by_rows.theta) and fit.se > 1.5 * by_rows.se
    assert not any("few clusters" in text for text in fit.warnings)
    shuffled = table.sample(frac=1, random_state=0)
    assert sdsim.estimate(shuffled, **options, cluster_by="village").upper == fit.upper


def test_periods_may_be_clustered_in_groups():
    table = as_frame(drawn(shocked())[0])
    table, options = (
        table.assign(year=table.period // 2, twin=table.period + 100),
        QUESTION | {"bootstrap": 40},
    )
    by_period, by_twin = (
        sdsim.estimate(table, **options, cluster_by=by) for by in ("period", "twin")
    )
    assert by_twin.effect_upper == pytest.approx(by_period.effect_upper)
    assert any(
        "6 in T, 7 in A" in text
        for text in sdsim.estimate(table, **options, cluster_by="year").warnings
    )
    with pytest.raises(sdsim.InputError, match="Set `period` to year too"):
        sdsim.estimate(table, **QUESTION, estimator="linear", cluster_by="year")


def test_too_few_clusters_are_warned_of_or_refused():
    table = as_frame(drawn(shocked(1))[0]).rename(columns={"period": "year"})
    options = QUESTION | {"period": "year", "cluster_by": "year", "bootstrap": 40}
    warnings = sdsim.estimate(table, **options).warnings
    assert any("too few clusters" in text and "2 in T, 3 in A" in text for text in warnings)
    with pytest.raises(sdsim.InputError, match="too few clusters to resample: T has only one"):
        sdsim.estimate(table[table.year > 1], **options)
    with pytest.raises(sdsim.InputError, match="no column 'town'"):
        sdsim.estimate(table, **options | {"cluster_by": "town"})
    sample, context = drawn(design := shocked(1))
    with pytest.warns(UserWarning, match="too few clusters"):
        Synthetic(cluster_by="period", bootstrap=0).estimate(
            sample, replace(context, design=design)
        )
    with pytest.raises(sdsim.InputError, match="no clusters called 'town'"):
        Synthetic(cluster_by="town").check(shocked())
