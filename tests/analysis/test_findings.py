import json
import re

import numpy as np
import pytest
import xarray as xr
from scipy.stats import binom

import sdsim
from sdsim.analysis import findings, verdicts
from sdsim.analysis.comparisons import ranking
from sdsim.analysis.findings import design_lines
from sdsim.analysis.judgement import detectable_rate
from sdsim.analysis.report import Measured, page
from tests.analysis import made_up


def sharp_and_sound(cells=1):
    """`sharp` is precise but biased, and `sound` is right with a standard error of 0.1."""
    noise = np.random.default_rng(0).normal(size=(cells, 2, 2000)) * [[0.01], [0.1]]
    estimate = xr.DataArray(noise + np.array([[0.05], [0]]), dims=("n", "estimator", "replication"))
    margin = xr.DataArray([0.0196, 0.196], dims="estimator")
    outputs = {"estimate": estimate, "lower": estimate - margin, "upper": estimate + margin}
    outputs |= {"effect_lower": outputs["lower"] + 0.5, "effect_upper": outputs["upper"] + 0.5}
    coordinates = {"n": 100 + np.arange(cells), "estimator": ["sharp", "sound"]}
    return xr.Dataset(outputs | {"truth": 0.0, "true_effect": 0.5}, coordinates)


def said(results):
    study = Measured(results, sdsim.performance(results))
    short = set(study.undercovering["estimator"])
    return list(findings.best_estimator(ranking(results, study.summary, short), short))


def in_words(results):
    study = Measured(results, sdsim.performance(results))
    return list(findings.cell_by_cell(study.summary, study.undercovering.index))


@pytest.fixture
def report(monkeypatch):
    monkeypatch.setattr("sdsim.analysis.report.pictures", lambda *_: [])
    return lambda results: page(results, sdsim.performance(results))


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
    text = " ".join(one.text for one in findings.validity(verdicts(results), results))
    assert ("With 10 replications, a true coverage as low as 62%" in text) == told
    assert ("undetected" in text) == told


def test_the_sentences_give_what_to_expect_and_who_did_best():
    ((heading, (effect, sharp, sound, best)),) = in_words(sharp_and_sound())
    assert (heading, effect) == ("n = 100", "The true effect is 0.5.")
    assert "bias of +0.05" in sharp and "too rarely" in sharp and "smallest" not in sharp
    assert "95% interval is 0.39 long" in sound and "is about 0.28" in sound
    assert best == (
        "sharp has the lowest RMSE. "
        "Among the estimators whose interval covers often enough, sound does best."
    )


def test_a_large_study_is_left_to_its_tables(report):
    assert report(sharp_and_sound(2)).count("The true effect is 0.5.</li>") == 2
    assert "What to expect" not in report(sharp_and_sound(13))


@pytest.mark.parametrize(("hits", "is_flagged"), [(934, False), (920, True)])
def test_the_sentences_on_a_cell_agree_with_the_verdict(report, hits, is_flagged):
    """Tested alone, 934 of 1,000 is too few. As one of four checks, it is not."""
    misses = np.arange(1000) >= np.reshape([950, 950, 950, hits], (4, 1, 1))
    results = xr.Dataset(
        {"estimate": (("n", "estimator", "replication"), 3.0 * misses), "se": 1.0, "truth": 0.0},
        {"n": [1, 2, 3, 4], "estimator": ["a"]},
    )
    text = report(results)
    assert f"covers in {hits / 1000:.1%} of samples" in text
    assert ("too rarely" in text) == is_flagged
    assert ("No coverage is below its nominal level" in text) != is_flagged
