import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr
from typer.testing import CliRunner

import sdsim
from sdsim.analysis.worst_cases import save, saved_worst, worst_table
from sdsim.cli.main import app
from sdsim.experiment.search.plan import Stress
from sdsim.experiment.search.space import Space
from sdsim.experiment.search.stress import stress
from sdsim.experiment.store.folder import open_results
from sdsim.experiment.store.shards import shard_files
from tests.experiment.weak_spot import Terrain, Trusting

STUDY = sdsim.Study(dgp=Terrain(), estimators={"trusting": Trusting()}, replications=1000, seed=1)
SQUARE = {"x": [0, 1], "y": [0, 1]}
PLAN = {"ranges": SQUARE, "choices": {"shape": ["even", "odd"]}, "budget": 10_000, "points": 64}
pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture(scope="module")
def search(local_client, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stress")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sdsim.analysis.report.pictures", lambda *_: [])
        return stress(STUDY, folder, local_client, progress=False, **PLAN), folder


def true_coverage(rows):
    designs = [Terrain(x=row.x, y=row.y, shape=row.shape) for row in rows.itertuples()]
    return 2 * ndtr(1.959964 / np.array([design.spread() for design in designs])) - 1


def test_it_finds_the_planted_weak_spot(search):
    found, _ = search
    everywhere = true_coverage(found.searched)
    assert np.median(everywhere) > 0.945
    best = found.worst.iloc[0]
    assert true_coverage(found.worst)[0] < everywhere.min() + 3 * best["search_mcse"]
    assert best["confirmed"] < 0.8
    errors = found.worst["confirmed"] - true_coverage(found.worst)
    assert (abs(errors) < 4 * found.worst["confirmed_mcse"]).all()


def test_it_keeps_to_its_budget_and_counts_what_it_skips(search):
    found, folder = search
    assert 9_900 < found.searched["usable"].sum() <= 10_000
    assert (len(found.searched), found.searched["y"].max() <= 0.9) == (64, True)
    assert "Designs refused: " in repr(found)
    assert "Least favourable designs" in (folder / "report.html").read_text(encoding="utf-8")
    assert pd.read_csv(folder / "stress.csv")["rank"].tolist() == [1, 2, 3]


def test_the_confirmation_shares_no_sample_with_the_search(search):
    found, folder = search
    searched = open_results(folder / "search")
    assert set(found.results["x"].values) <= set(searched["x"].values)
    assert not np.intersect1d(found.results["estimate"], searched["estimate"]).size


def test_a_report_elsewhere_has_the_table_unless_it_is_of_other_results(search, tmp_path):
    found, folder = search
    ran = CliRunner().invoke(app, ["report", str(folder), "--out", str(tmp_path / "new")])
    assert ran.exit_code == 0, ran.output
    page = (tmp_path / "new" / "report.html").read_text(encoding="utf-8")
    assert page.index("Least favourable designs") < page.index(f">x = {found.worst['x'][0]:g}, y")
    other = found.results.assign(se=found.results["se"] * 2)
    assert saved_worst(folder, sdsim.performance(other)) is None


@pytest.mark.parametrize("label", ["=a", "1.10", "NA"])
def test_a_saved_table_keeps_an_estimators_label(search, tmp_path, label):
    found, _ = search
    save(replace(found, worst=found.worst.assign(estimator=label)), tmp_path)
    summary = sdsim.performance(found.results).assign_coords(estimator=[label])
    assert worst_table(saved_worst(tmp_path, summary)).body[0][0] == label


def test_a_resumed_search_ends_alike(search, local_client, tmp_path):
    found, folder = search
    shutil.copytree(folder / "search", tmp_path / "search")
    min(shard_files(tmp_path / "search" / "store")).unlink()
    again = stress(STUDY, tmp_path, local_client, progress=False, **PLAN)
    pd.testing.assert_frame_equal(again.worst, found.worst)
    pd.testing.assert_frame_equal(again.searched, found.searched)


def test_the_command_seeks_size_only_where_the_null_holds(local_client, tmp_path):
    shutil.copy(Path(__file__).with_name("weak_spot.py"), tmp_path)
    (tmp_path / "size.toml").write_text(
        """
        replications = 200
        dgp = { kind = "weak_spot.py:Terrain", x = 0.7, y = 0.25 }
        estimators.trusting.kind = "weak_spot.py:Trusting"
        [stress]
        budget = 800
        finalists = 1
        measures = ["rejection"]
        choices = { shape = ["even", "odd"], violation = [0, 3] }
        """,
        encoding="utf-8",
    )
    out = str(tmp_path / "out")
    command = ["stress", str(tmp_path / "size.toml"), "--out", out]
    ran = CliRunner().invoke(app, [*command, "--scheduler", local_client.scheduler.address])
    assert ran.exit_code == 0, ran.output
    assert "cell 0: shape = odd, violation = 0\n" in ran.stdout
    assert "Size is above its nominal level beyond Monte Carlo error in 1 of 1" in ran.stdout
    stored = open_results(out)["estimate"].sel(replication=3).item()
    replay = CliRunner().invoke(app, ["replay", out, "--replication", "3"])
    assert f"estimate = {stored!r}" in replay.stdout


def test_a_search_can_choose_among_designs_but_takes_no_only(local_client, tmp_path):
    class Rough(Terrain):
        """Defined beside a client, which must not travel with it."""

        def spread(self):
            return 3

    plan = {"choices": {"kind": [Terrain, Rough]}, "budget": 100, "finalists": 1}
    found = stress(STUDY.replace(replications=20), tmp_path, local_client, progress=False, **plan)
    assert found.worst["kind"].tolist() == ["Rough"]
    (tmp_path / "s.toml").write_text("estimators.a.only.kind = ['x']\n[stress]", encoding="utf-8")
    with pytest.raises(sdsim.InputError, match="every estimator on every design"):
        stress(tmp_path / "s.toml")


def test_starts_fill_the_ranges_to_their_ends_with_the_fields_own_types():
    plan = Stress(ranges={"x": [0, 1], "n": [10, 1000]}, logarithmic=["n"], points=64, budget=10**4)
    points = pd.DataFrame(Space(STUDY, plan).evenly(plan.starts, STUDY.seed).points)
    assert points.agg(["min", "max"]).to_dict("list") == {"x": [0, 1], "n": [10, 1000]}
    assert points["x"].nunique() > 40
    assert points["n"].dtype == int
    assert 70 < points["n"].median() < 140


def test_starts_can_be_kept_to_the_assumptions():
    study = sdsim.Study(dgp={"kind": "minimum-wage"}, estimators={"synthetic": {}})
    space = {"ranges": {"sticks": [[0, 1], [0, 1]]}, "choices": {"hidden": [0, 0.5]}}
    starts = Space(study, Stress(**space, within="assumptions", budget=1000)).evenly(6, study.seed)
    assert [point["hidden"] for point in starts.points] == [0] * 6
    assert starts.outside > 0
    starts = Space(study, Stress(**space, within="null", budget=1000)).evenly(6, study.seed)
    assert {point["hidden"] for point in starts.points} == {0, 0.5}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ranges": {}}, "nothing to search"),
        ({"ranges": {"x": [1, 0]}}, "low < high"),
        ({"ranges": {"violations": [0, 1]}}, "Did you mean 'violation'"),
        ({"budget": 50}, "Raise it to 60"),
        ({"measures": ["bias"]}, "neither a coverage nor a rejection"),
        ({"measures": ["weight_coverage"]}, "Did you mean 'coverage'"),
        ({"within": "assumptions"}, "does not state its assumptions"),
        ({"ranges": {"violation": [1, 2]}, "within": "null"}, "excluded by within = 'null'"),
    ],
)
def test_mistakes_are_named(local_client, tmp_path, options, message):
    with pytest.raises(sdsim.InputError, match=message):
        stress(STUDY, tmp_path, local_client, **{"ranges": SQUARE, "budget": 100} | options)
