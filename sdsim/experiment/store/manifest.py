"""What a store says of itself: the layout of its results, and what they were computed from."""

import inspect
import platform
import re
import shlex
from collections import ChainMap
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from itertools import chain, product
from pathlib import Path
from types import FunctionType, UnionType
from typing import Annotated, Any, Self, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from sdsim.activity import activity
from sdsim.design.base import DGP
from sdsim.errors import InputError
from sdsim.experiment.store.versions import OWN, build, versions
from sdsim.experiment.study.cells import LISTED
from sdsim.experiment.study.identity import (
    TABLES,
    data_digest,
    differences,
    field_values,
    kind_of,
    label,
    plain,
    stream_key,
)
from sdsim.experiment.study.statement import Study
from sdsim.experiment.study.user_code import LIBRARY, UserCode

FORMAT_VERSION = 2
_MOST_DIFFERENCES_SHOWN = 10
_CODE_CHANGED = "or code or data that it uses, has changed"


class Identity(BaseModel):
    """Of a design (at its first cell) or an estimator."""

    kind: str
    fields: dict[str, Any]
    code: dict[str, str]
    """The fingerprint of each of the user's and the library's classes and objects in it."""
    build: str = ""
    """The sdsim and Python that took the fingerprints. Under others, only recomputing can tell."""


class Manifest(BaseModel):
    format_version: int = FORMAT_VERSION
    name: str
    seed: int
    study: dict[str, Any]
    study_file: str | None = None
    """Only sdsim 0.2 and earlier wrote this absolute path."""
    recipe: dict[str, Any] | None = None
    """The study in terms of the folder's own copy of the code: see `package/writing.py`."""
    design: Identity
    known_estimators: dict[str, Identity]
    """All that ever ran here, since their records stay."""
    estimators: list[str]
    dimensions: dict[str, dict[str, list[Any]]]
    """The swept dimensions, each with the values of its fields."""
    titles: dict[str, str] = {}
    """The swept fields in words, where the design has them. Words are no part of an identity."""
    described: dict[str, dict[str, str]] = {}
    """By kind of design, what it is and what its truth is."""
    cells: list[str]
    """The cells' keys, the last dimension moving fastest."""
    streams: dict[str, str] = {}
    """The key of the random streams of every cell that ever ran here."""
    aliases: dict[str, str] = {}
    """The keys under which cells were stored before an upgrade gave their design more fields."""
    skipped: dict[str, list[int]] = {}
    """By estimator, the positions of the cells in which it is not to run."""
    replications: list[int]
    """How many each cell is to have."""
    runs: list[dict[str, Any]]
    """When, where and with which versions each run that computed something here began."""

    @classmethod
    @activity("Checking the study")
    def of(cls, study: Study, recipe: dict[str, Any] | None = None) -> Self:
        dimensions = {name: {name: plain(values)} for name, values in study.swept.items()}
        if "kind" in dimensions:  # by name, wherever its file lies
            dimensions["kind"]["kind"] = list(dict.fromkeys(c.values["kind"] for c in study.grid))
        if study.listed:
            firsts = study.grid[:: len(study.grid) // len(study.listed)]
            names = [name for name in firsts[0].values if name not in study.swept]
            fields = {name: [cell.values[name] for cell in firsts] for name in names}
            dimensions = {LISTED: fields} | dimensions if fields else dimensions
        designs = list({type(cell.design): cell.design for cell in study.grid}.values())
        installed = versions()
        made_with = build(installed)
        started = datetime.now(UTC).isoformat(timespec="seconds")
        return cls(
            name=study.name,
            seed=study.seed,
            study=study.statement(),
            recipe=recipe,
            design=_identity([cell.design for cell in study.grid], made_with),
            known_estimators={
                name: _identity([one], made_with) for name, one in study.compared.items()
            },
            estimators=list(study.compared),
            dimensions=dimensions,
            titles=field_titles(designs, study.grid[0].values),
            described={kind_of(type(one)): design_in_words(type(one)) for one in designs},
            cells=[cell.key for cell in study.grid],
            streams={cell.key: f"{stream_key(cell.design):x}" for cell in study.grid},
            skipped={
                name: [position for position, runs in enumerate(entrant.cells) if not runs]
                for name, entrant in study.entrants.items()
            },
            replications=[study.replications] * len(study.grid),
            runs=[{"started": started, "platform": platform.platform(), "versions": installed}],
        )

    @property
    def versions(self) -> dict[str, str]:
        return self.runs[-1]["versions"]

    @property
    def options(self) -> dict[str, dict[str, Any]]:
        """Each estimator's kind and all its options, defaults included."""
        known = {name: self.known_estimators[name] for name in self.estimators}
        return {name: {"kind": one.kind} | one.fields for name, one in known.items()}

    def continuing(self, old: "Manifest", folder: Path, redo: Collection[str] = ()) -> Self:
        """This manifest with the history of an older one, if their records can stand together.

        The old records of the estimators in `redo` are to be discarded, so these may differ.
        """
        kept = {name: one for name, one in old.known_estimators.items() if name not in redo}
        old, new = old.model_copy(update={"known_estimators": kept}), self.with_keys_of(old)
        if changes := new.changes_from(old):
            changed = [name for name in new.estimators if new._estimator_changes(name, old)]
            remedy = how_to_go_on([] if new._study_changes(old) else changed, old.versions)
            listing = "".join(f"  {change}\n" for change in changes[:_MOST_DIFFERENCES_SHOWN])
            raise InputError(f"{folder} holds results of a different study:\n{listing}{remedy}")
        earlier_code = old.design.code if old.design.build == new.design.build else {}
        history = {
            "design": new.design.model_copy(update={"code": earlier_code | new.design.code}),
            "known_estimators": kept | new.known_estimators,
            "runs": old.runs + [run for run in new.runs if run not in old.runs],
            "streams": old.streams | new.streams,
        }
        return new.model_copy(update=history)

    def with_keys_of(self, old: "Manifest") -> Self:
        """This manifest, with each cell under the key that it has in an older one.

        A key covers all of a design's fields, so it changes when a later sdsim adds a field.
        """
        aliases = old.aliases | self.aliases
        if old.design.build != self.design.build and not self._design_changes(old):
            names = sorted(old._swept() & self._swept())
            # A new field in a nested object moves the streams too, which a backtest does not use.
            # If it has moved them all, any recomputed record shows whether that matters.
            by_stream = not set(old.streams.values()).isdisjoint(self.streams.values())
            stored = dict(zip(old._cell_marks(names, by_stream), old.cells, strict=True))
            for key, mark in zip(self.cells, self._cell_marks(names, by_stream), strict=True):
                if key not in old.streams and mark in stored:
                    aliases[key] = stored.pop(mark)
        renamed = {
            "aliases": aliases,
            "cells": [aliases.get(key, key) for key in self.cells],
            "streams": {aliases.get(key, key): stream for key, stream in self.streams.items()},
        }
        return self.model_copy(update=renamed)

    def changes_from(self, old: "Manifest", *, with_code: bool = True) -> list[str]:
        """What shows, without recomputing, that an older manifest is of another study.

        Without `with_code`, the only code that counts is the library's, which no folder holds.
        """
        of_estimators = (self._estimator_changes(name, old) for name in self.known_estimators)
        changes = self._study_changes(old) + list(chain.from_iterable(of_estimators))
        return [
            change
            for change in changes
            if with_code or not change.endswith(_CODE_CHANGED) or f" of {LIBRARY}." in change
        ]

    def _study_changes(self, old: "Manifest") -> list[str]:
        changes = self._design_changes(old)
        if old.seed != self.seed:
            changes.insert(0, f"seed was {old.seed}, and is now {self.seed}")
        before, now = old.versions[OWN], self.versions[OWN]
        if old.format_version < 2 and before != now:
            changes.append(f"sdsim's version was {before}, and is now {now}")
        moved = {cell for cell, key in self.streams.items() if old.streams.get(cell, key) != key}
        if old.design.build != self.design.build:
            moved -= set(self.aliases.values())
        if moved:
            changes.append("dgp: a field's default has changed, and with it the random streams")
        return changes

    def _design_changes(self, old: "Manifest") -> list[str]:
        ignored = old._swept() | self._swept()
        if set(old.cells) & set(self.cells):  # then the fields that are not swept agree
            ignored |= old.design.fields.keys() | self.design.fields.keys()
        return _changes("dgp", old.design, self.design, ignored)

    def _estimator_changes(self, name: str, old: "Manifest") -> list[str]:
        before, now = old.known_estimators.get(name), self.known_estimators[name]
        return _changes(f"estimators.{name}", before, now, set()) if before else []

    def _swept(self) -> set[str]:
        return {name for fields in self.dimensions.values() for name in fields}

    def swept_values(self) -> list[dict[str, Any]]:
        """Each cell's values of the swept fields."""
        axes = [
            [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)]
            for fields in self.dimensions.values()
        ]
        return [dict(ChainMap(*reversed(parts))) for parts in product(*axes)]

    def _cell_marks(self, names: list[str], by_stream: bool) -> Iterator[str]:
        """What a new field leaves alone: a cell's swept values, and usually its streams."""
        for key, values in zip(self.cells, self.swept_values(), strict=True):
            yield repr([by_stream and self.streams.get(key), *(values[name] for name in names)])


def how_to_go_on(changed: Collection[str], stored_with: dict[str, str]) -> str:
    """The remedy for a refusal. `changed` are estimators, if nothing else has changed."""
    remedy = "Choose another folder with --out, or delete this one to start afresh."
    if changed:
        flags = " ".join(f"--redo {shlex.quote(name)}" for name in changed)
        remedy = (
            f"To compute {' and '.join(changed)} again and keep the other results, add {flags} "
            f"(in Python, redo={list(changed)}). To keep both versions, give the estimator a new "
            "label, or choose another folder with --out."
        )
    if stored_with[OWN] != versions()[OWN]:
        remedy += f" Or finish it with sdsim {stored_with[OWN]}."
    return remedy


def _changes(place: str, old: Identity, new: Identity, ignored: set[str]) -> list[str]:
    if old.kind != new.kind and "kind" not in ignored:
        return [f"{place}.kind was {old.kind}, and is now {new.kind}"]
    is_upgrade = old.build != new.build
    # A function's label depends on Python's version, and it is part of a design's seed.
    names = "|".join(TABLES) if place == "dgp" else r"[\w<>]+"
    changes = [
        f"{place}.{path} was {label(before)}, and is now {label(now)}"
        for path, before, now in differences(old.fields, new.fields, only_common=is_upgrade)
        if old.kind == new.kind and not any(f"{path}.".startswith(f"{name}.") for name in ignored)
        if not (is_upgrade and re.fullmatch(rf"({names})#\w+", str(now)))
    ]
    return changes + [
        f"{place}.kind: the code of {name}, {_CODE_CHANGED}"
        for name, fingerprint in new.code.items()
        if not is_upgrade and old.code.get(name, fingerprint) != fingerprint
    ]


def _identity(specs: list[Any], made_with: str) -> Identity:
    parts = {id(part): part for spec in specs for part in _code_and_objects(spec)}.values()
    classes = [part for part in parts if isinstance(part, type)]
    # By kind, as the records are: another class that takes the kind is a change of its code.
    found = {(kind_of(cls), UserCode([cls]).fingerprint) for cls in classes}
    for part in parts:
        if isinstance(part, FunctionType):
            found.add((plain(part), UserCode([part]).fingerprint))
        elif not isinstance(part, type):
            found.add((str(plain(part)), data_digest(part)))
    code: dict[str, str] = {}
    for name, fingerprint in sorted(found):
        code[name] = code.get(name, "") + fingerprint
    # In a clone, the library's designs are edited like any user's.
    for base in dict.fromkeys(base for cls in classes for base in cls.__mro__):
        if base.__module__.startswith(f"{LIBRARY}."):
            code[f"{base.__module__}.{base.__name__}"] = UserCode([base], [LIBRARY]).fingerprint
    fields = dict(sorted(field_values(specs[0]).items()))
    return Identity(kind=kind_of(type(specs[0])), fields=fields, code=code, build=made_with)


def _code_and_objects(value: Any) -> Iterator[Any]:
    """The classes, functions and other objects in a spec, which `plain` gives only by name."""
    if isinstance(value, BaseModel):
        yield type(value)
        value = [getattr(value, name) for name in type(value).model_fields]
    if isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _code_and_objects(item)
    elif hasattr(type(value), "__dataclass_fields__"):
        yield type(value)
    elif hasattr(value, "__dict__"):
        yield value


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
