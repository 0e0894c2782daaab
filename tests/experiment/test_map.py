import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import binom, kstest
from typer.testing import CliRunner

import sdsim
from benchmarks import planted_dip
from sdsim.analysis import plot_map
from sdsim.analysis.judgement import upper_limit
from sdsim.analysis.maps.fitted import Map
from sdsim.analysis.outputs import write_outputs
from sdsim.analysis.worst_cases import _judged
from sdsim.cli.main import app
from sdsim.experiment.search.halving import halve
from sdsim.experiment.search.mapping import explore
from sdsim.experiment.search.plan import Stress
from sdsim.experiment.search.simplex import weights_from
from sdsim.experiment.search.space import Space
from sdsim.experiment.store.folder import open_results
from sdsim.experiment.store.shards import shard_files
from tests.experiment.weak_spot import Mix, Trusting

STUDY = sdsim.Study(dgp=Mix(), estimators={"trusting": Trusting()}, replications=200, seed=1)
PLAN = {
    "map": True,
    "budget": 1000,
    "finalists": 2,
    "simplex": {"weights": [2, 4]},
    "ranges": {"n": [100, 1000]},
    "logarithmic": ["n"],
    "choices": {"shape": ["even", "odd"]},
}
SEEDS = range(3)
pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture(scope="module")
def dips():
    return [planted_dip.trial(explore, seed) for seed in SEEDS]


@pytest.fixture(scope="module")
def mapped(local_client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("map")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sdsim.analysis.maps.report.figures", lambda _: [])
        return sdsim.stress(STUDY, folder, local_client, progress=False, **PLAN), folder


def test_it_finds_a_narrow_dip_more_often_than_the_search(dips):
    searches = [planted_dip.trial(halve, seed) for seed in SEEDS]
    assert all(found.spent <= planted_dip.BUDGET for _, found in dips)
    by_map, by_search = (
        sum(planted_dip.finds_dip(*one) for one in own) for own in (dips, searches)
    )
    assert by_map > by_search


def test_it_recovers_the_surface_within_its_stated_error(dips):
    actual, stated = np.hstack([planted_dip.errors(*one) for one in dips])
    # Errors within a map move together, so each counts as some 20 independent ones.
    assert np.mean(abs(actual) <= 1.96 * stated) > 0.95 - 3 * np.sqrt(
        0.95 * 0.05 / (20 * len(dips))
    )
    assert np.mean(stated) < 0.025


def test_the_idle_field_matters_least_and_the_held_out_designs_stay_unseen(dips):
    for design, found in dips:
        influences = found.map.influences.query("measure == 'coverage'").set_index("field")
        assert influences["influence"]["idle"] < influences["influence"]["y"] / 2
        row, rounds = found.map.summary.iloc[0], found.map.rounds
        truths = np.array([design.replace(**point).coverage() for point in found.starts.points])
        assert abs(row["mean"] - truths[rounds == 1].mean()) < 4 * row["mean_mcse"]
        assert row["grave_share_limit"] > np.mean(truths[rounds == 1] <= 0.8)
        assert row["held_out"] == (rounds == 0).sum() == 25
        assert all(rounds[found.ranking["trusting", "coverage"]] > 0)


def test_the_held_out_designs_expose_a_wrong_surface(dips):
    right, target = dips[0][1].map, ("trusting", "coverage")
    tally = right.tallies[target]
    total = np.where(right.rounds == 0, tally.trials / 4, tally.total)
    wrong = Map(
        *(right.axes, right.usual_n, right.points, right.rounds, right.depths),
        {target: tally._replace(total=total, squares=total)},
        right.alphas,
        {target: right.surface(target).tuned},
    )
    assert np.array_equal(wrong.at(target, right.x).value, right.at(target, right.x).value)
    assert wrong.summary["understates_error"].item()
    assert wrong.summary["held_out_error"].item() == pytest.approx(0.2, abs=0.03)


def test_a_map_on_the_runner_confirms_its_worst_designs_afresh(mapped):
    found, folder = mapped
    assert found.searched["usable"].sum() <= PLAN["budget"]
    assert set(found.worst["shape"]) == {"odd"}
    misses = (200 * (1 - found.worst["confirmed"])).round()
    assert found.worst["limit"].values == pytest.approx(
        1 - upper_limit(misses, 200, 0.975), abs=1e-3
    )
    estimates = [open_results(run)["estimate"] for run in (folder, *folder.glob("map/*"))]
    every = np.concatenate([one.values.ravel() for one in estimates])
    assert (len(estimates), len(np.unique(every))) == (7, len(every))
    page = (folder / "report.html").read_text(encoding="utf-8")
    for title in ("Which parameters matter", "How accurate", "What the map cannot exclude"):
        assert title in repr(found) and title in page
    assert found.worst["flagged"].all()
    assert "The coverage of trusting was found to be below 0.95" in page


def test_a_report_draws_the_map_or_says_that_it_is_damaged(mapped, tmp_path):
    found, folder = mapped
    write_outputs(found.results, tmp_path, folder)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<img") == 3 and "could not be drawn" not in page
    shutil.copy(folder / "stress.csv", tmp_path)
    (tmp_path / "map.json").write_text("{", encoding="utf-8")
    write_outputs(found.results, tmp_path)
    assert "map.json is damaged" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("misses", "flagged"), [(50, False), (62, False), (63, True)])
def test_a_finalist_is_flagged_by_an_exact_test(misses, flagged):
    assert (binom.sf(misses - 1, 1000, 0.05) < 0.05) == flagged
    for measure, rate in [("coverage", 1 - misses / 1000), ("rejection", misses / 1000)]:
        finalist = pd.DataFrame({measure: [rate], f"{measure}_n": 1000, "nominal": 0.95})
        assert _judged(finalist, measure)[1].tolist() == [flagged]


def test_a_resumed_map_ends_alike(mapped, local_client, tmp_path):
    found, folder = mapped
    shutil.copytree(folder / "map", tmp_path / "map")
    min(shard_files(tmp_path / "map" / "round-2" / "store")).unlink()
    again = sdsim.stress(STUDY, tmp_path, local_client, progress=False, **PLAN)
    pd.testing.assert_frame_equal(again.worst, found.worst)
    pd.testing.assert_frame_equal(again.searched, found.searched)


def test_a_saved_map_predicts_alike_and_only_inside_its_space(mapped):
    found, folder = mapped
    design = {"weights": [0.5, 0.5, 0], "n": 300, "shape": "odd"}
    pd.testing.assert_frame_equal(Map.load(folder).predict(**design), found.map.predict(**design))
    for change, message in [
        ({"n": 5000}, "n from 100 to 1000, and says nothing of 5000"),
        ({"weights": [0.5, 0.6]}, "simplex of 2 to 4"),
        ({"shap": "odd"}, "Did you mean 'shape'"),
    ]:
        with pytest.raises(sdsim.InputError, match=message):
            found.map.predict(**design | change)


@pytest.mark.parametrize(
    ("fields", "labels"),
    [
        ((), ["Number of weights", "n", "Shape"]),
        (("n",), ["n", "n"]),
        (("n", "weights.size"), ["n", ""]),
        (("weights",), ["", ""]),
    ],
)
def test_it_is_drawn_against_any_field(mapped, fields, labels):
    assert [axes.get_xlabel() for axes in plot_map(mapped[0], *fields).axes] == labels


def test_a_drawn_curve_is_the_surface_where_the_other_fields_are_held(mapped):
    found, held = mapped[0], {"weights": [1, 0], "shape": "odd"}
    n, drawn = plot_map(found, "n", at=held).axes[0].lines[0].get_data()
    assert drawn[-1] == pytest.approx(found.map.predict(n=n[-1], **held)["value"][0])


@pytest.mark.parametrize("content", [None, "", "[]", '{"format": 1}', '{"format": 99}'])
def test_a_missing_or_damaged_map_is_named(tmp_path, content):
    if content is not None:
        (tmp_path / "map.json").write_text(content, encoding="utf-8")
    with pytest.raises(sdsim.InputError, match=r"map\.json"):
        plot_map(tmp_path)


def test_the_command_maps_a_size_and_a_length_over_a_few_choices(local_client, tmp_path):
    shutil.copy(Path(__file__).with_name("weak_spot.py"), tmp_path)
    (tmp_path / "size.toml").write_text(
        """
        replications = 200
        dgp = { kind = "weak_spot.py:Terrain", x = 0.7, y = 0.25 }
        estimators.trusting.kind = "weak_spot.py:Trusting"
        [stress]
        budget = 1000
        finalists = 1
        measures = ["rejection", "length"]
        choices = { shape = ["even", "odd"], violation = [0, 3] }
        """,
        encoding="utf-8",
    )
    command = ["stress", str(tmp_path / "size.toml"), "--map", "--out", str(tmp_path / "out")]
    ran = CliRunner().invoke(app, [*command, "--scheduler", local_client.scheduler.address])
    assert ran.exit_code == 0, ran.output
    worst = pd.read_csv(tmp_path / "out" / "stress.csv").set_index("measure")
    assert worst.loc["rejection", ["shape", "violation"]].tolist() == ["odd", 0]
    assert worst.loc["length", "confirmed"] == pytest.approx(2 * 1.959964)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.lists(st.floats(0, 1, exclude_max=True), min_size=12, max_size=12), st.integers(2, 10**6))
def test_weights_lie_on_the_simplex(shares, n):
    weights = weights_from(shares, 2, 9, n)
    assert 2 <= len(weights) <= 9 and min(weights) >= 0
    assert sum(weights) == pytest.approx(1, abs=1e-9)


def test_a_third_of_the_weights_lie_inside_a_third_on_faces_and_a_third_beside_them():
    space = Space(STUDY.replace(dgp=Mix(n=10**6)), Stress(simplex={"weights": 3}, budget=1000))
    rows = np.random.default_rng(0).random((3000, space.dimensions))
    weights = np.array([space.point(row)["weights"] for row in rows])
    least, error = weights.min(axis=1), np.sqrt(2 / 9 / 3000)
    assert np.mean(least == 0) == pytest.approx(1 / 3, abs=4 * error)
    assert np.mean(least > 3 / 1000) == pytest.approx(1 / 3, abs=4 * error)
    assert np.mean(weights.max(axis=1) == 1) == pytest.approx(1 / 6, abs=4 * error)
    assert kstest(weights[rows[:, 1] < 1 / 3, 0], "beta", (1, 2)).pvalue > 0.001
    on_edge = weights[(weights[:, 2] == 0) & (weights.max(axis=1) < 1), 0]
    assert kstest(on_edge, "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 999}, "Raise it to 1,000"),
        ({"points": 20}, "at least 90 points"),
        ({"points": 900}, "Raise it to 2,000 or more, or lower `points`"),
        ({"simplex": {"weights": 1}}, "number of weights"),
        ({"simplex": {"weights": [0.5, 3]}}, "number of weights"),
        ({"simplex": {"n": 3}}, "takes no range"),
        ({"simplex": {"weight": 3}}, "Did you mean 'weights'"),
        ({"map": False, "measures": ["length"]}, "only a map"),
        ({"measures": ["weight_coverage"]}, "Did you mean 'coverage'"),
    ],
)
def test_mistakes_are_named(local_client, tmp_path, options, message):
    with pytest.raises(sdsim.InputError, match=message):
        sdsim.stress(STUDY, tmp_path, local_client, **PLAN | options)


def test_verify_checks_the_map_against_its_rounds(mapped, local_client, tmp_path):
    out = shutil.copytree(mapped[1], tmp_path / "copy")
    found = sdsim.verify(out, records=5, client=local_client, progress=False)
    assert found and {"map.json", "stress.csv"} <= found.files.keys()
    saved = json.loads((out / "map.json").read_bytes())
    saved["surfaces"][0][2][1][-1] += 1
    (out / "map.json").write_text(json.dumps(saved), "utf-8")
    pd.read_csv(out / "stress.csv").assign(confirmed=0.123).to_csv(out / "stress.csv", index=False)
    faults = sdsim.verify(out, records=5, client=local_client, progress=False).files
    assert "than map/held-out gives" in faults["map.json"] and faults["stress.csv"]
