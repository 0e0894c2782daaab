"""`sdsim run`, `replay`, `merge` and `export`."""

import re

import pandas as pd
import pytest
import xarray as xr
from typer.testing import CliRunner

from sdsim import InputError
from sdsim.cli.main import app
from sdsim.experiment.study.file import load_study
from tests.experiment.helpers import SDSIM, assert_same, faulty, toy_file


@pytest.fixture
def sdsim(tmp_path, monkeypatch, no_figures):
    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


def test_a_run_ends_with_its_table_and_can_be_given_twice(sdsim, tmp_path):
    file = toy_file(tmp_path / "study", estimator='fault = "error"')
    first, second = (sdsim("run", file, "--replications", 30, "--workers", 1) for _ in range(2))
    assert first.exit_code == second.exit_code == 0
    assert "coverage" in first.stdout and "too large" in first.stdout
    assert first.stdout == second.stdout
    assert "60/60 replications" in first.stderr and "replications" not in second.stderr
    written = {path.name for path in (tmp_path / "runs" / "toy").iterdir()}
    package = {"code", "README.md", "requirements.txt"}
    assert written == {"store", "results.nc", "summary.nc", "summary.csv", "report.html"} | package
    assert sdsim("export", "runs/toy", "all.csv").exit_code == 0
    assert len(pd.read_csv("all.csv")) == 60
    with pytest.raises(InputError, match="holds no replications"):
        sdsim("export", "runs/toy/summary.nc", "all.csv")
    with pytest.raises(InputError, match="Cannot write"):
        sdsim("report", "runs/toy", "--out", "all.csv")


def test_a_merge_says_what_is_missing_and_a_run_completes_it(sdsim, run, local_client, tmp_path):
    file = toy_file(tmp_path / "study")
    sdsim("run", file, "--shard", "2/2", "--scheduler", local_client.scheduler.address)
    assert "20 of 40 fits are in none" in sdsim("merge", "runs/toy-2-of-2", "--out", "out").stderr
    run(file)
    assert_same(xr.load_dataset("out/results.nc"), run(file, "clean"))


def test_a_dry_run_forecasts_and_writes_nothing(sdsim, tmp_path, monkeypatch):
    monkeypatch.setenv("TOY_PAUSE", "0.8")
    output = sdsim("run", toy_file(tmp_path / "study", replications=9000), "--dry-run").stdout
    assert "9,000 a cell, 18,000 in all" in output
    assert float(re.search(r"about ([\d.]+) h of one core", output)[1]) >= 4  # 18,000 × 0.8 s
    assert re.search(r"Disk +up to about 1\.\d+ MiB", output)
    assert not (tmp_path / "runs").exists()


def test_a_replay_gives_the_stored_numbers_and_the_sample(sdsim, run, tmp_path):
    file = toy_file(tmp_path / "study")
    stored = run(file)["estimate"].sel(n=8, replication=7).item()
    file.write_text(file.read_text("utf-8").replace("seed = 3", "seed = 4"), "utf-8")
    replay = sdsim("replay", "out", "--cell", "n=8", "--replication", 7, "--sample", "x.csv")
    assert replay.exit_code == 0 and f"estimate = {stored!r}" in replay.stdout
    assert pd.read_csv("x.csv").mean().item() == pytest.approx(stored)


def test_the_commands_follow_a_file_of_several_designs(sdsim, run, tmp_path):
    file = toy_file(tmp_path / "study", estimator='only.kind = ["mine.py:Other"]')
    kinds = 'kind = ["mine.py:Normal", "mine.py:Other"]'
    file.write_text(file.read_text("utf-8").replace("n = [5, 8]", kinds), "utf-8")
    with file.with_name("mine.py").open("a", encoding="utf-8") as code:
        code.write("\n\nclass Other(Normal):\n    pass\n")
    results = run(file)
    assert results["kind"].values.tolist() == ["Normal", "Other"]
    assert re.search("To compute +0", sdsim("run", file, "--out", "out", "--dry-run").stdout)
    replay = "replay", "out", "--replication", 0, "--estimator", "mean", "--cell"
    assert repr(results["estimate"][1, 0, 0].item()) in sdsim(*replay, "kind=Other").stdout
    with pytest.raises(InputError, match="keeps 'mean' out of that cell"):
        sdsim(*replay, "kind=Normal")
    sdsim("export", "out", "all.csv")
    assert pd.read_csv("all.csv")["kind"].tolist() == ["Other"] * 20


def test_a_table_goes_through_a_pipe_that_lacks_its_letters(sdsim, run, tmp_path):
    run(toy_file(tmp_path / "study", estimator='fault = "error"'))
    assert r"too large, \xe9" in CliRunner("ascii").invoke(app, ["report", "out"]).stdout


def test_a_replay_shows_warnings_and_the_traceback(start, tmp_path):
    file = toy_file(tmp_path / "study", estimator='fault = "error"')
    number = faulty(load_study(file)[0])[0].argmax()
    process = start(*SDSIM, "replay", file, "--cell", "n=5", "--replication", number, cwd=tmp_path)
    errors = process.communicate()[1]
    assert process.returncode == 1
    assert "this looks too large" in errors and re.search(r'mine.py", line \d+, in commit', errors)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("run toy.toml --shard 3", "such as 3/10"),
        ("run toy.toml --cluster toy.toml", "no .cluster. table"),
        ("run toy.toml --cluster slurm", "Set cluster.host"),
        ("run toy.toml --out toy.toml", "Cannot write"),
        ("replay toy.toml --replication 0 --cell n=5 --estimator maen", "Did you mean 'mean'"),
        ("replay toy.toml --replication 0 --cell 5", "FIELD=VALUE"),
        ("merge nowhere --out out", "holds no replications"),
        ("export nowhere a.csv", "no results at"),
    ],
)
def test_mistakes_get_a_message(sdsim, tmp_path, words, message):
    toy_file(tmp_path)
    with pytest.raises(InputError, match=message):
        sdsim(*words.split())
