"""The findings in results/ are those of the bundled studies as they now stand."""

import re
import shutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from results.glance import MAPS
from results.pages.unseen_worlds import SEARCHES, STUDY
from sdsim.analysis.maps.fitted import Map
from sdsim.experiment.search.plan import load_stress
from sdsim.experiment.study.bundled import bundled_studies
from sdsim.experiment.study.file import load_study

ROOT = Path(__file__).parents[1]
RESULTS = ROOT / "results"
# These have no page: the maps outdate two, and `worlds` is a trial for users' estimators.
WITHOUT_A_PAGE = {"quickstart", "uniform-validity", "least-favourable", "worlds"}
# These three share the page `unseen-worlds`.
NAMES = sorted(set(bundled_studies()) - WITHOUT_A_PAGE - {*SEARCHES, STUDY})
ON_REAL_TABLES = ["real-data", "star", "calibrated", "unseen-worlds"]


def summary(name):
    return pd.read_csv(RESULTS / name / "summary.csv")


def text(path):
    return path.read_text(encoding="utf-8")


@pytest.mark.parametrize("name", NAMES + ON_REAL_TABLES)
def test_each_study_has_a_page_a_figure_and_a_line_in_the_index(name):
    assert callable(import_module(f"results.pages.{name.replace('-', '_')}").write)
    assert list((RESULTS / name).glob("*.png"))
    assert f"({name}/README.md)" in text(RESULTS / "README.md")
    assert not re.search(r"\bnan\b", text(RESULTS / name / "README.md"))


@pytest.mark.parametrize("name", NAMES)
def test_each_summary_has_all_the_replications_that_its_study_asks_for(name):
    study = (load_stress if name in MAPS else load_study)(name)[0]
    rows = summary(name)
    assert study.replications >= 1000
    assert (rows["usable"] + rows["failures"] == study.replications).all()
    assert set(rows["estimator"]) == set(study.compared)
    assert {getattr(one, "bootstrap", 200) for one in study.compared.values()} == {200}


@pytest.mark.parametrize("name", sorted(set(NAMES) - set(MAPS)))
def test_each_summary_has_the_cells_of_its_study(name):
    study, rows = load_study(name)[0], summary(name)
    for estimator, entrant in study.entrants.items():
        cells = [cell for cell, runs in zip(study.grid, entrant.cells, strict=True) if runs]
        truths = [cell.design.estimands()["truth"] for cell in cells]
        assert rows.loc[rows["estimator"] == estimator, "truth"].tolist() == pytest.approx(truths)


@pytest.mark.parametrize("name", MAPS)
def test_each_map_has_spent_its_budget(name):
    assert Map.load(RESULTS / name).depths.sum() == pytest.approx(load_stress(name)[1].budget, 0.01)


def test_the_unseen_worlds_are_those_that_their_studies_name():
    folder, rows = RESULTS / "unseen-worlds", summary("unseen-worlds")
    worlds, worst = (pd.read_csv(folder / file) for file in ("worlds.csv", "stress.csv"))
    for name in SEARCHES:
        study, plan = load_stress(name)[:2]
        first, last = plan.ranges["world"]
        for label, estimator in study.compared.items():
            own, confirmed = (
                worlds[worlds["estimator"] == label],
                worst[worst["estimator"] == label],
            )
            assert first >= 1000 and set(own["world"]) == set(range(first, last + 1))
            assert (confirmed["usable"] + confirmed["failures"] == study.replications).all()
            assert estimator.bootstrap == 200
    study = load_study(STUDY)[0]
    assert (rows["usable"] + rows["failures"] == study.replications).all()
    truths = [cell.design.estimands()["truth"] for cell in study.grid]
    assert rows.loc[rows["estimator"] == "efficient", "truth"].tolist() == pytest.approx(truths)


def test_the_readme_quotes_only_figures_that_the_findings_have():
    section = text(ROOT / "README.md").partition("## Findings")[2].partition("\n## ")[0]
    figures = set(re.findall(r"\b0\.\d+", section))
    pages = "".join(text(RESULTS / name / "README.md") for name in NAMES + ON_REAL_TABLES)
    prose = "\n".join(line for line in pages.splitlines() if not line.startswith("|"))
    assert figures and figures <= set(re.findall(r"\b0\.\d+", prose))


def test_the_backtests_have_every_estimator_that_was_chosen():
    from results.real_tables import TABLES, estimators

    rows = summary("real-data")
    for name, table in TABLES.items():
        assert set(rows.loc[rows["table"] == name, "estimator"]) == {
            *estimators(table),
            "no-change",
        }


def test_the_calibrated_designs_have_all_their_replications():
    rows = summary("calibrated")
    assert (
        set(rows["table"]) == {"cps", "atus"} and (rows["usable"] + rows["failures"] == 1000).all()
    )


@pytest.mark.parametrize(
    "name",
    [
        "convergence",
        "failed-assumptions",
        "size-power",
        "weight-set",
        "efficiency",
        "validity-map",
        *ON_REAL_TABLES,
    ],
)
def test_a_page_is_redrawn_from_its_own_csv_files(name, tmp_path, monkeypatch):
    folder = shutil.copytree(RESULTS / name, tmp_path / name)
    (folder / "README.md").unlink()
    (tmp_path / "pages").mkdir()
    (tmp_path / "pages" / f"{name.replace('-', '_')}.py").touch()
    monkeypatch.setattr("results.__main__.HERE", tmp_path)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    import_module("results.__main__").main(name, redraw=True)
    for kept in (RESULTS / name).iterdir():
        assert kept.suffix == ".png" or text(folder / kept.name) == text(kept)
    assert {file.name for file in folder.iterdir()} == {f.name for f in (RESULTS / name).iterdir()}


def test_the_folder_stays_small():
    assert sum(file.stat().st_size for file in RESULTS.rglob("*")) < 15e6


def test_the_weight_sets_parts_give_the_estimators_own_decision():
    from results.pages.weight_set import covers

    study = load_study("weight-set")[0].replace(sweep={"n": [100]})
    design = study.grid[0].design
    decisions = []
    for replication in range(12):
        sample, context = study.draw(replication, study.grid[0].values)
        found = study.compared["synthetic"].estimate(sample, context)
        phi = np.array([list(found["phi"].values.values())])
        covariance = np.reshape(list(found["phi_covariance"].values.values()), (1, 5, 5))
        assert covers(np.array(design.mix()), phi, covariance) == found["weights_covered"]
        decisions.append(found["weights_covered"])
    assert set(decisions) == {0, 1}
