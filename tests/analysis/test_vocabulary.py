import json
from itertools import combinations

import pytest
import xarray as xr
from pydantic import Field

import sdsim
from sdsim import registry
from sdsim.analysis.figures.looks import METHODS, estimator_looks, series_look
from sdsim.analysis.names import capital, estimator_name, field_label, field_labels, measure_words
from sdsim.experiment.store.manifest import Manifest, field_titles
from sdsim.experiment.store.records import Records
from tests.analysis import made_up


def manifest(dgp, **keys):
    estimators = {"mine": {"kind": Mine}}
    return Manifest.of(sdsim.Study(dgp=dgp, estimators=estimators, replications=2, **keys))


class Mine(sdsim.Estimator):
    def estimate(self, sample, context):
        return {"estimate": sample}


def toy(title):
    class Toy(sdsim.DGP):
        noise_sd: float = Field(default=1.0, title=title)

        def sample(self, rng):
            return rng.normal(0, self.noise_sd)

        def estimands(self):
            return {"truth": 0.0}

    return Toy()


def test_labels_travel_to_the_results_and_their_summary(tmp_path):
    cells = [{"source_errors.0.1": 0.3, "target_policy.1": 7.1}, {"kind": "one-source", "n": 9}]
    cells[0]["source_errors"] = [[1.5, 0.2]] * 3
    stated = manifest({"kind": "minimum-wage"}, cells=cells, sweep={"new_policy": [9, 10]})
    sdsim.performance(Records(stated).dataset()).to_netcdf(tmp_path / "summary.nc")
    assert field_labels(xr.load_dataset(tmp_path / "summary.nc")).items() >= {
        ("kind", "design"),
        ("n", "sample size n"),
        ("new_policy", "new policy v*"),
        ("source_errors.0.1", "sources' errors (entry 1): spread"),
        ("target_policy.1", "target's policies (entry 2)"),
    }


def test_a_title_changes_no_key_no_stream_and_no_right_to_resume():
    old, new = (manifest(toy(title), sweep={"noise_sd": [1, 2]}) for title in (None, "noise σ"))
    assert (new.cells, new.streams, new.changes_from(old)) == (old.cells, old.streams, [])
    labels = [field_label(Records(one).dataset(), "noise_sd") for one in (old, new)]
    assert labels == ["noise sd", "noise σ"]


@pytest.mark.parametrize("kind", registry.names("designs"))
def test_every_field_of_the_library_has_words(kind):
    design = registry.load("designs", kind)()
    names = set(type(design).model_fields) - {"specification"}
    titles = field_titles([design], names)
    assert titles.keys() == names
    assert not [name for name in names if titles[name] == name.replace("_", " ")]


def mark(look):
    return look["color"], look["marker"]


def test_a_method_has_one_look_that_nothing_else_takes():
    assert set(registry.names("estimators")) <= METHODS.keys()
    looks = estimator_looks([*"abcdefghijkl", "paper", "synthetic"])
    assert looks["synthetic"] == estimator_looks(["synthetic"])["synthetic"]
    own = [looks[label] for label in "abcdefghijkl"]
    every = [*METHODS.values(), *own, *map(series_look, range(20))]
    assert all(mark(one) != mark(other) for one, other in combinations(every, 2))
    assert not {part for look in own for part in mark(look)} & {*mark(looks["paper"])}


def test_choosing_estimators_changes_no_look():
    results = made_up.results(2).assign_attrs(estimators=json.dumps({"exact": {}, "narrow": {}}))
    chosen = estimator_looks(results.sel(estimator=["narrow"]))
    assert chosen["narrow"] == estimator_looks(results)["narrow"]


def test_words_for_estimators_and_measures():
    labels = ["paper", "tobit, strength estimated", "my-own"]
    assert list(map(estimator_name, labels)) == [
        "paper's recipe",
        "Tobit, strength estimated",
        "my-own",
    ]
    assert measure_words("weight_bias[A]") == "bias of the weights (A)"
    assert measure_words("rejection_index") == "index test rejects"
    assert list(map(capital, ["sample size n", "n", "ρ"])) == ["Sample size n", "n", "ρ"]


@pytest.mark.parametrize(
    ("outputs", "words"),
    [
        (["p_value", "weight", "weights_covered"], "transferability test rejects"),
        (["se"], "Wald test of zero rejects"),
        (["p_value"], "rejection rate"),
    ],
)
def test_rejection_names_its_test(outputs, words):
    stated = json.dumps({"exact": outputs, "narrow": outputs})
    summary = sdsim.performance(made_up.results(2).assign_attrs(outputs=stated))
    assert measure_words("rejection", summary) == words
