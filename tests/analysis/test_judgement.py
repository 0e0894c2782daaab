import numpy as np
import pytest
import xarray as xr
from scipy.stats import binomtest
from statsmodels.stats.multitest import multipletests

from sdsim.analysis import verdicts
from tests.analysis import made_up


def test_only_the_invalid_estimator_is_flagged_and_power_is_not_judged():
    checks = verdicts(made_up.results(1000))
    assert checks["flagged"].equals(checks["estimator"] == "narrow")
    sizes = checks[checks["measure"] == "rejection"]
    assert (len(sizes), set(sizes["bump"]), set(sizes["nominal"])) == (18, {0}, {0.05})


def test_p_values_are_exact_binomial_ones_adjusted_by_holm():
    checks = verdicts(made_up.results(100))
    raw = [
        binomtest(
            round(row.rate * row.usable),
            row.usable,
            row.nominal,
            "less" if row.measure == "coverage" else "greater",
        ).pvalue
        for row in checks.itertuples()
    ]
    assert checks["p_value"].tolist() == pytest.approx(multipletests(raw, method="holm")[1])


def test_a_thousand_valid_cells_raise_no_flag_though_many_look_low():
    estimate = np.random.default_rng(0).standard_normal((1000, 500))
    results = xr.Dataset({"estimate": (("rate", "replication"), estimate), "se": 1.0, "truth": 0.0})
    checks = verdicts(results)
    assert (checks["rate"] < 0.95 - 2 * (0.95 * 0.05 / 500) ** 0.5).sum() > 10
    assert not checks["flagged"].any()
    assert sorted(checks["rate_field"]) == list(range(1000))
