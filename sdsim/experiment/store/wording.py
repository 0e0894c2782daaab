"""What a design says of itself in words: its fields' titles and its docstrings."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from sdsim.design.base import DGP


def field_titles(designs: Sequence[DGP], paths: Iterable[str]) -> dict[str, str]:
    """The words for each field, dotted or not, unless the designs that have it disagree."""
    titles = {}
    for path in paths:
        head = path.partition(".")[0]
        found = {_title(one, path) for one in designs if head in type(one).model_fields}
        if path == "kind":
            titles[path] = "design"
        elif len(found) == 1 and found != {path}:
            titles[path] = found.pop()
    return titles


def design_in_words(design: type[DGP]) -> dict[str, str]:
    """The first paragraphs of the docstrings of the class, and of its `estimands`."""
    stated = (vars(owner).get("estimands") for owner in design.__mro__ if owner is not DGP)
    estimands = next((method for method in stated if method), None)
    texts = {"design": design.__doc__, "estimand": estimands and estimands.__doc__}
    return {
        name: " ".join(inspect.cleandoc(text).partition("\n\n")[0].split())
        for name, text in texts.items()
        if text
    }


def _title(value: Any, path: str) -> str:
    """`sources' errors (entry 1): mean` for `source_errors.0.0`."""
    text, annotation = "", None
    for part in path.split("."):
        words: str | None = part.replace("_", " ")
        if isinstance(value, BaseModel) and part in type(value).model_fields:
            # A subclass that only changes a default keeps its parent's title.
            owners = (cls for cls in type(value).__mro__ if issubclass(cls, BaseModel))
            stated = [cls.model_fields[part] for cls in owners if part in cls.model_fields]
            words = next((field.title for field in stated if field.title), words)
            value, annotation = getattr(value, part), stated[0].annotation
        elif part.isdecimal() and not isinstance(value, Mapping):
            position = int(part)
            annotation, words = _entry(annotation, position)
            text += "" if words else f" (entry {position + 1})"
            value = (
                value[position] if isinstance(value, list | tuple) and value[position:] else None
            )
        else:
            value, annotation = value.get(part) if isinstance(value, Mapping) else None, None
        if words:
            text += f": {words}" if text else words
    return text


def _entry(annotation: Any, position: int) -> tuple[Any, str | None]:
    """The type of one entry of a list, and that type's title if it has one."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin in (Annotated, Union, UnionType):
        found = (_entry(part, position) for part in parts)
        return next((one for one in found if one[0]), (None, None))
    if origin not in (tuple, list) or not parts:
        return None, None
    entry = parts[0] if parts[-1] is ... or position >= len(parts) else parts[position]
    notes = getattr(entry, "__metadata__", ())
    return entry, next((n.title for n in notes if isinstance(n, FieldInfo) and n.title), None)
