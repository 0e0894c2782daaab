import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sdsim
from tests.analysis import made_up
from tests.analysis.made_up import one_cell

INF, NAN = np.inf, np.nan
STATA = {
    "bias": "bias",
    "empse": "empirical_se",
    "mse": "mse",
    "modelse": "model_se",
    "relerror": "relative_se_error",
    "cover": "coverage",
    "power": "rejection",
}


def stata_case(folder, name):
    table = pd.read_csv(folder / f"{name}.csv").rename(
        columns={"dataset": "replication", "b": "estimate", "theta": "estimate"}
    )
    expected = pd.read_csv(folder / f"{name}_res_stata.csv")
    if name == "relhaz":
        expected["model"] = expected["model"].map({1: "Cox", 2: "Exp", 3: "RP(2)"})
    names = list(expected.columns[3:])
    results = table.set_index([*names, "replication"]).to_xarray()
    return results.assign(truth=0.5 if name == "MIsim" else -0.5), expected, names


@pytest.mark.parametrize("name", ["MIsim", "relhaz"])
def test_matches_stata(shared_data, name):
    results, expected, names = stata_case(shared_data, name)
    summary = sdsim.performance(results)
    expected = expected[expected["stat"].isin(STATA)]
    assert len(expected) == len(STATA) * summary["bias"].size
    for row in expected.to_dict("records"):
        cell, measure = summary.sel({key: row[key] for key in names}), STATA[row["stat"]]
        unit = 100 if row["stat"] == "relerror" else 1  # Stata gives a percentage.
        assert unit * cell[measure].item() == pytest.approx(row["est"], rel=1e-5, abs=1e-8)
        assert unit * cell[f"{measure}_mcse"].item() == pytest.approx(row["mcse"], rel=1e-5)


def test_failures_are_counted_and_pending_replications_are_not_failures():
    summary = sdsim.performance(
        one_cell(
            estimate=[1.0, 3.0, 99.0, NAN, NAN, INF, NAN],
            status=["ok", "ok", "error", "crash", "timeout", "ok", "pending"],
            truth=1.0,
        )
    )
    assert [summary[name] for name in ("usable", "failures", "pending")] == [2, 4, 1]
    assert summary["bias"] == 1
    assert summary["mse"] == 2
    assert summary["rmse_mcse"] == pytest.approx(2 / (2 * 2**0.5))
    assert summary["coverage"].isnull()


def test_an_empty_interval_does_not_cover_and_has_no_length():
    summary = sdsim.performance(
        one_cell(estimate=[0.0] * 4, lower=[-1, INF, 1, NAN], upper=[1, -INF, 5, NAN], truth=0.0)
    )
    assert summary["coverage"] == pytest.approx(1 / 3)
    assert (summary["coverage_n"], summary["empty"], summary["length"]) == (3, 1, 3)


def test_an_estimator_that_is_only_a_test_has_not_failed():
    results = one_cell(estimate=[NAN] * 2, p_value=[0.05, 0.06], status=["ok"] * 2, truth=0.0)
    summary = sdsim.performance(results)
    assert (summary["failures"], summary["rejection"]) == (0, 0.5)


def test_levels_come_from_each_estimators_alpha():
    results = made_up.results(2000, bumps=[0]).drop_vars(["lower", "upper"])
    results.attrs["estimators"] = json.dumps({"exact": {"alpha": 0.2}, "narrow": {}})
    summary = sdsim.performance(results).mean(["n", "weights", "bump"])
    assert summary["nominal"].values == pytest.approx([0.8, 0.95])
    tolerance = 4 * (0.16 / 18_000) ** 0.5
    assert summary["coverage"][0] == pytest.approx(0.8, abs=tolerance)
    assert summary["rejection"][0] == pytest.approx(0.2, abs=tolerance)


def test_other_outputs_get_their_measures():
    results = one_cell(
        estimate=[1.0, 3.0],
        lower=[0.5, 2.5],
        upper=[2.75, 3.5],
        truth=1.0,
        pseudo_truth=2.6,
        weights_covered=[1, 0],
        p_value_placebo=[0.01, 0.02],
        reject_published=[0.0, 1.0],
        effect=[1.0, 2.0],
        effect_lower=[0.0, 1.5],
        effect_upper=[2.0, 2.5],
        true_effect=1.0,
        moved=[2, 4],
        weight=(("replication", "source"), [[0.3, 0.4, NAN], [0.3, -0.4, NAN]]),
        true_weight=("source", [0, 0, NAN]),
    )
    summary = sdsim.performance(results)
    expected = {
        "coverage": 0.5,
        "pseudo_coverage": 1,
        "weight_set_coverage": 0.5,
        "rejection_placebo": 1,
        "rejection_published": 0.5,
        "effect_bias": 0.5,
        "effect_rmse": 0.5**0.5,
        "effect_coverage": 0.5,
        "effect_length": 1.5,
        "moved_mean": 3,
        "weight_rmse": 0.5,
    }
    assert {name: summary[name].item() for name in expected} == pytest.approx(expected)
    np.testing.assert_allclose(summary["weight_bias"], [0.3, 0, NAN])


def test_each_cell_has_the_measures_that_it_has_alone():
    results = made_up.results(30)
    results["status"][0, 1, 2, 1, :7] = "error"
    cell = {"n": 0, "weights": 1, "bump": 2, "estimator": 1}
    xr.testing.assert_allclose(
        sdsim.performance(results).isel(cell), sdsim.performance(results.isel(cell))
    )


def test_a_swept_field_may_have_a_measures_name():
    summary = sdsim.performance(made_up.results(5).rename(bump="bias"))
    assert summary["bias"].dims == ("n", "weights", "bias_field", "estimator")


@pytest.mark.parametrize(
    ("results", "message"),
    [
        (pd.DataFrame(), "not a DataFrame"),
        (xr.Dataset({"estimate": ("run", [1.0])}), "no 'replication' dimension"),
        (one_cell(estimate=[1.0]), "no variable 'truth'"),
    ],
)
def test_bad_results_are_refused(results, message):
    with pytest.raises(sdsim.InputError, match=message):
        sdsim.performance(results)


def detectable(lower, upper, effect):
    limits = {"effect_lower": list(lower), "effect_upper": list(upper)}
    results = one_cell(estimate=[0.0] * len(lower), truth=0.0, true_effect=effect, **limits)
    return float(sdsim.performance(results)["detectable_effect"])


def test_the_smallest_detectable_effect_is_the_textbooks():
    errors = np.random.default_rng(0).normal(size=100_000)
    assert detectable(errors - 1.96, errors + 1.96, 0.0) == pytest.approx(1.96 + 0.8416, abs=0.02)
    assert np.isnan(detectable(np.zeros(3), np.zeros(3), 1.0))


def test_the_smallest_detectable_effect_leaves_out_intervals_that_are_not_finite():
    lower = np.random.default_rng(0).normal(size=13) - 2
    found = detectable([NAN, -np.inf, *lower], [1.0, 1.0, *(lower + 3)], 0.0)
    assert found == pytest.approx(max(np.quantile(-lower, 0.8), np.quantile(lower + 3, 0.8)))
