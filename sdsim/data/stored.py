"""Rows that a design carries with it: to a file without pickles, and to workers by value."""

import hashlib
import io
import json
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import fields
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import PlainSerializer, PlainValidator

from sdsim.data.sample import Rows
from sdsim.errors import InputError
from sdsim.saving import cannot_read, replacing

FORMAT_VERSION = 1
_COLUMNS = [field.name for field in fields(Rows) if field.name != "region"]


class Contents(NamedTuple):
    parts: tuple[Rows, ...]
    facts: Mapping[str, Any]
    digest: str


class StoredRows:
    """Packed rows, compared by a digest, so that a study refuses to resume on changed data."""

    def __init__(self, packed: bytes) -> None:
        self._packed = packed

    @classmethod
    def of(cls, parts: Sequence[Rows], facts: Mapping[str, Any]) -> Self:
        header = {"format": FORMAT_VERSION, "regions": [p.region for p in parts], "facts": facts}
        arrays: dict[str, Any] = {
            f"{position}.{name}": column
            for position, rows in enumerate(parts)
            for name in _COLUMNS
            if (column := getattr(rows, name)) is not None
        }
        file = io.BytesIO()
        np.savez_compressed(file, header=np.array(json.dumps(header)), **arrays)
        return cls(file.getvalue())

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            packed = path.read_bytes()
        except OSError as error:
            raise cannot_read(path, error) from None
        try:
            _unpacked(packed)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (ValueError, TypeError, KeyError, EOFError, OSError, zipfile.BadZipFile, zlib.error):
            raise InputError(
                f"{path} is damaged, or `sdsim calibrate` did not write it. Calibrate again."
            ) from None
        return cls(packed)

    def write(self, path: Path) -> None:
        with replacing(path) as temporary:
            temporary.write_bytes(self._packed)

    @property
    def contents(self) -> Contents:
        return _unpacked(self._packed)

    def __repr__(self) -> str:
        return f"rows#{self.contents.digest}"

    def __hash__(self) -> int:
        return hash(self.contents.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, StoredRows) and self.contents.digest == other.contents.digest

    def __deepcopy__(self, memo: Any) -> Self:
        return self


@lru_cache(maxsize=4)
def _unpacked(packed: bytes) -> Contents:
    with np.lib.npyio.NpzFile(io.BytesIO(packed), allow_pickle=False) as file:
        arrays = {name: file[name] for name in sorted(file.files)}
    header = json.loads(str(arrays["header"]))
    if header["format"] != FORMAT_VERSION:
        raise InputError(f"it has format {header['format']}, from a later sdsim. Upgrade sdsim.")
    digest = hashlib.sha256()
    for name, array in arrays.items():
        array.flags.writeable = False
        digest.update(name.encode() + array.tobytes())
    parts = tuple(
        Rows(
            region, **{name: arrays[key] for name in _COLUMNS if (key := f"{at}.{name}") in arrays}
        )
        for at, region in enumerate(header["regions"])
    )
    return Contents(parts, header["facts"], digest.hexdigest()[:16])


def _stored(value: Any) -> StoredRows:
    if isinstance(value, str | Path):
        return StoredRows.read(Path(value).expanduser())
    if not isinstance(value, StoredRows):
        raise InputError(f"give the path of a file that `sdsim calibrate` wrote, not {value!r}.")
    return value


Stored = Annotated[
    StoredRows, PlainValidator(_stored, json_schema_input_type=str), PlainSerializer(repr)
]
"""The type of a design's field that holds rows, or names their file."""
