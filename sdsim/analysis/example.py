"""Results to try the analysis on, without running a study."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from scipy.special import ndtr

if TYPE_CHECKING:
    from sdsim.analysis.maps.fitted import Map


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


def example_map() -> "Map":
    """A map of the coverage of a normal interval, as its estimate's `bias` grows.

    Returns
    -------
    Map
        Like the `map` of what `sdsim.stress(..., map=True)` returns. It is the same at every call.

    Examples
    --------
    >>> from sdsim import analysis
    >>> analysis.example_map().predict(bias=1.0)[["measure", "value"]].round(1)
        measure  value
    0  coverage    0.8
    """
    # Only a map needs scikit-learn, which is slow to import.
    from sdsim.analysis.maps.axes import Axis
    from sdsim.analysis.maps.fitted import EVEN, HELD_OUT, Map
    from sdsim.analysis.maps.tallies import Tally

    biases, trials = np.linspace(0, 2, 30), np.full(30, 100)
    chances = ndtr(biases - 1.96) + ndtr(-biases - 1.96)
    misses = np.random.default_rng(0).binomial(trials, chances).astype(float)
    return Map(
        axes=[Axis("bias", "bias, in standard errors", "range", [0.0, 2.0])],
        usual_n=100,
        points=[{"bias": bias} for bias in biases.tolist()],
        rounds=np.where(np.arange(30) % 5 == 2, HELD_OUT, EVEN),
        depths=trials,
        tallies={("normal", "coverage"): Tally(trials.astype(float), misses, misses)},
        alphas={"normal": 0.05},
    )
