import json
import re

import numpy as np
import pytest
import xarray as xr
from scipy.stats import binom

import sdsim
from sdsim.analysis import verdicts
from sdsim.analysis.judgement import detectable_rate, findings
from sdsim.analysis.opening import best_and_cost, design_lines
from tests.analysis import made_up
from tests.analysis.test_in_words import results as sharp_and_sound


def said(results):
    summary = sdsim.performance(results)
    return list(best_and_cost(results, summary, verdicts(summary)))


def test_the_report_opens_with_the_design_and_the_true_value():
    designs = {"toy": {"design": "A normal mean.", "estimand": "The mean."}}
    results = made_up.results(2).isel(n=[0], weights=[0]).assign_attrs(designs=json.dumps(designs))
    results["bump"].attrs["long_name"] = "violation δ"
    assert design_lines(sdsim.performance(results)) == [
        ("Design", "toy. A normal mean."),
        ("Varied", "violation δ: 0, 0.1, 0.3."),
        ("Estimand", "The mean. Its true value is 0.4 to 0.43, depending on the cell."),
    ]


def test_the_best_estimator_is_named_with_its_cost():
    best, cost, instead = said(sharp_and_sound(2))
    ratio = re.match(r"sharp did best: its RMSE is (\S+) times that of the next best, sound", best)
    assert float(ratio[1]) == pytest.approx(np.hypot(0.05, 0.01) / 0.1, abs=0.02)
    assert "too rarely" in cost and "0.10 times as long" in cost
    assert instead.endswith("sound did best.")


def test_a_lead_within_monte_carlo_error_is_not_called_a_win():
    assert "within Monte Carlo error" in said(made_up.results(10).isel(n=0, weights=0, bump=0))[0]


def test_of_two_with_one_estimate_the_one_that_covers_goes_first():
    results = sharp_and_sound()
    results["estimate"] = results["estimate"].isel(estimator=1, drop=True) + xr.zeros_like(
        results["lower"]
    )
    assert said(results)[0] == "sound and sharp have the same RMSE."


def test_an_estimator_is_not_ranked_on_other_cells():
    results = sharp_and_sound(2)
    results["estimate"][0, 0] = np.nan
    first, *_, last = said(results)
    assert first.startswith("sound has an RMSE") and last.endswith("set of cells: sharp.")


@pytest.mark.parametrize(("count", "checks"), [(10, 1), (10, 12), (200, 6)])
def test_the_detectable_coverage_is_flagged_four_times_in_five(count, checks):
    hits = np.arange(count + 1)
    flagged = binom.cdf(hits, count, 0.95) * checks <= 0.05
    chances = binom.pmf(hits, count, detectable_rate(count, 0.95, checks))
    assert chances[flagged].sum() == pytest.approx(0.8)


@pytest.mark.parametrize(("count", "told"), [(10, True), (2000, False)])
def test_few_replications_say_what_they_could_have_missed(count, told):
    results = made_up.one_cell(estimate=[0.0] * count, se=1.0, truth=0.0)
    text = " ".join(sentence for _, sentence in findings(verdicts(results), results))
    assert ("With 10 replications, a true coverage as low as 62%" in text) == told
    assert ("undetected" in text) == told
