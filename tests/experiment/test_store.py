import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sdsim
from sdsim import InputError
from sdsim.experiment.store import shards
from sdsim.experiment.store.export import export
from sdsim.experiment.store.folder import open_results, writing
from sdsim.experiment.store.manifest import Manifest
from sdsim.experiment.store.records import STATUSES
from sdsim.experiment.study.outputs import Record
from tests.experiment.helpers import assert_same, plain_loop, toy_file, toy_study
from tests.experiment.toys import Mean, Normal


@pytest.mark.parametrize(
    "damage",
    [
        lambda old: old[:-20],
        lambda old: b"",
        lambda old: old[:99] + bytes([old[99] ^ 1]) + old[100:],
    ],
    ids=["cut off", "empty", "one bit"],
)
def test_a_damaged_shard_is_computed_again(run, tmp_path, capsys, damage):
    clean = run(toy_study())
    shard = shards.shard_files(tmp_path / "out" / "store")[0]
    shard.write_bytes(damage(shard.read_bytes()))
    assert (open_results(tmp_path / "out")["status"] == "pending").any()
    assert_same(run(toy_study()), clean)
    assert "is damaged. Its replications will be computed again" in capsys.readouterr().err


def test_files_stay_few_and_a_reader_misses_nothing_meanwhile(tmp_path):
    study = toy_study(sweep={}, replications=200)
    with writing(tmp_path, Manifest.of(study)) as store:
        for number in range(200):
            record = Record("mean", number, "ok", "", 1.0, {("estimate",): number})
            store.add(shards.to_table(study.grid[0].key, [record]))
            store.save()
            assert len(shards.shard_files(tmp_path / "store")) < shards.MOST_FILES
            if number == 50:
                reader = shards.read_shards(tmp_path / "store")
                read = [next(reader)]
    seen = {number for _, table in [*read, *reader] for number in table["replication"].to_pylist()}
    assert seen == set(range(200))
    assert open_results(tmp_path)["estimate"].values.tolist() == [list(range(200))]


def test_an_edit_of_a_users_design_is_refused_but_a_new_class_is_not(run, tmp_path):
    file = toy_file(tmp_path / "study")
    code = file.with_name("mine.py")
    source, before = code.read_text("utf-8"), run(file)
    code.write_text(source + "\n\nclass Another(Mean):\n    pass\n", "utf-8")
    assert run(file)["seconds"].equals(before["seconds"])
    code.write_text(source.replace("rng.normal", "rng.laplace"), "utf-8")
    with pytest.raises(InputError, match=r"(?s)the code of Normal.*has changed.*--out"):
        run(file)


def test_a_new_default_that_moves_the_streams_is_refused(run, tmp_path):
    file = toy_file(tmp_path / "study", replications=1)
    code = file.with_name("mine.py")
    source = code.read_text("utf-8")
    run(file)
    code.write_text(source.replace("n: int = 10", "n: int = 11"), "utf-8")
    run(file)
    code.write_text(source.replace("n: int = 10", "n: int = 5"), "utf-8")
    with pytest.raises(InputError, match="default has changed"):
        run(file)


def test_another_class_cannot_take_over_a_kind():
    class First(Normal):
        kind = "mine"

    class Second(Normal):
        kind = "mine"

        def sample(self, rng):
            return rng.laplace(size=self.n)

    old, new = (Manifest.of(toy_study(dgp=design())) for design in (First, Second))
    assert "the code of mine" in new.changes_from(old)[0]


def test_an_edit_of_the_librarys_design_is_seen_but_using_it_is_not(monkeypatch):
    study = sdsim.Study(dgp={"kind": "spillover", "n": 50}, estimators={"linear": {}})
    old = Manifest.of(study)
    study.draw(0)
    assert Manifest.of(study).changes_from(old) == []
    monkeypatch.setattr("dgps.minimum_wage._REFERENCE_SOURCES", ((1, 0), (2, 0), (3, 0)))
    assert "the code of dgps." in Manifest.of(study).changes_from(old)[0]


def test_an_edit_of_sdsim_itself_is_reported(run, tmp_path, capsys):
    run(toy_study(replications=1))
    path = tmp_path / "out" / "store" / "manifest.json"
    path.write_text(path.read_text("utf-8").replace('-source":"', '-source":"old'), "utf-8")
    run(toy_study(replications=2))
    assert "this run has sdsim-source" in capsys.readouterr().err


def test_a_file_that_is_not_the_stores_is_left_alone(run, tmp_path):
    path = tmp_path / "out" / "store" / "long.parquet"
    export(run(toy_study(replications=1)), path)
    run(toy_study(replications=1))
    assert path.exists()


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[:40], "is damaged"),
        (lambda text: text.replace('"format_version":2', '"format_version":3'), "Upgrade sdsim"),
        (
            lambda text: text.replace('decomposition":"', 'decomposition":"0.').replace(
                '"format_version":2', '"format_version":1'
            ),
            "(?s)was 0.0.*finish it",
        ),
        (None, "no store/manifest.json"),
    ],
)
def test_a_store_of_unknown_origin_is_left_alone(run, tmp_path, edit, message):
    run(toy_study(replications=1))
    path = tmp_path / "out" / "store" / "manifest.json"
    files = shards.shard_files(path.parent)
    if edit:
        path.write_text(edit(path.read_text("utf-8")), "utf-8")
    else:
        path.unlink()
    with pytest.raises(InputError, match=message):
        run(toy_study())
    assert shards.shard_files(path.parent) == files


def test_results_open_without_their_store(run, tmp_path):
    results = run(toy_study())
    shutil.rmtree(tmp_path / "out" / "store")
    xr.testing.assert_identical(open_results(tmp_path / "out"), results)
    with pytest.raises(InputError, match="no results at"):
        open_results(tmp_path)


@pytest.mark.parametrize("name", ["long.csv", "long.parquet"])
def test_an_export_holds_every_record(run, tmp_path, name):
    study = toy_study(paired={"mean": [0, 1]}, estimators={"mean": Mean(fault="error")})
    results, path = run(study), tmp_path / name
    assert export(results, path) == 80
    if name.endswith("csv"):
        table = pd.read_csv(path)
    else:
        table = pd.read_parquet(path)
        assert json.loads(table.attrs["study"])["seed"] == 3
    assert list(table)[:5] == ["cell", "n", "mean", "estimator", "replication"]
    np.testing.assert_allclose(table["estimate"], results["estimate"].values.ravel(), rtol=1e-12)
    assert (table["truth"] == table["mean"]).all()
    assert set(table["weight[A]"].dropna()) == {0.5}
    assert set(table["reason"][table["status"] == "error"]) == {"ValueError: too large, é"}


def test_a_store_of_format_version_1_still_opens(fixtures):
    """The fixture is never written again. Its numbers also pin the random streams."""
    results = open_results(fixtures / "store_v1")
    assert results.attrs["format_version"] == 1
    assert dict(results["weight"].sizes) == {
        "n": 2, "estimator": 2, "replication": 8, "source": 2,
    }  # fmt: skip
    expected = plain_loop(toy_study(replications=8))
    np.testing.assert_allclose(results["estimate"].sel(estimator="mean"), expected, rtol=1e-12)
    summary = sdsim.performance(results)
    np.testing.assert_allclose(summary["bias"].sel(estimator="mean"), expected.mean(axis=1))
    assert summary["failures"].sel(estimator="fragile").sum() > 0
    assert_same(open_results(fixtures / "store_v1" / "results.nc"), results)


def test_a_store_of_format_version_1_opens_with_every_status_and_listed_cells(fixtures):
    results = open_results(fixtures / "store_v1_cells")
    assert set(results["status"].values.flat) == set(STATUSES) - {"machine"}
    assert results["kind"].values.tolist() == ["Normal", "Tilted"]
    assert_same(open_results(fixtures / "store_v1_cells" / "results.nc"), results)


def test_a_store_of_format_version_1_can_be_topped_up(run, tmp_path):
    """Its files have no column of warnings, and its manifest no `build`."""
    run(toy_study(replications=3))
    store = tmp_path / "out" / "store"
    for path, table in list(shards.read_shards(store)):
        shards.write_shard(store, [table.drop_columns("warnings")])
        path.unlink()
    manifest = json.loads((store / "manifest.json").read_bytes()) | {"format_version": 1}
    for identity in (manifest["design"], *manifest["known_estimators"].values()):
        del identity["build"]
    (store / "manifest.json").write_text(json.dumps(manifest), "utf-8")
    assert "warnings" not in open_results(tmp_path / "out")
    assert_same(run(toy_study()), run(toy_study(), "clean"))


def test_a_store_of_format_version_2_still_opens(fixtures):
    """The fixture is never written again."""
    results = open_results(fixtures / "store_v2")
    assert results.attrs["format_version"] == 2
    assert set(results["status"].values.flat) == {"ok", "error", "machine"}
    expected = plain_loop(toy_study(sweep={"mean": np.arange(0, 0.4, 0.1)[2:]}, replications=8))
    own = results.sel(estimator="own")
    np.testing.assert_allclose(own["estimate"], expected, rtol=1e-12)
    assert (own["truth"] == own["estimate"] - 1).all() and own["se"].isnull().all()
    assert (results["truth"].sel(estimator="fragile", mean=0.3) == 3 * 0.1).all()
    assert set(results["warnings"].values.flat) == {"", "UserWarning: this looks too large"}
    assert_same(open_results(fixtures / "store_v2" / "results.nc"), results)


def test_a_summary_of_fewer_replications_does_not_outlive_them(run, tmp_path):
    run(toy_study(replications=2))
    summary = tmp_path / "out" / "summary.csv"
    summary.touch()
    run(toy_study(replications=2))
    assert summary.exists()
    run(toy_study(replications=3))
    assert not summary.exists()
