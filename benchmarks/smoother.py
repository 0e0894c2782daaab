"""Kernel regression with cross-validation, against statsmodels' `KernelReg`."""

import numpy as np
from statsmodels.nonparametric.kernel_regression import KernelReg

from benchmarks.timing import Row, side_by_side
from sdsim.fitting.smoothers.quartic import Quartic

ROWS = 2_000
REPEATS = 20


def measure() -> list[Row]:
    rng = np.random.default_rng(0)
    index = rng.uniform(-2, 2, ROWS)
    outcome = (index + rng.normal(size=ROWS) > 0).astype(float)
    ones, stacked = np.ones((1, ROWS)), index[None, None]

    def product() -> None:
        for _ in range(REPEATS):
            bandwidth = Quartic().cross_validate(stacked[0], outcome, ones[0])
            Quartic().curve(stacked, outcome, ones, stacked, ones, bandwidth)

    def reference() -> None:
        KernelReg(outcome, index, "c", reg_type="lc", bw="cv_ls", rng=rng).fit()

    product()
    ours, theirs = side_by_side(product, reference, rounds=1)
    ratio = theirs / (ours / REPEATS)
    return [
        (
            "Cross-validated kernel regression, N = 2,000, against KernelReg (a Gaussian kernel)",
            "at least 300×",
            f"{ratio:,.0f}× ({1000 * ours / REPEATS:.1f} ms, against {theirs:.1f} s)",
            ratio >= 300,
        )
    ]
