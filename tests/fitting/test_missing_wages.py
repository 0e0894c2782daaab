from dataclasses import replace

import numpy as np
import pytest

from dgps.minimum_wage import MinimumWage
from sdsim.estimators.synthetic import Synthetic
from sdsim.fitting.missing_wages import WageReporting, lacks_wage
from tests.simulating import drawn, error_of_mean, not_above
from tests.twins import wage_reporting as twin

BY_SEX = {"blank_wages": 0.4, "blank_wage_slopes": (0, 2)}


def source(**fields):
    return drawn(MinimumWage(**BY_SEX | fields))[0].sources[1]


def gamma(design, replication, **options):
    fits = Synthetic(**options).index_fits(*drawn(design, replication))
    return fits.index(fits.levels[0], 2, 1.0).coefficients


@pytest.mark.parametrize("sampling", ["cross-sections", "survey"])
def test_the_weights_are_the_plain_logits(sampling):
    rows = source(sampling=sampling)
    found = WageReporting(rows).reweighted(rows.weights[None])[0]
    np.testing.assert_allclose(found, twin.reweighted(rows, rows.weights), rtol=1e-5)


def test_a_draws_one_step_does_most_of_a_refit():
    rows = source(n=2000)
    reporting = WageReporting(rows)
    counts = np.random.default_rng(0).poisson(1.0, len(rows)).astype(float)
    refitted = twin.reweighted(rows, counts)
    held = counts * reporting.reweighted(rows.weights[None])[0]
    stepped = reporting.reweighted(counts[None])[0]
    assert np.abs(stepped - refitted).sum() < 0.1 * np.abs(held - refitted).sum()


@pytest.mark.parametrize(
    "fields", [{"blank_wages": 0.75}, BY_SEX, BY_SEX | {"sampling": "survey"}], ids=str
)
def test_reweighting_recovers_the_index_and_dropping_does_not(fields):
    design = MinimumWage(n=1500, **fields)
    errors = {
        rule: error_of_mean([gamma(design, r, missing_wages=rule) for r in range(12)], (1, 0.3))
        for rule in ("reweight", "drop")
    }
    assert np.abs(errors["reweight"]).max() < 4 < np.abs(errors["drop"]).max()


def test_the_interval_covers_with_three_wages_in_four_blank():
    design = MinimumWage(n=250, blank_wages=0.75)
    estimator, truth = Synthetic(bootstrap=60, tests=(), weight_limits=False), design.truth().theta
    fits = [estimator.estimate(*drawn(design, r)) for r in range(30)]
    assert not_above([not fit["lower"] <= truth <= fit["upper"] for fit in fits], 0.05)


def test_a_design_blanks_wages_at_its_rates_and_changes_nothing_else():
    rows = source(n=5000)
    for male, rate in ((0, 0.4), (1, 1 / (1 + 1.5 * np.exp(-2)))):
        blank = lacks_wage(rows)[(rows.outcome == 1) & (rows.x[:, 1] == male)]
        assert abs(error_of_mean(blank, rate)) < 4
    assert MinimumWage(**BY_SEX).truth().theta == MinimumWage().truth().theta


def test_with_every_wage_known_the_rules_agree():
    design = MinimumWage(n=100)
    assert (gamma(design, 0) == gamma(design, 0, missing_wages="drop")).all()


def test_a_period_without_wages_is_left_out_and_a_complete_one_left_alone():
    rows = source()
    wage = np.where(rows.period == 1, np.nan, rows.wage)
    rows = replace(rows, wage=np.where((rows.period == 2) & np.isnan(wage), 9.0, wage))
    weights = WageReporting(rows).reweighted(rows.weights[None])[0]
    assert not weights[rows.period == 1].any() and (weights[rows.period == 2] == 1).all()


def test_a_group_that_hardly_reports_gets_bounded_weights_and_is_counted():
    rows = source(blank_wages=0.1, blank_wage_slopes=(0, 7))
    reporting = WageReporting(rows)
    assert 10 < reporting.reweighted(rows.weights[None]).max() < 10 / 0.3
    assert reporting.unrepresented_share == pytest.approx(rows.x[rows.outcome == 1, 1].mean())
    assert WageReporting(source()).unrepresented_share == 0


def test_the_scale_of_the_survey_weights_does_not_matter():
    rows = source(sampling="survey")
    large = replace(rows, weight=1e4 * rows.weights)
    found, scaled = (WageReporting(each).reweighted(each.weights[None]) for each in (rows, large))
    np.testing.assert_allclose(scaled, 1e4 * found, rtol=1e-8)
