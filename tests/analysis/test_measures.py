"""The further measures, a user's own, and the null against which each test is judged."""

import numpy as np
import pytest
import xarray as xr
from scipy.special import ndtr

import sdsim
from sdsim import analysis
from sdsim.analysis.report import page, run_table
from tests.analysis import made_up
from tests.analysis.made_up import one_cell

STUDIES = 1500


@pytest.fixture(scope="module")
def studies():
    rng, dims = np.random.default_rng(0), ("study", "replication")
    estimate = 2.5 + rng.standard_normal((STUDIES, 300))
    se = rng.lognormal(0, 0.2, estimate.shape)
    effect = {"effect": (dims, estimate - 2.5), "effect_se": (dims, se), "true_effect": 0.3}
    results = xr.Dataset({"estimate": (dims, estimate), "se": (dims, se), "truth": 2.0, **effect})
    return results, sdsim.performance(results)


def test_the_further_measures_are_what_numpy_gives(studies):
    results, summary = (each.isel(study=0) for each in studies)
    estimate, se = results["estimate"].values, results["se"].values
    half = 1.959963984540054 * se
    expected = {
        "median_bias": np.median(estimate) - 2,
        "median_length": np.median(2 * half),
        "relative_bias": estimate.mean() / 2 - 1,
        "relative_se_error": np.mean(se**2) ** 0.5 / estimate.std(ddof=1) - 1,
        "bias_eliminated_coverage": np.mean(abs(estimate - estimate.mean()) <= half),
    }
    assert {name: summary[name].item() for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    "name",
    ["median_bias", "median_length", "relative_bias", "relative_se_error", "detectable_effect"],
)
def test_their_errors_match_the_spread_over_many_studies(studies, name):
    summary = studies[1]
    error = (summary[f"{name}_mcse"] ** 2).mean() ** 0.5
    assert error == pytest.approx(summary[name].std().item(), rel=4 / (2 * STUDIES) ** 0.5)


def test_they_are_missing_where_they_are_undefined_and_get_no_verdict():
    results = one_cell(estimate=[1.0] * 3, lower=[0, 0, -np.inf], upper=[2, 3, 1.0], truth=0.0)
    summary = sdsim.performance(results)
    assert summary["relative_bias"].isnull() and summary["relative_se_error"].isnull()
    assert summary["median_length"] == 3 and np.isinf(summary["length"])
    assert set(analysis.verdicts(results)["measure"]) == {"coverage"}


def test_an_output_called_median_keeps_its_bias():
    results = one_cell(estimate=[0.0, 0.0], median=[1.0, 3.0], truth=0.0, true_median=1.0)
    assert sdsim.performance(results)["median_bias"] == 1
    assert "bias of median" in analysis.table(results, "median_bias")


def mean_error(cell):
    return (cell["estimate"] - cell["truth"]).values.mean()


def test_a_users_measure_sees_the_usable_replications_and_gets_the_right_error():
    results = made_up.results(100).isel(n=[0, 2], weights=0, bump=0)
    results["status"][0, 0, :40] = "error"
    results["status"][1, 1] = "error"
    summary = sdsim.performance(results, measures={"mine": mean_error})
    np.testing.assert_allclose(summary["mine"], summary["bias"])
    # The error of 200 resamples has itself a relative error of 1 / √400.
    np.testing.assert_allclose(summary["mine_mcse"], summary["bias_mcse"], rtol=4 / 20)
    alone = sdsim.performance(results.isel(n=1, estimator=0), {"mine": mean_error})
    assert alone["mine_mcse"] == summary["mine_mcse"][1, 0]


@pytest.mark.parametrize("name", ["median_bias", "trimmed_rmse", "rejection_share"])
def test_a_users_measure_goes_by_its_own_name(name, tmp_path):
    results = one_cell(estimate=[0.0, 1.0, 5.0], truth=0.0)
    sdsim.performance(results, {name: mean_error}).to_netcdf(tmp_path / "summary.nc")
    summary, words = xr.load_dataset(tmp_path / "summary.nc"), name.replace("_", " ")
    assert summary[name] == 2
    assert analysis.table(summary).splitlines()[0].endswith(f"| {words} |")
    assert analysis.plot_accuracy(summary, measures=name).axes[0].get_xlabel().lower() == words


@pytest.mark.parametrize(
    ("measures", "message"),
    [
        (["bias"], "maps names to functions"),
        ({"mine": 3}, "'mine' must be a function"),
        ({"bias": mean_error}, "already uses the name 'bias'"),
        ({"n": mean_error}, "already uses the name 'n'"),
        ({"rmse_n": mean_error}, "already uses"),
        ({"a[1]": mean_error}, "without brackets"),
        ({"mine": lambda cell: cell["estimat"]}, "'mine' failed at n = 250.*exact, with KeyError"),
        ({"mine": lambda cell: cell["estimate"]}, "one number, but gave 3 values"),
        ({"mine": lambda cell: None}, "gave a NoneType"),
    ],
)
def test_mistakes_in_a_users_measure_are_named(measures, message):
    with pytest.raises(sdsim.InputError, match=message):
        sdsim.performance(made_up.results(3), measures)


@pytest.fixture(scope="module")
def two_nulls():
    """Transferability holds at bump = 0, and there is no effect at rise = 0."""
    grid = xr.Dataset(coords={"bump": [0, 1], "rise": [0, 1], "replication": range(1000)})
    noise = np.random.default_rng(0).standard_normal((2, *grid.sizes.values()))
    one, other = (xr.DataArray(each, grid.coords) for each in noise)
    return grid.assign(
        estimate=one,
        truth=1.0,
        p_value=ndtr(-one - 3 * grid["bump"]),
        p_value_effect=ndtr(-1.5 * (other + 2 * grid["rise"])),
        null_holds=1.0 - grid["bump"],
        true_effect=grid["rise"] + 1e-16,
    )


def test_each_test_is_judged_only_against_its_own_null(two_nulls):
    results = two_nulls.assign(p_value_mine=0 * two_nulls["p_value"])
    checks = analysis.verdicts(results)
    judged = dict(list(checks.groupby("measure")))
    assert judged.keys() == {"rejection", "rejection_effect"}
    assert judged["rejection"]["bump"].tolist() == [0, 0]
    assert judged["rejection_effect"]["rise"].tolist() == [0, 0]
    assert checks["flagged"].equals(checks["measure"] == "rejection_effect")
    assert "Return `mine_holds`" in " ".join(run_table(results).split())
    assert "rejection_effect" not in set(
        analysis.verdicts(two_nulls.drop_vars("true_effect"))["measure"]
    )


def test_size_adjustment_keeps_the_tests_whose_null_it_is_given_and_says_so(two_nulls):
    assert "rejection_effect" not in analysis.size_adjusted_power(two_nulls, {"bump": 0})
    adjusted = analysis.size_adjusted_power(two_nulls, {"rise": 0})
    assert "rejection" not in adjusted
    power = adjusted.sel(rise=1)
    off = abs(power["rejection_effect"] - ndtr(2 - 1.6449))
    assert (off < 4 * power["rejection_effect_mcse"]).all()
    assert "size-adjusted power of the test of no effect" in analysis.table(adjusted)
    assert "size_adjusted_at" in analysis.table(adjusted, format="csv")
    assert "Size-adjusted power" in analysis.plot_power(adjusted, "rise").axes[0].get_ylabel()


def test_a_report_adjusts_each_test_at_its_own_null(two_nulls, monkeypatch):
    monkeypatch.setattr("sdsim.analysis.report.pictures", lambda *_: [])
    text = page(two_nulls, sdsim.performance(two_nulls))
    assert "matching cell with bump = 0." in text and "matching cell with rise = 0." in text


@pytest.mark.parametrize(
    ("cells", "null", "message"),
    [
        ({}, {"bump": 1}, "false in a cell with bump = 1.*It holds at bump = 0"),
        ({"bump": [0]}, {"rise": 1}, "test of no effect is false.*It holds at rise = 0"),
        ({"bump": [1], "rise": [1]}, {"bump": 1}, "Choose cells where it holds"),
    ],
)
def test_a_null_cell_where_the_null_is_false_is_refused(two_nulls, cells, null, message):
    with pytest.raises(sdsim.InputError, match=message):
        analysis.size_adjusted_power(two_nulls.sel(cells), null)
