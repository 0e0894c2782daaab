from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

from dgps.minimum_wage import MinimumWage
from sdsim.design.base import DGP
from sdsim.errors import EstimationError, InputError
from sdsim.estimators.base import Context
from sdsim.estimators.parametric import Linear, Logit, Polynomial, Probit, Tobit

NORMAL = MinimumWage(weights=(0, 1, 0))
ALL = [Tobit(), Tobit(joint=True), Probit(), Logit(), Linear(), Polynomial(on_index=True)]


def run(estimator, sample):
    return estimator.estimate(sample, Context(np.random.SeedSequence(0)))


def with_target(sample, **changes):
    return replace(sample, target=replace(sample.target, **changes))


@pytest.fixture(scope="module")
def sample():
    design = NORMAL.replace(n=100, target_policy=(5, 7, 10, 10))
    return design.sample(np.random.default_rng(1))


@pytest.mark.parametrize(
    ("estimator", "model"), [(Probit(), sm.Probit), (Logit(), sm.Logit), (Linear(), sm.OLS)]
)
def test_reduced_forms_match_statsmodels(sample, estimator, model):
    rows, people = sample.target, sample.population
    terms = np.column_stack([np.ones(len(rows)), rows.x, np.log(rows.policy)])
    new = np.column_stack([np.ones(100), people.x, np.full(100, np.log(12))])
    fit = model(rows.outcome, terms).fit(cov_type="HC0", disp=False)
    gradient = optimize.approx_fprime(fit.params, lambda b: fit.model.predict(b, new).mean())
    variance = gradient @ fit.cov_params() @ gradient + fit.predict(new).var() / 100
    found = run(estimator, sample)
    assert found["estimate"] == pytest.approx(fit.predict(new).mean(), abs=1e-9)
    assert found["se"] == pytest.approx(np.sqrt(variance), rel=1e-5)
    assert found["effect"] == pytest.approx(found["estimate"] - people.outcome.mean())


def test_the_tobit_matches_a_plain_optimiser_and_a_probit(sample):
    rows = sample.target
    log_policy = np.log(rows.policy)
    excess = np.where(rows.outcome == 1, np.log(rows.wage) - log_policy, 0)

    def loss(p):
        law = stats.norm(p[0] + rows.x @ p[1:3] - log_policy, p[3])
        return -np.where(excess > 1e-12, law.logpdf(excess), law.logcdf(0)).mean()

    gamma = optimize.minimize(loss, [1.7, 1, 0.3, 0.8], tol=1e-7).x[1:3]
    probit = sm.Probit(rows.outcome, sm.add_constant(rows.x @ gamma - log_policy)).fit(disp=False)
    expected = probit.predict(sm.add_constant(sample.population.x @ gamma - np.log(12))).mean()
    assert run(Tobit(), sample)["estimate"] == pytest.approx(expected, abs=1e-6)


def test_a_polynomial_is_exact_for_a_polynomial(sample):
    def outcome(x, policy):
        return x[:, 0] ** 2 + x[:, 1] * policy - policy**2

    made_up = with_target(sample, outcome=outcome(sample.target.x, sample.target.policy))
    found = run(Polynomial(degree=4, index="single-index"), made_up)
    assert found["estimate"] == pytest.approx(outcome(sample.population.x, 12).mean())


@pytest.mark.parametrize("estimator", ALL, ids=repr)
def test_the_standard_error_is_that_of_the_units_derivatives(sample, estimator):
    """The infinitesimal jackknife, over a weighted panel with a spillover."""
    rng = np.random.default_rng(2)
    sides = {"target": sample.target, "population": sample.population}
    sides = {
        name: replace(rows, unit=np.arange(len(rows)) % 8, weight=rng.uniform(1, 3, len(rows)))
        for name, rows in sides.items()
    }

    def tilted(unit, by):
        parts = {
            name: replace(rows, weight=rows.weight * (1 + by * (rows.unit == unit)))
            for name, rows in sides.items()
        }
        return run(estimator, replace(sample, new_x=sample.population.x * 0.9, **parts))

    found = tilted(0, 0)
    for name, se in [
        ("estimate", found["se"]),
        ("effect", (found["effect_upper"] - found["effect"]) / 1.959964),
    ]:
        slopes = [(tilted(unit, 1e-5)[name] - found[name]) / 1e-5 for unit in range(8)]
        assert se == pytest.approx(np.linalg.norm(slopes), rel=1e-3)


@pytest.mark.parametrize("estimator", ALL[:3], ids=repr)
def test_correct_models_are_unbiased_and_cover(estimator):
    draws, truth = 200, NORMAL.estimands()["truth"]
    fits = [run(estimator, NORMAL.sample(np.random.default_rng(seed))) for seed in range(draws)]
    errors = np.array([fit["estimate"] - truth for fit in fits])
    coverage = np.mean([fit["lower"] <= truth <= fit["upper"] for fit in fits])
    assert abs(errors.mean()) < 3 * errors.std() / np.sqrt(draws)
    assert abs(coverage - 0.95) < 3 * np.sqrt(0.95 * 0.05 / draws)


@pytest.mark.parametrize("joint", [False, True])
def test_the_tobit_needs_neither_every_wage_nor_a_change_of_policy(joint):
    design = NORMAL.replace(n=20_000, target_policy=(7, 7))
    rng = np.random.default_rng(3)
    sample = design.sample(rng)
    wage = np.where(rng.random(20_000) < 0.5, np.nan, sample.target.wage)
    found = run(Tobit(joint=joint), with_target(sample, wage=wage))
    assert abs(found["estimate"] - design.estimands()["truth"]) < 3 * found["se"] < 0.03


def test_the_joint_model_with_nobody_at_the_minimum():
    rng = np.random.default_rng(4)
    sample = NORMAL.replace(n=5000).sample(rng)
    rows = sample.target
    wage = np.exp(rows.x @ [1, 0.3] + rng.normal(1.85, 0.8, len(rows)))
    found = run(
        Tobit(joint=True), with_target(sample, wage=wage, outcome=1.0 * (wage > rows.policy))
    )
    assert abs(found["estimate"] - NORMAL.estimands()["truth"]) < 3 * found["se"] < 0.02


def test_a_spillover_is_a_population_with_the_new_covariates(sample):
    moved = sample.population.x + 0.1
    other = replace(sample, population=replace(sample.population, x=moved))
    for estimator in ALL:
        assert run(estimator, replace(sample, new_x=moved)) == run(estimator, other)


def test_a_reduced_form_knows_the_features_of_the_datas_index(sample):
    """A subsidy adds to a covariate, whose coefficient then gives its effect."""
    rows = sample.target
    made_up = with_target(sample, policy=0 * rows.policy, outcome=rows.x @ [2, 1])
    found = run(Linear(), replace(made_up, index={"kind": "subsidy", "covariate": "skill"}))
    assert found["estimate"] == pytest.approx((sample.population.x @ [2, 1]).mean() + 2 * 12)


def test_data_that_a_model_cannot_fit_are_refused(sample):
    rows = sample.target
    for estimator, changes, message in [
        (Tobit(), {"wage": None}, "fits its index to wages"),
        (Tobit(), {"wage": rows.policy}, "0 wages above the minimum"),
        (Logit(), {"outcome": rows.x[:, 0]}, "outcome of 0 or 1"),
        (Linear(index="minimum-wage"), {"policy": rows.policy - 7}, "single-index"),
        (Linear(), {"x": rows.x * [1, 0]}, "male is constant or collinear"),
    ]:
        with pytest.raises(InputError, match=message):
            run(estimator, with_target(sample, **changes))
    with pytest.raises(EstimationError, match="no maximum"):
        run(Probit(), with_target(sample, outcome=1.0 * (rows.x[:, 0] > 0.5)))


def test_designs_are_refused_before_a_run():
    class Numbers(DGP):
        def sample(self, rng):
            return rng.normal(size=3)

        def estimands(self):
            return {"truth": 0}

    with pytest.raises(InputError, match="draws a ndarray"):
        Linear().check(Numbers())
    with pytest.raises(InputError, match="always 7"):
        Probit().check(NORMAL.replace(target_policy=(7, 7, 8)))
