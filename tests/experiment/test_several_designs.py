"""Studies that span designs, and estimators kept to some of their cells."""

import pytest

import sdsim
from sdsim.analysis.tables import run_table
from sdsim.experiment.study_file import load_study
from tests.experiment.helpers import assert_same, toy_study
from tests.experiment.toys import Mean, Normal


class Shifted(Normal):
    """The same fields as its parent, so only the kind tells their cells apart."""

    def sample(self, rng):
        return super().sample(rng) + 100


class Strict(Mean):
    alpha: float = 0.01


def test_cells_of_different_kinds_are_kept_apart_and_topped_up(run):
    first = run(toy_study())
    both = run(toy_study(sweep={"kind": [Shifted, Normal], "n": [5, 8]}))
    assert both["kind"].values.tolist() == ["Shifted", "Normal"]
    assert both["seconds"].sel(kind="Normal", drop=True).equals(first["seconds"])
    assert both["estimate"].sel(kind="Shifted").min() > 90
    assert run(toy_study(dgp=Shifted()))["estimate"].min() > 90


def test_only_keeps_an_estimator_out_of_cells_that_it_would_refuse(run):
    estimators = {"mean": Mean(), "large": {"kind": Mean, "least_n": 6, "only": {"n": [8]}}}
    results = run(toy_study(estimators=estimators))
    large = results.sel(estimator="large")
    assert (large["status"].sel(n=5) == "skipped").all()
    assert (large["status"].sel(n=8) == "ok").all()
    summary = sdsim.performance(results)
    assert summary["failures"].sum() == summary["pending"].sum() == 0
    assert run_table(results).count("large") == 1


def test_changing_only_equals_a_fresh_run(run):
    def study(*sizes):
        return toy_study(estimators={"mean": {"kind": Mean, "only": {"n": sizes}}})

    run(study(5))
    assert_same(run(study(8)), run(study(8), "fresh"))


@pytest.mark.parametrize(
    ("only", "message"), [({"m": [5]}, "does not sweep 'm'"), ({"n": [6]}, "no cell has n=6")]
)
def test_only_must_name_cells_of_the_study(only, message):
    with pytest.raises(sdsim.InputError, match=f"estimators.mean.only: .*{message}"):
        toy_study(estimators={"mean": {"kind": Mean, "only": only}})


def test_the_nominal_level_follows_a_default_and_a_swept_alpha(run):
    estimators = {"own": {"kind": Strict}, "swept": {"kind": Strict, "sweep": {"alpha": [0.2]}}}
    summary = sdsim.performance(run(toy_study(estimators=estimators, replications=2)))
    assert summary["nominal"].sel(n=5).values.tolist() == [0.99, 0.8]


def test_an_index_file_is_found_beside_the_study(tmp_path):
    (tmp_path / "own.py").write_text("def index(x, policy):\n    return x['skill'] - policy / 10\n")
    (tmp_path / "study.toml").write_text(
        '[dgp]\nkind = "minimum-wage"\n[estimators.synthetic]\nindex = "own.py:index"\n'
    )
    assert load_study(tmp_path / "study.toml")[0].compared["synthetic"].index.kind == "function"
