"""Users' own classes and functions: a fingerprint of their code, and a way to send it to workers.

Both follow what the code refers to, so they work in a notebook, where there is no file, and an
edit elsewhere in a file does not count as a change.

The fingerprint is only a quick first check, and cannot see everything. What it misses is found by
recomputing stored records (`execution/recompute.py`), so do not teach it more kinds of object.
"""

import dis
import hashlib
import io
import site
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, suppress
from datetime import date, timedelta
from functools import cache, cached_property, lru_cache, partial
from inspect import isroutine
from numbers import Number
from pathlib import Path
from random import SystemRandom
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
from pydantic import BaseModel

from sdsim.experiment.study.generators import GENERATORS, global_generator
from sdsim.registry import FILE_MODULE_PREFIX

LIBRARY = "dgps"
BUILT_IN = {"sdsim", LIBRARY}
_PLAIN = (type(None), Number, str, bytes, range, slice, np.generic, Path, date, timedelta)
GENERATED = ("__", "_abc_", "model_config")
_DEFINING_SCOPE = "__pydantic_parent_namespace__"
_ADDED_FIELDS = {"sdsim.fitting.options.FitOptions": ("index_fit",)}
"""What built-in classes have gained since 0.2, whose seeds did not cover these fields."""


class UserCode:
    """All the users' code that can be reached from some objects."""

    def __init__(self, roots: Iterable[Any], also: Iterable[str] = ()) -> None:
        """`also` names built-in packages whose code is to count as the user's."""
        self.generators: list[Any] = []
        self._hash = hashlib.sha256()
        self._seen: dict[int, tuple[int, Any]] = {}
        """By id: each object's position among those met, and the object, to keep its id taken."""
        self._repeats: list[tuple[int, int]] = []
        """For each object met again: how many facts came before it, and which it is."""
        self._facts = 0
        self.modules: set[str] = set()
        self.classes: list[type] = []
        roots = list(roots)
        # An installed package counts as the user's when the design or estimator comes from it.
        self._packages = {_package(_home(root)) for root in roots} - BUILT_IN
        self._packages = self._packages - sys.stdlib_module_names | set(also)
        for root in roots:
            self._visit(root)

    @property
    def fingerprint(self) -> str:
        """Empty when all the code is built in."""
        whole = self._hash.copy()
        whole.update(repr(self._repeats).encode())
        return whole.hexdigest()[:16] if self.modules else ""

    @property
    def label(self) -> str:
        """The fingerprint without the repeats. It enters seeds, so it must never change."""
        return self._hash.hexdigest()[:16] if self.modules else ""

    def pickled(self, thing: Any) -> bytes:
        """A pickle that holds this code itself, which workers may be unable to import."""
        names = self.modules - cloudpickle.list_registry_pickle_by_value()
        modules = [sys.modules[n] for n in names if n in sys.modules and not is_installed(n)]
        with ExitStack() as undo, io.BytesIO() as file:
            for module in modules:
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
            # pydantic keeps all the locals of the function that defined a class, a client too.
            for cls in self.classes:
                if scope := vars(cls).get(_DEFINING_SCOPE):
                    setattr(cls, _DEFINING_SCOPE, None)
                    undo.callback(setattr, cls, _DEFINING_SCOPE, scope)
            _Pickler(file).dump(thing)
            return file.getvalue()

    def _is_users(self, module: str) -> bool:
        return _package(module) in self._packages or not is_installed(module)

    def _note(self, *facts: Any) -> None:
        self._hash.update(repr(facts).encode())
        self._facts += 1

    def _visit(self, thing: Any) -> None:
        if isinstance(thing, _PLAIN):
            self._note(thing)
        elif isinstance(thing, tuple):
            self._visit_all(thing)
        elif isinstance(thing, set | frozenset):
            self._visit_all(sorted(thing, key=repr))
        elif id(thing) in self._seen:
            self._repeats.append((self._facts, self._seen[id(thing)][0]))
        else:
            self._seen[id(thing)] = len(self._seen), thing
            self._find_generators(thing)
            self._visit_once(thing)

    def _find_generators(self, thing: Any) -> None:
        """Also where the fingerprint does not look: behind a method or a law, or kept privately."""
        held = [thing, getattr(thing, "__self__", None) if isroutine(thing) else None]
        if _home(type(thing)).startswith("scipy.stats"):
            held.append(getattr(thing, "random_state", None))
        elif isinstance(thing, BaseModel):
            private = (getattr(thing, "__pydantic_private__", None) or {}).values()
            held += [value for value in private if isinstance(value, GENERATORS)]
        for one in held:
            if isinstance(one, GENERATORS) and not isinstance(one, SystemRandom):
                known = [global_generator("numpy"), global_generator("random"), *self.generators]
                self.generators += [one] * (one not in known)

    def _visit_all(self, things: Iterable[Any]) -> None:
        for thing in things:
            self._visit(thing)
        self._note("end")

    def _visit_once(self, thing: Any) -> None:
        if isinstance(thing, list):
            self._visit_all(thing)
        elif isinstance(thing, Mapping):
            self._visit_all(thing.items())
        elif isinstance(thing, ModuleType):
            self._note(thing.__name__)
        elif isinstance(thing, type | FunctionType):
            self._visit_definition(thing)
        elif isinstance(thing, staticmethod | classmethod | MethodType):
            self._visit((thing.__func__, getattr(thing, "__self__", None)))
        elif isinstance(thing, property):
            self._visit(thing.fget)
        elif isinstance(thing, cached_property):
            self._visit(thing.func)
        elif isinstance(thing, partial):
            self._visit((thing.func, thing.args, thing.keywords))
        elif isinstance(thing, BaseModel):
            self._visit((type(thing), *(getattr(thing, name) for name in seed_fields(thing))))
        elif isinstance(thing, np.ndarray):
            self._visit(thing.tolist() if thing.dtype.hasobject else (thing.shape, thing.tobytes()))
        elif _package(_home(type(thing))) == "pandas" and hasattr(thing, "to_csv"):
            self._note(thing.to_csv(lineterminator="\n"))
        elif _package(_home(type(thing))) == "xarray" and hasattr(thing, "to_dict"):
            self._note(thing.to_dict())
        elif callable(thing) and hasattr(thing, "__wrapped__"):
            self._visit(thing.__wrapped__)
        elif _home(type(thing)).startswith("scipy.stats") and hasattr(thing, "kwds"):
            self._visit((thing.dist.name, thing.args, thing.kwds))
        else:
            self._visit((type(thing), getattr(thing, "__name__", None)))
            if self._is_users(_home(type(thing))) or hasattr(thing, "__dataclass_fields__"):
                self._visit(getattr(thing, "__dict__", None))

    def _visit_definition(self, thing: type | FunctionType) -> None:
        self._note(thing.__name__)
        if not self._is_users(_home(thing)):
            return
        self.modules.add(_home(thing))
        if isinstance(thing, type):
            self.classes.append(thing)
            private = getattr(thing, "__private_attributes__", {})
            self._visit((thing.__bases__, *(attribute.default for attribute in private.values())))
            for name, member in sorted(vars(thing).items()):
                if _is_written(name, member):
                    self._visit((name, member))
            return
        self._read_code(thing.__code__)
        steps = list(names_used(thing.__code__))
        names = [name for _, name in steps]
        loaded = [name for action, name in steps if action in ("LOAD_GLOBAL", "LOAD_NAME")]
        used = [thing.__globals__[name] for name in loaded if name in thing.__globals__]
        for cell in thing.__closure__ or ():
            with suppress(ValueError):  # not yet assigned
                used.append(cell.cell_contents)
        for module in used:  # grows, to follow `package.module.function`
            if isinstance(module, ModuleType) and self._is_users(module.__name__):
                self.modules.add(module.__name__)
                members = (vars(module)[name] for name in names if name in vars(module))
                used += [new for new in members if not any(new is old for old in used)]
        self._visit((thing.__defaults__, thing.__kwdefaults__, *used))

    def _read_code(self, code: CodeType) -> None:
        """Note the instructions, which hold no line or docstring."""
        for step in _instructions(code):
            if step.opcode in dis.hasconst:
                constant = code.co_consts[step.arg or 0]
                if isinstance(constant, CodeType):
                    self._read_code(constant)
                else:
                    self._visit(constant)
            elif step.opname != "NOP":
                self._note(step.opname, step.argval)


def seed_fields(spec: BaseModel) -> list[str]:
    """The fields of an object inside a design that enter its seed: an added one only if changed."""
    owners = (f"{cls.__module__}.{cls.__name__}" for cls in type(spec).__mro__)
    added = {name for owner in owners for name in _ADDED_FIELDS.get(owner, ())}
    return [
        name
        for name, field in type(spec).model_fields.items()
        if name not in added or getattr(spec, name) != field.default
    ]


def _is_written(name: str, member: Any) -> bool:
    """Is this member of a class the user's, and not one that Python or a library made?"""
    # From Python 3.14 on, a class's annotations are a function that holds the whole class.
    return not name.startswith("__annotate" if isinstance(member, FunctionType) else GENERATED)


@lru_cache(maxsize=4096)
def _instructions(code: CodeType) -> list[dis.Instruction]:
    return list(dis.get_instructions(code))


def names_used(code: CodeType) -> Iterator[tuple[str, str]]:
    """The instructions that use a name, with that name."""
    for step in _instructions(code):
        if step.opcode in dis.hasname:
            yield step.opname, step.argval
        elif step.opcode in dis.hasconst and isinstance(step.argval, CodeType):
            yield from names_used(step.argval)


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        # A function under `functools.cache` would travel by name alone.
        if isinstance(thing, type(is_installed)) and not is_installed(_home(thing)):
            return _cached, (thing.__wrapped__, thing.cache_parameters())
        # `from numpy.random import normal` would take a copy of the global generator with it.
        for library in ("numpy", "random") if isinstance(thing, GENERATORS) else ():
            if thing is global_generator(library):
                return global_generator, (library,)
        return super().reducer_override(thing)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)


def _home(thing: Any) -> str:
    module = getattr(thing, "__module__", None)
    return module if module and isinstance(module, str) else "builtins"


def _package(module: str) -> str:
    return module.partition(".")[0]


@cache
def is_installed(module: str) -> bool:
    # A file that a study names cannot be imported by its module's name, wherever it lies.
    if module == "__main__" or module.startswith(FILE_MODULE_PREFIX):
        return False
    if _package(module) in BUILT_IN | sys.stdlib_module_names:
        return True
    file = getattr(sys.modules.get(module), "__file__", None)
    return file is not None and in_site_packages(file)


def in_site_packages(file: str) -> bool:
    libraries = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("purelib")]
    return any(Path(file).is_relative_to(folder) for folder in libraries)
