import numpy as np
import pytest
import xarray as xr
from scipy.special import ndtr, ndtri

import sdsim
from sdsim.analysis import compare, convergence_rate, size_adjusted_power
from tests.analysis import made_up


def listed(results):
    """The same results, as a study with listed cells lays them out."""
    flat = results.stack(cell=["n", "bump"]).reset_index("cell")
    return flat.assign_coords(cell=np.arange(flat.sizes["cell"]))


def paired_studies(studies=2000, replications=200):
    """Many small studies, in which `other` has the errors of `base`, stretched and disturbed."""
    rng = np.random.default_rng(2)
    base, noise = rng.standard_normal((2, studies, replications))
    dims = "estimator", "study", "replication"
    estimate = dims, [base, 1.2 * base + 0.5 * noise + 0.1]
    return xr.Dataset({"estimate": estimate, "truth": 0.0}, {"estimator": ["base", "other"]})


@pytest.mark.parametrize(
    ("measure", "truth"),
    [("bias_difference", 0.1), ("mse_difference", 0.7), ("rmse_ratio", 1.7**0.5)],
)
def test_paired_errors_match_the_spread_over_many_studies(measure, truth):
    found = compare(paired_studies(), "base").sel(estimator="other")
    spread = found[measure].std().item()
    assert found[measure].mean() == pytest.approx(truth, abs=4 * spread / 2000**0.5)
    error = (found[f"{measure}_mcse"] ** 2).mean() ** 0.5
    assert error == pytest.approx(spread, rel=4 / (2 * 2000) ** 0.5)


def test_a_pair_counts_only_if_both_succeeded():
    results = xr.Dataset(
        {
            "estimate": (("estimator", "replication"), [[1, 50, 1, 1], [2, 2, 50, 2.0]]),
            "status": (
                ("estimator", "replication"),
                [["ok", "error", "ok", "ok"], ["ok", "ok", "crash", "pending"]],
            ),
            "truth": 0.0,
        },
        {"estimator": ["a", "b"]},
    )
    found = compare(results, "a").squeeze()
    assert [found[name] for name in ("usable", "failures", "pending")] == [1, 2, 1]
    assert (found["bias_difference"], found["rmse_ratio"]) == (1, 2)


def test_size_adjustment_removes_the_power_that_over_rejection_lends():
    results = made_up.results(2000).sel(n=[1000]).isel(weights=0)
    adjusted = size_adjusted_power(results, {"bump": 0}).squeeze()
    np.testing.assert_allclose(adjusted["rejection"].sel(bump=0), 0.05)
    power = ndtr(0.25 * 0.1 * 1000**0.5 - ndtri(0.95))
    at = adjusted.sel(bump=0.1)
    assert (abs(at["rejection"] - power) < 4 * at["rejection_mcse"]).all()
    raw = sdsim.performance(results).squeeze().sel(bump=0.1, estimator="narrow")
    assert raw["rejection"] > power + 4 * raw["rejection_mcse"]


def test_the_adjusted_error_includes_that_of_the_critical_value():
    noise = np.random.default_rng(3).standard_normal((150, 2, 400))
    p_value = ("study", "shift", "replication"), ndtr(-noise - [[0], [1.5]])
    results = xr.Dataset({"estimate": p_value, "p_value": p_value, "truth": 0.0}, {"shift": [0, 1]})
    found = size_adjusted_power(results, {"shift": 0}).sel(shift=1)
    error = (found["rejection_mcse"] ** 2).mean() ** 0.5
    assert error == pytest.approx(found["rejection"].std().item(), rel=4 / (2 * 150) ** 0.5)
    assert error > 1.5 * (0.25 / 400) ** 0.5


def test_ties_at_the_critical_value_are_split():
    p_value = ("bump", "replication"), [[0.1] * 2 + [1] * 18, [0.01] * 4 + [0.1] * 8 + [1] * 8]
    results = xr.Dataset({"estimate": p_value, "p_value": p_value, "truth": 0.0}, {"bump": [0, 1]})
    assert size_adjusted_power(results, {"bump": 0})["rejection"].values == pytest.approx(
        [0.05, 0.4]
    )


@pytest.mark.parametrize("measure", ["rmse", "weight_rmse"])
def test_the_slope_is_minus_a_half_at_root_n(measure):
    found = convergence_rate(made_up.results(bumps=np.arange(20)), "n", measure)
    z = (found["slope"] + 0.5) / found["slope_mcse"]
    assert abs(z.mean()) < 4 / z.size**0.5
    assert z.std() == pytest.approx(1, abs=4 / (2 * z.size) ** 0.5)


def test_listed_cells_give_what_a_crossed_sweep_gives():
    results = made_up.results(60).isel(weights=0)
    slopes = convergence_rate(listed(results))["slope"].swap_dims(cell="bump")
    xr.testing.assert_allclose(slopes.transpose("bump", ...), convergence_rate(results)["slope"])
    crossed = listed(size_adjusted_power(results, {"bump": 0}))["rejection"]
    xr.testing.assert_allclose(
        size_adjusted_power(listed(results), {"bump": 0})["rejection"], crossed
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: compare(r, "exakt"), "Did you mean 'exact'"),
        (lambda r: compare(r.sel(estimator="exact"), "exact"), "two estimators"),
        (lambda r: size_adjusted_power(r, {"bumps": 0}), "Did you mean 'bump'"),
        (lambda r: size_adjusted_power(r, {"bump": 7}), "No cell has bump = 7"),
        (lambda r: convergence_rate(r, "weights"), "positive numbers"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(sdsim.InputError, match=message):
        call(made_up.results(4))
