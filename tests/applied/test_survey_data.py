"""The Current Population Survey, on which the method was confident and wrong."""

import numpy as np
import pandas as pd
import pytest

import sdsim

COVARIATES = ["male", "hispanic", "black", "other_race", "high_school"]
QUESTION = {
    **{"region": "state", "period": "year", "policy": "min_wage", "outcome": "employed"},
    **{"target": "TX", "sources": ["OH", "MI", "FL", "NV", "CA"], "new_policy": 9},
    **{"covariates": COVARIATES, "bootstrap": 100, "weight_limits": False},
}


@pytest.fixture(scope="module")
def survey(shared_data):
    table = pd.read_csv(shared_data / "cps_2022_2023.csv.gz")
    return table[table.state.isin(["TX", *QUESTION["sources"]])].reset_index(drop=True)


def test_a_policy_that_does_nothing_fails_the_index_test_and_then_shows_no_effect(survey):
    shuffled, rng = survey.copy(), np.random.default_rng(0)
    for rows in survey.groupby(COVARIATES).indices.values():
        moved = survey.loc[rng.permutation(rows), ["employed", "wage"]]
        shuffled.loc[rows, ["employed", "wage"]] = moved.to_numpy()
    fit = sdsim.estimate(shuffled, **QUESTION)
    assert fit.effect_upper < 0 and "fail the index test" in fit.warnings[0]
    mended = sdsim.estimate(shuffled, **QUESTION, policy_strength="estimate")
    assert mended.effect_lower < 0 < mended.effect_upper
    assert mended.policy_strength_lower < 0 < mended.policy_strength_upper < 1


def test_a_curve_below_every_sources_and_the_bandwidths_spread_are_reported(survey):
    changes = {"sources": ["OH", "MI", "FL"], "survey_weight": "weight", "new_policy": 8}
    for bandwidth in (0.03, "undersmooth"):
        fit = sdsim.estimate(survey, **QUESTION | changes, bandwidth=bandwidth)
        assert any("range of bandwidths" in text for text in fit.warnings)
    assert any("below every source's" in text for text in fit.warnings)
