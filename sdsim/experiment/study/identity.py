"""What makes two designs or estimators the same, and the random streams keyed on it."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from enum import Enum
from types import FunctionType
from typing import Any

import numpy as np
from pydantic import BaseModel

from sdsim.experiment.study.user_code import UserCode


def plain(value: Any) -> Any:
    """A value as JSON, written alike however it was given: 1 as 1.0, a list as a tuple."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Enum):
        return plain(value.value)
    if isinstance(value, float):
        if not math.isfinite(value):
            return str(value)
        return int(value) if value.is_integer() and abs(value) < 2**63 else value
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, BaseModel):
        return {"kind": kind_of(type(value))} | field_values(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted((plain(item) for item in value), key=repr)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        given = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"kind": kind_of(type(value))} | plain(given)
    if isinstance(value, type):
        return kind_of(value)
    if isinstance(value, FunctionType):
        return f"{value.__name__}#{UserCode([value]).fingerprint}"
    if " at 0x" not in repr(value) and not hasattr(value, "to_csv"):
        return str(value)
    return f"{type(value).__name__}#{UserCode([value]).fingerprint}"


def kind_of(cls: type) -> str:
    """A subclass does not answer to its parent's `kind`."""
    return vars(cls).get("kind") or cls.__name__


def field_values(spec: BaseModel) -> dict[str, Any]:
    return {name: plain(getattr(spec, name)) for name in type(spec).model_fields}


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:24]


def stream_key(design: BaseModel) -> int:
    """From the fields that differ from their defaults, so a new field leaves old streams alone."""
    values = field_values(design)
    changed = [
        (name, values[name])
        for name, field in sorted(type(design).model_fields.items())
        if field.is_required()
        or values[name]
        != plain(field.get_default(call_default_factory=True, validated_data=values))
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


def differences(old: Any, new: Any, path: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Each dotted path at which two plain values differ, with both values."""
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        old, new = dict(enumerate(old)), dict(enumerate(new))
    if isinstance(old, dict) and isinstance(new, dict):
        if old.keys() == new.keys() and list(old) != list(new):
            yield path, list(old), list(new)
        for key in old | new:
            yield from differences(old.get(key), new.get(key), f"{path}.{key}".lstrip("."))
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
