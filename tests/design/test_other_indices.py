"""The designs whose index is not the minimum wage's, through the whole estimator."""

import numpy as np
import pytest

from dgps.coefficient_change import CoefficientChange
from dgps.income_subsidy import IncomeSubsidy
from dgps.tax_migration import TaxMigration
from sdsim.errors import InputError
from sdsim.estimators.base import Context
from sdsim.estimators.synthetic import Synthetic
from sdsim.fitting.indices.choose import index_model

GAMMA = {IncomeSubsidy: [1, 0.3], CoefficientChange: [-1, 1, 0.3], TaxMigration: [1, 0.3, 1, 0.3]}


@pytest.fixture(params=GAMMA, ids=lambda design: design.kind)
def design(request):
    return request.param(n=4000)


def test_every_assumption_holds(design):
    truth = design.truth()
    assert all(assumption.holds for assumption in truth.assumptions)
    assert list(truth.best_weights.values()) == pytest.approx([0.5, 0.3, 0.2], abs=1e-6)
    assert 0.6 < truth.matched_share < 0.85


def test_each_regions_index_is_recovered(design):
    rng = np.random.default_rng(0)
    sample = design.sample(rng)
    for rows in (sample.target, *sample.sources):
        fitted = index_model(sample.index).fit(rows, sample.covariates)
        se = fitted.refit(rng.poisson(1, (30, len(rows))).astype(float)).std(axis=0)
        assert np.all(np.abs(fitted.coefficients - GAMMA[type(design)]) < 4.5 * se)


def test_the_estimator_recovers_the_truth(design):
    sample, truth = design.sample(np.random.default_rng(1)), design.truth()
    found = Synthetic(bootstrap=40).estimate(sample, Context(np.random.SeedSequence(1), design))
    assert abs(found["estimate"] - truth.theta) < 4 * found["se"] < abs(truth.effect) / 3
    assert found["failed_draws"] == 0


def test_the_distribution_of_spending():
    design, rng = IncomeSubsidy(n=50_000), np.random.default_rng(2)
    x = design.sample(rng).population.x
    spending = design.draw(0, x, np.full(len(x), design.new_policy), rng)
    for threshold in (1.0, 1.8, 2.6):
        share = np.mean(spending <= threshold)
        assert share == pytest.approx(
            design.distribution_at(threshold), abs=4 * 0.5 / len(x) ** 0.5
        )


def test_bad_fields_are_refused():
    with pytest.raises(InputError, match="must sum to 1"):
        CoefficientChange(weights=(0.5, 0.5, 0.5))
    with pytest.raises(InputError, match="less than 1"):
        TaxMigration(new_policy=25)
