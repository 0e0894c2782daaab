"""Results to try the analysis on, without running a study."""

import numpy as np
import xarray as xr
from scipy.special import ndtr


def example_results() -> xr.Dataset:
    """Results for a normal mean, drawn directly from its sampling distribution.

    The true mean is `shift`, and the test is of a mean of zero. The estimator `valid` has the
    right standard error, and `overconfident` has 0.7 times that.

    Returns
    -------
    xarray.Dataset
        It has the layout of what `sdsim.run` returns, and is the same at every call.

    Examples
    --------
    >>> from sdsim import analysis
    >>> dict(analysis.example_results()["estimate"].sizes)
    {'n': 3, 'shift': 3, 'estimator': 2, 'replication': 200}
    """
    grid = xr.Dataset(
        coords={
            "n": [25, 100, 400],
            "shift": [0, 0.1, 0.2],
            "estimator": ["valid", "overconfident"],
            "replication": np.arange(200),
        }
    )
    noise = np.random.default_rng(0).standard_normal(tuple(grid.sizes.values()))
    estimate = xr.DataArray(noise, grid.coords) / grid["n"] ** 0.5 + grid["shift"]
    se = xr.ones_like(estimate) / grid["n"] ** 0.5 * xr.DataArray([1, 0.7], dims="estimator")
    return grid.assign(
        estimate=estimate,
        se=se,
        p_value=2 * ndtr(-abs(estimate / se)),
        truth=grid["shift"],
        null_holds=(grid["shift"] == 0).astype(float),
    )
