"""A study's records in memory, by cell, estimator and replication, and as a Dataset."""

import json
from collections import defaultdict
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from sdsim.arrays import Bools, Floats
from sdsim.experiment.store.manifest import Manifest
from sdsim.experiment.store.shards import KEYS
from sdsim.experiment.study.cells import LISTED
from sdsim.experiment.study.identity import label
from sdsim.experiment.study.replication import TRUTH

STATUSES = ("pending", "timeout", "crash", "error", "ok", "skipped")
"""Of two records of one replication, the one later in this list stands."""
_PENDING, _TIMEOUT, _SKIPPED = 0, 1, 5
_FIRST = ("estimate", "se", "lower", "upper", "p_value")
_FLAT = "cell number"
"""No output can have this name."""


class Records:
    def __init__(self, manifest: Manifest) -> None:
        self.manifest = manifest
        shape = len(manifest.cells), len(manifest.estimators), max(manifest.replications)
        self.has_truth = np.zeros(shape[0], bool)
        self._cells = {key: number for number, key in enumerate(manifest.cells)}
        self._estimators = {name: number for number, name in enumerate(manifest.estimators)}
        self._status = np.zeros(shape, np.int8)
        for name, cells in manifest.skipped.items():
            self._status[cells, self._estimators[name]] = _SKIPPED
        self._reason = np.full(shape, "", object)
        self._seconds = np.full(shape, np.nan)
        self._outputs: dict[str, Floats] = defaultdict(lambda: np.full(shape, np.nan))
        self._truths: dict[str, Floats] = defaultdict(lambda: np.full(shape[0], np.nan))

    def add(self, table: pa.Table) -> None:
        """Take in the records that belong to this study. Their order makes no difference."""
        cell = _numbered(table["cell"], self._cells)
        estimator = _numbered(table["estimator"], self._estimators)
        status = _numbered(table["status"], {name: code for code, name in enumerate(STATUSES)})
        replication, seconds = table["replication"].to_numpy(), table["seconds"].to_numpy()
        truths = np.flatnonzero((cell >= 0) & (replication == TRUTH[1]))
        self.has_truth[cell[truths]] = True

        rows = np.flatnonzero(
            (cell >= 0) & (estimator >= 0) & (replication < self._status.shape[2])
        )
        rows = rows[np.lexsort((seconds[rows], status[rows]))]
        at = cell[rows], estimator[rows], replication[rows]
        longer = (self._status[at] == _TIMEOUT) & (seconds[rows] > self._seconds[at])
        rows = rows[(status[rows] > self._status[at]) | longer]
        at = cell[rows], estimator[rows], replication[rows]
        self._status[at], self._seconds[at] = status[rows], seconds[rows]
        self._reason[at] = table["reason"].to_numpy()[rows]
        for name in table.column_names[len(KEYS) :]:
            values, given = table[name].to_numpy(), table[name].is_valid().to_numpy()
            if (chosen := rows[given[rows]]).size:
                place = cell[chosen], estimator[chosen], replication[chosen]
                self._outputs[name][place] = values[chosen]
            if (chosen := truths[given[truths]]).size:
                self._truths[name][cell[chosen]] = values[chosen]

    def missing(self, time_limit: float | None) -> Bools:
        """What has not run, or was stopped by a shorter time limit than this one."""
        cut_short = (self._status == _TIMEOUT) & (self._seconds < (time_limit or np.inf))
        return (self._status == _PENDING) | cut_short

    def by_cell(self, cells: Any, replications: int) -> xr.Dataset:
        """The first replications of some cells, along a single dimension of cells."""
        part = cells, slice(None), slice(replications)
        dims = _FLAT, "estimator", "replication"
        outputs = {name: values[part] for name, values in self._outputs.items()}
        outputs.setdefault('["estimate"]', np.full(self._status[part].shape, np.nan))
        truths = {name: values[cells] for name, values in self._truths.items()}
        truths.setdefault('["truth"]', np.full(self.has_truth[cells].shape, np.nan))
        labels = _labels([*outputs, *truths])
        variables = _variables(outputs, dims, labels)
        variables["status"] = dims, np.array(STATUSES, object)[self._status[part]]
        variables["reason"] = dims, self._reason[part]
        variables["seconds"] = dims, self._seconds[part]
        for name, truth in _variables(truths, dims[:1], labels).items():
            if name in variables:  # the design keeps the name
                variables[f"{name}_estimate"] = variables.pop(name)
            variables[name] = truth
        for name in labels.keys() & variables.keys():
            variables[f"{name}_value"] = variables.pop(name)
        coords = {"estimator": self.manifest.estimators, "replication": np.arange(replications)}
        attrs = {"estimators": json.dumps(self.manifest.options)}
        return xr.Dataset(variables, coords | labels, attrs)

    def dataset(self) -> xr.Dataset:
        manifest = self.manifest
        for cell, count in enumerate(manifest.replications):
            self._forget_from(cell, count)
        flat = self.by_cell(slice(None), max(manifest.replications))
        coords, sizes = _swept_coordinates(manifest, set(map(str, flat.variables)))
        variables = {
            name: ((*sizes, *one.dims[1:]), one.values.reshape(*sizes.values(), *one.shape[1:]))
            if sizes
            else (one.dims[1:], one.values[0])
            for name, one in flat.data_vars.items()
        }
        attrs = {
            "name": manifest.name,
            "format_version": manifest.format_version,
            "study": json.dumps(manifest.study),
            **flat.attrs,
            "versions": json.dumps(manifest.versions),
            "runs": json.dumps(manifest.runs),
        }
        return xr.Dataset(variables, coords | dict(flat.coords), attrs)

    def _forget_from(self, cell: int, replication: int) -> None:
        """An earlier run may have gone past the point where a cell now stops."""
        beyond = cell, slice(None), slice(replication, None)
        self._status[beyond] = np.where(self._status[beyond] == _SKIPPED, _SKIPPED, _PENDING)
        self._reason[beyond] = ""
        for values in (self._seconds, *self._outputs.values()):
            values[beyond] = np.nan


def _numbered(column: pa.ChunkedArray, numbers: dict[str, int]) -> Any:
    """The number of each entry, or -1."""
    distinct = pc.unique(column)
    found = np.array([numbers.get(entry, -1) for entry in distinct.to_pylist()], np.int64)
    return found[pc.index_in(column, distinct).to_numpy()]


def _labels(columns: list[str]) -> dict[str, list[str]]:
    """Each labelled dimension's labels, in an order that does not depend on which came first."""
    parsed = [column for column in map(json.loads, columns) if len(column) > 1]
    labels: dict[str, list[str]] = {}
    for _, dimension, name, _ in sorted(parsed, key=lambda column: (column[3], column[1:])):
        if name not in labels.setdefault(dimension, []):
            labels[dimension].append(name)
    return labels


def _variables(
    columns: dict[str, Floats], dims: tuple[str, ...], labels: dict[str, list[str]]
) -> dict[str, Any]:
    scalars, labelled = {}, {}
    for column, values in columns.items():
        name, *rest = json.loads(column)
        if not rest:
            scalars[name] = dims, values
            continue
        dimension, entry, _ = rest
        if (name, dimension) not in labelled:
            labelled[name, dimension] = np.full((*values.shape, len(labels[dimension])), np.nan)
        stacked = labelled[name, dimension][..., labels[dimension].index(entry)]
        np.copyto(stacked, values, where=~np.isnan(values))
    variables = {name: scalars[name] for name in (*_FIRST, *sorted(scalars)) if name in scalars}
    for (name, dimension), values in sorted(labelled.items()):
        unique = f"{name}_by_{dimension}" if name in variables else name
        variables[unique] = (*dims, dimension), values
    return variables


def _swept_coordinates(
    manifest: Manifest, taken: set[str]
) -> tuple[dict[str, Any], dict[str, int]]:
    def free(field: str) -> str:
        field = field.replace("/", "_")  # netCDF forbids it
        return f"dgp_{field}" if field in taken | {LISTED} else field

    coords: dict[str, Any] = {}
    sizes = {}
    for dimension, fields in manifest.dimensions.items():
        name = free(dimension) if dimension in fields else dimension
        for field, values in fields.items():
            coords[free(field)] = name, _coordinate(values, may_lack=dimension not in fields)
            sizes[name] = len(values)
        coords.setdefault(name, np.arange(sizes[name]))
    return coords, sizes


def _coordinate(values: list[Any], *, may_lack: bool) -> np.ndarray:
    """Numbers, or else texts. A listed cell that lacks the field has NaN, or an empty text."""
    lacks = [may_lack and value is None for value in values]
    pairs = list(zip(values, lacks, strict=True))
    if all(lacking or type(value) in (int, float) for value, lacking in pairs):
        return np.array([np.nan if lacking else value for value, lacking in pairs])
    return np.array(["" if lacking else label(value) for value, lacking in pairs])
