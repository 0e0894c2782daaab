"""A folder of results: `store/` holds every record, and the other files are derived from it."""

import json
import os
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from itertools import compress
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from sdsim.activity import activity, tell
from sdsim.analysis.replications import with_estimator_coordinates
from sdsim.arrays import Bools
from sdsim.errors import InputError
from sdsim.experiment.store.locks import Held, locked
from sdsim.experiment.store.manifest import FORMAT_VERSION, Manifest
from sdsim.experiment.store.records import Records
from sdsim.experiment.store.shards import compact, from_table, read_shards, shard_files, write_shard
from sdsim.experiment.study.outputs import TRUTH, Record
from sdsim.saving import UNFINISHED, cannot_read, cannot_write, replacing, write_text

STORE, RESULTS = "store", "results.nc"
_SUMMARIES = "summary.nc", "summary.csv", "report.html"
_MANIFEST = "manifest.json"
_SECONDS_BETWEEN_SAVES = 1.0
_MOST_BYTES_OF_TEXTS = 100_000_000


@activity("Reading the results")
def open_results(folder: str | os.PathLike[str]) -> xr.Dataset:
    """What a study has saved so far, even while it runs. The rest has the status "pending"."""
    folder = Path(folder)
    if manifest := read_manifest(folder):
        return read_records(folder, manifest).dataset()
    file = folder / RESULTS if folder.is_dir() else folder
    if not file.is_file():
        raise InputError(f"There are no results at {folder}. Give the folder that a run wrote.")
    try:
        return with_estimator_coordinates(xr.load_dataset(file, engine="netcdf4"))
    except (OSError, ValueError) as error:
        raise InputError(f"{file} is not a file of results: {error}") from None


def read_manifest(folder: Path) -> Manifest | None:
    path = folder / STORE / _MANIFEST
    try:
        if not path.is_file():
            return None
        content = json.loads(path.read_bytes())
        if (version := content["format_version"]) <= FORMAT_VERSION:
            return Manifest(**content)
    except OSError as error:
        raise cannot_read(path, error) from None
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} is damaged, so sdsim cannot tell which study these results belong to. "
            "Restore it, or choose another folder with --out."
        ) from None
    raise InputError(
        f"{folder} has format version {version}, and this sdsim reads up to {FORMAT_VERSION}. "
        "Upgrade sdsim."
    )


@activity("Reading the results")
def read_records(folder: Path, manifest: Manifest, *, repair: bool = False) -> Records:
    records = Records(manifest)
    for path, table in read_shards(folder / STORE):
        if table is not None:
            records.add(table)
        elif repair:
            tell(f"{path} is damaged. Its replications will be computed again.")
            path.unlink()
        else:
            records.damaged.append(path)
            tell(
                f"{path} is damaged, and left out. Run the study again to compute the lost "
                "replications."
            )
    return records


def stored_records(
    folder: Path, records: Records, which: Bools, truths: Bools
) -> list[tuple[str, Record]]:
    """Some repeatable records, each with its cell's key, and some cells' true values."""
    cells = pa.array(compress(records.manifest.cells, truths), pa.string())
    found: dict[tuple[str, str, int], Record] = {}
    for _, table in read_shards(folder / STORE):
        if table is not None:
            is_truth = pc.is_in(table["cell"], cells).to_numpy() & (
                table["replication"].to_numpy() == TRUTH[1]
            )
            for cell, record in from_table(table.filter(records.among(table, which) | is_truth)):
                key = cell, record.estimator, record.replication
                if record.status == "ok" or (record.status == "error" and key not in found):
                    found[key] = record
    return [(key[0], found[key]) for key in sorted(found)]


def continued(manifest: Manifest, folder: Path, redo: Collection[str] = ()) -> Manifest:
    """The manifest that a study would have in a folder, unless the folder holds another study."""
    old, has_records = read_manifest(folder), bool(shard_files(folder / STORE))
    if old is None and (has_records or (folder / RESULTS).exists()):
        raise InputError(
            f"{folder} holds results, but no {STORE}/{_MANIFEST} to say of which study. "
            "Choose another folder with --out, or delete this one."
        )
    return manifest.continuing(old, folder, redo) if old and has_records else manifest


class Store:
    """The one writer of a folder."""

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder = folder
        self.records = read_records(folder, manifest, repair=True)
        self._unsaved: list[pa.Table] = []
        self._has_grown = False
        self._saved_at = time.monotonic()

    def add(self, table: pa.Table) -> None:
        self._unsaved.append(table)
        self._has_grown = True
        self.records.add(table)

    def forget(self, which: Bools) -> None:
        """Remove some records, by cell, estimator and replication. The rest are saved first."""
        if which.any():
            self._remove(lambda table: self.records.among(table, which))

    def forget_estimators(self, labels: Collection[str]) -> None:
        """Remove all their records, also those in cells that the study no longer has."""
        if labels:
            chosen = pa.array(labels, pa.string())
            self._remove(lambda table: pc.is_in(table["estimator"], chosen).to_numpy())

    def _remove(self, rows_of: Callable[[pa.Table], Bools]) -> None:
        for path, table in list(read_shards(self.folder / STORE)):
            if table is not None and (rows := rows_of(table)).any():
                if not rows.all():
                    write_shard(self.folder / STORE, [table.filter(~rows)])
                path.unlink()
        self.records, self._has_grown = read_records(self.folder, self.records.manifest), True

    def save_if_due(self) -> None:
        if time.monotonic() - self._saved_at >= _SECONDS_BETWEEN_SAVES:
            self.save()

    def save(self) -> None:
        if self._unsaved:
            write_shard(self.folder / STORE, self._unsaved)
            self._unsaved = []
            compact(self.folder / STORE)
        self._saved_at = time.monotonic()

    def save_manifest(self) -> None:
        write_text(self.folder / STORE / _MANIFEST, self.records.manifest.model_dump_json())

    def finish(self, *, report: bool) -> xr.Dataset:
        """Write the files that derive from the records."""
        with activity("Writing the results"):
            self.save()
            self.save_manifest()
            dataset = self.records.dataset()
            _write_netcdf(dataset, self.folder / RESULTS)
        if report:
            with activity("Writing the report"):
                from sdsim.analysis.outputs import write_outputs

                write_outputs(dataset, self.folder)
        elif self._has_grown:
            for stale in _SUMMARIES:
                (self.folder / stale).unlink(missing_ok=True)
        return dataset


@contextmanager
def writing(
    folder: Path,
    manifest: Manifest,
    redo: Collection[str] = (),
    check: Callable[[Records], None] | None = None,
) -> Iterator[Store]:
    """The folder's store, locked, and without the records of the estimators in `redo`.

    `check` sees the stored records first. If it raises, the folder is left as it was.
    """
    with ExitStack() as lock:
        try:
            (folder / STORE).mkdir(parents=True, exist_ok=True)
            lock.enter_context(locked(folder / STORE / "lock"))
        except Held:
            raise InputError(
                f"Another run is writing to {folder}. Wait for it, or choose another folder with "
                "--out."
            ) from None
        except OSError as error:
            raise cannot_write(folder, error) from None
        for pattern in (f"{STORE}/*{UNFINISHED}", f"{RESULTS}*{UNFINISHED}"):
            for leftover in folder.glob(pattern):
                leftover.unlink()
        store = Store(folder, continued(manifest, folder, redo))
        if check:
            check(store.records)
        # Before the manifest is saved, so that an interruption leaves no old record under it.
        store.forget_estimators(redo)
        store.save_manifest()
        try:
            yield store
        finally:
            store.save()


def _write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    # Texts are saved at a fixed width, which compresses; in a huge study, long ones are cut.
    width = max(_MOST_BYTES_OF_TEXTS // dataset["status"].size, 20)
    for name, texts in list(dataset.data_vars.items()):
        if texts.dtype == object and max(map(len, texts.values.flat)) > width:
            cut = np.frompyfunc(lambda text: text[:width], 1, 1)(texts.values)
            dataset = dataset.assign({name: texts.copy(data=cut)})
    encoding = {
        name: {"zlib": True, "complevel": 1}
        | ({"dtype": "S1", "char_dim_name": f"{name}_letter"} if one.dtype == object else {})
        for name, one in dataset.data_vars.items()
        if one.ndim
    }
    with replacing(path) as temporary:
        dataset.to_netcdf(temporary, engine="netcdf4", encoding=encoding)
