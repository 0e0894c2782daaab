"""The rivals no-change and fixed-effects."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import linalg, sparse, stats

import sdsim
from dgps.minimum_wage import MinimumWage
from sdsim.design import as_frame
from sdsim.errors import InputError
from sdsim.estimators.base import Context
from sdsim.estimators.fixed_effects import FixedEffects, Panel, spread_of
from sdsim.estimators.no_change import NoChange
from tests.estimators.panels import SHARED_PATH, STAGGERED, coverage

QUESTION = {"target": "T", "sources": "A,B,C", "covariates": "skill,male", "new_policy": 8}


def run(estimator, sample):
    return estimator.estimate(sample, Context(np.random.SeedSequence(0)))


@pytest.fixture(scope="module")
def sample():
    return MinimumWage(n=60, sampling="survey").sample(np.random.default_rng(1))


def blind(sample):
    unseen = np.full(len(sample.population), np.nan)
    return replace(sample, population=replace(sample.population, outcome=unseen))


def test_no_change_is_the_last_observed_mean(sample):
    table = as_frame(sample).query("region == 'T'")
    for given, period in ((sample, 4), (blind(sample), 3)):
        rows = table[table.period == period]
        fit = smf.wls("outcome ~ 1", rows, weights=rows.survey_weight).fit(cov_type="HC0")
        found = run(NoChange(), given)
        expected = [fit.params.iloc[0], fit.bse.iloc[0], *fit.conf_int().iloc[0].clip(0, 1)]
        assert [found[key] for key in ("estimate", "se", "lower", "upper")] == pytest.approx(
            expected
        )
        assert found["effect"] == found["effect_lower"] == found["effect_upper"] == 0


def test_no_change_covers_when_the_policy_does_nothing_and_periods_have_shocks():
    design, draws = MinimumWage(n=100, policy_strength=0, common_shock=0.2), 150
    truth = design.estimands()["truth"]
    samples = [design.sample(np.random.default_rng(seed)) for seed in range(draws)]
    by_row, by_period = (
        np.mean([fit["lower"] <= truth <= fit["upper"] for fit in (run(each, s) for s in samples)])
        for each in (NoChange(), NoChange(cluster_by="period"))
    )
    assert by_row < 0.95 - 3 * np.sqrt(0.95 * 0.05 / draws) < by_period


@pytest.mark.parametrize("last", [4, 3])
def test_fixed_effects_match_statsmodels(sample, last):
    """Where the sources lack the predicted period, the one before it stands in."""
    table = as_frame(sample).query("region == 'T' or period <= @last")
    held_out = (table.region == "T") & (table.period == 4)
    fitted, people = table[~held_out], table[held_out]
    formula = "outcome ~ skill + male + np.log(policy) + C(region) + C(period)"
    fit = smf.wls(formula, fitted, weights=fitted.survey_weight).fit()
    new = people.assign(policy=8, period=last, skill=people.skill / 2)
    found = sdsim.estimate(
        table,
        estimator="fixed-effects",
        survey_weight="survey_weight",
        spillover={"skill": lambda people: people.skill / 2},
        **QUESTION,
    )
    assert found.theta == pytest.approx(np.average(fit.predict(new), weights=people.survey_weight))
    assert found.baseline == pytest.approx(np.average(people.outcome, weights=people.survey_weight))


def test_the_populations_outcomes_never_enter_the_prediction(sample):
    seen, unseen = run(FixedEffects(), sample), run(FixedEffects(), blind(sample))
    assert unseen == {name: seen[name] for name in ("estimate", "se", "lower", "upper")}


def test_the_variance_and_its_freedom_match_whole_matrices():
    rng = np.random.default_rng(2)
    region, period = np.repeat(np.arange(5), 24), np.tile(np.repeat(np.arange(4), 6), 5)
    cell = 4 * region + period
    x = np.column_stack([rng.normal(size=20)[cell], np.eye(5)[region], np.eye(4)[period]])
    w, y = rng.uniform(1, 3, 120), rng.normal(size=120) + rng.normal(size=20)[cell]
    contrast = x[0] + 2 * np.eye(10)[0]
    solve = np.linalg.pinv(x * np.sqrt(w)[:, None]) * np.sqrt(w)
    on_y, leave = contrast @ solve, np.eye(120) - x @ solve
    panel = Panel(sparse.csr_array(x), w, region, period)
    found = spread_of(panel, contrast, leave @ y, np.arange(120))

    cells = np.eye(20)[cell]
    mean = (cells * w[:, None] / (w @ cells)).T
    within = (leave @ y - cells @ mean @ leave @ y) * np.sqrt(6 / 5)
    of_cells = mean @ leave @ cells
    explained = np.trace(of_cells * (mean**2 @ within**2) @ of_cells.T)
    shock = (np.sum((mean @ leave @ y) ** 2) - explained) / np.sum(of_cells**2)
    omega = np.diag(within**2) + shock * cells @ cells.T
    symmetric, totals = np.sqrt(w)[:, None] * leave / np.sqrt(w), []
    for own in np.eye(5, dtype=bool)[:, region]:
        sizes, axes = linalg.eigh(symmetric[np.ix_(own, own)])
        stretch = axes * np.where(sizes > 1e-9, sizes, np.inf) ** -0.5 @ axes.T
        totals.append((on_y / np.sqrt(w))[own] @ stretch @ (np.sqrt(w)[:, None] * leave)[own])
    totals = np.array(totals)
    sizes = linalg.eigvalsh(totals @ omega @ totals.T)
    variance = np.sum((totals @ y) ** 2) * (on_y @ omega @ on_y) / sizes.sum()
    margin = stats.t.ppf(0.975, sizes.sum() ** 2 / (sizes @ sizes)) * np.sqrt(variance)
    assert shock > 0
    assert found.se_and_margin(0.05, np.empty(0), False) == pytest.approx((variance**0.5, margin))


@pytest.mark.parametrize(
    ("paths", "shock", "persistence"),
    [(SHARED_PATH, 0, 0), (SHARED_PATH, 0.5, 0), (STAGGERED, 0.5, 0.8)],
)
def test_fixed_effects_cover_with_few_regions(paths, shock, persistence):
    draws = 120
    found = coverage(paths, [20] * len(paths), shock, persistence, draws)
    assert min(found["prediction"], found["effect"]) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / draws)
    assert abs(found["bias"]) < 3 * found["sd"] / np.sqrt(draws)
    assert 0.6 < found["se"] / found["sd"] < 1.4


def test_copies_of_a_unit_or_within_a_cluster_add_nothing(sample):
    table = as_frame(sample).assign(person=lambda frame: range(len(frame)))
    once, *twice = (
        sdsim.estimate(frame, estimator="fixed-effects", **QUESTION, **options)
        for frame, options in [
            (table, {}),
            (pd.concat([table] * 2), {"unit": "person"}),
            (pd.concat([table] * 2), {"cluster_by": "person"}),
        ]
    )
    assert twice[0].se == pytest.approx(twice[1].se)
    assert twice[0].se == pytest.approx(once.se, rel=0.05)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"target_policy": (6, 8, 11, 13)}, "effect of the policy"),
        ({"target_policy": (7,), "source_policy": (9,)}, "effect of the policy"),
        ({"target_policy": (7, 7, 7), "source_policy": (6, 8, 9), "weights": (1,)}, "exactly"),
    ],
)
def test_panels_that_cannot_show_the_effect_are_refused_before_a_run(changes, message):
    with pytest.raises(InputError, match=message):
        FixedEffects().check(MinimumWage(**changes))
