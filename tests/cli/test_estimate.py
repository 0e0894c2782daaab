import io
import json
import sys

import pandas as pd
import pytest
from typer.main import get_command

import sdsim
from sdsim import registry
from sdsim.applied.report import ReportOptions
from sdsim.applied.sources import SourceOptions
from sdsim.cli.main import app, main
from sdsim.data.layout import Layout

COLUMNS = "--region state --period year --policy min_wage --outcome employed --wage wage"
REFERENCE = f"{COLUMNS} --target T --sources A,B,C --covariates skill,male --new-policy 12"
CPS = (
    f"{COLUMNS} --target TX --sources OH,MI,FL,NV,CA --new-policy 9 "
    "--covariates male,hispanic,black,other_race,high_school"
)
OWN_INDICES = """
import numpy as np
from sdsim.fitting.indices.honore_powell import HonorePowell

print("This must not reach standard output.")

class Mine(HonorePowell):
    pass

mine = Mine(pairs="across-periods")

def known(x, policy):
    return x["skill"] + 0.3 * x["male"] - np.log(policy)
"""


@pytest.fixture
def run(monkeypatch, capsys, fixtures):
    def run(flags, file=fixtures / "reference_sample.csv", question=REFERENCE):
        words = ["sdsim", "estimate", str(file), *question.split(), *flags.split()]
        monkeypatch.setattr(sys, "argv", words)
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def as_json(run):
    def as_json(flags, **where):
        status, out, err = run(f"--json {flags}", **where)
        assert status == 0, err
        return json.loads(out, parse_constant=pytest.fail)

    return as_json


@pytest.fixture
def table(fixtures):
    return pd.read_csv(fixtures / "reference_sample.csv")


def test_there_is_a_flag_for_every_option_with_its_help_and_default():
    listed = get_command(app).commands["estimate"]
    command = listed.make_context("estimate", ["--help"], resilient_parsing=True).command
    flags = {flag.name: flag for flag in command.params}
    owners = [Layout, SourceOptions, ReportOptions, registry.load("estimators", "synthetic")]
    owners += [registry.load("estimators", name) for name in registry.names("estimators")]
    fields = [item for owner in owners for item in owner.model_fields.items()]
    own = {"file", "estimator", "seed", "threads", "as_json", "index_option"}
    assert {name for name, _ in fields} == set(flags) - own
    for name, field in fields:
        assert flags[name].required == field.is_required(), name
        default = ",".join(field.default) if isinstance(field.default, tuple) else field.default
        default = f"{default:g}" if isinstance(default, float) else default
        if not field.is_required() and default not in (None, ""):
            assert str(default) in flags[name].help.partition("Default: ")[2], name
    for name, field in dict(reversed(fields)).items():
        assert " ".join(field.description.split()[:5]) in flags[name].help


OWN_ESTIMATOR = """
from sdsim.estimators.synthetic import Synthetic

class Shifted(Synthetic):
    shift_by: tuple[float, ...] = (0.0,)
    bootstrap: int = 0
"""


def test_a_new_field_is_a_flag_with_no_other_edit(as_json, run, tmp_path):
    (tmp_path / "own.py").write_text(OWN_ESTIMATOR, encoding="utf-8")
    chosen = f"--estimator {tmp_path / 'own.py'}:Shifted"
    assert as_json(f"{chosen} --shift-by 1,2")["options"]["shift_by"] == [1, 2]
    shown = " ".join(run(f"{chosen} --help")[1].replace("│", " ").split())
    assert "For Shifted. Default: 0." in shown and "Default: 200; 0 for Shifted." in shown


def test_the_json_is_that_of_python_in_any_row_order(as_json, table):
    found = as_json("--bandwidth 0.15 --bootstrap 60 --seed 3 --tests residual,placebo --threads 2")
    fit = sdsim.estimate(
        table.sample(frac=1, random_state=1),
        **{"region": "state", "period": "year", "policy": "min_wage", "outcome": "employed"},
        **{"target": "T", "sources": list("ABC"), "covariates": ["skill", "male"]},
        **{"bandwidth": 0.15, "bootstrap": 60, "seed": 3, "tests": ["residual", "placebo"]},
        new_policy=12,
        threads=1,
    )
    assert found == fit.to_dict()
    assert found["theta"] == pytest.approx(0.4264997, abs=1e-5)
    assert {"lower", "upper", "se", "matched_share", "gamma", "H", "h", "p_value"} < set(found)


def test_the_survey_data_end_to_end(as_json, shared_data, fixtures):
    cases = json.loads((fixtures / "expected_estimates.json").read_text(encoding="utf-8"))
    expected = cases[1]["expected"]
    found = as_json(
        "--bandwidth 0.25 --missing-wages drop", file=shared_data / cases[1]["file"], question=CPS
    )
    assert found["theta"] == pytest.approx(expected["theta"], abs=1e-5)
    assert found["weights"] == pytest.approx(expected["weights"], abs=1e-3)
    for region, gamma in expected["gamma"].items():
        assert found["gamma"][region] == pytest.approx(gamma, abs=1e-6)
    assert found["lower"] < found["theta"] < found["upper"]
    counted = [*found["rows"].values(), *found["rows_left_out"].values(), found["population_rows"]]
    assert sum(counted) == 196_744


def test_the_summary_survives_a_pipe_without_the_regions_letters(run, table, tmp_path, monkeypatch):
    table.replace({"T": "Łódź"}).to_csv(tmp_path / "data.csv", index=False)
    pipe = io.TextIOWrapper(io.BytesIO(), encoding="ascii", write_through=True)
    monkeypatch.setattr(sys, "stdout", pipe)
    assert run("--target łódź --bootstrap 60", file=tmp_path / "data.csv")[0] == 0
    for words in (rb"\u0142\xf3d\u017a under", b"95% interval", b"Observed baseline", b"Weight"):
        assert words in pipe.buffer.getvalue()


def test_rivals_and_their_options(as_json):
    assert as_json("--estimator tobit --joint --alpha 0.1")["options"] == {
        "cluster_by": None,
        "missing_wages": "reweight",
        "policy_strength": 1,
        "alpha": 0.1,
        "joint": True,
    }
    found = as_json("--estimator equal-weights --bootstrap 0")
    assert found["weights"] == pytest.approx(dict.fromkeys("ABC", 1 / 3)) and found["lower"] is None


def test_a_spillover_and_a_population_from_files(as_json, table, tmp_path):
    people = table[(table.state == "T") & (table.year == 4)]
    people.assign(later=people.skill / 2).to_parquet(tmp_path / "now.parquet")
    people.assign(skill=people.skill / 2).to_parquet(tmp_path / "later.parquet")
    moved, given = (
        as_json(f"--estimator tobit --population {tmp_path / name}")
        for name in ("now.parquet --spillover skill=later", "later.parquet")
    )
    assert moved["theta"] == pytest.approx(given["theta"]) and moved["rows"]["T"] == 2000


def test_an_index_with_options(as_json):
    found = as_json("--bootstrap 0 --index-option pairs=across-periods")
    assert found["options"]["index"] == {"kind": "minimum-wage", "pairs": "across-periods"}


def test_an_index_from_a_users_file(as_json, run, tmp_path):
    path = tmp_path / "own.py"
    path.write_text(OWN_INDICES, encoding="utf-8")
    built_in = as_json("--bootstrap 0 --index-option pairs=across-periods")["theta"]
    for own in ("Mine --index-option pairs=across-periods", "mine"):
        assert as_json(f"--bootstrap 0 --index {path}:{own}")["theta"] == built_in
    known = as_json(f"--bootstrap 0 --index {path}:known")
    assert known["gamma"]["T"] == {} and known["theta"] == pytest.approx(built_in, abs=0.02)
    assert "Did you mean 'known'" in run(f"--index {path}:knwon")[2]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--covariates skil", "Did you mean 'skill'"),
        ("--target Z", "no region 'Z'"),
        ("--new-policy high", "'new_policy'"),
        ("--new-policy nan", "finite"),
        ("--new-policy 500", "matched group is empty"),
        ("--bandwidth wide", "neither a number nor a rule"),
        ("--bootstrap -1", "'bootstrap'"),
        ("--covariates year", "year"),
        ("--spillover skill", "--spillover takes NAME=VALUE"),
        ("--index subsidi", "Did you mean 'subsidy'"),
        ("--index subsidy", "needs the field 'covariate'"),
        ("--index absent.py:index", "absent.py"),
        ("--estimator tobbit", "Did you mean 'tobit'"),
        ("--estimator probit --bandwidth 1", "no option 'bandwidth'"),
        ("--estimator true-weights --bootstrap 0", "cannot run on a table"),
        ("--population absent.csv", "Cannot read absent.csv"),
        ("--encoding utf-16", "--encoding"),
    ],
)
def test_a_mistake_exits_with_2_and_a_message(run, flags, message):
    status, out, err = run(f"--json {flags}")
    assert (status, out) == (2, "")
    assert message in err and "Traceback" not in err
