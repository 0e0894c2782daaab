import numpy as np
import pandas as pd
import pytest

import sdsim
from dgps.minimum_wage import MinimumWage
from sdsim.applied.backtest.run import prepare
from sdsim.design import as_frame
from tests.simulating import drawn

pytestmark = pytest.mark.filterwarnings("ignore::sdsim.applied.backtest.design.DoubtfulFit")

PATHS = [[6, 8, 7, 13], [9, 9, 11, 11], [12, 12, 12, 12]]
OPTIONS = {"covariates": ["skill", "male"], "bootstrap": 20, "source_count": 2}


@pytest.fixture(scope="module")
def table():
    design = MinimumWage(n=150, source_policy=PATHS, target_policy=[7, 7, 6, 7])
    return as_frame(drawn(design)[0])


def prepared(table, estimators=("synthetic",), **options):
    return prepare(table, estimators, 0, OPTIONS | options)


def cases(table, **options):
    found = prepared(table, **options)
    return [
        (
            found.table.regions[region].region,
            None if at is None else found.table.periods[at],
            policy,
        )
        for region, at, policy in found.cases
    ]


def computed(table, **options):
    """The first case's sources and each estimator's outputs, as a worker computes them."""
    study = prepared(table, ["synthetic", "fixed-effects", "tobit"], **options).study
    sample, context = study.draw(0, {"cell": 0})
    return sample.source_names, [each.estimate(sample, context) for each in study.compared.values()]


def test_a_case_is_a_policy_beyond_the_regions_past(table):
    assert cases(table) == [("A", "2", 8), ("A", "4", 13), ("B", "3", 11), ("T", "3", 6)]
    assert cases(table, targets="a,T", periods=[2, 3]) == [("A", "2", 8), ("T", "3", 6)]
    assert cases(table, new_policies=13) == [("A", "4", 13)]
    assert cases(table, where="period != 2 and region == 'A'  or region == 'C'")[0] == ("A", "3", 7)


def test_an_extreme_policy_is_hidden_in_every_period(table):
    assert cases(table, hide="highest") == [("A", None, 13), ("B", None, 11), ("T", None, 7)]
    assert cases(table, hide="lowest") == [("A", None, 6), ("B", None, 9), ("T", None, 6)]
    sample = prepared(table, hide="highest", targets="B", sources="A,B").study.draw(0)[0]
    assert set(sample.target.policy) == {9} and len(sample.population) == 300
    assert sample.source_names == ("A",) and 13 in sample.sources[0].policy


def test_a_condition_hides_its_rows_with_a_case_for_each_policy_among_them(table):
    # All of C's rows meet it, so C has nothing to fit.
    assert cases(table, hide="policy > 7.5 and period != 3 or region == 'C'") == [
        ("A", None, 8),
        ("A", None, 13),
        ("B", None, 9),
        ("B", None, 11),
    ]
    table = table.assign(arm=np.where(table.index % 3, "control", "treated"))
    options = {"hide": "arm == 'treated' and period > 2", "targets": "A", "new_policies": 13}
    study = prepared(table.sample(frac=1, random_state=0), **options, sources="B").study
    sample, own = study.draw(0)[0], table[table.region == "A"]
    hidden = own.query("arm == 'treated' and period == 4")
    assert sorted(sample.population.x[:, 0]) == sorted(hidden.skill)
    assert sorted(sample.target.x[:, 0]) == sorted(
        own.query("arm != 'treated' or period < 3").skill
    )
    assert study.grid[0].design.estimands()["truth"] == pytest.approx(hidden.outcome.mean())
    assert len(sample.sources[0]) == (table.region == "B").sum()


def test_a_change_within_a_period_is_predicted_for_the_rows_that_had_it(table):
    early = (table.region == "B") & (table.period == 3) & (table.index % 3 == 0)
    study = prepared(table.assign(policy=table.policy.mask(early, 9)), targets="B").study
    hidden = table[(table.region == "B") & (table.period == 3) & ~early].outcome
    assert study.grid[0].design.estimands()["truth"] == pytest.approx(hidden.mean())
    assert set(study.draw(0)[0].target.period) == {0, 1}


@pytest.mark.parametrize("hide", ["changes", "highest", "policy == 11"])
def test_nothing_hidden_reaches_a_fit_or_the_choice_of_sources(table, hide):
    case = (table.region == "B") & (table.policy == 11)
    later = (table.period > 3) & (hide == "changes")
    changed, rng = table.copy(), np.random.default_rng(0)
    for hidden in (case, later):
        changed.loc[hidden, "outcome"] = rng.integers(2, size=hidden.sum())
        changed.loc[hidden, "wage"] = rng.uniform(15, 40, hidden.sum())
    changed.loc[later, "skill"] = rng.uniform(3, 4, later.sum())
    changed.loc[later & (table.region == "T"), "policy"] = 11
    options = {"targets": "B", "hide": hide, "policy_strength": 0.9}
    assert computed(changed, **options) == computed(table, **options)
    changed.loc[(table.region == "B") & (table.period == 1), "outcome"] = 1
    assert computed(changed, **options) != computed(table, **options)


def test_a_case_is_the_estimate_on_the_table_without_what_is_hidden(table):
    sources, (found, *_) = computed(table, targets="B")
    known = table[table.period <= 3].copy()
    known.loc[(known.region == "B") & (known.period == 3), ["outcome", "wage", "policy"]] = np.nan
    fit = sdsim.estimate(known, target="B", sources="auto", new_policy=11, **OPTIONS)
    assert sources == tuple(fit.sources)
    assert [found[key] for key in ("estimate", "lower")] == pytest.approx([fit.theta, fit.lower])


def test_an_estimator_cannot_reach_the_hidden_rows(table):
    class Curious(sdsim.Estimator):
        def estimate(self, sample, context):
            assert context.design is None and sample.population.wage is None
            return {"estimate": np.isnan(sample.population.outcome).mean()}

    study = prepared(table, [Curious, "synthetic"]).study
    assert study.compared["Curious"].estimate(*study.draw(0, {"cell": 0})) == {"estimate": 1}


def test_a_category_that_comes_later_gets_no_dummy(table):
    kinds = np.where(
        (table.period == 4) & (table.index % 5 == 0), "alien", np.where(table.male, "m", "f")
    )
    sample = prepared(table.assign(male=kinds), targets="B").study.draw(0)[0]
    assert sample.covariates == ("skill", "male=m")


@pytest.mark.parametrize(
    "condition",
    [
        "married != 'yes'",
        "'01' != code",
        "day <= '2021-01-01'",
        "abs(skill - 0.5) < 0.3",
        "male in [1]",
    ],
)
def test_a_condition_keeps_the_rows_that_pandas_keeps(table, condition):
    odd = table.index % 2 == 0
    table = table.assign(
        married=np.where(odd, "yes", "no"),
        code=np.where(odd, "01", "02"),
        day=pd.to_datetime(np.where(odd, "2021-01-01", "2021-06-01")),
    )
    kept = prepared(table, where=condition).table.regions
    assert sum(map(len, kept)) == len(table.query(condition))


def test_a_new_prediction_is_for_a_last_period_that_has_only_covariates(table):
    table, last = table.copy(), (table.region == "C") & (table.period == 4)
    table.loc[last, ["outcome", "wage", "policy"]] = np.nan
    question = {"new_policy": 13, "sources": ["A", "B"], "covariates": OPTIONS["covariates"]}
    study = prepare(table, ["synthetic"], 0, question | {"predict": "C", "bootstrap": 0}).study
    found = study.compared["synthetic"].estimate(*study.draw(0, {"cell": len(study.grid) - 1}))
    assert found["estimate"] == sdsim.estimate(table, target="C", bootstrap=0, **question).theta


def test_an_option_goes_to_each_estimator_that_has_it(table):
    own = {"wide": {"kind": "synthetic", "bootstrap": 50}, "linear": "linear"}
    compared = prepared(table, own, alpha=0.1).study.compared
    assert [each.alpha for each in compared.values()] == [0.1] * 3
    assert compared["wide"].estimator.bootstrap == 50 and list(compared)[-1] == "no-change"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"targets": "C"}, "no change of policy.*varies"),
        ({"where": "period == 1"}, "no change of policy"),
        ({"period": None}, "set `hide` to highest"),
        ({"hide": "higest"}, "set `hide` to changes, highest or lowest"),
        ({"hide": "skill > 2"}, "no region has both rows with skill > 2"),
        ({"hide": "policy > 9", "periods": 2}, "Use `where`"),
        ({"strata": "male"}, "`strata` is for experiments"),
        ({"hide": "highest", "strata": "wage"}, "`strata` needs it"),
        ({"targets": "Z"}, "no region 'Z'"),
        ({"periods": 9}, "no period '9'"),
        ({"new_policies": 99}, "policies are 6, 8, 11, 13"),
        ({"min_rows": 200}, "largest case has 150 rows"),
        ({"where": "skil > 0"}, "Did you mean 'skill'"),
        ({"where": "skill >"}, "cannot be read"),
        ({"where": "skill + 1"}, "true or false"),
        ({"where": "skill > 2"}, "no row"),
        ({"where": "region == 'A'"}, "only the region 'A'"),
        ({"bandwith": 1}, "Did you mean 'bandwidth'"),
        ({"predict": "T"}, "both `predict` and `new_policy`"),
        ({"estimators": ["linear", "linear"]}, "twice"),
    ],
)
def test_mistakes_are_explained(table, options, message):
    with pytest.raises(sdsim.InputError, match=message):
        prepared(table, **options)


def test_the_surveys_cases_are_its_rises(shared_data):
    survey = pd.read_csv(shared_data / "cps_2022_2023.csv.gz", usecols=range(6))
    columns = {"region": "state", "period": "year", "policy": "min_wage", "outcome": "employed"}
    found = cases(survey, **columns, covariates="male")
    # Five of them came in the middle of the year.
    assert len(found) == 28 and {period for _, period, _ in found} == {"2023"}
