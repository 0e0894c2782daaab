"""What makes two designs or estimators the same, and the random streams keyed on it."""

import dataclasses
import hashlib
import json
import math
import re
from collections.abc import Iterator, Mapping
from enum import Enum
from functools import cached_property, partial
from numbers import Number
from pathlib import PurePath
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
from pydantic import BaseModel

from sdsim.experiment.study.user_code import UserCode, seed_fields

TABLES = ("DataFrame", "Series", "DataArray", "Dataset")
_NAMES_A_FILE = re.compile(r"\.py:\w+$|\.design\.npz$")


def plain(value: Any, *, for_seed: bool = False) -> Any:
    """A value as JSON, written alike however it was given: 1 as 1.0, a list as a tuple.

    The form `for_seed` keys the random streams, so it must never change. It does not tell one
    DataFrame from another, and it keeps a file's folder.
    """
    inner = partial(plain, for_seed=True) if for_seed else plain
    if isinstance(value, np.ndarray | np.generic):
        return inner(value.tolist())
    if isinstance(value, Enum):
        return inner(value.value)
    if isinstance(value, float):
        if not math.isfinite(value):
            return str(value)
        return int(value) if value.is_integer() and abs(value) < 2**63 else value
    if isinstance(value, str | PurePath) and not for_seed and _NAMES_A_FILE.search(str(value)):
        return PurePath(value).name
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, BaseModel):
        names = seed_fields(value) if for_seed else type(value).model_fields
        return {"kind": kind_of(type(value))} | {n: inner(getattr(value, n)) for n in names}
    if isinstance(value, Mapping):
        return {str(key): inner(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [inner(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted((inner(item) for item in value), key=repr)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        given = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"kind": kind_of(type(value))} | inner(given)
    if isinstance(value, type):
        return kind_of(value)
    if isinstance(value, FunctionType):
        return f"{value.__name__}#{UserCode([value]).label}"
    if _is_table(value) and not for_seed:
        return f"{type(value).__name__}#{data_digest(value)}"
    if " at 0x" not in repr(value) and not hasattr(value, "to_csv"):
        return str(value)
    return f"{type(value).__name__}#{UserCode([value]).label}"


def data_digest(value: Any) -> str:
    """Of the data in a field's object: a table's cells, or a fitted model's public attributes."""
    total, seen = hashlib.sha256(), {}

    def visit(thing: Any) -> None:
        if isinstance(thing, Number | str | bytes | np.generic | None):
            total.update(repr(thing).encode())
        elif _is_table(thing) and hasattr(thing, "to_csv"):
            visit(thing.to_csv(lineterminator="\n"))
        elif _is_table(thing):
            visit(thing.to_dict(data="array"))
        elif isinstance(thing, np.ndarray):
            visit(thing.tolist() if thing.dtype.hasobject else [thing.shape, thing.tobytes()])
        elif isinstance(thing, list | tuple | Mapping):
            for item in thing.items() if isinstance(thing, Mapping) else thing:
                visit(item)
            visit("end")
        elif not isinstance(thing, type | FunctionType | ModuleType) and id(thing) not in seen:
            seen[id(thing)] = thing
            # Private attributes are often caches, which fill as the object is used.
            names = [*getattr(thing, "__dict__", ()), *getattr(thing, "__slots__", ())]
            cached = [n for n in names if isinstance(getattr(type(thing), n, 0), cached_property)]
            visit({n: getattr(thing, n, None) for n in names if n[0] != "_" and n not in cached})

    visit(value)
    return total.hexdigest()[:16]


def _is_table(value: Any) -> bool:
    library, name = type(value).__module__.partition(".")[0], type(value).__name__
    return library in ("pandas", "xarray") and name in TABLES


def kind_of(cls: type) -> str:
    """A class's own `kind`, or else its name. A subclass does not inherit a kind."""
    return vars(cls).get("kind") or cls.__name__


def field_values(spec: BaseModel, *, for_seed: bool = False) -> dict[str, Any]:
    names = type(spec).model_fields
    return {name: plain(getattr(spec, name), for_seed=for_seed) for name in names}


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:24]


def stream_key(design: BaseModel) -> int:
    """From the fields that differ from their defaults, so a new field leaves old streams alone."""
    values = field_values(design, for_seed=True)
    changed = [
        (name, values[name])
        for name, field in sorted(type(design).model_fields.items())
        if field.is_required()
        or values[name]
        != plain(field.get_default(call_default_factory=True, validated_data=values), for_seed=True)
    ]
    return int(digest(changed), 16)


def sample_stream(seed: int, key: int, replication: int) -> np.random.Generator:
    return np.random.default_rng(_sequence(seed, key, replication, 0))


def estimators_seed(seed: int, key: int, replication: int) -> np.random.SeedSequence:
    """Independent of the sample's stream."""
    return _sequence(seed, key, replication, 1)


def _sequence(seed: int, key: int, replication: int, use: int) -> np.random.SeedSequence:
    # Words of fixed width, so that no two (key, replication) pairs spell the same sequence.
    words = (key >> 64, key >> 32 & 0xFFFFFFFF, key & 0xFFFFFFFF, replication, use)
    return np.random.SeedSequence(seed, spawn_key=words)


def differences(
    old: Any, new: Any, path: str = "", *, only_common: bool = False
) -> Iterator[tuple[str, Any, Any]]:
    """Each dotted path at which two plain values differ, with both values.

    `only_common` passes over the fields that only one version of a class has.
    """
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    if isinstance(old, dict) and isinstance(new, dict):
        if old.keys() == new.keys() and list(old) != list(new):
            yield path, list(old), list(new)
        is_class = not path or "kind" in old
        for key in old | new:
            if (key in old and key in new) or not (only_common and is_class):
                inner = f"{path}.{key}".lstrip(".")
                yield from differences(old.get(key), new.get(key), inner, only_common=only_common)
    elif old != new:
        yield path, old, new


def label(value: Any) -> str:
    """A plain value as people read it."""
    if isinstance(value, list):
        return f"({', '.join(map(label, value))})"
    if isinstance(value, dict):
        fields = (f"{key}={label(item)}" for key, item in value.items() if key != "kind")
        return f"{value.get('kind', '')}({', '.join(fields)})".removesuffix("()") or "()"
    return value if isinstance(value, str) else json.dumps(value)
