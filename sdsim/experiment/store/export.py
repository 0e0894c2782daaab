"""Results as one long table."""

from pathlib import Path

import pandas as pd
import xarray as xr

from sdsim.analysis.replications import KIND, LEVEL, OUTPUTS, with_estimator_coordinates
from sdsim.document import to_csv
from sdsim.errors import InputError
from sdsim.saving import replacing, write_text


def long_table(results: xr.Dataset) -> pd.DataFrame:
    """A row for each record that has run. A labelled output spreads: `weight[A]`, `weight[B]`."""
    results = with_estimator_coordinates(results)
    dims = results["status"].dims
    columns = {}
    for name, values in results.data_vars.items():
        if own := [dim for dim in values.dims if dim not in dims]:
            for label in values[own[0]].values:
                columns[f"{name}[{label}]"] = values.sel({own[0]: label}, drop=True)
        else:
            columns[str(name)] = values
    table = xr.Dataset(columns).to_dataframe(dims).reset_index()
    keys = [name for name in table if name not in (*columns, LEVEL, KIND, OUTPUTS)]
    keys.sort(key=lambda name: name in dims[-2:])
    has_run = ~table["status"].isin(["pending", "skipped"])
    table = table.loc[has_run, [*keys, *columns, KIND, LEVEL]].reset_index(drop=True)
    table.attrs = {name: str(value) for name, value in results.attrs.items()}
    return table


def export(results: xr.Dataset, path: Path) -> int:
    """Write the long table, and give its number of rows. Parquet keeps the attributes too."""
    suffix = path.suffix.lower()
    if suffix not in (".csv", ".parquet"):
        raise InputError(f"Cannot tell the format of {path}. End its name in .csv or .parquet.")
    if "status" not in results:
        raise InputError("That file holds no replications. Give a run's folder, or its results.nc.")
    table = long_table(results)
    if suffix == ".csv":
        write_text(path, to_csv(table))
    else:
        with replacing(path) as temporary:
            table.to_parquet(temporary, index=False)
    return len(table)
