import numpy as np
import pytest

from dgps.minimum_wage import MinimumWage
from dgps.single_period import SinglePeriod
from dgps.spillover import Spillover


def draw(design):
    return design.sample(np.random.default_rng(3))


@pytest.mark.parametrize("sampling", ["cross-sections", "panel", "survey", "reference"])
def test_each_region_has_its_size_and_policy_path(sampling):
    paths = [[6, 13], [5, 9, 14], [12]]
    sample = draw(MinimumWage(n=[10, 20, 30, 40], source_policy=paths, sampling=sampling))
    assert sample.target.policy.tolist() == [6.5] * 10 + [7] * 10 + [7.25] * 10
    assert sample.population.period.tolist() == [4] * 10
    for rows, size, path in zip(sample.sources, [20, 30, 40], paths, strict=True):
        assert rows.policy.tolist() == np.repeat(path, size).tolist()


def test_a_panels_units_persist():
    design = MinimumWage(n=2000, sampling="panel")
    sample = draw(design)
    before, last = sample.target.take(sample.target.period == 3), sample.population
    assert np.array_equal(before.unit, last.unit)
    assert np.array_equal(before.x, last.x)
    # At one policy, the residuals are equal when both rows keep the unit's shock, else independent.
    mean = design.mean_outcome(0, last.x, 7.25)
    products = (before.outcome - mean) * (last.outcome - mean) - 0.8**2 * mean * (1 - mean)
    assert abs(products.mean()) < 4 * products.std() / np.sqrt(len(last))


def test_a_survey_is_biased_without_its_weights():
    design = MinimumWage(n=2000, sampling="survey")
    people, baseline = draw(design).population, design.truth().baseline
    responding = baseline / (baseline + 0.4 * (1 - baseline))
    assert people.outcome.mean() == pytest.approx(responding, abs=4 * 0.5 / np.sqrt(2000))
    assert responding - baseline > 0.1


def test_a_reference_sample_has_its_own_law_and_no_outcomes():
    sample = draw(MinimumWage(sampling="reference"))
    assert np.isnan(sample.population.outcome).all()
    assert sample.population.x[:, 0].max() < 0.8 < sample.target.x[:, 0].max()


def test_a_single_period_is_both_fitted_and_averaged_over():
    sample = draw(SinglePeriod(n=50))
    assert sample.population is sample.target
    assert sample.target.unit.tolist() == list(range(50))


def test_only_a_spillover_moves_covariates():
    assert draw(MinimumWage()).new_x is None
    sample = draw(Spillover(spillover=0.5))
    np.testing.assert_allclose(sample.new_x, sample.population.x * [0.5, 1] + [0.5, 0])
