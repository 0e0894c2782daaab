"""Studies that span designs, and estimators kept to some of their cells."""

import pandas as pd
import pytest
import xarray as xr

import sdsim
from sdsim import analysis
from sdsim.analysis.report import run_table
from sdsim.experiment.package.merge import merge
from sdsim.experiment.study.file import load_study
from tests.experiment.helpers import assert_same, toy_study
from tests.experiment.toys import Mean, Normal


class Shifted(Normal):
    """The same fields as its parent, so only the kind tells their cells apart."""

    def sample(self, rng):
        return super().sample(rng) + 100


class Tilted(Normal):
    tilt: float = 0.5
    law: str = "flat"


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
    table_rows = [line.split()[:2] for line in run_table(results).splitlines()]
    assert ["8", "large"] in table_rows and ["5", "large"] not in table_rows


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


def test_a_cell_that_stops_early_keeps_its_skipped_records(run):
    estimators = {"mean": Mean(), "small": {"kind": Mean, "only": {"n": [2]}}}
    precision = {"mcse": {"bias": 0.05}, "round": 10}
    results = run(toy_study(sweep={"n": [2, 900]}, estimators=estimators, precision=precision))
    assert results["status"].sel(n=900, replication=19).values.tolist() == ["pending", "skipped"]


def test_a_merge_keeps_the_cells_that_any_folder_ran(run, tmp_path, no_figures):
    for n in (5, 8):
        run(toy_study(estimators={"mean": {"kind": Mean, "only": {"n": [n]}}}), str(n))
    assert_same(merge([tmp_path / "5", tmp_path / "8"], tmp_path / "both"), run(toy_study()))


def test_two_designs_cannot_share_a_name():
    twin = type("Normal", (Tilted,), {"__module__": __name__})
    with pytest.raises(sdsim.InputError, match="two different designs are called Normal"):
        toy_study(sweep={"kind": [Normal, twin]})


def ragged_study():
    cells = [{"kind": Normal, "mean": 0}, {"kind": Tilted, "tilt": 2, "law": "steep", "mean": 9}]
    late = {"kind": Mean, "only": {"kind": [Tilted]}}
    return toy_study(sweep={}, cells=cells, estimators={"late": late, "mean": Mean()})


def test_a_field_that_a_design_lacks_is_left_blank(run, tmp_path, no_figures):
    study = ragged_study()
    results = run(study, report=True)
    assert results["tilt"].fillna(-1).values.tolist() == [-1, 2]
    assert results["law"].values.tolist() == ["", "steep"]
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "out" / "results.nc"), results)
    assert "| Normal | 0 |  |  | mean |" in analysis.table(results)
    assert pd.read_csv(tmp_path / "out" / "summary.csv")["law"].isna().tolist() == [1, 0, 0]
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "2 cells, 2 estimators" in page and ">nan<" not in page
    assert str(study.grid[0]) == "kind=Normal, mean=0"


def test_figures_put_an_estimator_in_its_own_cells(run):
    summary = sdsim.performance(run(ragged_study()))
    late = summary["rmse"].sel(cell=1, estimator="late").item()
    (axes,) = analysis.plot_accuracy(summary, measures="rmse").axes
    assert [tick.get_text().replace("\n", " ") for tick in axes.get_yticklabels()] == [
        "Normal, mean = 0",
        "Tilted, mean = 9, tilt = 2, law = steep",
    ]
    places = [line.get_ydata() for line in axes.lines if list(line.get_xdata()) == [late]]
    assert [round(place) for (place,) in places] == [1]
    stairs = analysis.plot_nested_loop(summary, "rmse").axes[0].patches
    steps = [pd.Series(one.get_data().values).fillna(-1).tolist() for one in stairs]
    assert steps == [[-1, late], summary["rmse"].sel(estimator="mean").values.tolist()]
    for along in ("tilt", "law"):
        (axes,) = analysis.plot_accuracy(summary, along, "rmse").axes
        assert [len(line.get_xdata()) for line in axes.lines] == [1, 1]


def test_a_study_displays_as_a_short_summary():
    study = ragged_study().replace(description="<b>")
    assert str(study).splitlines() == [
        "study: <b>",
        "Design        Normal; Tilted",
        "Cells         2",
        "  kind        Normal; Tilted",
        "  mean        0; 9",
        "  tilt        2",
        "  law         steep",
        "Estimators    late (in 1 of the cells); mean",
        "Replications  20 a cell",
        "Seed          3",
    ]
    assert "study: &lt;b&gt;" in study._repr_html_()
    assert "11; and 88 more" in str(toy_study(sweep={"mean": range(100)}))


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
