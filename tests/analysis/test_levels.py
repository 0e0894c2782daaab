"""An estimator's level and kind stay with its numbers, whatever it is called."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sdsim
from sdsim import analysis
from sdsim.analysis.report import run_table
from sdsim.experiment.store.export import long_table
from sdsim.experiment.store.folder import open_results
from sdsim.experiment.store.manifest import Manifest
from sdsim.experiment.store.records import Records
from tests.analysis import made_up

FIXTURES = Path(__file__).parents[1] / "fixtures"


def as_released(**options):
    """Results as version 0.2 saved them, with the levels only in an attribute."""
    results = made_up.results(500, bumps=[0]).isel(n=[0], weights=[0]).drop_vars(["lower", "upper"])
    return results.assign_attrs(estimators=json.dumps(options))


@pytest.fixture
def opened(tmp_path):
    as_released(exact={"alpha": 0.1}, narrow={"kind": "no-change"}).to_netcdf(tmp_path / "r.nc")
    return open_results(tmp_path / "r.nc")


def test_a_run_gives_its_results_the_coordinates():
    estimators = {"status quo": {"kind": "no-change", "alpha": 0.1}, "tobit": {}}
    study = sdsim.Study(dgp={"kind": "minimum-wage"}, estimators=estimators, replications=2)
    results = Records(Manifest.of(study)).dataset()
    assert results["estimator_level"].values.tolist() == [0.9, 0.95]
    assert results["estimator_kind"].values.tolist() == ["no-change", "tobit"]


@pytest.mark.parametrize("place", ["store_v1", "store_v2", "store_v1/results.nc"])
def test_what_a_release_stored_gets_them_on_opening(place):
    results = open_results(FIXTURES / place)
    kinds = [own["kind"] for own in json.loads(results.attrs["estimators"]).values()]
    assert results["estimator_kind"].values.tolist() == kinds
    assert results["estimator_level"].dims == ("estimator",)


@pytest.mark.parametrize("labels", [["Ours", "Status quo"], ["narrow", "exact"]])
def test_renaming_changes_no_measure_and_no_verdict(opened, labels):
    renamed = opened.assign_coords(estimator=labels)
    expected = sdsim.performance(opened).assign_coords(estimator=labels)
    xr.testing.assert_identical(sdsim.performance(renamed), expected)
    assert expected["nominal"].values.ravel().tolist() == [0.9, 0.95]
    assert set(analysis.verdicts(renamed).query("flagged")["estimator"]) == {labels[1]}
    assert f'"{labels[1]}" ignores the policy' in " ".join(run_table(renamed).split())


def test_an_exported_table_has_the_level_and_gives_the_same_measures(opened):
    table = long_table(opened.drop_dims("source"))
    assert table.groupby("estimator")["estimator_level"].first().tolist() == [0.9, 0.95]
    back = table.set_index(["estimator", "replication"]).to_xarray()
    np.testing.assert_array_equal(
        sdsim.performance(back)["coverage"], sdsim.performance(opened)["coverage"].squeeze()
    )


def test_an_old_file_that_was_renamed_before_we_saw_it_keeps_its_level_or_warns():
    old = as_released(exact={"alpha": 0.1}, narrow={})
    summary = sdsim.performance(old.assign_coords(estimator=["Ours", "narrow"]))
    assert summary["estimator_level"].values.tolist() == [0.9, 0.95]
    with pytest.warns(UserWarning, match=r"had the levels \[0.9, 0.95\]"):
        sdsim.performance(old.assign_coords(estimator=["a", "b"]))


@pytest.mark.parametrize("alpha", [0.1, 0.05, 0.2, 1 / 60])
def test_a_p_value_at_the_level_rejects_and_the_next_does_not(alpha):
    results = made_up.one_cell(estimate=[0.0] * 2, p_value=[alpha, np.nextafter(alpha, 1)], truth=0)
    assert sdsim.performance(results.assign_coords(estimator_level=1 - alpha))["rejection"] == 0.5


def test_a_level_in_percent_is_refused():
    with pytest.raises(sdsim.InputError, match="between 0 and 1"):
        sdsim.performance(as_released().assign_coords(estimator_level=("estimator", [90, 95])))
