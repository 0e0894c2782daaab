"""`sdsim verify`, and a run's folder as a replication package."""

import shutil
import subprocess
import sys
from typing import Any

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import sdsim
from sdsim import InputError
from sdsim.cli.main import app
from sdsim.experiment.package.merge import merge
from sdsim.experiment.store import shards
from sdsim.experiment.store.manifest import Manifest
from sdsim.experiment.study.file import load_study
from sdsim.experiment.study.outputs import storable
from tests.experiment.helpers import PATIENCE, SDSIM, python, toy_file, toy_study
from tests.experiment.toys import Mean, Noise, Normal

PROJECT = {
    "paper/designs/shifted.py": """
from pathlib import Path
import numpy as np, sdsim

class Shifted(sdsim.DGP):
    mean: float = 0.0

    def sample(self, rng):
        from shifted_tools.sizes import N

        shift = np.loadtxt(Path(__file__).parent / "tables" / "shift.txt")
        return self.mean + shift + rng.normal(size=N)

    def estimands(self):
        return {"truth": self.mean}
""",
    "paper/designs/shifted_tools/__init__.py": "",
    "paper/designs/shifted_tools/sizes.py": "from .usual import N\n",
    "paper/designs/shifted_tools/usual.py": "N = 5\n",
    "paper/designs/tables/shift.txt": "0.123456",
    "paper/designs/unrelated.py": "",
    "elsewhere/average.py": """
import sdsim

class Average(sdsim.Estimator):
    def estimate(self, sample, context):
        return {"estimate": sample.mean(), "se": 1}
""",
    "paper/main.toml": """# My comment.
replications = 6
sweep.mean = [0, 1]
dgp.kind = "designs/shifted.py:Shifted"
estimators.average.kind = "TOP/elsewhere/average.py:Average"
""",
}


@pytest.fixture
def verify(local_client):
    return lambda *given, **more: sdsim.verify(*given, client=local_client, progress=False, **more)


@pytest.fixture
def study_file(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name, text in PROJECT.items():
        (path := tmp_path / "project" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text.replace("TOP", (tmp_path / "project").as_posix()), "utf-8")
    yield tmp_path / "project" / "paper" / "main.toml"
    for name in [name for name in sys.modules if name.startswith("shifted_tools")]:
        del sys.modules[name]


def command(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


def files_in(folder):
    return {
        f.relative_to(folder).as_posix(): f.read_bytes() for f in folder.rglob("*") if f.is_file()
    }


def test_a_copy_alone_verifies_and_replays(study_file, tmp_path, no_figures):
    results = sdsim.run(study_file, out := tmp_path / "project" / "out", workers=1, with_data=True)
    shutil.move(out, copy := tmp_path / "archive" / "copy")
    shutil.rmtree(tmp_path / "project")
    files = files_in(copy)
    assert {name.removeprefix("code/") for name in files if name.startswith("code/")} == {
        *(name.removeprefix("paper/") for name in PROJECT if name.startswith("paper/")),
        *("average.py", "package.json"),
    } - {"designs/unrelated.py"}
    assert not [name for name, content in files.items() if str(tmp_path).encode() in content]
    assert f"\nnumpy=={np.__version__}\n".encode() in files["requirements.txt"]
    assert b"sdsim verify ." in files["README.md"] and b"My comment" in files["code/main.toml"]

    words = [*SDSIM, "verify", ".", "--all", "--workers", "1"]
    done = subprocess.run(words, cwd=copy, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Recomputed 12 records, and the true values of 2 cells. All agree" in done.stdout
    assert "results.nc, summary.nc, summary.csv" in done.stdout
    replay = command("replay", copy, "--replication", 4, "--cell", "mean=1")
    assert repr(results["estimate"].values[1, 0, 4].item()) in replay.stdout
    assert "Warning" not in replay.stderr and files_in(copy) == files
    assert len(load_study(copy / "code" / "main.toml")[0].grid) == 2


def test_the_folders_code_runs_and_not_the_projects(verify, study_file, tmp_path):
    sdsim.run(study_file, out := tmp_path / "project" / "out", workers=1, report=False)
    assert not [name for name, content in files_in(out).items() if b"0.123456" in content]
    (study_file.parent / "designs" / "shifted_tools" / "usual.py").write_text("N = 6\n")
    assert verify(out)
    shutil.copytree(out, copy := tmp_path / "copy")
    lacking = verify(copy)
    assert not lacking and "lacks designs/tables/shift.txt" in str(lacking)
    assert verify(copy, data=study_file.parent / "designs" / "tables" / "shift.txt")

    (out / "code" / "designs" / "shifted_tools" / "usual.py").write_text("N = 7\n")
    found = verify(out, records=3)
    assert [one.estimator for one in found.differences] == ["average"] * 3
    assert "Different: average (3 of 3)" in str(found) and "The same: true values" in str(found)


def test_reporting_exporting_and_merging_run_none_of_the_code(run, verify, tmp_path, no_figures):
    file = toy_file(tmp_path / "study")
    for part in (1, 2):
        run(file, str(part), shard=(part, 2))
    merge([tmp_path / "1", tmp_path / "2"], out := tmp_path / "out")
    shutil.rmtree(tmp_path / "study")
    assert verify(out, records="all").comparison.checked["mean"] == 40
    (out / "code" / "mine.py").write_text("raise RuntimeError('it ran')\n")
    assert command("report", out).exit_code == 0
    assert command("export", out, tmp_path / "all.csv").exit_code == 0
    assert command("merge", out, "--out", tmp_path / "again").exit_code == 0
    with pytest.raises(InputError, match="it ran"):
        verify(tmp_path / "again")


def test_altered_files_are_found(run, verify, local_client, tmp_path, no_figures):
    out = tmp_path / "out"
    results = run(toy_study(dgp=Normal(noise=Noise(sd=2), shares=(1, 0))), report=True)
    assert verify(out)
    summary = pd.read_csv(out / "summary.csv")
    summary.assign(bias=0.0).to_csv(out / "summary.csv", index=False)
    results.assign(estimate=results["estimate"] * 0.99).to_netcdf(out / "results.nc")
    said = command("verify", out, "--scheduler", local_client.scheduler.address)
    assert said.exit_code == 1 and "All agree" in said.stdout
    assert (
        "summary.csv has `bias` 0.0" in said.stdout and "results.nc has `estimate`" in said.stdout
    )
    shards.shard_files(out / "store")[0].write_bytes(b"")
    assert "is damaged" in str(verify(out))


def test_classes_from_a_notebook_need_their_study(run, verify, tmp_path):
    class Local(Mean):
        pass

    study = toy_study(estimators={"local": Local(), "mean": Mean()})
    run(study)
    with pytest.raises(InputError, match=r"sdsim.verify\(folder, study\)"):
        verify(tmp_path / "out")
    assert verify(tmp_path / "out", study, records=5).comparison.checked.total() == 5 + 2
    fewer = verify(tmp_path / "out", study.replace(estimators={"local": Local()}))
    assert not fewer and "lacks the cell or estimator of 40 records" in str(fewer)


def test_a_study_from_python_gets_a_study_file(run, tmp_path):
    study = sdsim.Study(
        dgp={"kind": "minimum-wage", "n": 60},
        sweep={"coefficients.0": np.array([0.1, 0.2])},
        estimators={"as it is": {"kind": "no-change"}},
        replications=1,
    )
    run(study)
    assert load_study(tmp_path / "out" / "code" / "study.toml")[0].statement() == study.statement()


class Framed(Normal):
    frame: Any


def test_a_table_in_a_field_stays_out_unless_asked_for(run, verify, tmp_path):
    frame = pd.DataFrame({"wage": [123456.0]})
    run(study := toy_study(dgp=Framed(frame=frame), replications=2))
    with pytest.raises(InputError, match="--with-data"):
        verify(tmp_path / "out")
    assert not list((tmp_path / "out" / "code").glob("*.parquet"))
    assert verify(tmp_path / "out", data=frame)
    run(study, with_data=True)
    assert pd.read_parquet(*(tmp_path / "out" / "code").glob("*.parquet")).equals(frame)


SCRIPT = """
import sdsim
import numpy as np
from pathlib import Path

SIZES = {"n": 2}
SIZES["n"] = 3
with Path("log").open("a") as log:
    log.write("ran")

class Mine(sdsim.DGP):
    def sample(self, rng):
        study = rng.normal(size=SIZES["n"])
        return study

    def estimands(self):
        return {"truth": 0}

class Total(sdsim.Estimator):
    def estimate(self, sample, context):
        return {"estimate": np.sum(sample)}

study = sdsim.Study(dgp=Mine(), estimators={"total": Total()}, replications=2)
results = sdsim.run(study, "out", workers=1, report=False)
SIZES["n"] = 4
"""


def test_a_scripts_classes_verify_without_running_the_script(verify, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT, "utf-8")
    assert python("script.py", tmp_path).returncode == 0
    assert verify(tmp_path / "out")
    assert (tmp_path / "out" / "code" / "script.py").read_text("utf-8") == SCRIPT
    assert (tmp_path / "log").read_text("utf-8") == "ran"


def test_a_search_verifies_in_all_its_stages(local_client, verify, tmp_path, no_figures):
    file = toy_file(tmp_path / "study", rest="[stress]\nbudget = 300\nranges.mean = [0.0, 1.0]\n")
    file.write_text(file.read_text("utf-8").replace("[sweep]\nn = [5, 8]\n", ""), "utf-8")
    sdsim.stress(file, out := tmp_path / "out", local_client, progress=False)
    assert verify(out, file)
    file.write_text(file.read_text("utf-8").replace('Mean"', 'Mean"\nscale = 2'), "utf-8")
    with pytest.raises(InputError, match="--redo mean"):
        sdsim.stress(file, out, local_client, progress=False)
    sdsim.stress(file, out, local_client, redo="mean", progress=False)
    shutil.rmtree(tmp_path / "study")
    found = verify(out, records="all")
    assert found and found.comparison.checked["mean"] == found.stored > 3 * 20
    assert verify(out / "search") and not (out / "search" / "code").exists()


def test_a_copy_names_a_built_in_design_that_was_edited():
    study = sdsim.Study(dgp={"kind": "minimum-wage"}, estimators={"linear": {}})
    old, new = Manifest.of(study), Manifest.of(study)
    old.design.code = dict.fromkeys(old.design.code, "another")
    changes = new.changes_from(old, with_code=False)
    assert changes and all("the code of dgps." in change for change in changes)


def test_a_failures_message_holds_no_absolute_path(tmp_path, monkeypatch):
    (project := tmp_path / "project").mkdir()
    monkeypatch.chdir(project)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    text = storable(f"No {str(project / 'a.txt')!r}, nor {tmp_path / 'b.txt'}")
    assert text.replace("\\", "/") == "No 'a.txt', nor ~/b.txt"


def test_a_users_own_files_in_the_folder_are_left_alone(run, verify, tmp_path):
    file = toy_file(out := tmp_path / "out")
    (out / "code").mkdir()
    for name in ("README.md", "requirements.txt", "code/mine.py"):
        (out / name).write_text("mine", "utf-8")
    before = files_in(out)
    run(file)
    assert files_in(out).items() >= before.items() and verify(out)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("nowhere", "holds no stored records"),
        (". --records 0", "above 0"),
        (". --records a", "'a'"),
    ],
)
def test_mistakes_get_a_message(words, message):
    with pytest.raises(InputError, match=message):
        command("verify", *words.split())
