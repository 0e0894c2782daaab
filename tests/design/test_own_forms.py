"""Designs that name their covariates, make them depend on each other, or draw a DataFrame."""

import numpy as np
import pytest
from scipy.special import expit

import sdsim
from dgps.minimum_wage import MinimumWage
from sdsim.design import Bernoulli, Dependent, Region, RegionalDGP, TableDGP, Uniform, as_frame
from sdsim.estimators.parametric import Linear
from sdsim.estimators.synthetic import Synthetic
from tests.simulating import drawn, error_of_mean


class Grants(RegionalDGP):
    new_policy: float = 1.0
    name: str = "income"

    def regions(self):
        income = Dependent(Uniform(0, 2), lambda x, own: own + x["college"])
        people = {"college": Bernoulli(0.3), "income": income}
        return [Region("T", [0, 0.2, 0.2], people), Region("A", [0, 1.5], people)]

    def index(self, k, x, policy):
        return x[self.name] + policy

    def curve(self, k, index, x):
        return expit(index - 2 + 0 * x[:, 0])

    def index_model(self):
        return {"kind": "subsidy", "covariate": "income"}

    def moved(self, x):
        x = x.copy()
        x["income"] += 0.1
        return x


class Framed(TableDGP):
    def table(self, rng):
        return as_frame(MinimumWage(n=100).sample(rng)).rename(columns={"outcome": "job"})

    def question(self):
        regions = {"target": "T", "sources": ["A", "B", "C"], "new_policy": 12}
        return regions | {"covariates": ["skill", "male"], "outcome": "job"}

    def estimands(self):
        return {"truth": MinimumWage().truth().theta}


def test_the_truth_of_dependent_covariates_is_their_integral():
    def mean(low):
        return (np.logaddexp(0, low + 2) - np.logaddexp(0, low)) / 2

    truth = Grants().truth()
    assert truth.theta == pytest.approx(0.7 * mean(-0.9) + 0.3 * mean(0.1), abs=1e-9)
    # Matched are those with an income of up to 3.2 − 1.1.
    assert truth.matched_share == pytest.approx(0.7 + 0.3 * 0.55, abs=1e-6)


@pytest.mark.parametrize("sampling", ["cross-sections", "panel", "survey", "reference"])
def test_samples_have_the_dependence_and_are_plain_arrays(sampling):
    sample = drawn(Grants(n=3000, sampling=sampling))[0]
    college, income = sample.population.x.T
    assert income[college == 1].min() > 1 and income[college == 0].max() < 2
    if sampling != "survey":
        assert abs(error_of_mean(income, 1.3)) < 4
    assert {type(each) for each in (sample.target.x, sample.target.outcome, sample.new_x)} == {
        np.ndarray
    }


def test_an_unknown_name_is_explained():
    with pytest.raises(sdsim.InputError, match=r"no covariate 'incme'.*Did you mean 'income'"):
        Grants(name="incme").truth()
    with pytest.raises(sdsim.InputError, match="Dependent needs"):
        Dependent(Uniform(), 3)


def test_a_design_may_draw_a_table():
    sample, context = drawn(Framed())
    direct = Synthetic(bootstrap=0).estimate(*drawn(MinimumWage(n=100)))["estimate"]
    assert Synthetic(bootstrap=0).estimate(sample, context)["estimate"] == pytest.approx(direct)
    assert sdsim.Study(dgp=Framed(), estimators={"linear": Linear()}).grid
