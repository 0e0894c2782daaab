"""`sdsim list`, `sdsim describe` and `sdsim sample`."""

import io
import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from sdsim import registry
from sdsim.cli.main import app
from sdsim.data.layout import Layout
from sdsim.data.table import sample_from_table
from sdsim.errors import InputError
from sdsim.experiment.study.bundled import bundled_studies

COIN = '''
import sdsim

class Coin(sdsim.DGP):
    """A [bold] coin."""
    chance: float = 0.5
    """Of heads."""
    def sample(self, rng):
        return rng.random(10) < self.chance
    def estimands(self):
        return {"truth": self.chance}
'''
OWN_INDEX = """
from dgps.income_subsidy import IncomeSubsidy
from sdsim.fitting.indices.single import SubsidyIndex

def known(x, policy):
    return x["income"] + (policy + 0.3) * x["children"]

class Own(SubsidyIndex):
    pass

class Function(IncomeSubsidy):
    def index_model(self):
        return known

class Model(IncomeSubsidy):
    def index_model(self):
        return Own(covariate="income", eligible="children")
"""


def run(*words, charset="utf-8"):
    runner = CliRunner(charset=charset, env={"COLUMNS": "200"})
    result = runner.invoke(app, [str(word) for word in words], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def test_list_shows_everything_that_can_be_named():
    text = run("list")
    for name in [*registry.names("designs"), *registry.names("estimators"), *bundled_studies()]:
        assert re.search(rf"^  {name}\b", text, re.MULTILINE)
    assert "Cannot be loaded" not in text


def test_list_survives_a_broken_entry_point(monkeypatch):
    monkeypatch.setattr(registry, "names", lambda group: ["no_such_package:Design", "texas"])
    text = run("list")
    assert "Cannot be loaded" in text
    assert "Texas raises" in text


def test_describe_shows_fields_truth_and_assumptions():
    text = run("describe", "minimum-wage")
    assert re.search(r"truth +0.429427\n", text)
    assert re.search(r"weights +\[0.5, 0.3, 0.2\] +The true weight", text)
    assert "FAILS" not in text
    changed = run("describe", "single-period", "--set", "hidden=0.5", "--set", "coefficients.0=2")
    assert re.findall(r"FAILS +(.*?)  ", changed) == ["Transferability on everyone"]
    assert re.search(r"coefficients +\[2.0, 0.3\]", changed)
    assert re.search(r"n +2000 +The rows in each", changed)


def test_describe_prints_to_a_pipe_without_greek_letters():
    assert "0.429427" in run("describe", charset="cp1252")


def test_a_users_design_is_described_but_has_no_table(tmp_path):
    (tmp_path / "coin.py").write_text(COIN, encoding="utf-8")
    name = f"{tmp_path / 'coin.py'}:Coin"
    text = run("describe", name, "--set", "chance=0.25")
    assert "A [bold] coin." in text
    assert re.search(r"truth +0.25\n", text)
    with pytest.raises(InputError, match="no table"):
        run("sample", name)


def test_sample_prints_a_table_that_the_seed_fixes():
    words = ("sample", "minimum-wage", "--set", "n=5", "--set", "weights=0.5,0.5", "--seed")
    frame = pd.read_csv(io.StringIO(run(*words, 3)))
    assert list(frame) == ["region", "period", "policy", "outcome", "wage", "skill", "male"]
    assert frame.region.value_counts().to_dict() == {"T": 20, "A": 20, "B": 20}
    assert run(*words, 3) == run(*words, 3) != run(*words, 4)


@pytest.mark.parametrize("ending", ["csv", "tsv.gz", "parquet", "dta"])
def test_the_file_reads_back_as_the_sample(tmp_path, ending):
    path = tmp_path / f"sample.{ending}"
    run("sample", "spillover", "--set", "n=30", "--set", "sampling=survey", "--out", path)
    drawn = registry.load("designs", "spillover")(n=30, sampling="survey").sample(
        np.random.default_rng(1)
    )
    layout = Layout(
        target="T",
        sources="A,B,C",
        covariates="skill,male",
        new_policy=12,
        survey_weight="survey_weight",
        spillover={"skill": "new_skill"},
    )
    read = sample_from_table(path, layout).sample

    def cells(rows):
        columns = [rows.x, rows.policy, rows.outcome, rows.wage, rows.weight]
        return np.column_stack(columns)[np.argsort(rows.x[:, 0])]

    for found, rows in zip(
        *((s.target, s.population, *s.sources) for s in (read, drawn)), strict=True
    ):
        np.testing.assert_allclose(cells(found), cells(rows), rtol=1e-12)
    np.testing.assert_allclose(np.sort(read.new_x, axis=0), np.sort(drawn.new_x, axis=0))


@pytest.mark.parametrize(
    ("name", "sampling", "flag"),
    [
        ("minimum-wage", "reference", "--new-policy 12"),
        ("spillover", "survey", "--survey-weight survey_weight --spillover skill=new_skill"),
        ("aggregate-covariates", "panel", "--unit unit --index-option pairs=across-periods"),
        ("weights-by-education", "cross-sections", "--by college"),
        ("single-period", "cross-sections", "--sources A,B,C"),
        ("tax-migration", "cross-sections", "--index choice"),
    ],
)
def test_the_command_that_sample_prints_runs(tmp_path, name, sampling, flag):
    path = tmp_path / "a sample.csv"
    text = run("sample", name, "--set", "n=200", "--set", f"sampling={sampling}", "--out", path)
    command = text.splitlines()[-1]
    assert flag in command
    fit = json.loads(run(*shlex.split(command)[1:], "--bootstrap", 0, "--json"))
    assert 0 < fit["theta"] < 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["minimum-wages"], "^There is no design.*Did you mean 'minimum-wage'"),
        (["--set", "kind=texas"], "command's DESIGN"),
        (["--set", "n"], "FIELD=VALUE"),
        (["--set", "n=5", "--set", "n=6"], "twice"),
        (["--set", "bumb=0.1"], "^minimum-wage has no field 'bumb'. Did you mean 'bump'"),
        (["--set", "errors=cauchy"], "'skewed'"),
        (["--set", "shift=nan"], "finite"),
        (["--out", "sample.docx"], "End it in .csv"),
        (["--out", "no-such-folder/sample.csv"], "Cannot write"),
    ],
)
def test_mistakes_name_their_cause(tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        run("sample", *words)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("design", "index"), [("Function", "known"), ("Model", "Own")])
def test_the_printed_command_names_a_users_own_index(tmp_path, design, index):
    (tmp_path / "own.py").write_text(OWN_INDEX, encoding="utf-8")
    text = run("sample", f"{tmp_path / 'own.py'}:{design}", "--out", tmp_path / "own.csv")
    words = shlex.split(text.splitlines()[-1])[1:]
    assert words[words.index("--index") + 1].endswith(f"own.py:{index}")
    assert json.loads(run(*words, "--bootstrap", 0, "--json"))["matched_share"] > 0


def test_a_reference_sample_stays_apart_from_a_single_period(tmp_path):
    path = tmp_path / "sample.csv"
    run("sample", "single-period", "--set", "n=30", "--set", "sampling=reference", "--out", path)
    layout = Layout(target="T", sources="A", covariates="skill,male", new_policy=12)
    read = sample_from_table(path, layout).sample
    assert len(read.target) == len(read.population) == 30
    assert np.isnan(read.population.outcome).all()


def test_the_kind_of_index_is_no_index_option():
    question = "--target T --sources A --covariates x --new-policy 1 --index-option kind=subsidy"
    with pytest.raises(InputError, match="with --index,"):
        run("estimate", "table.csv", *question.split())
