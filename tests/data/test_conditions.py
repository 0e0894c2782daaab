"""A condition keeps the rows that pandas keeps, whatever the file's format, or is refused."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sdsim.data.conditions import select
from sdsim.data.layout import Columns
from sdsim.data.table import read_once
from sdsim.errors import InputError
from tests.data.formats import WITH_LABELS, WRITERS, r_object, save, write_r
from tests.data.tables import assert_same, clean_table, read

LAYOUT = Columns(covariates="age")
LABELS = {"student": {1: "No", 2: "Yes"}, "grade": {10: "low", 20: "mid", 30: "high"}}


def people():
    rng, n = np.random.default_rng(0), 60
    return pd.DataFrame(
        {
            "age": rng.integers(16, 30, n),
            "pay": rng.choice([6.7, 7.25, 0, -1.5, np.nan], n),
            "educ": rng.choice(np.array(["none", "high school", "college", None]), n),
            "married": rng.choice(["yes", "no"], n),
            "student": rng.choice([1, 2, np.nan], n),
            "grade": rng.choice([10, 20, 30], n),
        }
    )


PEOPLE = people()
# pandas' own form of labelled columns, under other names.
TWIN = PEOPLE.assign(
    **{
        f"{name}_label": pd.Categorical(PEOPLE[name].map(own), list(own.values()), ordered=True)
        for name, own in LABELS.items()
    }
)


def opened(source):
    return read_once(source, LAYOUT).table


def rows(table, condition):
    return select(table, condition, LAYOUT, "where").rows.tolist()


def doubts(table, condition):
    return " ".join(select(table, condition, LAYOUT, "where").warnings)


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    saved = {
        form: save(PEOPLE, folder, form, **(LABELS if form in WITH_LABELS else {}))
        for form in WRITERS
    }
    return {form: opened(source) for form, source in (saved | {"frame": PEOPLE}).items()}


def comparisons(names, values):
    name, value = st.sampled_from(names), st.sampled_from(values).map(repr)
    listed = st.lists(st.sampled_from(values), min_size=1, max_size=3).map(repr)
    sign = st.sampled_from(["==", "!=", "<", "<=", ">", ">="])
    return st.one_of(
        st.builds("{} {} {}".format, name, sign, value),
        st.builds("{} {} {}".format, value, sign, name),
        st.builds("{} {} {}".format, name, st.sampled_from(["in", "not in", "==", "!="]), listed),
        st.builds("{}.isin({})".format, name, listed),
        st.builds("{}.between({}, {})".format, name, value, value),
        st.builds("{} <= {} < {}".format, value, name, value),
        st.builds("{}.{}()".format, name, st.sampled_from(["isna", "notna"])),
    )


def conditions(*parts):
    joins = st.sampled_from(["and", "or", "&", "|"])
    return st.recursive(
        st.one_of(*parts),
        lambda inner: (
            st.builds("{} {} {}".format, inner, joins, inner)
            | st.builds("{}({})".format, st.sampled_from(["not ", "~", ""]), inner)
        ),
        max_leaves=3,
    )


NUMBERS = comparisons(["age", "pay", "student", "grade"], [0, 1, 2, 6.7, -1.5, 20, 25])
TEXT = comparisons(["educ", "married"], ["none", "college", "high school", "yes", "no", "zz"])
COMPUTED = st.sampled_from(["age * age > 500", "abs(pay) < 2", "age > grade", "age % 2 == student"])
BY_LABEL = [comparisons([f"{name}_label"], list(own.values())) for name, own in LABELS.items()]


@settings(max_examples=80, deadline=None, derandomize=True)
@given(condition=conditions(NUMBERS, TEXT, COMPUTED))
def test_every_format_keeps_the_rows_that_pandas_keeps(tables, condition):
    expected = PEOPLE.eval(condition, engine="python").tolist()
    for form, table in tables.items():
        assert rows(table, condition) == expected, form


@settings(max_examples=40, deadline=None, derandomize=True)
@given(condition=conditions(NUMBERS, *BY_LABEL))
def test_labels_and_codes_may_be_mixed(tables, condition):
    expected = TWIN.eval(condition, engine="python").tolist()
    for form in WITH_LABELS:
        assert rows(tables[form], condition.replace("_label", "")) == expected, form


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("married != 1", "finds text in 'married'"),
        ("married == True", "finds text in 'married'"),
        ("educ not in ['none', 3]", "finds text in 'educ'"),
        ("educ.ne(3)", "finds text in 'educ'"),
        ("educ * 2 != 4", "uses it as a number"),
        ("educ != age", "compares numbers with text"),
        ("educ.str.upper() != 1", "compares numbers with text"),
        ("age + 1 != 'x'", "compares numbers with text"),
        ("age != 'young'", "holds numbers"),
        ("age < '9'", "holds numbers"),
        ("age != None", "isna"),
        ("age and pay > 0", "true or false"),
        ("age + 1 & pay > 0", "true or false"),
        ("'age' > 20", "two constants"),
        ("age = 20", "cannot be read"),
        ("age < @limit", "cannot be read"),
        ("educ == college", "'college', which is no column"),
    ],
)
def test_what_would_be_true_or_false_by_accident_is_refused(tables, condition, message):
    for table in tables.values():
        with pytest.raises(InputError, match=message):
            rows(table, condition)


@pytest.mark.parametrize("form", WITH_LABELS)
def test_a_code_is_the_files_own_and_the_rows_kept_are_counted(tmp_path, form):
    table = clean_table().assign(student=np.tile([1, 1, 2, np.nan], 18))
    path = save(table, tmp_path, form, student=LABELS["student"])
    for where in ("student == 1", "student == 'No'", "student < 'Yes'"):
        found = read(path, where=where)
        assert_same(found, read(table[table.student == 1]))
        assert found.notes[-3:-1] == [
            "`where` kept 36 of 72 rows.",
            "`where` is true in 0 of the 18 rows that have no value of student.",
        ]
    with pytest.raises(InputError, match=r"none of its labels. Did you mean 'Yes'"):
        read(path, where="student != 'yes'")
    assert "codes run from 1 to 2, and none is 0" in read(path, where="student != 0").warnings[0]


@pytest.mark.parametrize(
    ("unit", "code", "text"),
    [
        ("ty", 2020, "2020"),
        ("th", 120, "2020h1"),
        ("tq", 240, "2020q1"),
        ("tm", 720, "2020m1"),
        ("td", 21915, "2020-01-01"),
    ],
)
def test_statas_dates_compare_by_code_or_in_quotes(tmp_path, unit, code, text):
    table = clean_table()
    dated = table.assign(period=pd.to_datetime(table.period.astype(str)))
    dated.to_stata(tmp_path / "data.dta", convert_dates={"period": unit})
    for where in (f"period != {code}", f"period != '{text}'", "period.dt.year != 2020"):
        assert_same(read(tmp_path / "data.dta", where=where), read(table[table.period != 2020]))


@pytest.mark.parametrize("form", ["xlsx", "parquet", "sav", "xpt"])
def test_other_dates_are_not_numbers(tmp_path, form):
    days = pd.to_datetime(["2019-12-31", "2020-03-01", None])
    table = opened(save(pd.DataFrame({"age": [1, 2, 3], "day": days}), tmp_path, form))
    assert rows(table, "day >= '2020-1-1'") == [False, True, False]
    assert rows(table, "day.isna() or day.dt.year == 2019") == [True, False, True]
    with pytest.raises(InputError, match="finds dates in 'day'"):
        rows(table, "day != 2020")
    with pytest.raises(InputError, match="Write the year first"):
        rows(table, "day > '01/02/2020'")


def test_text_files_have_numbers_as_people_write_them(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text(
        "region;age;Pay rate;code;id;flag;educ\n"
        "NA;1;7,25 €;01;9007199254740993;TRUE;NA\n"
        "OH;2;NA;1;9007199254740992;FALSE;High\n"
        "OH;3;1.200,5 €;02;;TRUE;high\n",
        encoding="utf-8",
    )
    table = opened(path)
    assert rows(table, "`pay rate` > 7.25") == [False, False, True]
    assert rows(table, "code == 1") == [True, True, False]
    assert rows(table, "code == '01'") == [True, False, False]
    assert rows(table, "id == 9007199254740993") == [True, False, False]
    assert rows(table, "flag") == rows(table, "flag == True") == [True, False, True]
    assert rows(table, "region.notna() and educ.isna()") == [True, False, False]
    assert (
        rows(table, "educ != ''") == rows(table, "educ.str.endswith('gh')") == [False, True, True]
    )
    assert "tells 'high' from 'High'" in doubts(table, "educ == 'high'")
    assert "no row has in 'region'. Did you mean 'OH'" in doubts(table, "region != 'oh'")


@pytest.mark.parametrize(
    "condition",
    [
        "count != 1",
        "not count == 1",
        "count not in [1]",
        "single == 6.7",
        "size > 'small'",
        "year > 2019",
        "flag and age > 1",
        "quarter >= '2020Q2'",
        "zoned < '2020-01-02 00:00+09:00'",
        "big > 1",
    ],
)
def test_pandas_own_types(condition):
    frame = pd.DataFrame(
        {
            "age": [1, 2, 3],
            "count": pd.array([1, None, 2], dtype="Int8"),
            "single": np.float32([6.7, 7, np.nan]),
            "size": pd.Categorical(["small", "large", None], ["small", "large"], ordered=True),
            "year": pd.Categorical([2019, 2020, 2021], ordered=True),
            "flag": [True, True, False],
            "quarter": pd.period_range("2020Q1", periods=3, freq="Q"),
            "zoned": pd.date_range("2020-01-01", periods=3, tz="Asia/Tokyo"),
            "big": [np.inf, 0, 2],
        }
    )
    kept = frame.index.isin(frame.query(condition, engine="python").index)
    assert rows(opened(frame), condition) == kept.tolist()


def test_arithmetic_on_statas_bytes_does_not_overflow(tmp_path):
    table = opened(save(pd.DataFrame({"age": np.int8([10, 20])}), tmp_path, "118.dta"))
    assert rows(table, "age * age > 300") == [False, True]


def test_the_message_names_the_cell_that_is_no_number_and_an_empty_column(tmp_path):
    table = opened(save(pd.DataFrame({"age": ["2.5", "old"], "educ": None}), tmp_path, "csv"))
    with pytest.raises(InputError, match="such as 'old'"):
        rows(table, "age > 1")
    assert "no row has in 'educ'" in doubts(table, "educ != 'none'")


def test_stored_text_never_equals_a_number():
    table = opened(pd.DataFrame({"age": ["9", "10"]}))
    assert rows(table, "age < 10") == rows(table, "age == '9'") == [True, False]
    with pytest.raises(InputError, match="finds text in 'age'"):
        rows(table, "age != 9")


def test_a_label_of_two_codes(tmp_path):
    frame = pd.DataFrame({"age": 1, "county": [1, 2, 3]})
    table = opened(save(frame, tmp_path, "sav", county={1: "Lake", 2: "Cook", 3: "Lake"}))
    assert rows(table, "county == 'Lake'") == [True, False, True]
    assert "all of the codes 1, 3" in doubts(table, "county == 'Lake'")
    assert rows(table, "county == 3") == [False, False, True]
    with pytest.raises(InputError, match="cannot order by 'Lake'"):
        rows(table, "county > 'Lake'")


def test_the_label_of_a_declared_missing_value_is_warned_of(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"age": 1, "student": [1, 2, 9]}),
        tmp_path / "data.sav",
        variable_value_labels={"student": {1: "No", 2: "Yes", 9: "Refused"}},
        missing_ranges={"student": [9]},
    )
    table = opened(tmp_path / "data.sav")
    assert "student.notna()" in doubts(table, "student != 'Refused'")
    assert rows(table, "student.notna()") == [True, True, False]
    assert not doubts(table, "student != 'No'")


@pytest.mark.parametrize("day", ["3/1/2021", "01.03.2021", "01-Mar-2021", "01mar2021"])
def test_dates_in_text_are_not_put_in_alphabetical_order(tmp_path, day):
    frame = pd.DataFrame({"age": 1, "day": day, "iso": ["2019-12-31", "2021-03-01"]})
    table = opened(save(frame, tmp_path, "csv"))
    with pytest.raises(InputError, match="cannot order the dates in 'day'"):
        rows(table, "day >= '2020-03-01'")
    assert rows(table, f"day == '{day}'") == [True, True]
    assert rows(table, "iso >= '2020-03-01'") == [False, True]


def test_codes_that_are_text_may_have_labels_too(tmp_path):
    frame = pd.DataFrame({"age": 1, "sex": ["f", "m", "x"]})
    labels = r_object(np.array(["f", "m"]), names=["Woman", "Man"])
    column = r_object(frame.sex.to_numpy(dtype=str), labels=labels, **{"class": ["haven_labelled"]})
    write_r(frame, tmp_path / "data.rds", {"sex": column})
    for path in (tmp_path / "data.rds", save(frame, tmp_path, "sav", sex={"f": "Woman"})):
        table = opened(path)
        assert rows(table, "sex == 'Woman'") == rows(table, "sex == 'f'") == [True, False, False]


def test_a_condition_marks_rows_for_another_option_after_where():
    table = read_once(PEOPLE, LAYOUT.replace(where="age > 20")).table
    marked = select(table, "grade == 10", LAYOUT, "hide").rows
    assert marked.tolist() == (PEOPLE.query("age > 20").grade == 10).tolist()
    with pytest.raises(InputError, match="`hide` uses 'arm'"):
        select(table, "arm == 1", LAYOUT, "hide")
