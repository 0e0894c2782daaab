"""What a map leaves out, and its folder after an edit."""

import json
import math
import shutil
from dataclasses import replace

import pytest

import sdsim
from sdsim.analysis.maps.axes import Axis
from sdsim.analysis.maps.fitted import Map
from sdsim.analysis.maps.report import findings
from sdsim.analysis.outputs import write_outputs
from tests.experiment.weak_spot import Mix, Trusting

pytestmark = pytest.mark.usefixtures("no_figures")


def sentences(found, worst):
    return [finding.text for finding in findings(found, worst)]


class Fragile(sdsim.Estimator):
    def estimate(self, sample, context):
        if context.design.shape == "odd":
            raise ValueError("Too odd.")
        return {"estimate": sample, "se": 10.0}


class Vague(sdsim.Estimator):
    def estimate(self, sample, context):
        half = 0.5 if abs(sample) < 0.5 else math.inf
        return {"estimate": sample, "lower": sample - half, "upper": sample + half}


class Wide(sdsim.Estimator):
    def estimate(self, sample, context):
        return {"estimate": sample, "se": 20.0}


@pytest.fixture(scope="module", autouse=True)
def no_map_pictures():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("sdsim.analysis.maps.report.figures", lambda _: [])
        yield


@pytest.fixture(scope="module")
def mapped(local_client, tmp_path_factory, no_map_pictures):
    folder = tmp_path_factory.mktemp("map")
    estimators = {"trusting": Trusting(), "fragile": Fragile(), "vague": Vague(), "wide": Wide()}
    study = sdsim.Study(dgp=Mix(), estimators=estimators, replications=50)
    plan = {"budget": 1000, "finalists": 1, "choices": {"shape": ["even", "odd"]}}
    return sdsim.stress(study, folder, local_client, progress=False, map=True, **plan), folder


def test_a_design_whose_every_fit_failed_is_named_and_counts_against_the_bound(mapped):
    found, folder = mapped
    saved = Map.load(folder)
    said = " ".join(sentences(saved, found.worst))
    assert "Every fit of fragile failed in 1 of the 2 evenly spread designs" in said
    # Fifty copies of each design, so that the bound says something.
    target, even = ("fragile", "coverage"), [0, 1] * 50
    many = replace(
        saved,
        points=[saved.points[k] for k in even],
        rounds=saved.rounds[even],
        depths=saved.depths[even],
        tallies={target: saved.tallies[target].of(even)},
        failed={"fragile": [k for k, own in enumerate(even) if own in saved.failed["fragile"]]},
    )
    assert many.summary["grave_share_limit"].item() > 0.5


def test_only_finite_intervals_at_one_level_compete_for_the_shortest(mapped):
    found, folder = mapped
    saved = Map.load(folder)
    said = " ".join(sentences(saved, found.worst))
    assert "Some intervals of vague are infinite" in said
    assert "fragile has the shortest interval" in said
    at_two_levels = replace(saved, alphas=saved.alphas | {"fragile": 0.5})
    assert "shortest" not in " ".join(sentences(at_two_levels, found.worst))


def test_a_switch_is_given_as_python_spells_it():
    axis = Axis("flag", "flag", "choice", ["false", "true"])
    assert axis.column([True, "false"]).tolist() == ["true", "false"]


def test_the_only_field_of_a_map_matters(mapped):
    found = mapped[0].map
    even, odd = (found.predict(shape=shape)["value"][0] for shape in ("even", "odd"))
    assert found.influences["influence"][0] == pytest.approx((even - odd) / 2, rel=0.1)


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace(",", ";"),
        lambda text: text.replace(",coverage,", ",coverage.,"),
        lambda text: text.replace(",1.0,", ",all,"),
        lambda text: text.partition("\n")[0],
    ],
)
def test_a_report_says_that_it_left_out_an_edited_table(mapped, tmp_path, capsys, edit):
    found, folder = mapped
    text = (folder / "stress.csv").read_text(encoding="utf-8")
    (tmp_path / "stress.csv").write_text(edit(text), encoding="utf-8")
    write_outputs(found.results, tmp_path)
    assert "stress.csv was edited" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [({"alphas": {}}, "map.json is damaged"), ({"surfaces": []}, "map.json is of another study")],
)
def test_a_report_survives_a_map_of_other_estimators(mapped, tmp_path, change, message):
    found, folder = mapped
    shutil.copy(folder / "stress.csv", tmp_path)
    saved = json.loads((folder / "map.json").read_bytes())
    (tmp_path / "map.json").write_text(json.dumps(saved | change), encoding="utf-8")
    write_outputs(found.results, tmp_path)
    assert message in (tmp_path / "report.html").read_text(encoding="utf-8")
