"""Records on disk: immutable Parquet files, each named by the hash of its content."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from sdsim.experiment.study.outputs import Record
from sdsim.saving import cannot_read, replacing

MOST_FILES = 64
_MERGED_AT_ONCE = 48
_DIGITS = 32

KEYS = {
    "cell": pa.string(),
    "estimator": pa.string(),
    "replication": pa.int64(),
    "status": pa.string(),
    "reason": pa.string(),
    "seconds": pa.float64(),
    "warnings": pa.string(),
}
"""Every other column is an output, named by its `Column` as JSON, and null where not returned."""


def to_table(cell: str, records: Sequence[Record]) -> pa.Table:
    keys = dict(zip(Record._fields, zip(*records, strict=True), strict=True))
    keys["cell"] = (cell,) * len(records)
    columns = {name: pa.array(keys[name], kind) for name, kind in KEYS.items()}
    for column in dict.fromkeys(column for record in records for column in record.values):
        values = [record.values.get(column) for record in records]
        columns[json.dumps(column)] = pa.array(values, pa.float64())
    return pa.table(columns)


def from_table(table: pa.Table) -> Iterator[tuple[str, Record]]:
    """Each row's cell and record: the inverse of `to_table`."""
    outputs = {name: tuple(json.loads(name)) for name in table.column_names if name not in KEYS}
    for row in table.to_pylist():
        values = {column: row[name] for name, column in outputs.items() if row[name] is not None}
        keys = {name: row[name] for name in KEYS if name != "cell"}
        yield row["cell"], Record(values=values, **keys)


def encode(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink, compression="zstd", use_dictionary=[*KEYS.keys() - {"seconds"}])
    return sink.getvalue().to_pybytes()


def decode(content: bytes) -> pa.Table:
    table = pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)
    if "warnings" in table.column_names:
        return table
    return table.append_column("warnings", pa.repeat("", len(table)))  # format 1 kept none


def shard_files(folder: Path) -> list[Path]:
    """A file of any other name is not the store's, to read or to remove."""
    return sorted(folder.glob("[0-9a-f]" * _DIGITS + ".parquet"))


def write_shard(folder: Path, tables: Sequence[pa.Table]) -> Path:
    content = encode(pa.concat_tables(tables, promote_options="default"))
    path = folder / _name(content)
    with replacing(path) as temporary:
        temporary.write_bytes(content)
    return path


def read_shards(folder: Path) -> Iterator[tuple[Path, pa.Table | None]]:
    """Each file with its records, or None if it is damaged. A record may come more than once."""
    seen: set[Path] = set()
    complete = False
    while not complete:
        complete = True
        for path in shard_files(folder):
            if path not in seen:
                seen.add(path)
                try:
                    yield path, _read(path)
                except FileNotFoundError:  # a running study has merged it into a newer file
                    complete = False
                except OSError as error:
                    raise cannot_read(path, error) from None


def compact(folder: Path) -> None:
    """Merge the smallest files when there are too many. They go only once their union is saved."""
    files = shard_files(folder)
    if len(files) < MOST_FILES:
        return
    smallest = sorted(files, key=lambda path: path.stat().st_size)[:_MERGED_AT_ONCE]
    sound = {path: table for path in smallest if (table := _read(path)) is not None}
    if sound:
        merged = write_shard(folder, list(sound.values()))
        for path in sound.keys() - {merged}:
            with suppress(OSError):  # Windows keeps a file that a reader has open
                path.unlink()


def _read(path: Path) -> pa.Table | None:
    content = path.read_bytes()
    return decode(content) if path.name == _name(content) else None


def _name(content: bytes) -> str:
    return f"{hashlib.sha256(content).hexdigest()[:_DIGITS]}.parquet"
