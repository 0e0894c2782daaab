import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdsim.data.columns import Column
from sdsim.data.numbers import NumberReader
from sdsim.data.periods import read_periods
from sdsim.errors import InputError


def column(values):
    return Column(pd.Series(values, name="c"), "The table", {})


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["$7.25", "$1,200.50", "-$3", "($2.00)", "USD 4"], [7.25, 1200.5, -3, -2, 4]),
        (
            ["7,25 €", "1.200,50 €", "1\u202f200,5", "−0,5", "1,234"],
            [7.25, 1200.5, 1200.5, -0.5, 1.234],
        ),
        (["1,234", "7.5", "1'000"], [1234, 7.5, 1000]),
        (["1.234", "2"], [1.234, 2]),
        (["Yes", " no", "TRUE", "false", "1"], [1, 0, 1, 0, 1]),
        (["", "NA", ".", ".a", "#N/A", None, "1e3"], [np.nan] * 6 + [1000]),
        (["7,25", 1.234, True], [7.25, 1.234, 1]),
        (pd.array([True, None, False]), [1, np.nan, 0]),
        (pd.Categorical([2.5, None, 1]), [2.5, np.nan, 1]),
    ],
)
def test_numbers(cells, numbers):
    np.testing.assert_array_equal(NumberReader(None).read(column(cells)), numbers)


@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.sampled_from(".,")
)
def test_written_numbers_come_back_to_the_last_bit(numbers, mark):
    cells = [repr(number).replace(".", mark) for number in numbers]
    assert NumberReader(mark).read(column(cells)).tolist() == numbers


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["2", "1,234"], "row 1: '1,234' could have a decimal mark.*`decimal`"),
        (["7.25", "7,25"], "row 1: '7,25' is not a finite number"),
        (["1", "inf", "1_0"], r"row 1 \(and 1 more\): 'inf'"),
        (["1", "1_0"], "row 1: '1_0'"),
        ([1.0, np.inf], "row 1: 'inf'"),
        (["$5", "€5"], "row 1: '€5' is in another currency"),
        ([[1], [2]], "holds lists"),
    ],
)
def test_faulty_numbers(cells, message):
    with pytest.raises(InputError, match=message):
        NumberReader(None).read(column(cells))


def test_other_columns_or_the_option_settle_the_decimal_mark():
    doubtful = column(["1.234"])
    with pytest.raises(InputError, match="`decimal`"):
        NumberReader.for_columns([doubtful], None, semicolons=True).read(doubtful)
    assert NumberReader.for_columns([column(["7,25"])], None, True).read(doubtful) == 1234
    assert NumberReader(".", semicolons=True).read(doubtful) == 1.234


@pytest.mark.parametrize(
    "rising",
    [
        [9, 10, 11.5],
        ["-1", "9", "10"],
        ["2019Q4", "2020-q1", "Q2 2020", "3Q20"],
        ["2020m9", "2020m10", "2021M01"],
        ["2020.1", "2020.9", "2020.10"],
        ["2020.0", "2020.25", "2020.5"],
        ["Dec 2019", "Feb-20", "April 2020", "2020-05", "06/2020"],
        ["31/12/2019", "02/01/2020", "01.02.2020"],
        ["12/31/99", "01/02/00", "2/1/2000 0:00"],
        ["1/1/2019", "4/1/2019", "1/1/2020"],
        ["31dec2019", "Jan 5, 2020", "2020-01-06T00:00:00Z", "2020-01-06 12:30:00"],
        ["2010/11", "2011/12", "2012/13"],
        ["wave 9", "Wave 10", "wave-11"],
        ["FY2019", "FY 2020"],
        [datetime.date(2019, 12, 31), datetime.date(2020, 1, 1)],
        pd.date_range("2019-11-01", periods=3, freq="MS", tz="America/Chicago"),
        pd.period_range("2019Q3", periods=3, freq="Q"),
        pd.Categorical(["before", "after"], ["before", "after"], ordered=True),
    ],
    ids=lambda rising: str(rising[0]),
)
def test_periods_are_ordered_in_time(rising):
    assert read_periods(column(rising[::-1]), None).tolist()[::-1] == list(range(len(rising)))


def test_spellings_of_a_period_are_one_and_gaps_are_marked():
    assert read_periods(column(["2020", 2020.0, "NA", None, " 2019"]), None).tolist() == [
        1,
        1,
        -1,
        -1,
        0,
    ]


def test_a_column_of_identifiers_is_no_period():
    with pytest.raises(InputError, match="limit of 20,000 periods"):
        read_periods(column(range(20_001)), None)


def test_dates_whose_order_is_in_doubt_need_the_option():
    dates = column(["01/02/2020", "02/01/2020"])
    with pytest.raises(InputError, match=r"row 0.*`day_first`"):
        read_periods(dates, None)
    assert read_periods(dates, True).tolist() == [1, 0]
    assert read_periods(dates, False).tolist() == [0, 1]


@pytest.mark.parametrize(
    "cells", [["before", "after"], ["2020", "2020Q1"], ["spring 20", "fall 20"]]
)
def test_periods_are_never_ordered_by_the_alphabet(cells):
    with pytest.raises(InputError, match="cannot be placed in time"):
        read_periods(column(cells), None)


@pytest.mark.parametrize(
    "rising",
    [
        ["12.2019", "01.2020", "02.2020"],
        [12.2019, 1.2020, 2.2021],
        ["122019", "012020", "022020"],
        [122019, 12020, 22020],
        [31122019, 1012020, 29022020],
        ["12312019", "01312020", "02292020"],
        [20191231, 20200101, 20200220],
        [201912, 202001, 202002],
        ["19Q4", "20Q1", "20Q2"],
        ["Sept 2019", "2019Dec", "Jan 2020"],
        [1, 50, 99],
    ],
)
def test_dates_that_look_like_numbers_are_ordered_in_time(rising):
    assert read_periods(column([*rising[::-1], None]), None).tolist() == [2, 1, 0, -1]


@pytest.mark.parametrize("cells", [[98, 99, 0], ["79", "99", "04"]])
def test_years_without_their_century_are_refused(cells):
    with pytest.raises(InputError, match=r"row 2: .* before 99 or, as a year, after it"):
        read_periods(column(cells), None)
