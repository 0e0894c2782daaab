"""An estimator's measures are those that it has alone, at a level that is always shown."""

import json

import numpy as np
import pytest
import xarray as xr
from matplotlib.text import Text

import sdsim
from sdsim import analysis
from sdsim.analysis.report import run_table
from tests.analysis import made_up

OUTPUTS = {
    "wald": ["se"],
    "tested": ["p_value", "lower", "upper"],
    "own null": ["se", "null_holds"],
    "own truth": ["gap", "gap_lower", "gap_upper", "true_gap", "p_value_fit"],
    "no truth": ["gap", "gap_lower", "gap_upper", "reject_fit"],
    "says if covered": ["gap_covered"],
}


def alone(label, names, rng):
    def draw(name):
        values = rng.random((1, 30))
        is_yes_or_no = name.startswith("reject") or name.endswith(("covered", "holds"))
        return ("estimator", "replication"), values.round() if is_yes_or_no else values

    variables = {name: draw(name) for name in ["estimate", *names]}
    return xr.Dataset(variables | {"truth": 0.5}, {"estimator": [label]})


def test_no_measure_depends_on_what_other_estimators_return():
    rng = np.random.default_rng(0)
    parts = [alone(label, names, rng) for label, names in OUTPUTS.items()]
    together = xr.concat(parts, "estimator", data_vars="minimal")
    summary = sdsim.performance(together)
    assert summary["rejection"].notnull().values.tolist() == [True, True] + [False] * 4
    for part in parts:
        own = sdsim.performance(part)
        among = summary.sel(estimator=part["estimator"])
        for name, values in among.data_vars.items():
            if name in own:
                np.testing.assert_allclose(values, own[name], err_msg=name)
            else:
                assert (values.isnull() | (values == 0)).all(), name
        assert set(own) <= set(among)


def test_a_design_with_a_null_leaves_another_designs_wald_test_alone():
    results = made_up.results(30).drop_vars("p_value")
    mixed = results.assign(null_holds=results["null_holds"].where(results["n"] == 250))
    rates, plain = (
        sdsim.performance(each)["rejection"] for each in (mixed, results.drop_vars("null_holds"))
    )
    assert rates.sel(n=250).isnull().all() and rates.drop_sel(n=250).equals(plain.drop_sel(n=250))


def test_a_test_with_a_null_of_its_own_is_judged_against_that():
    results = made_up.results(50).sel(estimator=["exact"])
    holds = results["n"] == 250
    p_value = xr.zeros_like(results["p_value"]) + holds
    results = results.assign(p_value_index=p_value, index_holds=holds * 1.0)
    checks = analysis.verdicts(results).query("measure == 'rejection_index'")
    assert set(checks["n"]) == {250} and len(checks) == 9 and not checks["flagged"].any()
    by_record = results.assign(index_holds=p_value)
    assert analysis.verdicts(by_record).query("measure == 'rejection_index'").equals(checks)


@pytest.fixture(scope="module")
def halved():
    results = made_up.results(20, bumps=[0]).isel(n=[0])
    return results.assign_attrs(estimators=json.dumps({"narrow": {"alpha": 0.5}}))


def test_an_unusual_level_is_in_every_table_with_a_rate(halved, tmp_path, monkeypatch):
    assert "`alpha`, is 50% for narrow" in run_table(halved)
    assert "| nominal level |" in analysis.table(halved) and " 50% |" in analysis.table(halved)
    assert r"50\%" in analysis.table(halved, "coverage", "latex")
    assert "nominal,coverage" in analysis.table(halved, "coverage", "csv")
    assert "50%" in analysis.table(analysis.compare(halved, "narrow"))
    assert "50%" in analysis.table(analysis.size_adjusted_power(halved, {"bump": 0}))
    assert "nominal" not in analysis.table(halved, "bias") + analysis.table(halved.drop_attrs())
    monkeypatch.setattr("sdsim.analysis.report.pictures", lambda *_: [])
    analysis.write_report(halved, tmp_path / "report.html")
    assert ">50%</td>" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("name", ["coverage", "power", "simplex", "nested_loop", "zip"])
def test_an_unusual_level_is_in_every_figure_with_a_rate(halved, name):
    options = {"measure": "coverage"} if name == "nested_loop" else {}
    figure = getattr(analysis, f"plot_{name}")(halved, **options)
    text = " ".join(" ".join(one.get_text() for one in figure.findobj(Text)).split())
    assert "narrow (50% level)" in text and "95% level" not in text
