import csv
import io

import numpy as np
import pytest

import sdsim
from sdsim.analysis import table
from sdsim.analysis.report import run_table
from sdsim.document import Table, to_text
from tests.analysis import made_up


def with_labels(*labels):
    return made_up.results(20).isel(n=0, weights=0, bump=0).assign_coords(estimator=list(labels))


@pytest.mark.parametrize(
    ("estimates", "shown"),
    [
        ([0.12345 - 0.0049, 0.12345 + 0.0049], "0.123 (0.005)"),
        ([0.12345 - 0.00012, 0.12345 + 0.00012], "0.12345 (0.00012)"),
        ([1234.5 - 40, 1234.7 + 40], "1235 (40)"),
        ([-0.0051, 0.005], "0.000 (0.005)"),
        ([1e-12, 3e-12], "2.00e-12 (1.0e-12)"),
    ],
)
def test_the_monte_carlo_error_sets_the_digits(estimates, shown):
    text = table(made_up.one_cell(estimate=estimates, truth=0.0), ["bias"])
    assert text.splitlines()[-1] == f"| 2 | 0 | {shown} |"


def test_labels_stay_text_in_latex():
    text = table(with_labels(r"\input{x} 5% & $_^~#", "[1] <b>"), format="latex")
    assert r"\textbackslash{}input\{x\} 5\% \& \$\_\textasciicircum{}\textasciitilde{}\# &" in text
    assert "\n{[}1{]} \\textless{}b\\textgreater{} &" in text
    assert text.splitlines()[1::2][:2] == [r"\toprule", r"\midrule"]


@pytest.mark.parametrize(("misses", "shown"), [(1, "0.999 (0.001)"), (0, "1.000")])
def test_a_rate_near_one_keeps_its_columns_decimals(misses, shown):
    lower = (np.arange(1000) < np.c_[[50, 60, misses]]) - 0.5
    results = made_up.one_cell(estimate=[0.0] * 1000, truth=0.0, upper=1.0)
    results["lower"] = ("n", "replication"), lower
    results["estimate"] = results["estimate"].broadcast_like(results["lower"])
    assert table(results, ["coverage"]).splitlines()[-1].endswith(f"| {shown} |")
    assert ("1000 of 1000" in run_table(results)) == (not misses)


def test_labels_stay_text_in_markdown():
    lines = table(with_labels("a|b\nc", "<i>*x*_ a_b")).splitlines()
    assert lines[2].startswith(r"| a\|b c |")
    assert lines[3].startswith(r"| \<i\>\*x\*\_ a_b |")


def test_labels_stay_text_in_a_spreadsheet_and_numbers_stay_numbers():
    results = with_labels('=SUM(A1,"x")', "-2+3").assign(truth=10.0)
    first, second = csv.DictReader(io.StringIO(table(results, format="csv")))
    assert (first["estimator"], second["estimator"]) == ('\'=SUM(A1,"x")', "'-2+3")
    assert float(first["bias"]) == pytest.approx(-9.6, abs=4 * float(first["bias_mcse"]))


def test_a_vector_measure_has_a_column_for_each_component():
    header = table(with_labels("a", "b"), ["weight_bias"], "csv").splitlines()[0]
    assert header.endswith("weight_bias[C],weight_bias_mcse[C]")


@pytest.mark.parametrize("padding", [0, 30, 150])
def test_a_runs_table_fits_the_terminal_and_accounts_for_every_fit(padding):
    results = made_up.results(50, bumps=[0])
    results["weights"] = [label + "x" * padding for label in made_up.WEIGHTS]
    results["status"][0, 0, 0, 0, :4] = ["error", "error", "timeout", "pending"]
    results["reason"][0, 0, 0, 0, :3] = ["Only 3 rows.", "Only 12 rows.", "Too slow."]
    results["lower"][1, 0, 0, 0, 0], results["upper"][1, 0, 0, 0, 0] = np.inf, -np.inf
    text = run_table(results)
    assert text.isascii()
    assert max(map(len, text.splitlines())) <= 100
    assert text.count("narrow  ") == 9
    for expected in [
        "3 of 899 fits failed",
        "2 x exact, error: Only 3 rows. (first in n = 250",
        "1 x exact, timeout: Too slow.",
        "not covering: 1.",
        "not been run: 1.",
    ]:
        assert expected in text


def test_mistakes_are_named():
    with pytest.raises(sdsim.InputError, match="Did you mean 'coverage'"):
        table(with_labels("a", "b"), ["coverge"])
    with pytest.raises(sdsim.InputError, match="Did you mean 'latex'"):
        table(with_labels("a", "b"), format="LaTeX")


def test_a_long_header_folds_no_further_than_it_must():
    header = ["share of errors in a bump", *["transferability test rejects"] * 4]
    lines = to_text([Table(header, [["0", *["0.05"] * 4]])]).splitlines()
    assert len(lines) == 4 and max(map(len, lines)) <= 100
