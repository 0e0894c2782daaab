"""From the rows of a summary.csv back to named dimensions."""

from json import dumps

import numpy as np
import pandas as pd
import xarray as xr

from sdsim.analysis.cells import keys, label, rows
from sdsim.analysis.replications import with_estimator_coordinates
from sdsim.experiment.store.manifest import Manifest
from sdsim.experiment.store.records import swept_coordinates
from sdsim.experiment.study.statement import Study

_COUNTS = ("usable", "failures", "pending")


def summary_of(table: pd.DataFrame, study: Study) -> xr.Dataset:
    """The inverse of `rows`. The study gives the layout and the labels, and the table all else."""
    manifest = Manifest.of(study)
    # A field that has an output's name was given a prefix.
    taken = {name.removeprefix("dgp_") for name in table if name.startswith("dgp_")}
    coords, sizes = swept_coordinates(manifest, taken)
    dims, shape = (*sizes, "estimator"), (*sizes.values(), len(manifest.estimators))
    runs = np.transpose([entrant.cells for entrant in study.entrants.values()]).reshape(shape)
    attrs = {"estimators": dumps(manifest.options)}
    layout = xr.Dataset(
        {"usable": (dims, runs)}, coords | {"estimator": manifest.estimators}, attrs
    )
    expected = rows(layout).query("usable")[names := keys(layout)]
    if not set(names) <= set(table) or _texts(expected) != _texts(table[names]):
        raise SystemExit(f"summary.csv has other cells or estimators than {study.name}. Run it.")

    def spread(column: str) -> np.ndarray:
        values = np.zeros(shape, int) if column in _COUNTS else np.full(shape, np.nan)
        values[runs] = table[column]
        return values

    summary, vectors = layout.copy(), dict[str, dict[str, np.ndarray]]()
    for column in table.columns.drop(names):
        name, bracket, entry = column.partition("[")
        if bracket:
            vectors.setdefault(name, {})[entry[:-1]] = spread(column)
        else:
            summary[name] = dims, spread(column)
    for name, entries in vectors.items():
        by_source = entries.keys() == vectors.get("true_weight", {}).keys()
        dim = "source" if by_source else f"{name}_entry"
        summary.coords[dim] = list(entries)
        summary[name] = (*dims, dim), np.stack(list(entries.values()), axis=-1)
    return with_estimator_coordinates(summary)


def _texts(labels: pd.DataFrame) -> list[list[str]]:
    return [[label(value) for value in row] for row in labels.itertuples(index=False)]


def by_design(table: pd.DataFrame, names: pd.Series | list[str]) -> xr.Dataset:
    """A summary of some rows, in which each row's cell goes by a name in words."""
    named = table.select_dtypes("number").assign(design=names, estimator=table["estimator"])
    order = {dim: named[dim].unique() for dim in ("design", "estimator")}
    summary = named.set_index(list(order)).to_xarray().reindex(order)
    return summary.assign({name: summary[name].fillna(0).astype(int) for name in _COUNTS})
