"""A study's records in memory, by cell, estimator and replication, and as a Dataset."""

import json
import math
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from sdsim.analysis.replications import is_estimand, is_read_as_output, with_estimator_coordinates
from sdsim.arrays import Bools, Floats
from sdsim.experiment.store.manifest import Manifest
from sdsim.experiment.store.shards import KEYS
from sdsim.experiment.study.cells import LISTED
from sdsim.experiment.study.identity import label
from sdsim.experiment.study.outputs import MAIN_OUTPUTS, TRUTH

STATUSES = ("pending", "machine", "timeout", "crash", "error", "ok", "skipped")
"""Of two records of one replication, the one later in this list stands."""
_PENDING, _MACHINE, _TIMEOUT, _CRASH, _ERROR, _OK, _SKIPPED = range(len(STATUSES))
_FLAT = "cell number"
"""No output can have this name."""


class Records:
    def __init__(self, manifest: Manifest) -> None:
        self.manifest = manifest
        shape = len(manifest.cells), len(manifest.estimators), max(manifest.replications)
        self.has_truth = np.zeros(shape[0], bool)
        self.truth_seconds = np.zeros(shape[0])
        self.damaged: list[Path] = []
        """The store's files that were left out."""
        self._cells = {key: number for number, key in enumerate(manifest.cells)}
        self._estimators = {name: number for number, name in enumerate(manifest.estimators)}
        self._status = np.zeros(shape, np.int8)
        for name, cells in manifest.skipped.items():
            self._status[cells, self._estimators[name]] = _SKIPPED
        self._texts = {name: np.full(shape, "", object) for name in ("reason", "warnings")}
        self.seconds = np.full(shape, np.nan)
        self._outputs: dict[str, Floats] = defaultdict(lambda: np.full(shape, np.nan))
        self._returned: dict[str, Bools] = defaultdict(lambda: np.zeros(shape[:2], bool))
        """By output, the cells and estimators that have given it, if only as NaN."""
        self._truths: dict[str, Floats] = defaultdict(lambda: np.full(shape[0], np.nan))

    def add(self, table: pa.Table) -> None:
        """Take in the records that belong to this study. Their order makes no difference."""
        cell, estimator, replication, rows = self._places(table)
        status = _numbered(table["status"], {name: code for code, name in enumerate(STATUSES)})
        seconds = table["seconds"].to_numpy()
        truths = np.flatnonzero((cell >= 0) & (replication == TRUTH[1]))
        self.has_truth[cell[truths]] = True
        self.truth_seconds[cell[truths]] = seconds[truths]

        rows = rows[np.lexsort((seconds[rows], status[rows]))]
        at = cell[rows], estimator[rows], replication[rows]
        longer = (self._status[at] == _TIMEOUT) & (seconds[rows] > self.seconds[at])
        rows = rows[(status[rows] > self._status[at]) | (longer & (status[rows] == _TIMEOUT))]
        at = cell[rows], estimator[rows], replication[rows]
        self._status[at], self.seconds[at] = status[rows], seconds[rows]
        for name, texts in self._texts.items():
            distinct = table[name].combine_chunks().dictionary_encode()  # each is held once
            words = np.array(distinct.dictionary.to_pylist(), object)
            texts[at] = words[distinct.indices.to_numpy()[rows]]
        for name in (name for name in table.column_names if name not in KEYS):
            values, given = table[name].to_numpy(), table[name].is_valid().to_numpy()
            if (chosen := rows[given[rows]]).size:
                place = cell[chosen], estimator[chosen], replication[chosen]
                self._outputs[name][place] = values[chosen]
                self._returned[json.loads(name)[0]][place[:2]] = True
            if (chosen := truths[given[truths]]).size:
                self._truths[name][cell[chosen]] = values[chosen]

    def _places(self, table: pa.Table) -> tuple[Any, Any, Any, Any]:
        """Each row's cell, estimator and replication, and the rows that belong to this study."""
        cell = _numbered(table["cell"], self._cells)
        estimator = _numbered(table["estimator"], self._estimators)
        replication = table["replication"].to_numpy()
        belongs = (cell >= 0) & (estimator >= 0) & (replication < self._status.shape[2])
        return cell, estimator, replication, np.flatnonzero(belongs)

    def among(self, table: pa.Table, which: Bools) -> Bools:
        """For each row: is it one of these records?"""
        cell, estimator, replication, rows = self._places(table)
        found = np.zeros(len(table), bool)
        found[rows] = which[cell[rows], estimator[rows], replication[rows]]
        return found

    def missing(self, time_limit: float | None) -> Bools:
        """What has not run, or was stopped by a shorter time limit than this one."""
        cut_short = (self._status == _TIMEOUT) & (self.seconds < (time_limit or np.inf))
        return (self._status == _PENDING) | cut_short

    def to_retry(self, *, failures: bool) -> Bools:
        """What the machine stopped, and perhaps every other failure."""
        return (self._status >= _MACHINE) & (self._status <= (_ERROR if failures else _MACHINE))

    def repeatable(self) -> Bools:
        """The records that depend on the code alone, and not on time or the machine."""
        return (self._status == _OK) | (self._status == _ERROR)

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
        variables["reason"] = dims, self._texts["reason"][part]
        variables["seconds"] = dims, self.seconds[part]
        self._add_estimands(variables, _variables(truths, dims[:1], labels), cells)
        for name in labels.keys() & variables.keys():
            variables[f"{name}_value"] = variables.pop(name)
        if self.manifest.format_version > 1:
            is_taken = "warnings" in variables.keys() | labels.keys()
            variables["warnings" + "_raised" * is_taken] = dims, self._texts["warnings"][part]
        coords = {"estimator": self.manifest.estimators, "replication": np.arange(replications)}
        returned = {
            label: sorted(name for name, where in self._returned.items() if where[:, i].any())
            for label, i in self._estimators.items()
        }
        attrs = {"estimators": json.dumps(self.manifest.options), "outputs": json.dumps(returned)}
        return with_estimator_coordinates(xr.Dataset(variables, coords | labels, attrs))

    def _add_estimands(self, variables: dict[str, Any], truths: dict[str, Any], cells: Any) -> None:
        is_current = self.manifest.format_version > 1
        for name, (dims, values) in truths.items():
            own_dims, own = variables.get(name, ((), None))
            if is_current and is_read_as_output(name, truths.keys() | variables.keys()):
                variables[f"dgp_{name}"] = dims, values
            elif is_current and own_dims and is_estimand(name) and own_dims[3:] == dims[1:]:
                # It differs by sample where records have it, and is the cell's elsewhere.
                given = self._returned[name][cells]
                given = given.reshape(*given.shape, *[1] * len(dims))
                variables[name] = own_dims, np.where(given, own, values[:, None, None])
            else:
                if own_dims:  # the design keeps the name
                    variables[f"{name}_estimate"] = variables.pop(name)
                variables[name] = dims, values

    def dataset(self) -> xr.Dataset:
        manifest = self.manifest
        for cell, count in enumerate(manifest.replications):
            self._forget_from(cell, count)
        flat = self.by_cell(slice(None), max(manifest.replications))
        coords, sizes = swept_coordinates(manifest, set(map(str, flat.variables)))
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
            **({"designs": json.dumps(manifest.described)} if manifest.described else {}),
            **flat.attrs,
            "versions": json.dumps(manifest.versions),
            "runs": json.dumps(manifest.runs),
        }
        return xr.Dataset(variables, coords | dict(flat.coords), attrs)

    def _forget_from(self, cell: int, replication: int) -> None:
        """An earlier run may have gone past the point where a cell now stops."""
        beyond = cell, slice(None), slice(replication, None)
        self._status[beyond] = np.where(self._status[beyond] == _SKIPPED, _SKIPPED, _PENDING)
        for texts in self._texts.values():
            texts[beyond] = ""
        for values in (self.seconds, *self._outputs.values()):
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
    variables = {
        name: scalars[name] for name in (*MAIN_OUTPUTS, *sorted(scalars)) if name in scalars
    }
    for (name, dimension), values in sorted(labelled.items()):
        unique = f"{name}_by_{dimension}" if name in variables else name
        variables[unique] = (*dims, dimension), values
    return variables


def swept_coordinates(manifest: Manifest, taken: set[str]) -> tuple[dict[str, Any], dict[str, int]]:
    """The coordinates, and the size of each swept dimension."""

    def free(field: str) -> str:
        field = field.replace("/", "_")  # netCDF forbids it
        return f"dgp_{field}" if field in taken | {LISTED} else field

    coords: dict[str, Any] = {}
    sizes = {}
    for dimension, fields in manifest.dimensions.items():
        name = free(dimension) if dimension in fields else dimension
        for field, values in fields.items():
            is_index = dimension in fields
            labels: Any = _coordinate(values, may_lack=not is_index)
            if labels.dtype.kind == "f" and manifest.format_version > 1:
                labels = _as_printed(labels, is_index)
            title = manifest.titles.get(field)
            coords[free(field)] = name, labels, {"long_name": title} if title else {}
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


def _as_printed(values: np.ndarray, is_index: bool) -> Any:
    """0.3 for 0.1 + 0.2, unless that makes two labels one."""
    tidy = np.array([_without_noise(value) for value in values])
    if np.array_equal(tidy, values) or len(np.unique(tidy)) < len(np.unique(values)):
        return values
    # pandas has no public way to subclass an Index. Without one, only the printed labels are found.
    with suppress(AttributeError, TypeError):
        return _RoundingIndex._simple_new(tidy) if is_index else tidy
    return tidy


def _without_noise(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    printed = float(f"{value:.10g}")
    return printed if math.isclose(printed, value, rel_tol=1e-13) else value


class _RoundingIndex(pd.Index):
    """Labels that `.sel` also finds by the values that the study gave."""

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(_without_noise(key))

    def get_indexer(self, target: Any, *more: Any, **options: Any) -> Any:
        return super().get_indexer([_without_noise(key) for key in target], *more, **options)
