import numpy as np
import pandas as pd
import pytest

from dgps.minimum_wage import MinimumWage
from sdsim.data.layout import Layout
from sdsim.data.missing_codes import suspects
from sdsim.data.table import read_once, sample_from_table
from sdsim.design import as_frame

RNG = np.random.default_rng(1)
WAGES = np.maximum(np.exp(RNG.normal(2.5, 0.45, 4000)), 7.25).round(2)
AGES = RNG.integers(16, 86, 4000).astype(float)
DUMMY = RNG.integers(2, size=4000).astype(float)
QUESTION = {"target": "T", "sources": "A,B,C", "covariates": "skill,male", "new_policy": 12}


def coded(values, codes, share):
    values = values.copy()
    count = max(int(share * len(values)), len(codes))
    values[:count] = np.resize(codes, count)
    return values


@pytest.mark.parametrize("share", [0.005, 0.05, 0.3, 0.8])
@pytest.mark.parametrize(
    ("values", "codes"),
    [
        (WAGES, [999.99]),
        (WAGES, [99]),
        (WAGES, [999998, 999999]),
        (WAGES * 40, [9999]),
        (WAGES * 40, [999.99]),
        (WAGES * 2000, [9999]),
        (WAGES / 1000, [0.99999]),
        (WAGES / 1.07, [999.99 / 1.07]),
        (AGES, [98, 99]),
        (AGES, [-9, -8, 999]),
        (AGES + 1920, [99]),
        (DUMMY, [-1]),
        (DUMMY, [7, 8, 9]),
        (RNG.normal(size=4000), [-9]),
        (RNG.normal(size=4000), [-99, 99]),
    ],
    ids=lambda each: f"{each[0]:g}",
)
def test_codes_are_found_at_any_share_and_in_any_unit(values, codes, share):
    assert (
        suspects(
            coded(values, codes, share), values.min(keepdims=True)[: int(values.min() > 0)]
        ).tolist()
        == codes
    )


@pytest.mark.parametrize("share", [0.05, 0.3, 0.8])
def test_a_code_in_the_thick_of_the_values_is_found_once_it_stands_above_them(share):
    cents = (100 * WAGES).round()
    assert suspects(coded(cents, [999], share), np.array([725])).tolist() == [999]


def test_a_single_code_is_found_when_it_is_far_away():
    assert suspects(coded(WAGES, [999.99], 0)).tolist() == [999.99]
    assert suspects(coded(DUMMY, [9], 0)).tolist() == [9]
    assert suspects(coded(np.ones(50), [9999], 0)).tolist() == [9999]


@pytest.mark.parametrize(
    "values",
    [
        WAGES,
        WAGES.round(),
        np.where(DUMMY, (WAGES / 5).round() * 5, WAGES),
        np.minimum(WAGES * 4, 99.99),
        np.minimum(WAGES * 60, 999),
        np.minimum(RNG.integers(0, 105, 4000), 99),
        np.where(DUMMY, 0, WAGES**3),
        DUMMY,
        2 * DUMMY - 1,
        RNG.integers(-2, 3, 4000),
        RNG.integers(1, 10, 4000),
        RNG.poisson(2, 4000),
        RNG.standard_cauchy(4000),
        RNG.choice([0, 25, 50, 95], 4000),
    ],
    ids=range(14),
)
def test_ordinary_heaps_raise_nothing(values):
    assert not len(suspects(values.astype(float)))


def test_a_minimum_wage_may_have_a_codes_looks():
    policy = np.array([7, 7.25, 7.5, 9, 9.99])
    assert not len(suspects(policy, policy=True))
    assert not len(suspects(np.maximum(WAGES, 9.99), policy))


@pytest.fixture(scope="module")
def table():
    frame = as_frame(MinimumWage(n=50).sample(np.random.default_rng(1)))
    rows = np.arange(len(frame))
    return frame.assign(weight=1 + rows % 37 / 10, person=rows % 200, village=rows % 20)


def warnings_of(table, **changes):
    layout = Layout(**QUESTION, survey_weight="weight", unit="person", **changes)
    return sample_from_table(table, layout, "village").warnings


@pytest.mark.parametrize(
    ("column", "code"),
    [
        ("wage", 999.99),
        ("outcome", 9),
        ("policy", -9),
        ("policy", 99),
        ("skill", 98),
        ("male", -1),
        ("weight", 9999),
        ("period", 9999),
        ("person", -9),
        ("person", 99),
        ("village", 999),
        ("village", "Not reported"),
    ],
)
def test_a_code_in_any_column_is_shown(table, column, code):
    cells = table[column].astype(object).mask(np.arange(len(table)) % 7 == 0, code)
    (warning,) = warnings_of(table.assign(**{column: cells}))
    assert f"column '{column}'" in warning and f'"not reported": {code} in' in warning


def test_the_population_and_a_spillover_are_checked_too(table):
    assert warnings_of(table) == []
    people = table[["skill", "male"]].assign(later=table.skill)
    people.loc[:9, ["male", "later"]] = 9, -9
    moved, own = sorted(warnings_of(table, population=people, spillover={"skill": "later"}))
    assert own.startswith("The population, column 'male'") and "9 in 10 rows" in own
    assert "'later'" in moved and "-9 in 10 rows" in moved


def test_a_label_gives_a_code_away(table, tmp_path):
    frame = table.assign(skill=np.arange(len(table)) % 6)
    frame.to_stata(tmp_path / "data.dta", value_labels={"skill": {5: "Don't know"}})
    (warning,) = warnings_of(tmp_path / "data.dta")
    assert "5 (Don't know) in" in warning


def test_real_surveys_raise_nothing(shared_data):
    columns = {"region": "site", "period": "year", "policy": "coinsurance", "outcome": "spending"}
    covariates = "age,female,income,head_schooling,family_size,mental_health,doctor_visits"
    layout = Layout(
        target=1,
        sources="2,3,4,5,6",
        covariates=covariates,
        new_policy=95,
        unit="person",
        **columns,
    )
    rand = read_once(shared_data / "rand_hie.csv.gz", layout)
    assert sample_from_table(rand, layout).warnings == []
    for name in ("cps_2022_2023", "atus_2003_2016"):
        frame = pd.read_csv(shared_data / f"{name}.csv.gz", usecols=["min_wage", "wage", "weight"])
        assert not len(suspects(frame.wage[frame.wage > 0].to_numpy(), frame.min_wage.unique()))
        assert not len(suspects(frame.weight.to_numpy()))
