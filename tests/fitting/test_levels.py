"""Weights by a covariate, as a user's table has it."""

import numpy as np
import pytest

import sdsim
from dgps.minimum_wage import MinimumWage
from sdsim.design import as_frame

TABLE = as_frame(MinimumWage(n=300).sample(np.random.default_rng(0)))
CODES = np.random.default_rng(1).integers(3, size=len(TABLE))


def estimate(school, **options):
    question = {"target": "T", "sources": "A,B,C", "covariates": "skill,school,male"}
    question |= {"new_policy": 10, "by": "school", "bootstrap": 20}
    return sdsim.estimate(TABLE.assign(school=school), **question | options)


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        (["college", "high school", "none"], {}),
        ([0, 1, 2], {"categorical": "school"}),
        ([0, 1, 2], {"by": " School"}),
        ([20230101, 20230102, 20230103], {}),
    ],
)
def test_levels_may_have_any_labels(labels, options):
    found, expected = estimate(np.array(labels)[CODES], **options), estimate(CODES)
    assert list(found.weights) == [f"{source} | {label}" for label in labels for source in "ABC"]
    assert list(found.weights.values()) == pytest.approx(list(expected.weights.values()))
    assert (found.theta, found.lower) == pytest.approx((expected.theta, expected.lower))


def test_an_index_cannot_use_the_covariate_of_the_levels():
    with pytest.raises(sdsim.InputError, match="Each level of 'school' is fitted apart"):
        estimate(CODES, index=lambda x, policy: x["skill"] + x["school"] - np.log(policy))
    with pytest.raises(sdsim.InputError, match=r"^The index uses 'skil'"):
        estimate(CODES, index=lambda x, policy: x["skil"] - np.log(policy))


def test_a_sources_mean_is_not_taken_over_some_of_its_levels():
    school = np.where(TABLE.region == "T", CODES % 2, CODES)
    assert len(estimate(school).weights) == 6
    with pytest.raises(sdsim.InputError, match="'A' has rows with school = 2"):
        estimate(school, decomposition=True)
