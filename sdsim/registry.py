"""Designs and estimators by name: from an entry point, a module, or a user's Python file."""

import sys
import traceback
from contextlib import suppress
from functools import cache
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, get_args

from sdsim.errors import InputError, suggest

Group = Literal["designs", "estimators"]

FILE_MODULE_PREFIX = "sdsim_file_"
_loaded_files: dict[Path, tuple[bytes, ModuleType]] = {}


def names(group: Group) -> list[str]:
    return sorted(entry_points(group=f"sdsim.{group}").names)


def load(group: Group, name: str) -> Any:
    """The class called `name`: a registered name, `file.py:Class` or `package.module:Class`."""
    if ":" in name or name.endswith(".py"):
        return named(name)
    return _entry_point(group, name, tuple(sys.path)).load()


def find(name: str) -> Any:
    """The design or estimator that is registered under a name, or None."""
    for group in get_args(Group):
        with suppress(InputError):
            return _entry_point(group, name, tuple(sys.path)).load()
    return None


def loaded_files() -> dict[Path, ModuleType]:
    return {path: module for path, (_, module) in _loaded_files.items()}


@cache
def _entry_point(group: Group, name: str, path: tuple[str, ...]) -> EntryPoint:
    """Finding one reads every installed package's list, which takes longer than making a cell."""
    points = entry_points(group=f"sdsim.{group}")
    if name not in points.names:
        raise InputError(f"There is no {group[:-1]} called {name!r}. {suggest(name, points.names)}")
    return points[name]


def named(place: str) -> Any:
    """The class, function or object at "file.py:name" or "package.module:name"."""
    home, _, name = place.rpartition(":")
    if not home or place.endswith(".py"):
        raise InputError(f"Give a file and a name in it, as in 'file.py:MyClass', not {place!r}.")
    module = _run_file(Path(home)) if home.endswith(".py") else _import(home)
    if not hasattr(module, name):
        known = [key for key, value in vars(module).items() if callable(value)]
        raise InputError(f"{home} has nothing called {name!r}. {suggest(name, known)}")
    return getattr(module, name)


def _import(name: str) -> ModuleType:
    try:
        return import_module(name)
    except (ImportError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot import {name!r}: {error}. Install it, or name a file: 'file.py:Class'."
        ) from None


def _run_file(path: Path) -> ModuleType:
    """Run a file once for each content it has. As in a script, it can import its neighbours."""
    path = path.expanduser().resolve()
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if path in _loaded_files and _loaded_files[path][0] == source:
        return _loaded_files[path][1]
    module = ModuleType(FILE_MODULE_PREFIX + path.stem.replace(".", "_"))
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        exec(compile(source, path, "exec"), vars(module))
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise InputError(f"{place}: {type(error).__name__}: {error}") from error
    _loaded_files[path] = source, module
    return module
