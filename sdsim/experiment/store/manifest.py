"""What a store says of itself: the layout of its results, and what they were computed from."""

import platform
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel

from sdsim.activity import activity
from sdsim.errors import InputError
from sdsim.experiment.store.versions import OWN, versions
from sdsim.experiment.store.wording import design_in_words, field_titles
from sdsim.experiment.study.cells import LISTED
from sdsim.experiment.study.identity import (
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


class Identity(BaseModel):
    """Of a design (at its first cell) or an estimator."""

    kind: str
    fields: dict[str, Any]
    code: dict[str, str]
    """The fingerprint of each of the user's and the library's classes in it, by bytecode."""
    source: dict[str, str] = {}
    """The same by source, which holds across versions of Python. Either one shows no change."""


class Manifest(BaseModel):
    format_version: int = FORMAT_VERSION
    name: str
    seed: int
    study: dict[str, Any]
    study_file: str | None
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
    skipped: dict[str, list[int]] = {}
    """By estimator, the positions of the cells in which it is not to run."""
    replications: list[int]
    """How many each cell is to have."""
    runs: list[dict[str, Any]]
    """When, where and with which versions each run that computed something here began."""

    @classmethod
    @activity("Checking the study")
    def of(cls, study: Study, study_file: Path | None = None) -> Self:
        dimensions = {name: {name: plain(values)} for name, values in study.swept.items()}
        if "kind" in dimensions:  # by name, wherever its file lies
            dimensions["kind"]["kind"] = list(dict.fromkeys(c.values["kind"] for c in study.grid))
        if study.listed:
            firsts = study.grid[:: len(study.grid) // len(study.listed)]
            names = [name for name in firsts[0].values if name not in study.swept]
            fields = {name: [cell.values[name] for cell in firsts] for name in names}
            dimensions = {LISTED: fields} | dimensions if fields else dimensions
        designs = list({type(cell.design): cell.design for cell in study.grid}.values())
        started = datetime.now(UTC).isoformat(timespec="seconds")
        return cls(
            name=study.name,
            seed=study.seed,
            study=study.statement(),
            study_file=str(study_file.resolve()) if study_file else None,
            design=_identity([cell.design for cell in study.grid]),
            known_estimators={name: _identity([one]) for name, one in study.compared.items()},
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
            runs=[{"started": started, "platform": platform.platform(), "versions": versions()}],
        )

    @property
    def versions(self) -> dict[str, str]:
        return self.runs[-1]["versions"]

    @property
    def options(self) -> dict[str, dict[str, Any]]:
        """Each estimator's kind and all its options, defaults included."""
        known = {name: self.known_estimators[name] for name in self.estimators}
        return {name: {"kind": one.kind} | one.fields for name, one in known.items()}

    def continuing(self, old: "Manifest", folder: Path) -> Self:
        """This manifest with the history of an older one, if their records can stand together."""
        if changes := self.changes_from(old):
            remedy = "Choose another folder with --out, or delete this one to start afresh."
            if all(change.startswith("estimators.") for change in changes):
                remedy += " Or give the changed estimator a new label, which keeps the rest."
            if old.versions[OWN] != self.versions[OWN]:
                remedy += f" Or finish it with sdsim {old.versions[OWN]}."
            listing = "".join(f"  {change}\n" for change in changes[:_MOST_DIFFERENCES_SHOWN])
            raise InputError(f"{folder} holds results of a different study:\n{listing}{remedy}")
        code, source = old.design.code | self.design.code, old.design.source | self.design.source
        design = self.design.model_copy(update={"code": code, "source": source})
        known = old.known_estimators | self.known_estimators
        runs = old.runs + [run for run in self.runs if run not in old.runs]
        history = {"known_estimators": known, "runs": runs, "streams": old.streams | self.streams}
        return self.model_copy(update={"design": design, **history})

    def changes_from(self, old: "Manifest") -> list[str]:
        changes = [
            f"{what} was {before}, and is now {now}"
            for what, before, now in [
                ("seed", old.seed, self.seed),
                ("sdsim's version", old.versions[OWN], self.versions[OWN]),
            ]
            if before != now
        ]
        swept = {name for one in (old, self) for axis in one.dimensions.values() for name in axis}
        if set(old.cells) & set(self.cells):  # then the fields that are not swept agree
            swept |= set(old.design.fields)
        changes += _changes("dgp", old.design, self.design, swept)
        if any(old.streams.get(cell, key) != key for cell, key in self.streams.items()):
            changes.append("dgp: a field's default has changed, and with it the random streams")
        for name, identity in self.known_estimators.items():
            if before := old.known_estimators.get(name):
                changes += _changes(f"estimators.{name}", before, identity, set())
        return changes


def _changes(place: str, old: Identity, new: Identity, ignored: set[str]) -> list[str]:
    if old.kind != new.kind and "kind" not in ignored:
        return [f"{place}.kind was {old.kind}, and is now {new.kind}"]
    fields = [
        f"{place}.{path} was {label(before)}, and is now {label(now)}"
        for path, before, now in differences(old.fields, new.fields)
        if old.kind == new.kind and not any(f"{path}.".startswith(f"{name}.") for name in ignored)
    ]
    return fields + [
        f"{place}.kind: the code of {name}, or code or data that it uses, has changed"
        for name, fingerprint in new.code.items()
        if old.code.get(name, fingerprint) != fingerprint
        and old.source.get(name, "") != new.source.get(name)
    ]


def _identity(specs: list[Any]) -> Identity:
    classes = list(dict.fromkeys(cls for spec in specs for cls in _classes(spec)))
    return Identity(
        kind=kind_of(type(specs[0])),
        fields=dict(sorted(field_values(specs[0]).items())),
        code=_fingerprints(classes, by_source=False),
        source=_fingerprints(classes, by_source=True),
    )


def _fingerprints(classes: list[type], by_source: bool) -> dict[str, str]:
    def of(cls: type, *also: str) -> str:
        return UserCode([cls], also, by_source=by_source).fingerprint

    found: dict[str, str] = {}
    # By kind, as the records are: another class that takes the kind is a change of its code.
    for name, fingerprint in sorted((kind_of(cls), of(cls)) for cls in classes):
        found[name] = found.get(name, "") + fingerprint
    # In a clone, the library's designs are edited like any user's.
    for base in dict.fromkeys(base for cls in classes for base in cls.__mro__):
        if base.__module__.startswith(f"{LIBRARY}."):
            found[f"{base.__module__}.{base.__name__}"] = of(base, LIBRARY)
    return found


def _classes(value: Any) -> list[type]:
    """The classes of a spec and of the specs and records nested in it."""
    if isinstance(value, type):
        return [value]
    if isinstance(value, BaseModel):
        return [type(value), *_classes([getattr(value, name) for name in type(value).model_fields])]
    if isinstance(value, dict):
        return _classes(list(value.values()))
    if isinstance(value, list | tuple):
        return [cls for item in value for cls in _classes(item)]
    return [type(value)] if hasattr(value, "__dataclass_fields__") else []
