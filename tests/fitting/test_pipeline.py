from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from dgps.minimum_wage import MinimumWage
from sdsim.errors import EstimationError, InputError
from sdsim.fitting import index_fits, pipeline, region
from sdsim.fitting.batch import Question
from sdsim.fitting.matching import assign_bins
from sdsim.fitting.options import Extras, FitOptions
from sdsim.fitting.resampling import Block, draw_keys, split_into_blocks
from tests.twins import pipeline as twin

SEED = np.random.SeedSequence(7)


def sample_of(n=60, **fields):
    return MinimumWage(n=n, **fields).sample(np.random.default_rng(1))


def fit(sample, extras=None, threads=1, **options):
    return pipeline.fit_sample(sample, FitOptions(**options), extras or Extras(), SEED, threads)


def coarse(sample):
    """Discrete covariates and rounded wages, so that rows merge, and survey weights."""

    def change(rows):
        wage = None if rows.wage is None else np.round(rows.wage / 4) * 4
        weight = 1 + np.arange(len(rows)) % 3 / 2
        return replace(rows, x=np.round(rows.x * 3) / 3, wage=wage, weight=weight)

    sources = tuple(map(change, sample.sources))
    return replace(
        sample, target=change(sample.target), sources=sources, population=change(sample.population)
    )


def copied_rows(block, keys):
    """One draw's rows, each as often as it was drawn."""
    rows = replace(block.original, weight=None)
    everyone = np.arange(len(rows), dtype=np.uint32)
    (counts,) = Block(rows, rows, everyone, everyone, block.units, block.stream).weights(keys)
    return block.original.take(np.repeat(everyone, counts.astype(int)))


@pytest.mark.parametrize(
    ("prepare", "options"),
    [
        (lambda sample: sample, {}),
        (lambda sample: sample, {"smoother": "local-linear", "matching": "last-period"}),
        (coarse, {}),
    ],
)
def test_every_draw_equals_the_textbook_estimator_on_copied_rows(prepare, options):
    sample = prepare(sample_of())
    (found,) = fit(sample, bootstrap=3, bandwidth=0.3, **options).moments
    blocks = split_into_blocks(sample)
    keys = draw_keys(SEED, 3, len(blocks))
    draws = [[block.original for block in blocks]]
    draws += [[copied_rows(block, key[None]) for block in blocks] for key in keys]
    for draw, (*regions, population) in enumerate(draws):
        expected = twin.moments(regions, population, 12, 0.3, bool(options), bool(options))
        for name, value in expected.items():
            np.testing.assert_allclose(getattr(found, name)[draw], value, atol=1e-5, err_msg=name)


def test_equal_rows_are_merged():
    block = split_into_blocks(coarse(sample_of(500)))[1]
    assert len(block.rows) < len(block.original) / 5
    assert block.rows.weights.sum() == block.original.weights.sum()


def test_counts_are_multinomial_and_regions_are_independent():
    blocks = split_into_blocks(sample_of())
    keys = draw_keys(SEED, 2000, len(blocks))
    first, second = blocks[1].weights(keys), blocks[2].weights(keys)
    assert (first.sum(axis=1) == 240).all()
    assert stats.chisquare(first.sum(axis=0)).pvalue > 1e-3
    noise = 4 / np.sqrt(first.size)
    assert (first == 0).mean() == pytest.approx((1 - 1 / 240) ** 240, abs=noise / 2)
    assert abs(np.corrcoef(first.ravel(), second.ravel())[0, 1]) < noise
    assert abs(np.corrcoef(first[1:].ravel(), first[:-1].ravel())[0, 1]) < noise


def test_a_panels_units_are_drawn_whole():
    sample = sample_of(sampling="panel")
    target, *_, population = blocks = split_into_blocks(sample)
    keys = draw_keys(SEED, 5, len(blocks))
    by_unit = population.weights(keys)[:, np.argsort(sample.population.unit)]
    np.testing.assert_array_equal(target.weights(keys), by_unit[:, sample.target.unit])


def test_threads_and_batches_do_not_change_a_bit(monkeypatch):
    sample = sample_of()
    (alone,) = fit(sample, bootstrap=30).moments
    monkeypatch.setattr(index_fits, "_WEIGHTS_PER_BATCH", 1000)
    (threaded,) = fit(sample, bootstrap=30, threads=3).moments
    for name in ("binned", "b", "baseline"):
        np.testing.assert_array_equal(getattr(alone, name), getattr(threaded, name))


def test_draws_on_many_covariates_come_in_small_batches_so_that_progress_shows():
    def first_batch(covariates):
        sample = replace(sample_of(), covariates=tuple(map(str, range(covariates))))
        fits = index_fits.IndexFits(sample, FitOptions(), None, SEED, 1, index_fits.remembering())
        return len(fits.batches[0])

    assert first_batch(200) < first_batch(20) == first_batch(2)


@pytest.mark.parametrize("by", [None, "male"])
def test_the_reordering_of_large_samples_changes_nothing(monkeypatch, by):
    sample, extras = sample_of(150, new_policy=10), Extras(decomposition=True)
    expected = fit(sample, extras, bootstrap=5, by=by)
    for module in (pipeline, region):
        monkeypatch.setattr(module, "ROWS_THAT_STAY_CACHED", 10)
    found = fit(sample, extras, bootstrap=5, by=by)
    np.testing.assert_allclose(found.source_means, expected.source_means, atol=1e-12)
    assert found.levels[-1].moved_share == pytest.approx(expected.levels[-1].moved_share)
    for name in ("binned", "b", "baseline"):
        pair = (getattr(each.moments[-1], name) for each in (found, expected))
        np.testing.assert_allclose(*pair, atol=1e-12)


def test_last_period_outcomes_never_enter_the_prediction():
    sample = sample_of(200)
    blank = replace(sample.population, outcome=np.full(200, np.nan), wage=None)
    (seen,), (unseen,) = fit(sample).moments, fit(replace(sample, population=blank)).moments
    np.testing.assert_array_equal(seen.binned, unseen.binned)
    np.testing.assert_array_equal(seen.b, unseen.b)
    truth = MinimumWage().truth()
    assert abs(unseen.baseline[0] - (truth.theta - truth.effect)) < 4 * unseen.baseline.std()


def test_a_further_policy_equals_a_fit_at_that_policy():
    sample = sample_of()
    answers = fit(sample, Extras(policies=(10, 1e6)), bootstrap=5).answers
    (expected,) = fit(replace(sample, new_policy=10), bootstrap=5).moments
    np.testing.assert_array_equal(answers[Question(10)][0].binned, expected.binned)
    assert Question(1e6) not in answers


def test_each_level_equals_a_fit_of_its_own_rows():
    sample = sample_of(150, new_policy=10)
    levels = fit(sample, by="male", bootstrap=0).moments

    def men(rows):
        return replace(rows.take(rows.x[:, 1] == 1), x=rows.x[rows.x[:, 1] == 1, :1])

    own = type(sample)(
        men(sample.target), tuple(map(men, sample.sources)), men(sample.population), ("skill",), 10
    )
    (expected,) = fit(own, bootstrap=0).moments
    np.testing.assert_allclose(levels[1].binned, expected.binned * len(own.population) / 150)


def test_undersmoothing_shrinks_the_cross_validated_bandwidth():
    sample = sample_of()
    wide, narrow = (
        fit(sample, bandwidth=rule, bootstrap=0).levels[0].regions[1].bandwidth
        for rule in ("cv", "undersmooth")
    )
    np.testing.assert_allclose(narrow, wide * 240**-0.1)


def test_failed_draws_are_counted_and_dropped():
    sample = sample_of()
    x = sample.target.x.copy()
    x[:, 1] = np.arange(len(x)) == np.nanargmax(sample.target.wage)
    fitted = fit(replace(sample, target=replace(sample.target, x=x)), bootstrap=100)
    target = split_into_blocks(sample)[0]
    lost = (target.weights(draw_keys(SEED, 100, 5))[:, x[:, 1] == 1] == 0).sum()
    assert fitted.failed_draws == lost > 0
    assert len(fitted.moments[0].b) == 101 - lost


@pytest.mark.parametrize("sign", [1, -1])
def test_bins_are_quantiles_and_start_beside_the_unmatched(sign):
    index = np.arange(-3.0, 12)
    bins = assign_bins(sign * index, np.ones(15), index >= 0, sources=3)
    assert bins.tolist() == [0, 0, 0, 0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5]


def test_an_empty_matched_group_names_cause_and_remedy():
    with pytest.raises(EstimationError, match=r"matched group is empty.*policy 100.*nearer"):
        fit(replace(sample_of(), new_policy=100))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "mael"}, "Did you mean 'male'"),
        ({"by": "skill"}, "it has 60 values"),
        ({"bandwidth": -1}, "must be a positive number"),
        ({"bandwidth": "undersmoth"}, "Did you mean 'undersmooth'"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        fit(sample_of(), **options)


def test_a_malformed_sample_never_reaches_the_kernels():
    sample = sample_of()
    short = replace(sample.target, outcome=sample.target.outcome[:-1])
    with pytest.raises(InputError, match=r"Region 'T': `outcome` has the shape \(179,\)"):
        fit(replace(sample, target=short))
    blank = replace(sample.target, x=sample.target.x * np.nan)
    with pytest.raises(InputError, match="`x` has values that are not finite"):
        fit(replace(sample, target=blank))
