"""Copying what a study needs into its folder of results, with no absolute path.

A study is stored as a *recipe*: its keys as JSON, in which a class or a function is a reference to
a copied file. Whatever JSON lacks is a table with one of these keys:

    {"$named": "file.py:name"}                   a class or a function
    {"$named": "file.py:Class", "fields": {...}} an instance
    {"$code": "file.py:name"}                    that text, as a study file gives it
    {"$file": "a.design.npz"}, {"$frame": ...}   the path of a data file; the DataFrame in one
    {"$tuple": [...]}, {"$array": [...]}, {"$path": "..."}, {"$float": "inf"}, {"$items": [...]}
"""

import dataclasses
import io
import math
import os
import re
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path, PurePath
from types import FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from pydantic import BaseModel

from sdsim import registry
from sdsim.activity import tell
from sdsim.errors import InputError
from sdsim.experiment.package import python_files
from sdsim.experiment.package.contents import (
    CONTENTS,
    WRITTEN_BY,
    Contents,
    code_folder,
    copy_of,
    read_contents,
    way_to,
    write_changed,
    write_description,
)
from sdsim.experiment.store.manifest import Manifest
from sdsim.experiment.study.file import DESIGN_DATA, KEYS_OF_CODE, read_text, toml_text
from sdsim.experiment.study.identity import data_digest
from sdsim.experiment.study.statement import Study
from sdsim.experiment.study.user_code import BUILT_IN, UserCode, is_installed
from sdsim.saving import cannot_read

_PUBLIC_MODULES = ("sdsim", "sdsim.design")
_QUOTED_FILE = re.compile(r"""(["'])([^"'\n]*?(?:\.py(?=:)|\.design\.npz))(:\w+|)\1""")


class Package:
    """The replication package of one folder, which may hold several stores, as a search does."""

    def __init__(self, folder: Path, study: Study, *, with_data: bool = False) -> None:
        self._folder, self._study, self._with_data = folder, study, with_data
        self._base = study.file.parent if study.file else Path.cwd().resolve()
        self._contents = Contents()
        self._search: dict[str, Any] = {}
        self._code: dict[Path, str] = {}
        """The place of each Python file."""
        self._script_names: set[str] = set()
        self._data: dict[str, Any] = {}
        """By place: a file, or rows that are in memory."""
        self._imported: set[str] = set()
        self._is_complete = True

    def of_search(self, options: Mapping[str, Any]) -> "Package":
        self._contents.command, self._search = "stress", {"stress": dict(options)}
        return self

    def of_backtest(self, table: Any, **arguments: Any) -> "Package":
        """A backtest is made afresh from its table and arguments, so its store needs no recipe."""
        self._contents.command = "backtest"
        stated = (
            {"table": self._frame(table, "table")}
            if isinstance(table, pd.DataFrame)
            else {"table": {"$file": self._data_file(Path(table).expanduser())}}
        )
        estimators = arguments.pop("estimators")
        stated |= self._stated(arguments) | {"estimators": self._stated(estimators, "kind")}
        self._contents.arguments = stated if self._is_complete else None
        return self

    def recipe(self, study: Study) -> dict[str, Any] | None:
        """None if the study holds something that no file defines."""
        if self._contents.command == "backtest":
            return None
        keys = [name for name in Study.model_fields if name in study.model_fields_set - {"cluster"}]
        given = {name: getattr(study, name) for name in keys}
        given |= {"cells": list(study.cells)} if study.cells else {}
        given |= {"precision": study.precision.model_dump()} if study.precision else {}
        stated = self._stated({name: value for name, value in given.items() if value is not None})
        return stated if self._is_complete else None

    def write(self, manifest: Manifest) -> None:
        code, contents = code_folder(self._folder), self._contents
        study_file = self._study_file()
        files = {place: _read(file) for file, place in self._code.items()} | study_file
        if self._script_names:
            script = _script()
            assert script
            text = python_files.definitions(script, self._script_names)
            files[self._definitions_place(script)] = text.encode()
        if not (earlier := read_contents(self._folder)):  # this marks the folder as sdsim's
            write_changed(code / CONTENTS, b"{}")
        for place, content in files.items():
            write_changed(code / place, content)
        contents.study_file = next(iter(study_file), None)
        for place, data in self._data.items():
            if place not in (*files, CONTENTS):
                self._write_data(place, data, copy_of(place, code))
        if earlier:  # an earlier round of a search may have had other designs
            contents.data = earlier.data | contents.data
            contents.import_from = list(dict.fromkeys(contents.import_from + earlier.import_from))
        own = {
            name.partition(".")[0]
            for name in self._imported
            if any(python_files.files_of_module(name))
        }
        pins = python_files.pinned(
            name for name in self._imported if name.partition(".")[0] not in own
        )
        requirements = "\n".join([f"# {WRITTEN_BY}", *pins, ""])
        write_description(self._folder, contents, manifest, requirements.encode())

    def _write_data(self, place: str, data: Any, copy: Path) -> None:
        self._contents.data[place] = way_to(data, self._folder) if isinstance(data, Path) else None
        # A copy that was asked for once is kept up to date.
        if not (self._with_data or copy.exists()):
            return
        if not copy.exists():
            tell(f"{copy} holds your data. Share the folder only as you would share them.")
        if isinstance(data, Path):
            write_changed(copy, _read(data))
        elif isinstance(data, pd.DataFrame):
            try:
                data.to_parquet(content := io.BytesIO())
            except (ValueError, TypeError) as error:
                raise InputError(f"with_data: the table cannot be saved: {error}") from None
            write_changed(copy, content.getvalue())
        else:
            data.write(copy)

    def _study_file(self) -> dict[str, bytes]:
        """The user's own, or else one that is made from the recipe, if TOML can state that."""
        if (file := self._study.file) and file.is_file():
            return {file.name: _QUOTED_FILE.sub(self._relocated, read_text(file)).encode()}
        if recipe := self.recipe(self._study):
            with suppress(InputError):
                return {"study.toml": toml_text(_as_in_a_file(recipe) | self._search).encode()}
        return {}

    def _relocated(self, found: re.Match[str]) -> str:
        quote, name, member = found.groups()
        file = self._base / Path(name.replace("\\\\", "\\")).expanduser()
        if not os.path.isfile(file):  # noqa: PTH113 (never raises)
            return found[0]
        return (
            f"{quote}{self._python_file(file) if member else self._data_file(file)}{member}{quote}"
        )

    def _stated(self, value: Any, key: str = "") -> Any:
        """A value as part of a recipe. The files that it needs are noted."""
        if isinstance(value, str | PurePath):
            return self._text(value, key)
        if isinstance(value, np.generic):
            return self._stated(value.item())
        if isinstance(value, float) and not math.isfinite(value):
            return {"$float": str(value)}
        if value is None or type(value) in (bool, int, float):
            return value
        if isinstance(value, Mapping):
            if all(isinstance(name, str) and not name.startswith("$") for name in value):
                is_code = key in KEYS_OF_CODE and "kind" not in value  # estimators by label
                return {n: self._stated(item, key if is_code else n) for n, item in value.items()}
            return {"$items": self._stated([list(pair) for pair in value.items()])}
        if type(value) in (list, tuple, range):
            items = [self._stated(item, key) for item in value]
            return {"$tuple": items} if type(value) is tuple else items
        if isinstance(value, np.ndarray):
            return {"$array": self._stated(value.tolist(), key)}
        if isinstance(value, pd.DataFrame):
            return self._frame(value, f"{key or 'table'}-{data_digest(value)[:8]}")
        if type(value).__name__ == "StoredRows":
            self._data[place := f"{repr(value).replace('#', '-')}{DESIGN_DATA}"] = value
            return {"$file": place}
        if isinstance(value, BaseModel):
            names = [name for name in type(value).model_fields if name in value.model_fields_set]
        elif dataclasses.is_dataclass(value) and not isinstance(value, type):
            names = [field.name for field in dataclasses.fields(value) if field.init]
        else:
            return {"$named": self._reference(value)}
        fields = {name: self._stated(getattr(value, name), name) for name in names}
        kind = vars(type(value)).get("kind")
        if key == "index" and kind and type(value).__module__.startswith("sdsim."):
            return {"kind": kind} | fields  # its module may move in a later version
        return {"$named": self._reference(type(value)), "fields": fields}

    def _text(self, value: str | PurePath, key: str) -> Any:
        text = str(value)
        home, _, name = text.rpartition(":")
        if key in KEYS_OF_CODE and home.endswith(".py"):
            return {"$code": f"{self._python_file(Path(home).expanduser())}:{name}"}
        if key in KEYS_OF_CODE and home:
            self._module(home)
        elif text.endswith(DESIGN_DATA):
            return {"$file": self._data_file(Path(text).expanduser())}
        elif python_files.is_relative_path(text) and os.path.isfile(text):  # noqa: PTH113
            self._data[Path(text).as_posix()] = Path(text).resolve()
        return {"$path": value.as_posix()} if isinstance(value, PurePath) else text

    def _frame(self, frame: pd.DataFrame, name: str) -> dict[str, str]:
        self._data[place := f"{name}.parquet"] = frame
        return {"$frame": place}

    def _data_file(self, file: Path) -> str:
        self._data[place := self._place(file.resolve(), file.name)] = file.resolve()
        return place

    def _reference(self, thing: Any) -> str:
        """How to load a class, a function or another object that has a name in a module."""
        home = getattr(thing, "__module__", None) or ""
        if home.partition(".")[0] in BUILT_IN and isinstance(thing, type):
            return _built_in_reference(thing)
        files = registry.loaded_files().items()
        candidates = [module for _, module in files if module.__name__ == home]
        for module in filter(None, [*candidates, sys.modules.get(home)]):
            place = self._place_of(module)
            names = [name for name, member in vars(module).items() if member is thing]
            if place and names:
                self._script_names.update(names[:1] if home == "__main__" else ())
                return f"{place}:{names[0]}"
        for name in UserCode([thing]).modules if isinstance(thing, type | FunctionType) else ():
            self._module(name)
        self._is_complete = False
        return ""

    def _place_of(self, module: ModuleType) -> str | None:
        """What stands before the colon in a reference. Its files are noted."""
        name, file = module.__name__, vars(module).get("__file__")
        if name == "__main__":
            return self._definitions_place(script) if (script := _script()) else None
        if file and name.startswith(registry.FILE_MODULE_PREFIX):
            return self._python_file(Path(file))
        self._module(name)
        return name if file or is_installed(name) else None

    def _definitions_place(self, script: Path) -> str:
        return f"{self._python_file(script).removesuffix('.py')}_definitions.py"

    def _module(self, module: str) -> None:
        if module not in self._imported:
            self._imported.add(module)
            for name, file in python_files.files_of_module(module):
                self._python_file(file, name)

    def _python_file(self, file: Path, module: str = "") -> str:
        """Note a file and all that it needs, and give its place."""
        file = file.resolve()
        if file in self._code:
            return self._code[file]
        is_package = file.name == "__init__.py"
        depth = module.count(".") + 1 + is_package
        place = self._code[file] = self._place(file, "/".join(file.parts[-depth:]))
        top = Path(*Path(place).parts[:-depth]).as_posix()
        if top not in self._contents.import_from:
            self._contents.import_from.append(top)
        for name in python_files.imports(file, module if is_package else module.rpartition(".")[0]):
            self._module(name)
        for folder, inner in [(Path.cwd(), Path()), (file.parent, Path(place).parent)]:
            for name in python_files.data_files(file, folder):
                data = (folder / name).resolve()
                if not (data == self._study.file or self._is_output(data)):
                    self._data[Path(os.path.normpath(inner / name)).as_posix()] = data
        return place

    def _is_output(self, file: Path) -> bool:
        folder = self._folder.resolve()
        is_input = file.is_relative_to(code_folder(folder)) or self._base == folder
        return file.is_relative_to(folder) and not is_input

    def _place(self, file: Path, otherwise: str) -> str:
        """A file keeps its place below the study's folder. One from elsewhere goes to the top."""
        if file.is_relative_to(self._base) and self._base.parent != self._base:
            return file.relative_to(self._base).as_posix()
        taken = {place: one for one, place in self._code.items()}
        taken |= {place: one for place, one in self._data.items() if isinstance(one, Path)}
        while taken.get(otherwise, file) != file or (self._base / otherwise).exists():
            otherwise = f"elsewhere/{otherwise}"
        return otherwise


def _script() -> Path | None:
    file = vars(sys.modules["__main__"]).get("__file__") or ""
    return Path(file).resolve() if file.endswith(".py") and Path(file).is_file() else None


def _built_in_reference(cls: type) -> str:
    """By a public name where it has one, since the others may move in a later version."""
    if (kind := vars(cls).get("kind")) and registry.find(kind) is cls:
        return kind
    for name in _PUBLIC_MODULES:
        if getattr(sys.modules.get(name), cls.__name__, None) is cls:
            return f"{name}:{cls.__name__}"
    return f"{cls.__module__}:{cls.__name__}"


def _as_in_a_file(value: Any, path: tuple[str, ...] = ()) -> Any:
    """A recipe as a study file states it, if one can."""
    if isinstance(value, list):
        return [_as_in_a_file(item, path) for item in value]
    if not isinstance(value, dict):
        return value
    takes_kind = path == ("dgp",) or path[:-1] == ("estimators",) or path[-1:] == ("index",)
    match value:
        case {"$named": kind, "fields": fields} if takes_kind:
            return {"kind": kind} | _as_in_a_file(fields, path)
        case {"$named": name} if "fields" not in value and path[-1] in KEYS_OF_CODE:
            return name
        case {"$code": part} | {"$file": part} | {"$tuple": part} | {"$path": part}:
            return _as_in_a_file(part, path)
        case {"$array": part} if path[0] in ("sweep", "paired"):
            return _as_in_a_file(part, path)
    if any(name.startswith("$") for name in value):
        raise InputError(f"A study file cannot hold {'.'.join(path)}.")
    return {name: _as_in_a_file(item, (*path, name)) for name, item in value.items()}


def _read(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError as error:
        raise cannot_read(file, error) from None
