"""Searches and maps over worlds, and the features that go with failure."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import f_oneway
from typer.testing import CliRunner

import sdsim
from sdsim.analysis import over_worlds
from sdsim.analysis.outputs import write_outputs
from sdsim.analysis.worlds import FEATURE, _anova_p_values, _groups, analysed
from sdsim.cli.main import app
from sdsim.experiment.search.plan import load_stress
from sdsim.experiment.search.worlds import space_of
from tests.experiment.weak_spot import Lands, Trusting
from tests.simulating import not_above

STUDY = sdsim.Study(dgp=Lands(), estimators={"trusting": Trusting()}, replications=400, seed=1)
pytestmark = pytest.mark.usefixtures("no_figures")


def heights(worlds):
    return np.array([Lands(world=world).features()["height"] for world in worlds])


def flagged(found):
    features = found.features[found.features["flagged"]]
    return features.groupby("measure")["feature"].agg(list).to_dict()


def test_a_search_finds_the_feature_and_confirms_the_worst_worlds(local_client, tmp_path):
    plan = {"budget": 4000, "measures": ["coverage", "rejection", "effect_coverage"]}
    found = sdsim.stress(STUDY, tmp_path, local_client, worlds=(500, 579), progress=False, **plan)
    assert sorted(found.searched["world"]) == list(range(500, 580))
    assert flagged(found.over_worlds) == {"coverage": ["height"], "rejection": ["height"]}
    assert (heights(found.worst["world"]) > 2 / 3).all()
    assert (abs(found.worst["confirmed"] - found.worst["nominal"]) > 0.15).all()

    # The means are of the first round alone, and a size only of the worlds where the null holds.
    means = found.over_worlds.means.set_index("measure")
    assert means["worlds"].to_dict() == {"coverage": 80, "rejection": 60}
    assert set(found.over_worlds.worlds["usable"]) == {25}
    exact = np.where(heights(range(500, 580)) > 2 / 3, 0.673, 0.95).mean()
    assert means.loc["coverage", "mean"] == pytest.approx(exact, abs=4 * (0.12 / 2000) ** 0.5)

    assert "No estimator gave these measures: effect_coverage" in " ".join(repr(found).split())
    (tmp_path / "report.html").unlink()
    write_outputs(found.results, tmp_path)
    group = f"height: {found.over_worlds.features['worst_group'][0]}"
    assert group in repr(found) and group in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_map_is_a_function_of_the_features(local_client, tmp_path):
    plan = {"budget": 3000, "points": 90, "ranges": {"world": [0, 10**9]}, "finalists": 1}
    found = sdsim.stress(STUDY, tmp_path, local_client, map=True, progress=False, **plan)
    assert {axis.name for axis in found.map.axes} == {"height", "width", "soil"}
    low, high = (
        found.map.predict(height=height, width=0.5, soil="clay")["value"][0]
        for height in (0.2, 0.9)
    )
    assert low > 0.9 and high < 0.8
    rounds = found.searched.groupby("round")["world"].agg(set)
    assert rounds[0] and not rounds[0] & set().union(*rounds[rounds.index > 0])
    assert flagged(found.over_worlds) == {"coverage": ["height"]}


def test_other_fields_vary_along_with_the_worlds():
    plan = {"choices": {"world": [7, 3, 9]}, "ranges": {"noise": [1, 2]}, "budget": 200}
    space = space_of(*load_stress(STUDY, **plan))
    points = space.evenly(space.starts, 0).points
    assert [point["world"] for point in points][:4] == [7, 3, 9, 7] and len(points) == 10
    assert set(space.flat(points[0])) == {"height", "width", "soil", "noise"}


def test_worlds_that_an_estimator_refuses_are_skipped():
    space = space_of(*load_stress("worlds", estimators={"tobit": {}}, worlds=(0, 9)))
    starts = space.evenly(space.starts, 0)
    assert [point["world"] for point in starts.points] == [4, 5, 8] and len(starts.refusals) == 7


def test_an_ordinary_study_gives_each_value_of_another_field_its_own_rows(run):
    results = run(
        STUDY.replace(sweep={"world": list(range(60)), "noise": [0.1, 1]}, replications=20)
    )
    found = over_worlds(results, "coverage", Lands())
    assert found.means[["noise", "worlds"]].to_numpy().tolist() == [[0.1, 60], [1, 60]]
    assert found.features.query("flagged")[["noise", "feature"]].to_numpy().tolist() == [
        [1, "height"]
    ]
    with pytest.raises(sdsim.InputError, match="Pass it as `design`"):
        over_worlds(results)
    with pytest.raises(sdsim.InputError, match="Sweep it"):
        over_worlds(results.sel(world=0, drop=True), design=Lands())


def test_features_that_do_not_matter_are_seldom_flagged():
    rng, events = np.random.default_rng(0), []
    for _ in range(60):
        # A few worlds are far worse than the rest, which an F table would not allow for.
        coverage = rng.binomial(20, np.where(rng.random(40) < 0.1, 0.6, 0.95)) / 20
        table = pd.DataFrame(rng.random((40, 8))).add_prefix(FEATURE)
        table = table.assign(estimator="e", coverage=coverage, failed=0.0)
        events.append(analysed(table, ["coverage"]).features["flagged"].any())
    assert not_above(events, 0.05)


def test_a_feature_is_not_flagged_for_going_with_the_cause():
    rng = np.random.default_rng(0)
    cause, second = rng.random((2, 300)) < 0.3
    table = pd.DataFrame(
        {"cause": cause, "twin": cause ^ (rng.random(300) < 0.1), "second": second}
    )
    coverage = rng.binomial(20, 0.95 - 0.2 * cause - 0.08 * second) / 20
    table = table.add_prefix(FEATURE).assign(estimator="e", coverage=coverage, failed=0.0)
    assert flagged(analysed(table, ["coverage"])) == {"coverage": ["cause", "second"]}


def test_the_statistic_is_that_of_scipy():
    rng = np.random.default_rng(0)
    rates, groups = rng.random(50), _groups(pd.Series(rng.integers(1, 13, 50)))
    plain = f_oneway(*(rates[own] for own in groups.values())).pvalue
    assert len(groups) == 3 and _anova_p_values(rates[None], groups)[0] == pytest.approx(plain)


def test_one_command_tries_an_estimator_on_random_worlds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flags = "--estimator no-change --worlds 7,12 --budget 120 --replications 5 --workers 1"
    result = CliRunner().invoke(app, ["stress", "worlds", *flags.split()])
    assert result.exit_code == 0 and "Over all the worlds" in result.output
    assert pd.read_csv("runs/worlds/worlds.csv")["world"].tolist() == list(range(7, 13))
    study, plan = load_stress("runs/worlds/code/study.toml")
    assert list(study.compared) == ["no-change"] and plan.ranges == {"world": [7, 12]}


@pytest.mark.parametrize("worlds", ["9", "9,3", "a,b", "1.5,9", "-5,-1"])
def test_a_wrong_range_of_worlds_is_refused(worlds, tmp_path):
    result = CliRunner().invoke(
        app, ["stress", "worlds", f"--worlds={worlds}", f"--out={tmp_path}"]
    )
    assert isinstance(result.exception, sdsim.InputError) and "world" in str(result.exception)
