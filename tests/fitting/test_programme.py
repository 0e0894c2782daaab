"""The index of a programme that the target never had."""

import numpy as np
import pytest

import sdsim
from dgps.programme_trial import ProgrammeTrial
from sdsim.design import as_frame
from sdsim.estimators.base import Context
from sdsim.estimators.synthetic import Synthetic
from tests.simulating import drawn, plausible

QUESTION = {"target": "T", "sources": "A,B,C", "covariates": "pretest,girl", "new_policy": 1}
QUESTION |= {"index": "programme", "bootstrap": 60, "threads": 1}


def table_of(**fields):
    return as_frame(drawn(ProgrammeTrial(**fields))[0])


@pytest.fixture(scope="module")
def table():
    return table_of(n=400)


def fit_of(table, **options):
    return sdsim.estimate(table, **QUESTION | options)


@pytest.mark.parametrize("estimator", ["synthetic", "efficient"])
def test_no_coding_of_a_covariate_or_the_policy_changes_the_answer(table, estimator):
    fit = fit_of(table, estimator=estimator)
    assert fit.effect_lower < ProgrammeTrial().truth().effect < fit.effect_upper
    assert fit.programme_shift_lower < 0.6 < fit.programme_shift_upper and fit.effect_lower > 0
    assert fit.checks["common shift"]["status"] == "passed" and "Programme's shift" in str(fit)
    # A covariate is scaled, since a reversal would reorder the rows and so change the draws.
    scaled = table.assign(pretest=1000 * table.pretest + 50, policy=5 * table.policy)
    other = fit_of(scaled, estimator=estimator, new_policy=5)
    for name in ("theta", "effect", "effect_lower", "effect_upper", "p_value_shift"):
        assert getattr(other, name) == pytest.approx(getattr(fit, name), rel=1e-3)
    assert 5 * other.programme_shift == pytest.approx(fit.programme_shift, rel=1e-4)


def test_the_shift_keeps_its_direction_when_a_covariate_or_the_outcome_is_reversed(table):
    fit = fit_of(table, bootstrap=0)
    reversed_ = fit_of(table.assign(pretest=-table.pretest), bootstrap=0)
    assert reversed_.effect == pytest.approx(fit.effect, rel=1e-3)
    negative = fit_of(table.assign(outcome=-table.outcome), bootstrap=0)
    assert negative.effect == pytest.approx(-fit.effect, rel=1e-3)
    assert negative.programme_shift == pytest.approx(-fit.programme_shift, rel=1e-3)


def test_the_targets_coefficient_is_the_sources_shift_in_its_own_deviations(table):
    fit = fit_of(table, sources="B", bootstrap=0)
    people = table.query("region == 'T' and period == 2")

    def shift(own):
        return own["policy"] / (people.pretest + own["girl"] * people.girl).std(ddof=0)

    assert shift(fit.gamma["T"]) == pytest.approx(shift(fit.gamma["B"]))
    assert fit.programme_shift == pytest.approx(shift(fit.gamma["B"]))
    assert fit.checks["common shift"]["status"] == "not tested"
    assert any("second source" in text for text in fit.warnings)


def test_the_shifts_error_is_in_the_interval():
    """The target is large, so nearly all of the effect's error is the shift's."""
    design, missed = ProgrammeTrial(n=(2000, 150, 150, 150), shift=0.3), []
    estimator = Synthetic(bootstrap=40, tests=(), weight_limits=False)
    for seed in range(3):
        sample, context = drawn(design, seed)
        levels = estimator.fitted(sample, context).moments[0]
        found = estimator.estimate(sample, context)
        predicted = levels.a + levels.b.mean(axis=1)
        fits = estimator.index_fits(sample, context)
        weights = fits.blocks[0].weights(fits.batches[0])
        own = fits.draws(fits.levels[0], 0, 1.0, fits.batches[0], weights)[:, -1]
        assert np.corrcoef(own, predicted[1 : len(own) + 1])[0, 1] > 0.4
        fixed = fits.index(fits.levels[0], 0, 1.0).refit(weights)[:, -1]
        assert own.std() > 5 * fixed.std()
        missed.append(not found["lower"] < design.truth().theta < found["upper"])
    assert not any(missed)


@pytest.mark.parametrize("classes", [{}, {"class_size": 10, "class_noise": 0.15}])
def test_the_shifts_interval_and_test_hold_their_level(classes):
    design, missed, rejected = ProgrammeTrial(n=200, **classes), [], []
    estimator = Synthetic(bootstrap=40, cluster_by="cluster" if classes else None)
    for seed in range(60):
        sample = design.sample(np.random.default_rng(seed))
        shift = estimator.programme_shift(sample, Context(np.random.SeedSequence(seed)))
        missed.append(not shift.common.lower <= design.shift <= shift.common.upper)
        rejected.append(shift.p_value < 0.05)
    assert plausible(missed, 0.05) and plausible(rejected, 0.05)


def test_a_source_with_another_shift_fails_the_check():
    fit = fit_of(table_of(shift_gap=1.0))
    assert fit.checks["common shift"]["status"] == "failed" and fit.p_value_shift < 0.001


def test_clusters_widen_the_interval_and_threads_change_nothing():
    table = table_of(n=300, class_size=15, class_noise=0.3)
    plain, clustered = fit_of(table), fit_of(table, cluster_by="cluster")
    lengths = [fit.programme_shift_upper - fit.programme_shift_lower for fit in (plain, clustered)]
    assert lengths[1] > 1.3 * lengths[0]
    assert fit_of(table, cluster_by="cluster", threads=2).to_dict() == clustered.to_dict()


def test_a_region_with_its_own_trial_keeps_its_own_shift_and_one_without_borrows(table):
    question = {"target": "A", "sources": "B,C", "period": None, "bootstrap": 0}
    own, single = (fit_of(table, **question, index=kind) for kind in ("programme", "single-index"))
    assert own.theta == single.theta and own.checks["common shift"]["status"] == "not needed"
    untried = fit_of(table.query("region != 'C' or policy == 0"), bootstrap=0)
    assert (
        untried.gamma["C"]["policy"] > 0
        and " in C" not in untried.checks["common shift"]["finding"]
    )


def test_it_works_by_level_with_chosen_sources_in_rivals_and_in_a_calibration(table):
    truth = ProgrammeTrial().truth().effect
    for options in ({"by": "girl"}, {"sources": "auto"}, {"estimator": "pooled"}):
        fit = fit_of(table, **options)
        assert fit.effect_lower < truth < fit.effect_upper and "common shift" in fit.checks
    effect = sdsim.calibrate(table, **QUESTION).truth().effect
    assert effect == pytest.approx(fit_of(table, bootstrap=0).effect, abs=0.05)


def test_the_other_indices_point_to_it(table):
    with pytest.raises(sdsim.InputError, match=r"never varies.*set `index` to programme"):
        fit_of(table, index="single-index")
    with pytest.raises(sdsim.InputError, match="No region's policy varies"):
        fit_of(table.query("policy == 0"))
    with pytest.raises(sdsim.InputError, match="estimates the policy's coefficient itself"):
        fit_of(table, policy_strength="estimate")
    subsidy = {"index": {"kind": "subsidy", "covariate": "pretest"}, "policy_strength": "estimate"}
    for draws in (0, 20):
        fit = fit_of(table.assign(pretest=1000 * table.pretest), **subsidy, bootstrap=draws)
        (text,) = (text for text in fit.warnings if "ran into its bound of 2" in text)
        assert fit.policy_strength == 2 and "set `index` to programme" in text
