"""From a study's sweeps to its cells, and from its estimators' sweeps to labelled estimators."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, product
from typing import Any, NamedTuple, TypeVar

from pydantic import BaseModel

from sdsim import registry
from sdsim.design.base import DGP
from sdsim.errors import InputError, suggest
from sdsim.estimators.base import Estimator
from sdsim.experiment.study.identity import digest, kind_of, label, plain
from sdsim.experiment.study.originals import Original
from sdsim.spec import Spec

Changes = Mapping[str, Any]

Choice = TypeVar("Choice", bound=Spec)

LISTED = "cell"
"""The dimension of paired or listed cells."""
_MOST_VALUES_LISTED = 20


@dataclass(frozen=True)
class Cell:
    design: DGP
    values: dict[str, Any]
    """The swept fields, as plain values."""
    key: str
    """Stands for the design's kind and all its fields."""

    @cached_property
    def original(self) -> Original[DGP]:
        return Original(self.design)

    def __str__(self) -> str:
        return describe({name: value for name, value in self.values.items() if value is not None})


def describe(values: Changes) -> str:
    return ", ".join(f"{name}={label(plain(value))}" for name, value in values.items())


def expand_cells(
    dgp: DGP | Changes, sweep: Mapping[str, Sequence[Any]], listed: Sequence[Changes]
) -> list[Cell]:
    """Each listed cell with every combination of the sweep, the last field moving fastest."""
    usual, fields = _class_and_fields(dgp, DGP, "designs", "dgp")  # type: ignore[type-abstract]
    listed_names = list(dict.fromkeys(name for changes in listed for name in changes))
    if twice := [name for name in listed_names if name in sweep]:
        raise InputError(f"sweep.{twice[0]}: it is also paired or listed. Keep one of the two.")
    cells: dict[str, Cell] = {}
    classes: dict[str, type] = {}
    for own, *combination in product(listed or [{}], *sweep.values()):
        changes = {**own, **dict(zip(sweep, combination, strict=True))}
        try:
            cls = _class_of(changes["kind"], DGP, "designs") if "kind" in changes else usual  # type: ignore[type-abstract]
            design = _build(cls, fields, {k: v for k, v in changes.items() if k != "kind"})
        except InputError as error:
            place = f"dgp, in the cell {describe(changes)}" if changes else "dgp"
            raise InputError(f"{place}: {error}") from None
        if classes.setdefault(kind_of(cls), cls) is not cls:
            raise InputError(f"dgp: two different designs are called {kind_of(cls)}. Rename one.")
        stated = plain(design)
        values = {
            name: plain(changes[name])
            if name in changes.keys() - {"kind"}
            else look_up(stated, name)
            for name in [*listed_names, *sweep]
        }
        cell = Cell(design, values, digest(sorted(stated.items())))
        if cell.key in cells:
            raise InputError(
                f"The cells [{cells[cell.key]}] and [{cell}] are the same design. Remove one."
            )
        cells[cell.key] = cell
    return list(cells.values())


def find_cell(grid: Sequence[Cell], listed: int, wanted: Changes) -> Cell:
    """The one cell with these swept values, each given as it is or as the results label it."""
    per_listed = len(grid) // max(listed, 1)
    found = [
        (cell, cell.values | ({LISTED: number // per_listed} if listed else {}))
        for number, cell in enumerate(grid)
    ]
    rest = grid[0].values.keys() - wanted.keys()
    for name, value in wanted.items():
        if name not in found[0][1]:
            raise InputError(f"The study does not sweep {name!r}. {suggest(name, found[0][1])}")
        choices = [values[name] for _, values in found]
        matches = [plain(value) == choice for choice in choices]
        if not any(matches):
            matches = [_spelling(value) == _spelling(choice) for choice in choices]
        if not any(matches):
            known = "; ".join(list(dict.fromkeys(map(label, choices)))[:_MOST_VALUES_LISTED])
            raise InputError(f"No cell has {describe({name: value})}. Its values are: {known}.")
        found = list(compress(found, matches))
    # A cell needs no value for the fields that it lacks.
    whole = [one for one in found if all(one[0].values[name] is None for name in rest)]
    found = whole or found
    if len(found) > 1:
        raise InputError(
            f"{len(found)} cells have those values. Give every swept field, as in {found[0][0]}."
        )
    return found[0][0]


def _spelling(value: Any) -> list[str]:
    """A value's words and numbers, whatever its brackets and spaces."""

    def normal(word: str) -> str:
        try:
            return f"{float(word):.10g}"
        except ValueError:
            return word.casefold()

    return [normal(word) for word in re.findall(r"""[^\s,=()\[\]{}"']+""", label(plain(value)))]


class Entrant(NamedTuple):
    estimator: Estimator
    cells: list[bool]
    """Whether it runs in each cell."""


def expand_estimators(
    given: Mapping[str, Estimator | Changes], grid: Sequence[Cell]
) -> dict[str, Entrant]:
    """An estimator with a `sweep` of its options becomes one for each combination."""
    estimators = {}
    for name, choice in given.items():
        place, sweep, only = f"estimators.{name}", {}, {}
        if isinstance(choice, Mapping):
            choice = {"kind": name, **choice}
            sweep = value_lists(choice.pop("sweep", {}), f"{place}.sweep")
            only = value_lists(choice.pop("only", {}), f"{place}.only")
        cells = _cells_with(only, grid, f"{place}.only")
        cls, fields = _class_and_fields(choice, Estimator, "estimators", place)  # type: ignore[type-abstract]
        for combination in product(*sweep.values()):
            changes = dict(zip(sweep, combination, strict=True))
            full_name = f"{name}({describe(changes)})" if changes else name
            if full_name in estimators:
                raise InputError(f"{place}: {full_name!r} is there twice. Remove one.")
            try:
                estimators[full_name] = Entrant(_build(cls, fields, changes), cells)
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
    return estimators


def _cells_with(wanted: Mapping[str, list[Any]], grid: Sequence[Cell], place: str) -> list[bool]:
    """Whether each cell has, in every field named, one of the values listed."""
    chosen = [True] * len(grid)
    for name, values in wanted.items():
        if name not in grid[0].values:
            hint = suggest(name, grid[0].values)
            raise InputError(f"{place}: the study does not sweep {name!r}. {hint}")
        own, listed = [cell.values[name] for cell in grid], plain(values)
        if name == "kind":
            pairs = zip(listed, values, strict=True)
            listed = [kind if kind in own else _kind_at(given, place) for kind, given in pairs]
        if unknown := [value for value in listed if value not in own]:
            raise InputError(f"{place}: no cell has {describe({name: unknown[0]})}.")
        chosen = [so_far and value in listed for so_far, value in zip(chosen, own, strict=True)]
    if not any(chosen):
        raise InputError(f"{place}: no cell has all of these values together.")
    return chosen


def _kind_at(given: Any, place: str) -> Any:
    """What the results call the design that a study gives as "file.py:Class"."""
    if not (isinstance(given, str) and (":" in given or given in registry.names("designs"))):
        return plain(given)
    try:
        return kind_of(_class_of(given, DGP, "designs"))  # type: ignore[type-abstract]
    except InputError as error:
        raise InputError(f"{place}.kind: {error}") from None


def value_lists(table: Any, place: str) -> dict[str, list[Any]]:
    """A table of lists, with nested tables turned into dotted keys."""
    if not isinstance(table, Mapping):
        raise InputError(f"{place} must be a table of lists, such as n = [250, 500].")
    lists: dict[str, list[Any]] = {}
    for name, values in table.items():
        if isinstance(values, Mapping) and values:
            inner = value_lists(values, f"{place}.{name}")
            lists |= {f"{name}.{key}": items for key, items in inner.items()}
            continue
        values = values.tolist() if hasattr(values, "tolist") else values
        if not isinstance(values, list | tuple | range) or not values:
            raise InputError(
                f"{place}.{name} must be a list of one or more values, not {values!r}."
            )
        lists[name] = list(values)
    return lists


def _class_and_fields(
    choice: Choice | Changes, base: type[Choice], group: registry.Group, place: str
) -> tuple[type[Choice], dict[str, Any]]:
    if isinstance(choice, base):
        return type(choice), {name: getattr(choice, name) for name in choice.model_fields_set}
    if not isinstance(choice, Mapping):
        raise InputError(
            f"{place} must be a table with a `kind`, or an instance of sdsim.{base.__name__}, "
            f"not {choice!r}."
        )
    fields = dict(choice)
    if "kind" not in fields:
        raise InputError(f"{place} needs a `kind`. {suggest('', registry.names(group))}")
    try:
        return _class_of(fields.pop("kind"), base, group), fields
    except InputError as error:
        raise InputError(f"{place}.kind: {error}") from None


def _class_of(kind: Any, base: type[Choice], group: registry.Group) -> type[Choice]:
    cls = registry.load(group, kind) if isinstance(kind, str) else kind
    if not (isinstance(cls, type) and issubclass(cls, base)):
        raise InputError(f"{kind!r} is not a subclass of sdsim.{base.__name__}.")
    if missing := sorted(cls.__abstractmethods__):
        raise InputError(f"{cls.__name__} needs the method {missing[0]}().")
    return cls


def _build(cls: type[Choice], fields: Changes, changes: Changes) -> Choice:
    whole = {**fields, **{name: value for name, value in changes.items() if "." not in name}}
    dotted = {name: value for name, value in changes.items() if "." in name}
    if not dotted:
        return cls(**whole)
    try:
        start = cls(**whole)
    except InputError:  # the dotted keys may supply what is missing
        return cls(**changed(whole, dotted))
    return changed(start, dotted)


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
