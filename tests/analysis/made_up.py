"""Results with the layout of a real study, drawn directly from known laws."""

import json

import numpy as np
import xarray as xr
from scipy.special import ndtr

WEIGHTS = {
    "[0.5, 0.3, 0.2]": [0.5, 0.3, 0.2],
    "[0.5, 0.5, 0]": [0.5, 0.5, 0],
    "[1, 0, 0]": [1, 0, 0],
}


def results(replications=400, seed=1, bumps=(0.0, 0.1, 0.3)):
    """`exact` is valid. `narrow` has intervals too short and a test that rejects too often."""
    rng = np.random.default_rng(seed)
    grid = xr.Dataset(
        coords={
            "n": [250, 1000, 4000],
            "weights": list(WEIGHTS),
            "bump": list(bumps),
            "estimator": ["exact", "narrow"],
            "replication": np.arange(replications),
        }
    )

    def normal():
        return xr.DataArray(rng.standard_normal(tuple(grid.sizes.values())), grid.coords)

    shrink = xr.DataArray([1, 0.7], coords={"estimator": grid.estimator})
    scale = grid.n**-0.5
    truth = 0.4 + 0.1 * grid.bump
    estimate = normal() * scale + truth
    se = xr.ones_like(estimate) * scale * shrink
    true_weight = xr.DataArray(
        list(WEIGHTS.values()), coords={"weights": list(WEIGHTS), "source": ["A", "B", "C"]}
    )
    noise = xr.concat([normal() for _ in range(3)], true_weight.source).transpose(..., "source")
    study = {"estimators": {"exact": {"kind": "toy"}, "narrow": {"kind": "toy"}}}
    return grid.assign(
        estimate=estimate,
        se=se,
        lower=estimate - 1.959964 * se,
        upper=estimate + 1.959964 * se,
        p_value=ndtr(-(normal() + 0.25 * grid.bump / scale) / shrink),
        weight=noise * scale + true_weight,
        status=xr.full_like(estimate, "ok", dtype=object),
        reason=xr.full_like(estimate, "", dtype=object),
        truth=truth,
        true_weight=true_weight,
        null_holds=(grid.bump == 0) * 1.0,
    ).assign_attrs(name="made-up", study=json.dumps(study))


def one_cell(**variables):
    """Lists become variables along `replication`."""
    return xr.Dataset(
        {
            name: ("replication", value) if isinstance(value, list) else value
            for name, value in variables.items()
        }
    )
