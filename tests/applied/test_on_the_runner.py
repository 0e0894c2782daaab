"""Backtests and calibrated studies from end to end."""

import shutil
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sdsim
from dgps.minimum_wage import MinimumWage
from sdsim.applied.backtest.report import backtest_blocks, plot_backtest
from sdsim.cli.main import main
from sdsim.design import as_frame
from sdsim.document import to_text
from sdsim.experiment.execution.clusters import connect
from sdsim.experiment.study.cluster import Cluster
from sdsim.experiment.study.file import load_study
from tests.simulating import drawn

QUESTION = "--target T --sources A,B --covariates skill,male --new-policy 12 --bootstrap 40"


def summary(results):
    return to_text(backtest_blocks(results))


@pytest.fixture(scope="module")
def client():
    with connect(Cluster(workers=1)) as client:
        yield client


@pytest.fixture(scope="module")
def table():
    design = MinimumWage(n=400, weights=[0.5, 0.5], source_policy=[[6, 8, 13, 13], [6, 13, 13, 13]])
    return as_frame(drawn(design)[0])


@pytest.fixture
def command(monkeypatch, capsys, tmp_path, table):
    monkeypatch.chdir(tmp_path)
    table.to_csv("table.csv", index=False)

    def command(words):
        monkeypatch.setattr(sys, "argv", ["sdsim", *words.split()])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, " ".join("".join(capsys.readouterr()).split())

    return command


def test_a_backtest_goes_on_past_a_failed_case_and_resumes(table, client, tmp_path):
    options = {"covariates": "skill,male", "estimators": ["synthetic", "linear"], "bootstrap": 40}
    options |= {
        "predict": "T",
        "new_policy": 12,
        "client": client,
        "out": tmp_path,
        "progress": False,
    }
    results = sdsim.backtest(table, **options)
    assert results.case.values.tolist() == ["A 2", "A 3", "B 2", "T 2", "T 3"]
    assert results.estimate.dims == ("case", "estimator")
    observed = table.groupby(["region", "period"]).outcome.mean()
    assert results.observed.sel(case="A 3") == pytest.approx(observed["A", 3])
    assert results.estimate.sel(case="A 3", estimator="no-change") == pytest.approx(
        observed["A", 2]
    )
    assert results.sources.sel(case="T 3").item() in ("A, B", "B, A")
    # One period shows a reduced form no change of policy.
    assert results.cases.values.tolist() == [5, 2, 5] and "linear failed in A 2" in summary(results)
    synthetic = results.sel(estimator="synthetic")
    assert (
        synthetic.rmse_ratio < 0.5
        and synthetic.new_lower < synthetic.new_estimate < synthetic.new_upper
    )
    assert "Unexplained error  Margin" in summary(results)
    # The cases lie in two periods, which are too few to rank anything.
    assert "name no winner" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert len(pd.read_csv(tmp_path / "cases.csv")) == 15
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "backtest.nc"), results)
    xr.testing.assert_identical(sdsim.backtest(table, **options), results)
    with pytest.raises(sdsim.InputError, match="data"):
        sdsim.backtest(table[1:], **options)

    with pytest.raises(sdsim.InputError, match="--data FILE"):
        sdsim.verify(tmp_path, client=client)
    found = sdsim.verify(tmp_path, records=4, data=table, client=client)
    assert found and list(found.files) == ["backtest.nc", "summary.csv"]
    assert not sdsim.verify(tmp_path, records=1, data=table[1:], client=client)
    sdsim.backtest(table, **options, with_data=True, redo="linear")
    assert sdsim.verify(tmp_path, records=1, client=client)


def test_a_backtest_knows_its_benchmark_by_kind_whatever_the_labels(table, client):
    options = {"covariates": "skill,male", "client": client, "progress": False}
    found = sdsim.backtest(table, estimators={"status quo": "no-change"}, **options)
    xr.testing.assert_equal(*(found.isel(estimator=k).drop_vars("estimator") for k in (0, 1)))
    taken = sdsim.backtest(table, estimators={"no-change": "tobit"}, **options)
    assert taken.kind.values.tolist() == ["tobit", "no-change"]
    assert taken.rmse_ratio[0] < 1 == taken.rmse_ratio[1]


def test_a_backtest_of_an_experiment_scores_effects_and_shows_each_fits_doubts(client, tmp_path):
    rng, n = np.random.default_rng(0), 1350
    trial = pd.DataFrame({"region": np.arange(n) % 3, "policy": rng.integers(3, size=n)})
    trial["x"], trial["arm"] = rng.normal(size=n), np.array(["none", "half", "full"])[trial.policy]
    # The second dose does nothing, so the index is wrong.
    trial["outcome"] = trial.x + (trial.policy > 0) + rng.normal(0, 0.3, n)
    options = {"covariates": "x", "index": "single-index", "bootstrap": 30, "client": client}
    options |= {"estimators": "synthetic,linear,tobit,fixed-effects", "progress": False}
    results = sdsim.backtest(trial, hide="arm == 'full'", out=tmp_path, **options)
    means = trial.groupby(["region", "policy"]).outcome.mean().unstack()
    assert results.observed_effect.values == pytest.approx(means[2] - means[1])
    for name in ("synthetic", "linear"):  # The second has no effect of its own for hidden rows.
        assert results.effect.sel(estimator=name).values == pytest.approx(1, abs=0.3)
    assert results.effect.sel(estimator="fixed-effects").values == pytest.approx(0.55, abs=0.15)
    assert results.effect_rmse_ratio.sel(estimator="no-change") == 1
    assert results.effect_coverage.sel(estimator="synthetic") == 0
    own = results.sel(estimator="synthetic", case="0 at 2")
    assert "index" in own.failed_checks.item() and "fail the index test" in own.warnings.item()
    assert not results.failed_checks.sel(estimator="linear").values.any()
    text = " ".join(summary(results).split())
    assert "For the effect, no estimator beat the forecast of no effect" in text
    assert "0 at 2 synthetic index" in text and "30 bootstrap draws are few" in text
    assert "fail the index test" in (tmp_path / "report.html").read_text(encoding="utf-8")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "backtest.nc"), results)
    titles = " ".join(
        axes.get_title("left") + axes.get_title() for axes in plot_backtest(results).axes
    )
    assert "no case was fitted" in titles and "nan" not in titles

    unchecked = sdsim.backtest(trial, hide="highest", checks=False, **options)
    xr.testing.assert_equal(unchecked.effect, results.effect)
    assert not unchecked.warnings.values.any()


def test_the_backtest_command(command):
    status, text = command(
        "backtest table.csv --covariates skill,male --targets A --bootstrap 40 --workers 1"
    )
    assert status == 0 and "Backtest of 2 cases" in text and "report.html" in text
    assert "2/2 cases" in text and "Margin" not in text and "set --predict" in text
    status, text = command("backtest table.csv --covariates skill --where period==1")
    assert status == 2 and "no change of policy" in text and "Traceback" not in text


def test_a_calibrated_study_runs_anywhere_and_refuses_other_data(command, client, table, tmp_path):
    status, text = command(f"calibrate table.csv {QUESTION} --out made")
    assert status == 0 and "holds rows of your table" in text and "Wage, median" in text
    assert command(f"calibrate table.csv {QUESTION} --out made")[0] == 2
    assert "data:image/svg" in (tmp_path / "made" / "calibration.html").read_text(encoding="utf-8")
    with np.load("made/table.design.npz", allow_pickle=False) as file:
        assert sum(len(file[name]) for name in file if name.endswith(".outcome")) == len(table)

    shutil.move("made", "moved")
    study = load_study("moved/study.toml", replications=4)[0]
    assert study.compared["synthetic"].bootstrap == 40 and "no-change" in study.compared
    shutil.move("moved/table.design.npz", "elsewhere.design.npz")
    results = sdsim.run(study, "run", client, progress=False)
    assert (results.status == "ok").all() and np.ptp(results.truth.values) < 0.05
    report = (tmp_path / "run" / "report.html").read_text(encoding="utf-8")
    assert "smallest effect" in report and "lowest RMSE" in report
    assert not list((tmp_path / "run").rglob("*.npz"))
    assert sdsim.verify("run", records=1, data="elsewhere.design.npz", client=client)

    table[1:].to_csv("table.csv", index=False)
    command(f"calibrate table.csv {QUESTION} --out other")
    with pytest.raises(sdsim.InputError, match="data"):
        sdsim.run("other/study.toml", "run", client, replications=4, progress=False)


@pytest.mark.parametrize("content", [b"", b"region,period\n", b"PK\x03\x04 cut short"])
def test_a_damaged_file_is_named(content, tmp_path):
    (tmp_path / "a.design.npz").write_bytes(content)
    with pytest.raises(sdsim.InputError, match=r"a\.design\.npz is damaged"):
        sdsim.Calibrated(data=tmp_path / "a.design.npz", new_policy=1)


def test_a_file_with_a_pickle_is_refused(tmp_path):
    np.savez(tmp_path / "a.npz", header=np.array([{}], dtype=object))
    with pytest.raises(sdsim.InputError, match="damaged"):
        sdsim.Calibrated(data=tmp_path / "a.npz", new_policy=1)
