import json

import numpy as np
import psutil
import pytest
import xarray as xr

import sdsim
from sdsim import InputError
from sdsim.experiment.package.merge import merge
from sdsim.experiment.store.folder import open_results
from tests.experiment.helpers import assert_same, plain_loop, python, toy_study
from tests.experiment.toys import Mean, Normal, Returns


def test_a_run_equals_a_plain_loop(run, tmp_path):
    study = toy_study(sweep={"n": [5, 8], "shares": [[0.5, 0.5], [1, 0, 0]]})
    results = run(study)
    assert results["estimate"].dims == ("n", "shares", "estimator", "replication")
    for output in ("estimate", "se", "coin"):
        assert (results[output].values.reshape(4, 20) == plain_loop(study, output)).all()
    assert results["shares"].values.tolist() == ["(0.5, 0.5)", "(1, 0, 0)"]
    assert results["source"].values.tolist() == ["B", "A", "C"]
    np.testing.assert_array_equal(results["true_weight"][0], [[0.5, 0.5, np.nan], [1, 0, 0]])
    assert (results["status"] == "ok").all() and (results["seconds"] > 0).all()
    assert json.loads(results.attrs["study"])["seed"] == 3
    assert json.loads(results.attrs["versions"])["numpy"] == np.__version__
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "out" / "results.nc"), results)


def test_the_numbers_do_not_depend_on_workers_or_order(run, tmp_path):
    backwards = toy_study(sweep={"n": [8, 5]})
    alone = sdsim.run(backwards, tmp_path / "one", workers=1, report=False, progress=False)
    assert_same(alone.sel(n=[5, 8]), run(toy_study()))


def test_paired_cells_share_a_dimension(run):
    results = run(toy_study(paired={"mean": [1, 2.5], "shares": [[1], [2]]}, replications=2))
    assert results["truth"].dims == ("cell", "n")
    assert results["truth"].values.tolist() == [[1, 1], [2.5, 2.5]]
    assert results["mean"].values.tolist() == [1, 2.5]
    assert results["shares"].values.tolist() == ["(1)", "(2)"]


def test_estimators_share_a_sample_and_a_context(run):
    first = Returns(what="{'estimate': context.shared('fit', sample.mean)}")
    second = Returns(what="{'estimate': context.shared('fit', lambda: 99)}")
    results = run(toy_study(sweep={}, estimators={"first": first, "second": second, "m": Mean()}))
    assert results["truth"].dims == ()
    assert (results["estimate"] == results["estimate"].sel(estimator="m")).all()


def test_names_that_clash_are_kept_apart(run):
    clashing = Returns(what="{'estimate': 1, 'n': 2, 'truth': 3, 'weight': 4, 'source': 5}")
    results = run(toy_study(estimators={"a": clashing, "m": Mean()}, replications=1))
    one = results.sel(dgp_n=5, estimator="a", replication=0)
    assert [one[name] for name in ("n", "truth", "weight")] == [2, 3, 4]
    assert one["source_value"] == 5 and "source" in one["weight_by_source"].dims


@pytest.mark.parametrize(
    ("what", "reason"),
    [
        ("0.5", "Return a dict"),
        ("{'estimate': sample}", "must be a number"),
        ("{'estimate': 'high'}", "must be a number"),
        ("{'status': 1}", "cannot be called 'status'"),
        ("{'cell': 1}", "cannot be called 'cell'"),
        ("exit(1)", "SystemExit"),
    ],
)
def test_a_wrong_output_is_a_recorded_error(run, what, reason):
    results = run(toy_study(estimators={"a": Returns(what=what)}, replications=1))
    assert (results["status"] == "error").all() and results["estimate"].isnull().all()
    assert reason in results["reason"].values.flat[0]


def test_replications_run_on_one_thread_and_may_print(run):
    threads = "__import__('threadpoolctl').threadpool_info()[0]['num_threads']"
    noisy = Returns(what=f"print('hello') or {{'estimate': {threads}}}")
    assert (run(toy_study(estimators={"a": noisy}, replications=2))["estimate"] == 1).all()


def test_a_top_up_computes_only_what_is_missing(run):
    before = run(toy_study(replications=10))
    larger = toy_study(sweep={"n": [3, 5, 8]}, estimators={"new": Mean(scale=2), "mean": Mean()})
    after = run(larger)
    kept = after.sel(n=[5, 8], estimator=["mean"], replication=range(10))
    assert kept["seconds"].equals(before["seconds"])
    assert_same(after, run(larger, "clean"))
    assert run(toy_study(replications=10))["seconds"].equals(before["seconds"])


def test_a_fixed_field_can_become_a_swept_one(run):
    before = run(toy_study())
    after = run(toy_study(sweep={"n": [5, 8], "mean": [1, 0]}))
    assert after["seconds"].sel(mean=0, drop=True).equals(before["seconds"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 4}, "seed was 3, and is now 4"),
        ({"dgp": Normal(noise={"sd": 2})}, "dgp.noise.sd was 1, and is now 2"),
        ({"estimators": {"mean": Mean(scale=2)}}, "(?s)mean.scale was 1, and is now 2.*new label"),
        ({"estimators": {"mean": Returns(what="{}")}}, "kind was Mean, and is now Returns"),
    ],
)
def test_a_changed_study_is_never_spliced_in(run, tmp_path, changes, message):
    run(toy_study(replications=2))
    before = run(toy_study(replications=2, estimators={"other": Mean()}))
    with pytest.raises(InputError, match=message):
        run(toy_study(**changes))
    xr.testing.assert_identical(open_results(tmp_path / "out"), before)


def test_shards_merge_into_the_whole(run, tmp_path, no_figures):
    folders = [tmp_path / str(part) for part in (1, 2, 3)]
    parts = [run(toy_study(), str(part), shard=(part, 3)) for part in (1, 2, 3)]
    assert sum(int((part["status"] == "ok").sum()) for part in parts) == 40
    assert_same(merge([*folders, folders[0]], tmp_path / "merged"), run(toy_study()))
    run(toy_study(seed=4), "other", shard=(1, 3))
    with pytest.raises(InputError, match="seed was 3, and is now 4"):
        merge([folders[0], tmp_path / "other"], tmp_path / "mixed")
    with pytest.raises(InputError, match="no shard 0/3"):
        run(toy_study(), shard=(0, 3))


def precise_study(goal, measure="bias", **changes):
    precision = {"mcse": {measure: goal}, "round": 100}
    fields = {"sweep": {"n": [4, 25]}, "replications": 2000, "precision": precision}
    return toy_study(**fields | changes)


def test_each_cell_stops_at_the_first_round_that_is_precise(run, tmp_path):
    results = run(precise_study(0.032))
    for cell, estimates in enumerate(plain_loop(toy_study(sweep={"n": [4, 25]}, replications=600))):
        stop = next(r for r in range(100, 601, 100) if estimates[:r].std(ddof=1) / r**0.5 <= 0.032)
        assert (results["status"][cell] == "ok").sum() == stop
    assert (results["status"][1] == "pending").any()
    assert_same(open_results(tmp_path / "out"), results)
    run(precise_study(0.027), "further")
    assert_same(run(precise_study(0.032), "further"), results)


def test_a_coverage_of_one_so_far_does_not_end_a_cell(run):
    wide = {"mean": Mean(scale=100)}
    results = run(precise_study(0.008, "coverage", estimators=wide))
    assert results.sizes["replication"] == 200  # √(2 (r + 2) / (r + 4)³) passes 0.008 at r = 172


def test_one_usable_replication_is_not_precise(run):
    study = precise_study(0.1, sweep={}, replications=4)
    first = study.draw(0)[0][0]
    once = {"a": Returns(what=f"{{'estimate': 1 / int(sample[0] == {float(first)!r})}}")}
    results = run(study.replace(estimators=once, precision={"mcse": {"bias": 0.1}, "round": 2}))
    assert results["status"].values.tolist() == [["ok", "error", "error", "error"]]


def test_a_precision_out_of_reach_is_said(run, capsys):
    assert run(precise_study(1e-6, replications=130)).sizes["replication"] == 130
    assert "2 of 2 cells fall short" in capsys.readouterr().err
    bare = {"a": Returns(what="{'estimate': 1}")}
    with pytest.raises(InputError, match="no estimator returns"):
        run(precise_study(0.1, "coverage", estimators=bare))


def test_nothing_listens_beyond_loopback(local_client):
    sockets = psutil.Process().net_connections()
    assert {one.laddr.ip for one in sockets if one.status == "LISTEN"} == {"127.0.0.1"}


def test_a_plain_script_needs_no_guard(tmp_path):
    folder = tmp_path / "with spaces"
    folder.mkdir()
    (folder / "neighbour.py").write_text("def half(x):\n    return x / 2\n", "utf-8")
    (folder / "script.py").write_text(
        """
import neighbour, sdsim

class Constant(sdsim.DGP):
    def sample(self, rng):
        return 3

    def estimands(self):
        return {"truth": 1}

class Half(sdsim.Estimator):
    def estimate(self, sample, context):
        return {"estimate": neighbour.half(sample) * isinstance(context.design, Constant)}

study = sdsim.Study(name="mine", dgp=Constant(), estimators={"half": Half()}, replications=2)
print(sdsim.run(study, report=False).estimate.values.tolist())
""",
        "utf-8",
    )
    done = python("script.py", folder)
    assert done.stdout == "[[1.5, 1.5]]\n", done.stderr
    assert "2/2 replications" in done.stderr
    assert all(line.startswith("[") for line in done.stderr.splitlines())  # only progress
    assert (folder / "runs" / "mine" / "results.nc").exists()
