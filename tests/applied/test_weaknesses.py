"""A fit names what is really wrong with it, and blames no assumption for that."""

import numpy as np
import pytest
from scipy.stats import binom

import sdsim
from dgps.minimum_wage import MinimumWage
from dgps.programme_trial import ProgrammeTrial
from sdsim.applied.weaknesses import find_weaknesses, small_effective_sample
from sdsim.design import as_frame
from sdsim.estimators.base import Context
from sdsim.estimators.synthetic import Synthetic
from studies.hard_designs import TenCovariates, ThinTail

COARSE = MinimumWage(n=1000, skill_levels=4, weights=(1, 0), errors="skewed", new_policy=10.82)


def fit_of(design, seed=0, change=lambda table: table, **options):
    sample = design.sample(np.random.default_rng(seed))
    question = {
        "target": "T",
        "sources": sample.source_names,
        "covariates": sample.covariates,
        "new_policy": sample.new_policy,
        "index": sample.index,
    }
    return sdsim.estimate(change(as_frame(sample)), **question | options)


def named(design, seed):
    sample, estimator = design.sample(np.random.default_rng(seed)), Synthetic(bootstrap=40)
    context = Context(np.random.SeedSequence(seed))
    found = find_weaknesses(estimator, sample, context, estimator.analyse(sample, context))
    return {each.name for each in found}


def test_a_coarse_index_is_named_and_transferability_is_not_blamed():
    fits = [fit_of(COARSE, seed) for seed in range(6)]
    for fit in fits:
        assert "only 24 values in T" in fit.checks["coarse index"]["finding"]
        assert any("use the estimator `efficient`" in text for text in fit.warnings)
    findings = [fit.checks["transferability"]["finding"] for fit in fits if fit.p_value < 0.05]
    excused = sum("the coarse index can explain that" in text for text in findings)
    blamed = sum("Choose sources more like" in str(fit) for fit in fits)
    assert blamed <= binom.ppf(0.999, len(fits), 0.05) < excused


def test_a_real_violation_is_still_blamed_beside_a_weakness():
    fit = fit_of(MinimumWage(n=2000, skill_levels=12, shift=-0.4))
    assert (
        fit.checks["transferability"]["status"] == fit.checks["coarse index"]["status"] == "failed"
    )


def test_a_false_index_is_still_blamed_beside_a_weakness():
    fit = fit_of(MinimumWage(n=1000, skill_levels=12, policy_strength=0.3))
    assert fit.checks["index"]["status"] == fit.checks["coarse index"]["status"] == "failed"


@pytest.mark.parametrize(("levels", "warns"), [(4, True), (32, False)])
def test_efficient_says_when_few_values_leave_its_test_little_power(levels, warns):
    fit = fit_of(MinimumWage(skill_levels=levels), estimator="efficient")
    assert any("little power" in warning for warning in fit.warnings) == warns


@pytest.mark.parametrize(
    "options",
    [{"bootstrap": 0}, {"index": lambda x, v: [x["skill"] - np.log(v), x["male"]]}],
    ids=["no draws", "two indices"],
)
def test_efficient_claims_no_allowance_that_it_does_not_make(options):
    design = MinimumWage(n=150, skill_levels=4)
    fit = fit_of(design, estimator="efficient", **{"bootstrap": 30} | options)
    assert "allows for" not in fit.checks["coarse index"]["finding"]


@pytest.mark.parametrize("estimator", ["synthetic", "efficient"])
def test_a_fit_says_why_a_trial_leaves_its_index_untested(estimator):
    check = fit_of(ProgrammeTrial(n=150), estimator=estimator, bootstrap=30).checks["index"]
    assert check["status"] == "not tested" and "three policies or more" in check["finding"]


def test_efficient_without_trimming_is_told_to_trim():
    design = ThinTail(new_policy=2.0, source_policy=(0, 1, 2, 3))
    fit = fit_of(design, estimator="efficient", matching="observed", bootstrap=30)
    assert "Set `matching` to trimmed" in fit.checks["thin overlap"]["advice"]


@pytest.mark.parametrize("estimator", ["synthetic", "logit"])
def test_one_huge_survey_weight_is_named(estimator):
    def weighted(table):
        return table.assign(weight=np.where(np.arange(len(table)) == 3, 1234.0, 1.0))

    fit = fit_of(MinimumWage(), change=weighted, estimator=estimator, survey_weight="weight")
    assert any("One survey weight in T, 1,234, is 45%" in text for text in fit.warnings)
    assert all(
        fit.checks[name]["status"] != "failed"
        for name in fit.checks.keys() & {"index", "transferability"}
    )


def test_a_handful_of_events_is_a_small_sample():
    found = small_effective_sample(ThinTail(n=(300, 5000)).sample(np.random.default_rng(0)))
    assert "The noise in T is that of about" in found.finding and not found.spoils_tests


def test_a_noisy_index_is_named_also_for_efficient():
    papers, ours = (fit_of(TenCovariates(), estimator=name) for name in ("synthetic", "efficient"))
    assert "Drop covariates" in papers.checks["noisy index"]["advice"]
    assert ours.checks["noisy index"]["finding"].endswith("allows for only part of that.")
    assert any("Drop covariates" in text for text in ours.warnings)


def test_a_thin_tail_is_named_unless_it_is_trimmed():
    design = ThinTail(new_policy=2.0, source_policy=(0, 1, 2, 3))
    assert "thin end of the index in T" in fit_of(design).checks["thin overlap"]["finding"]
    assert "thin overlap" not in fit_of(design, matching="trimmed").checks


def test_the_reference_design_seldom_has_a_weakness():
    count = 40
    warned = sum(bool(named(MinimumWage(), seed)) for seed in range(count))
    assert warned <= binom.ppf(0.999, count, 0.05)
