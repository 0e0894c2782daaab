"""Missing wages, the policy's strength and clusters, in the parametric rivals."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import sdsim
from dgps.minimum_wage import MinimumWage
from sdsim.design import as_frame
from sdsim.errors import InputError
from sdsim.estimators.base import Context
from sdsim.estimators.parametric import Linear, Polynomial, Probit, Tobit

NORMAL = MinimumWage(weights=(0, 1, 0), source_policy=(6, 8), target_policy=(6, 8, 10, 10))
BLANKS = {"blank_wages": 0.5, "blank_wage_slopes": (2, -1.5)}
ON_WAGES = [Tobit(), Tobit(joint=True), Polynomial(on_index=True, degree=3)]


def run(estimator, sample):
    return estimator.estimate(sample, Context(np.random.SeedSequence(0)))


def drawn(design, seed=1):
    return design.sample(np.random.default_rng(seed))


def test_wages_that_are_missing_by_covariates_are_allowed_for():
    design = MinimumWage(weights=(0, 1, 0), n=20_000, **BLANKS)
    sample, truth = drawn(design), design.estimands()["truth"]
    for estimator in ON_WAGES:
        found = run(estimator, sample)
        assert abs(found["estimate"] - truth) < 3 * found["se"] < 0.04
    dropped = run(Tobit(missing_wages="drop"), sample)
    assert dropped["estimate"] - truth > 3 * dropped["se"]


def test_the_policys_strength_is_recovered():
    design = NORMAL.replace(n=10_000, policy_strength=0.5)
    sample, truth = drawn(design), design.estimands()["truth"]
    for estimator in ON_WAGES:
        wrong, told, found = (
            run(estimator.replace(policy_strength=rho), sample) for rho in (1, 0.5, "estimate")
        )
        assert truth - wrong["estimate"] > 5 * wrong["se"]
        for fit in (told, found):
            assert abs(fit["estimate"] - truth) < 3 * fit["se"] < 0.025
        se = (found["policy_strength_upper"] - found["policy_strength"]) / 1.96
        assert abs(found["policy_strength"] - 0.5) < 3 * se < 0.15
        assert found["se"] > told["se"] and "policy_strength" not in told


@pytest.mark.parametrize("strength", [0.5, "estimate"])
@pytest.mark.parametrize("estimator", ON_WAGES, ids=["tobit", "joint", "polynomial"])
def test_standard_errors_are_those_of_the_units_derivatives(estimator, strength):
    """They include the errors of the chance of having a wage, and of the strength."""
    sample = drawn(NORMAL.replace(n=200, policy_strength=0.5, sampling="survey", **BLANKS))
    sides = {"target": sample.target, "population": sample.population}

    def tilted(unit, by):
        parts = {}
        for name, rows in sides.items():
            units = np.arange(len(rows)) % 6
            parts[name] = replace(rows, unit=units, weight=rows.weight * (1 + by * (units == unit)))
        return run(estimator.replace(policy_strength=strength), replace(sample, **parts))

    found, moved = tilted(0, 0), [tilted(unit, 1e-4) for unit in range(6)]
    errors = {"estimate": found["se"]}
    if strength == "estimate":
        margin = found["policy_strength_upper"] - found["policy_strength"]
        errors["policy_strength"] = margin / 1.959964
    for name, se in errors.items():
        slopes = [(fit[name] - found[name]) / 1e-4 for fit in moved]
        assert se == pytest.approx(np.linalg.norm(slopes), rel=5e-3)


def test_a_strength_that_makes_no_sense_is_refused():
    with pytest.raises(InputError, match="needs on_index"):
        Polynomial(policy_strength=0.5)
    with pytest.raises(InputError, match="no field 'policy_strength'"):
        Probit(policy_strength=0.5)
    with pytest.raises(InputError, match="always 7"):
        Tobit(policy_strength="estimate").check(NORMAL.replace(target_policy=(7, 7, 8)))
    sample = drawn(NORMAL)
    above = replace(sample, target=replace(sample.target, wage=1.01 * sample.target.wage))
    with pytest.raises(InputError, match="needs workers paid the minimum"):
        run(Tobit(joint=True, policy_strength=0.5), above)


def test_clusters_of_periods_cover_under_common_shocks():
    design, draws = NORMAL.replace(n=150, common_shock=0.25), 100
    truth = design.estimands()

    def coverage(estimator):
        fits = [run(estimator, sample) for sample in samples]
        return [
            np.mean([fit[f"{stem}lower"] <= truth[name] <= fit[f"{stem}upper"] for fit in fits])
            for stem, name in (("", "truth"), ("effect_", "true_effect"))
        ]

    samples = [drawn(design, seed) for seed in range(draws)]
    least = 0.95 - 3 * np.sqrt(0.95 * 0.05 / draws)
    assert max(coverage(Tobit())) < least < min(coverage(Tobit(cluster_by="period")))


def test_named_clusters_give_the_jackknife():
    table = as_frame(drawn(NORMAL.replace(n=60)))
    table["village"] = np.arange(len(table)) % 6
    question = {"target": "T", "sources": "A", "covariates": "skill,male", "new_policy": 9}
    question |= {"estimator": "linear", "population": table[["skill", "male"]][:1]}
    fit = sdsim.estimate(table, cluster_by="village", **question)
    others = [sdsim.estimate(table[table.village != v], **question).theta for v in range(6)]
    assert fit.se == pytest.approx(np.sqrt(5 / 6) * np.linalg.norm(np.array(others) - fit.theta))
    assert fit.theta - fit.lower == pytest.approx(stats.t.ppf(0.975, 5) * fit.se)


def test_too_few_clusters_are_refused_before_a_run():
    for estimator, path, message in [
        (Tobit(), (7, 8), "only one period"),
        (Linear(), (7, 8, 8), "no residual is left"),
        (Linear(), (7, 7, 8, 8), "rests on a single period"),
    ]:
        with pytest.raises(InputError, match=message):
            estimator.replace(cluster_by="period").check(NORMAL.replace(target_policy=path))


@pytest.mark.parametrize("kind", ["probit", "logit", "linear", "polynomial", "fixed-effects"])
def test_reduced_forms_need_no_wages_and_take_a_policy_of_zero(kind):
    table = as_frame(drawn(MinimumWage(n=60))).drop(columns="wage")
    question = {"target": "T", "sources": "A,B", "covariates": "skill,male", "new_policy": 6}

    def theta(table, **options):
        return sdsim.estimate(table, estimator=kind, **question, **options).theta

    assert theta(table) == theta(table, index="minimum-wage")
    from_zero = table.assign(policy=(table.policy - 6.5).clip(lower=0))
    assert theta(from_zero) == theta(from_zero, index="single-index")
