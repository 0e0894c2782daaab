import json

import numpy as np
import pytest
import xarray as xr
from scipy.stats import binomtest
from statsmodels.stats.multitest import multipletests

from sdsim.analysis import verdicts
from sdsim.analysis.report import run_table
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


@pytest.mark.parametrize("null_holds", [0.0, 1.0])
def test_a_run_says_why_each_miss_was_expected_and_if_no_size_was_checked(null_holds):
    labels, over = ["synthetic", "fixed-effects", "no-change"], ("estimator", "replication")
    results = xr.Dataset(
        {
            "estimate": (over, np.full((3, 20), 5.0)),
            "p_value": (over, np.full((3, 20), 0.5)),
            "se": 1.0,
            "truth": 0.0,
            "null_holds": null_holds,
        },
        {"estimator": labels},
        {
            "estimators": json.dumps({label: {"kind": label} for label in labels}),
            "outputs": json.dumps({"synthetic": ["weight", "p_value"]}),
        },
    )
    text = " ".join(run_table(results).split())
    assert '1 for "no change"' in text and '"no change" ignores the policy' in text
    assert ("In 1 of the 3, the estimator assumes transferability" in text) == (not null_holds)
    assert ("No test's size was checked" in text) == (not null_holds)
    assert "A cell is one choice" in text
