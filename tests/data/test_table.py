import numpy as np
import pandas as pd
import pytest

from sdsim.errors import InputError
from tests.data.tables import assert_same, clean_table, read


@pytest.fixture
def table():
    return clean_table().assign(
        weight=np.arange(1.0, 73),
        person=np.tile(list("abcdefgh"), 9),
        school=np.tile(["none", "High", "college", "High"], 18),
    )


def test_the_last_period_is_the_population_and_is_not_fitted(table):
    before = table.copy()
    sample, notes, left_out, _ = read(table)
    assert (len(sample.target), *map(len, sample.sources)) == (16, 24, 24)
    assert sample.source_names == ("NA", "OH")
    last = table[16:24].sort_values("skill")
    np.testing.assert_array_equal(sample.population.x, last[["skill", "male"]])
    np.testing.assert_array_equal(sample.population.wage, last.wage)
    assert sample.target.weight is None and sample.target.unit is None
    assert "2021" in notes[0] and left_out == {}
    pd.testing.assert_frame_equal(table, before)


def test_row_order_does_not_matter(table):
    options = {
        "covariates": "male,school",
        "survey_weight": "weight",
        "unit": "person",
        "spillover": {"male": "outcome"},
    }
    assert_same(read(table.sample(frac=1, random_state=1), **options), read(table, **options))


def test_frames_get_the_care_that_files_do(table):
    table["region"] = [" québec\u00a0", "QUÉBEC"] * 12 + ["na"] * 24 + ["OH"] * 24
    table["outcome"] = table.outcome.map({0: "No", 1: "yes"})
    table["wage"] = table.wage.fillna(0).map("${:,.2f}".format)
    assert_same(read(table.rename(columns={"skill": " Skill"}).set_index(["region", "period"])))


def test_rows_left_out_are_counted_once_by_reason(table):
    table.loc[0, ["outcome", "skill"]] = np.nan
    table.loc[1, "skill"] = table.loc[2, "policy"] = table.loc[3, "period"] = np.nan
    table.loc[30, "weight"], table.loc[31, "region"], table.loc[32, "region"] = 0, None, "ZZ"
    sample, _, left_out, _ = read(table, survey_weight="weight")
    reasons = ["no region", "another region", "no period", "no policy", "no outcome"]
    assert left_out == dict.fromkeys([*reasons, "no value of skill", "survey weight of 0"], 1)
    assert sum(map(len, (sample.target, sample.population, *sample.sources))) == 72 - 7


def test_the_last_period_needs_only_covariates(table):
    table.loc[16:23, ["outcome", "wage", "policy"]] = np.nan
    sample, notes, left_out, _ = read(table)
    assert np.isnan(sample.population.outcome).all() and left_out == {}
    assert sample.population.policy.tolist() == [7] * 8 and "taken as 7" in notes[-1]
    table.loc[16:23, "skill"] = np.nan
    with pytest.raises(InputError, match=r"last period.*8 with no value of skill"):
        read(table)


def test_the_employed_without_a_wage_are_kept(table):
    employed = table.index[(table.region == "OH") & (table.outcome == 1)]
    table.loc[employed[:2], "wage"] = [np.nan, 0]
    table.loc[table.outcome == 0, "wage"] = -9
    sample, notes, _, _ = read(table)
    ohio = sample.sources[1]
    assert len(ohio) == 24 and np.isnan(ohio.wage[ohio.outcome == 1]).sum() == 2
    assert "wage of 0" in notes[-1]
    table.loc[employed[0], "wage"] = -9
    with pytest.raises(InputError, match=f"row {employed[0]}: '-9.0' is negative"):
        read(table)


def test_employment_coded_1_and_2_is_pointed_out(table):
    assert "No outcome is 0" in read(table.assign(outcome=2 - table.outcome)).notes[-1]


def test_text_becomes_dummies_coded_alike_everywhere(table):
    table.loc[48:, "school"] = [" HIGH", "High"] * 12
    table["sex"] = table.male.map({0: "F", 1: "M"})
    sample = read(table, covariates="School,sex").sample
    assert sample.covariates == ("School=High", "School=none", "sex=M")
    assert sample.sources[1].x.sum(axis=0).tolist() == [24, 0, table.male[48:].sum()]
    assert sample.sources[0].x[:, :2].sum(axis=0).tolist() == [12, 6]


def test_a_stray_word_among_numbers_makes_no_dummies(table):
    table["children"] = ["10", "2", "0", "many"] * 18
    with pytest.raises(InputError, match=r"row 3 .*'many'.*`categorical`"):
        read(table, covariates="children")
    names = read(table, covariates="children", categorical="children").sample.covariates
    assert names == ("children=2", "children=10", "children=many")


def test_a_single_period_is_fitted_and_averaged_over(table):
    for frame in (table.drop(columns=["period", "wage"]), table.assign(period=1)):
        sample = read(frame).sample
        np.testing.assert_array_equal(sample.target.x, sample.population.x)
        assert sample.target.unit.tolist() == sample.population.unit.tolist() == list(range(24))


def test_a_panels_units_are_shared_with_the_population(table):
    table["skill"] = table.person.map(ord)
    sample = read(table.drop(index=[0, 8]), unit="person").sample
    pairs = {
        pair
        for rows in (sample.target, sample.population)
        for pair in zip(rows.unit, rows.x[:, 0], strict=True)
    }
    assert sorted(unit for unit, _ in pairs) == list(range(8))


def test_a_reference_population_frees_the_last_period(table, tmp_path):
    path = tmp_path / "people.csv"
    path.write_text("Skill;school;weight\n0,5;NONE;2\n;none;1\n0,25;high;3\n", encoding="utf-8")
    options = {"covariates": "skill,school", "survey_weight": "weight"}
    sample, _, left_out, _ = read(table, population=path, **options)
    assert len(sample.target) == 24
    assert sample.population.x.tolist() == [[0.25, 1, 0], [0.5, 0, 1]]
    assert sample.population.weight.tolist() == [3, 2]
    assert left_out == {"no value of skill in the population": 1}
    with pytest.raises(InputError, match="row 0: 'PhD' is none of the values"):
        read(table, population=pd.DataFrame({"skill": [1], "school": ["PhD"]}), **options)


@pytest.mark.parametrize(
    "spillover",
    [
        {"Skill": "later"},
        {"skill": lambda people: people.skill + 1},
        lambda people: people.assign(skill=people.later).sort_values("skill"),
    ],
)
def test_a_spillover_moves_each_row_of_the_population(table, spillover):
    table["later"] = table.skill + 1
    sample = read(table.astype(str), spillover=spillover).sample
    np.testing.assert_array_equal(sample.new_x, sample.population.x + np.array([1, 0]))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"covariates": "skil"}, "no column 'skil'. Did you mean 'skill'"),
        ({"wage": "pay"}, "no column 'pay'"),
        ({"target": "Quebec"}, "no region 'Quebec'. Did you mean 'Québec'"),
        ({"sources": "OH,oh"}, "named twice"),
        ({"sources": []}, "sources is empty"),
        ({"covariates": "outcome"}, "named twice"),
        ({"sorces": "OH"}, "Did you mean 'sources'"),
        ({"survey_weight": "skill"}, "is negative"),
        ({"spillover": {"age": "skill"}}, "not among the covariates"),
        ({"spillover": {"skill": "wage"}}, "is missing"),
        ({"spillover": {"skill": lambda people: [1, 2]}}, "population's 8 rows"),
        ({"spillover": lambda people: 1}, "must return a DataFrame"),
    ],
)
def test_mistakes_name_their_cause(table, changes, message):
    with pytest.raises(InputError, match=message):
        read(table, **changes)


def test_a_region_that_pandas_took_for_missing(table):
    with pytest.raises(InputError, match="pandas reads NA as missing"):
        read(table.replace({"NA": None}))


def test_percentages_do_not_become_dummies_unasked():
    table = clean_table().assign(male=lambda frame: frame.male.map({0: "4.5%", 1: "5 %"}))
    with pytest.raises(InputError, match=r"'male', row 0 .* is a percentage"):
        read(table)
    assert read(table, categorical="male").sample.covariates == ("skill", "male=5 %")


def test_a_frames_own_attributes_are_ignored_and_kept():
    table = clean_table()
    table.attrs = {"labels": ["mine"]}
    assert_same(read(table))
    assert table.attrs == {"labels": ["mine"]}
