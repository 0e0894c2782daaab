"""Whether cells have reached the precision that a study asks for."""

import numpy as np
import xarray as xr

from sdsim.arrays import Bools
from sdsim.errors import InputError
from sdsim.experiment.study.statement import Precision

_PROPORTIONS = ("coverage", "rejection")


def is_precise(cells: xr.Dataset, precision: Precision) -> Bools:
    """For each cell: has every estimator that has these measures reached their precision?"""
    from sdsim.analysis.performance import performance

    summary = performance(cells)
    precise = np.ones(len(cells["status"]), bool)
    for measure, goal in precision.mcse.items():
        if summary[measure].isnull().all():
            if summary["usable"].any():
                raise InputError(
                    f"precision.mcse.{measure}: no estimator returns what this measure needs. "
                    "Choose another measure."
                )
            continue
        error = summary[f"{measure}_mcse"]
        if measure in _PROPORTIONS:
            # A share of exactly 0 or 1 has an estimated error of 0, however few the replications.
            # Agresti and Coull's two added successes and failures keep that from ending a cell.
            count = summary[f"{measure}_n"]
            share = (summary[measure] * count + 2) / (count + 4)
            floor = (share * (1 - share) / (count + 4)) ** 0.5
            error = error.where(~(floor > error), floor)
        # A single usable replication gives a measure, but no error.
        unknown = np.isfinite(summary[measure]) & error.isnull()
        precise &= ~((error > goal) | unknown).any("estimator").to_numpy()
    return precise
