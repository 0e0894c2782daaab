"""Dotted keys, which reach into a nested field or a list."""

from collections.abc import Mapping
from typing import Any

from pydantic import BaseModel

from sdsim.errors import InputError, suggest

Changes = Mapping[str, Any]


def changed(whole: Any, changes: Changes) -> Any:
    """A copy of a spec, table or list with the values at some dotted paths replaced."""
    parts: dict[str, Any]
    if isinstance(whole, BaseModel | Mapping):
        parts = dict(whole)
    elif isinstance(whole, list | tuple):
        parts = {str(position): part for position, part in enumerate(whole)}
    else:
        raise InputError(f"{whole!r} has no part {next(iter(changes))!r}. Sweep it whole.")
    new: dict[str, Any] = {}
    deeper: dict[str, dict[str, Any]] = {}
    for path, value in changes.items():
        head, _, rest = path.partition(".")
        if head not in parts and (rest or not isinstance(whole, Mapping)):
            raise InputError(f"There is no part {head!r}. {suggest(head, parts)}")
        if rest:
            deeper.setdefault(head, {})[rest] = value
        else:
            new[head] = value
    new |= {head: changed(new.get(head, parts[head]), inner) for head, inner in deeper.items()}
    if isinstance(whole, BaseModel):
        return type(whole)(**{name: parts[name] for name in whole.model_fields_set} | new)
    return parts | new if isinstance(whole, Mapping) else tuple((parts | new).values())


def look_up(value: Any, path: str) -> Any:
    for part in path.split("."):
        if isinstance(value, list):
            value = {str(position): item for position, item in enumerate(value)}
        value = value.get(part) if isinstance(value, dict) else None
    return value
