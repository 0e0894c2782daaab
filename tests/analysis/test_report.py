import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sdsim
from sdsim.analysis import write_report
from sdsim.analysis.figures import measures, selection
from sdsim.analysis.outputs import write_outputs
from sdsim.analysis.report import run_table
from tests.analysis import made_up

HOSTILE = "<script>alert('$x$')</script>"


def test_the_outputs_of_a_study(tmp_path):
    results = made_up.results(300).isel(n=[0]).assign_coords(estimator=["exact", HOSTILE])
    results["status"][0, 0, 0, 0, 0], results["reason"][0, 0, 0, 0, 0] = "error", HOSTILE
    write_outputs(results.assign_attrs(name=HOSTILE), tmp_path)

    names = {path.name for path in tmp_path.iterdir()}
    assert names == {"summary.nc", "summary.csv", "report.html"}
    summary = xr.load_dataset(tmp_path / "summary.nc")
    xr.testing.assert_allclose(summary, sdsim.performance(results))
    table = pd.read_csv(tmp_path / "summary.csv")
    np.testing.assert_allclose(table["coverage"], summary["coverage"].values.ravel())

    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert all(re.match("data:|#", link) for link in re.findall('(?:src|href)="([^"]*)', page))
    assert page.count("<img") == 6
    order = ["Its true value is 0.4 to 0.43", "times as long", "in 9 of 18 checks"]
    order += ["1 of 5,400 fits failed", "Main measures", "Flagged cells", "<img"]
    order += ["Paired comparisons with exact", "Size-adjusted", "The study"]
    assert sorted(order, key=page.index) == order


def test_a_figure_that_cannot_be_drawn_costs_only_itself(tmp_path, monkeypatch):
    monkeypatch.setattr(measures, "plot_accuracy", lambda *_: 1 / 0)
    write_report(made_up.one_cell(estimate=[0.0, 1.0], se=1.0, truth=0.0), tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "could not be drawn (ZeroDivisionError" in page
    assert "<img" in page


def small():
    return made_up.results(3).isel(n=[0], weights=[0])


def with_status(status):
    return small().assign(status=lambda r: xr.full_like(r["status"], status))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "results",
    [
        pytest.param(lambda: made_up.one_cell(estimate=[1.0], truth=np.nan), id="no truth"),
        pytest.param(lambda: with_status("pending"), id="nothing run"),
        pytest.param(lambda: with_status("crash"), id="all failed"),
        pytest.param(
            lambda: small().rename(n="measure", bump="length").assign(upper=np.inf),
            id="clashing names and one-sided intervals",
        ),
    ],
)
def test_odd_results_have_a_table_and_a_report(tmp_path, results):
    write_outputs(results(), tmp_path)
    assert "could not be drawn" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "fits failed" in run_table(results())


def test_provenance_gives_each_estimator_a_line(tmp_path):
    options = '{"a": {"kind": "toy", "tests": []}, "b": {"tests": ["x", "y"], "index": {"k": 1}}}'
    results = made_up.one_cell(estimate=[1.0], truth=np.nan).assign_attrs(estimators=options)
    write_report(results, tmp_path / "r.html")
    lines = "a: kind = toy, tests = ()</dd><dd>b: tests = (x, y), index = (k = 1)"
    assert f"<dd>{lines}</dd>" in (tmp_path / "r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("holds", "drawn"), [([1, 1, 1], True), ([1, 0, 0], False)])
def test_weights_that_only_a_violation_moves_get_no_simplex(holds, drawn):
    results = made_up.results(10).isel(n=0, bump=0).assign(null_holds=("weights", holds))
    captions = [
        one.caption for one in selection.suitable_figures(results, sdsim.performance(results))
    ]
    assert any("true weight vector" in caption for caption in captions) == drawn
