"""A run recomputes some stored records before it adds to them, so no store mixes two studies."""

import json
import pickle
import shutil
import tempfile
from itertools import cycle
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

import sdsim
from sdsim import InputError, registry
from sdsim.experiment.execution import recompute
from sdsim.experiment.execution.recompute import compare, sample_before_adding
from sdsim.experiment.package.merge import merge
from sdsim.experiment.store import shards
from sdsim.experiment.store.folder import open_results
from sdsim.experiment.store.manifest import Manifest
from sdsim.experiment.store.records import Records
from sdsim.experiment.study.identity import stream_key
from sdsim.experiment.study.outputs import TRUTH, Record
from tests.experiment.helpers import assert_same, plain_loop, toy_file, toy_study
from tests.experiment.toys import Mean, Noise, Normal, Returns

PROJECT = {
    "shift.txt": "0.5",
    "truth.txt": "0.25",
    "factor.txt": "1.5",
    "edited.py": '''
import collections, dataclasses, pathlib, types
from typing import Any
import numpy as np, sdsim

HERE = pathlib.Path(__file__).parent
SCALE = 2.0
LOW, HIGH = [0.0], [1.0]
PATHS = {"a": LOW, "b": HIGH, "target": LOW}
SPACE = types.SimpleNamespace(shift=0.1, of_large_samples=0.0)
QUEUE = collections.deque([0.6])
LINE = np.polynomial.Polynomial([0.0, 0.7])
UNUSED = 11

@dataclasses.dataclass(slots=True)
class Slotted:
    shift: float

SLOTTED = Slotted(0.3)

@np.vectorize
def bent(x):
    return x + 0.4

def normal(rng, n):
    return rng.normal(size=n)

def heavy(rng, n):
    return rng.standard_t(3, size=n)

LAWS = normal, heavy, normal

class Model:
    def __init__(self, slope):
        self.slope = slope

    def __repr__(self):
        return "Model()"

class Design(sdsim.DGP):
    n: int
    model: Any

    def sample(self, rng):
        """Draw."""
        x = SCALE * LAWS[-1](rng, self.n) + PATHS["target"][0] + SLOTTED.shift + QUEUE[0]
        x += SPACE.shift + SPACE.of_large_samples * (self.n > 4) + np.loadtxt(HERE / "shift.txt")
        return LINE(bent(x)) * self.model.slope

    def estimands(self):
        return {"truth": float(np.loadtxt(HERE / "truth.txt"))}

class Scaled(sdsim.Estimator):
    def estimate(self, sample, context):
        return {"estimate": sample.mean() * np.loadtxt(HERE / "factor.txt")}

class Median(sdsim.Estimator):
    def estimate(self, sample, context):
        return {"estimate": np.median(sample)}

DESIGN = Design(n=3, model=Model(0.8))
''',
}
EDITS = {
    "code": ("edited.py", "sample.mean()", "sample.max()"),
    "constant": ("edited.py", "SCALE = 2.0", "SCALE = 2.001"),
    "object met twice": ("edited.py", '"target": LOW', '"target": HIGH'),
    "function met twice": ("edited.py", "heavy, normal", "heavy, heavy"),
    "namespace": ("edited.py", "shift=0.1", "shift=0.1001"),
    "one cell only": ("edited.py", "of_large_samples=0.0", "of_large_samples=1.0"),
    "slots": ("edited.py", "Slotted(0.3)", "Slotted(0.31)"),
    "vectorize": ("edited.py", "x + 0.4", "x + 0.41"),
    "deque": ("edited.py", "[0.6]", "[0.61]"),
    "library's object": ("edited.py", "0.7])", "0.71])"),
    "refitted model": ("edited.py", "Model(0.8)", "Model(0.81)"),
    "design's file": ("shift.txt", "0.5", "0.51"),
    "truth's file": ("truth.txt", "0.25", "0.26"),
    "estimator's file": ("factor.txt", "1.5", "1.6"),
}
HARMLESS = {
    "docstring": ("edited.py", '"""Draw."""', '"""Draw a sample."""  # now'),
    "unused constant": ("edited.py", "UNUSED = 11", "UNUSED = 12"),
    "file's layout": ("shift.txt", "0.5", "# a note\n 0.5"),
}
GROWTH = {
    "none": {},
    "replications": {"replications": 7},
    "cells": {"sweep": {"n": [3, 5, 9]}},
    "estimators": {"estimators": ["Scaled", "Median"]},
}


def project_study(folder, edits=(), estimators=("Scaled",), **changes):
    files = dict(PROJECT)
    for name, old, new in ((EDITS | HARMLESS)[edit] for edit in edits):
        assert old in files[name]
        files[name] = files[name].replace(old, new)
    for name, text in files.items():
        (folder / name).write_text(text, "utf-8")
    compared = {name: registry.named(f"{folder}/edited.py:{name}")() for name in estimators}
    fields = {"sweep": {"n": [3, 5]}, "replications": 4} | changes
    return toy_study(
        dgp=registry.named(f"{folder}/edited.py:DESIGN"), estimators=compared, **fields
    )


def made_by_an_earlier_sdsim(folder, edit=lambda manifest: None):
    path = folder / "store" / "manifest.json"
    manifest = json.loads(path.read_bytes())
    for identity in (manifest["design"], *manifest["known_estimators"].values()):
        del identity["build"]
    for run in manifest["runs"]:
        run["versions"] |= {"synthetic-decomposition": "0.2.0", "sdsim-source": "earlier"}
    edit(manifest)
    path.write_text(json.dumps(manifest), "utf-8")


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.fixture(scope="module")
def project(tmp_path_factory, local_client):
    folder = tmp_path_factory.mktemp("project")
    sdsim.run(project_study(folder), folder / "first", local_client, report=False, progress=False)
    return folder


@pytest.fixture
def in_the_same_processes():
    """Records that differ are computed again in a new process, which takes a second to start."""
    usual = recompute._recompute
    with patch.object(recompute, "_recompute", lambda *given, **_: usual(*given)):
        yield


def with_each_edit(test):
    for edit, growth in zip(EDITS, cycle(GROWTH)):
        test = example([edit], growth, False)(test)
    return test


@pytest.mark.usefixtures("in_the_same_processes")
@settings(max_examples=12, suppress_health_check=list(HealthCheck))
@given(
    edits=st.lists(st.sampled_from([*EDITS, *HARMLESS]), min_size=1, max_size=2, unique=True),
    growth=st.sampled_from(list(GROWTH)),
    upgraded=st.booleans(),
)
@with_each_edit
@example(list(HARMLESS), "replications", True)
@example(list(HARMLESS), "cells", False)
def test_no_edit_between_two_runs_gives_a_mixed_store(
    project, local_client, edits, growth, upgraded
):
    """After an upgrade the fingerprints do not count, so recomputing has to find every edit."""
    out = Path(tempfile.mkdtemp(dir=project)) / "out"
    shutil.copytree(project / "first", out)
    if upgraded:
        made_by_an_earlier_sdsim(out)
    before, study = contents(out), project_study(project, edits, **GROWTH[growth])
    if EDITS.keys() & edits:
        with pytest.raises(InputError, match="holds results"):
            sdsim.run(study, out, local_client, report=False, progress=False)
        assert contents(out) == before
        return
    results = sdsim.run(study, out, local_client, report=False, progress=False)
    for label in study.compared:
        assert (results["estimate"].sel(estimator=label) == plain_loop(study, label=label)).all()


def reading(path):
    return Returns(what=f"{{'estimate': sample.mean() + float(open({str(path)!r}).read())}}")


def test_a_changed_estimator_is_named_and_can_be_redone_under_its_label(run, tmp_path):
    (file := tmp_path / "number").write_text("1")
    study = toy_study(estimators={"mean": Mean(), "my own": reading(file)})
    before = run(study)
    run(study.replace(sweep={"n": [5]}, replications=10))
    file.write_text("2")
    with pytest.raises(InputError) as refusal:
        run(study.replace(sweep={"n": [5]}))
    for part in (
        "`estimate` of my own in replication",
        "The same: true values, mean",
        "--redo 'my own'",
    ):
        assert part in str(refusal.value)
    run(study.replace(sweep={"n": [5]}), redo="my own")
    after = run(study)
    assert_same(after, run(study, "clean"))
    assert after["seconds"].sel(estimator="mean").equals(before["seconds"].sel(estimator="mean"))


def test_a_passing_failure_gets_a_warning_but_failing_always_is_a_change(run, tmp_path, capsys):
    (file := tmp_path / "number").write_text("no number")
    run(study := toy_study(estimators={"a": reading(file)}))
    file.write_text("1")
    assert (run(study)["status"] == "error").all()
    assert "failed in only one of the two computations" in capsys.readouterr().err
    assert (run(study, retry=True)["status"] == "ok").all()
    file.write_text("no number")
    with pytest.raises(InputError, match="was ok, and is now error"):
        run(study, replications=30)


def test_a_mended_typo_is_redone_under_its_label(run):
    typo = toy_study(estimators={"mean": Mean(), "ridge": Returns(what="{'estimate': sampel}")})
    mended = typo.replace(estimators={"mean": Mean(), "ridge": Returns(what="{'estimate': 1}")})
    before = run(typo)
    with pytest.raises(InputError, match="--redo ridge"):
        run(mended)
    with pytest.raises(InputError, match="Did you mean 'ridge'"):
        run(mended, redo="rigde")
    with pytest.raises(InputError, match="seed was 3") as refusal:
        run(mended.replace(seed=4), redo="ridge")
    assert "--redo" not in str(refusal.value)
    after = run(mended, redo=["ridge"])
    assert (after["status"] == "ok").all()
    assert after["seconds"].sel(estimator="mean").equals(before["seconds"].sel(estimator="mean"))


def test_code_that_differs_from_itself_gets_a_warning_and_goes_on(run, tmp_path, capsys):
    (file := tmp_path / "number").write_text("1")
    noise = "__import__('numpy').random.default_rng().random()"
    timed = Returns(what=f"{reading(file).what} | {{'clock': {noise}}}")
    study = toy_study(estimators={"wild": Returns(what=f"{{'estimate': {noise}}}"), "timed": timed})
    run(study, replications=3)
    assert (run(study)["status"] == "ok").all()
    assert "Warning: wild gives other numbers each time" in capsys.readouterr().err
    file.write_text("2")
    with pytest.raises(InputError, match=r"add --redo timed \("):
        run(study)


@pytest.mark.parametrize(("factor", "agrees"), [(1 + 1e-9, True), (1 + 1e-4, False)])
@pytest.mark.parametrize("unit", [1e-7, 1e9])
def test_rounding_is_allowed_for_in_any_unit(
    local_client, in_the_same_processes, unit, factor, agrees
):
    study = toy_study(sweep={}, estimators={"a": Returns(what=f"{{'estimate': {unit}}}")})
    record = Record("a", 0, "ok", "", 0.0, {("estimate",): unit * factor})
    assert compare(study, [(study.grid[0].key, record)], local_client).agrees == agrees


def test_an_upgrade_goes_on_though_it_adds_a_field_an_option_and_an_output(run, tmp_path, capsys):
    class Later(Normal):
        kind = "Normal"
        spread: float = 1.0

    class Wider(Mean):
        kind = "Mean"
        trim: float = 0.0

        def estimate(self, sample, context):
            return super().estimate(sample, context) | {"p_value": 0.5}

    before = run(toy_study(replications=5))
    later = toy_study(dgp=Later(), estimators={"mean": Wider()})
    with pytest.raises(InputError, match="trim was null"):
        run(later)
    made_by_an_earlier_sdsim(tmp_path / "out")
    after = run(later)
    said = capsys.readouterr().err
    assert "in place of 0.2.0" in said and "All agree" in said and "now also gives p_value" in said
    assert (after["seconds"].values[..., :5] == before["seconds"].values).all()
    assert (after["estimate"].sel(estimator="mean") == plain_loop(later)).all()
    assert (
        run(later.replace(sweep={"n": [8, 3, 5]}))["seconds"].sel(n=[5, 8]).equals(after["seconds"])
    )


@pytest.mark.parametrize("is_random", [False, True])
def test_an_upgrade_that_moves_the_streams_goes_on_only_if_they_are_unused(
    run, tmp_path, is_random
):
    class LaterNoise(Noise):
        kind = "Noise"
        skew: float = 0.0

    def study(noise):
        estimators = {"mean": Returns(what="{'estimate': sample.mean()}")}
        return toy_study(dgp=Normal(noise=noise(sd=2 * is_random)), estimators=estimators)

    before = run(study(Noise))
    made_by_an_earlier_sdsim(tmp_path / "out")
    if is_random:
        with pytest.raises(InputError, match="no longer gives"):
            run(study(LaterNoise))
    else:
        assert all(run(study(LaterNoise))["seconds"].equals(before["seconds"]) for _ in range(2))


def test_a_store_of_version_0_2_goes_on(run, fixtures, tmp_path):
    shutil.copytree(fixtures / "store_0_2", tmp_path / "out")
    before, file = open_results(tmp_path / "out"), toy_file(tmp_path / "study", replications=30)
    after = run(file)
    assert after["seconds"].sel(replication=range(20)).equals(before["seconds"])
    np.testing.assert_allclose(after["estimate"], run(file, "clean")["estimate"], rtol=1e-12)


@pytest.mark.parametrize(("cells", "replications"), [(4, 5000), (1000, 20)])
def test_the_check_costs_a_hundredth_of_a_long_run_and_is_spread(cells, replications):
    study = toy_study(
        sweep={"n": list(range(2, cells + 2))},
        replications=replications,
        estimators={"slow": Mean(), "fast": Mean(scale=2)},
    )
    records, costs = Records(Manifest.of(study)), {"slow": 3.0, "fast": 0.1}
    done = [Record(label, r, "ok", "", cost, {}) for label, cost in costs.items() for r in range(5)]
    table = shards.to_table("", [Record(*TRUTH, "ok", "", 10.0, {}), *done])
    for cell in study.grid:
        records.add(table.set_column(0, "cell", [[cell.key] * len(table)]))
    planned = records.missing(None)
    chosen, truths = sample_before_adding(records, records.repeatable(), planned)
    cost = np.nansum(records.seconds[chosen]) + 10 * truths.sum()
    assert cost <= 0.01 * (planned.sum(axis=(0, 2)) @ list(costs.values()))
    assert chosen.any(axis=(0, 2)).all() and (truths == chosen.any(axis=(1, 2))).all()
    assert truths.sum() >= min(cells, 30)


def test_a_merge_into_a_folder_of_results_gives_the_union(run, tmp_path, no_figures):
    both = {"mean": Mean(), "wide": Mean(scale=2)}
    run(toy_study(), "a")
    run(toy_study(estimators={"wide": both["wide"]}, replications=10), "b")
    union = merge([tmp_path / "b"], tmp_path / "a")
    assert (union["status"] == "ok").sum(["n", "replication"]).values.tolist() == [40, 20]
    run(toy_study(sweep={"n": [9]}), "other cells")
    with pytest.raises(InputError, match="the cells of the sweep"):
        merge([tmp_path / "other cells"], tmp_path / "a")
    xr.testing.assert_identical(open_results(tmp_path / "a"), union)
    made_by_an_earlier_sdsim(tmp_path / "b")
    with pytest.raises(InputError, match=r"last run with sdsim 0\.2\.0"):
        merge([tmp_path / "b"], tmp_path / "a")


def test_a_merge_refuses_folders_whose_common_records_differ(run, tmp_path):
    study = toy_study(estimators={"a": reading(tmp_path / "number")})
    for number in "12":
        (tmp_path / "number").write_text(number)
        run(study, number)
    with pytest.raises(InputError, match="`estimate` of a in replication"):
        merge([tmp_path / "1", tmp_path / "2"], tmp_path / "both")
    assert not (tmp_path / "both").exists()


def test_a_merge_takes_folders_of_two_pythons_if_their_files_agree(run, tmp_path, no_figures):
    for part in (1, 2):
        run(toy_file(tmp_path / "study"), str(part), shard=(part, 2))
    path = tmp_path / "2" / "store" / "manifest.json"
    manifest = json.loads(path.read_bytes())
    for identity in (manifest["design"], *manifest["known_estimators"].values()):
        identity["build"] += "0"
        identity["code"] = dict.fromkeys(identity["code"], "of other bytecode")
    path.write_text(json.dumps(manifest), "utf-8")
    folders = [tmp_path / "1", tmp_path / "2"]
    assert (merge(folders, tmp_path / "both")["status"] == "ok").all()
    file = next((tmp_path / "2" / "code").rglob("*.py"))
    file.write_text(file.read_text("utf-8") + "SHIFT = 1\n", "utf-8")
    with pytest.raises(InputError, match="was last run with"):
        merge(folders, tmp_path / "mixed")


def test_an_estimator_of_version_0_2_keeps_its_seed_and_its_pickle():
    class Holding(Normal):
        inner: Any

    synthetic = registry.load("estimators", "synthetic")
    assert stream_key(Holding(inner=synthetic())) == 6091129300351806090515435743
    assert stream_key(Holding(inner=synthetic(index_fit="robust"))) != 6091129300351806090515435743
    earlier = synthetic()
    del vars(earlier)["index_fit"]
    assert pickle.loads(pickle.dumps(earlier)) == synthetic()
