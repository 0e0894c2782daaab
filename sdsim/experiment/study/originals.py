"""Designs and estimators as they were stated. Users' code only ever gets copies of them."""

import pickle
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import deepcopy
from functools import cached_property
from types import FunctionType
from typing import Any, Generic, TypeVar

import numpy as np
from pydantic import BaseModel

from sdsim.experiment.study.user_code import GENERATED, LIBRARY, UserCode

Stated = TypeVar("Stated", bound=BaseModel)
Thing = TypeVar("Thing")


class _CodeWithoutData(UserCode):
    """It finds the classes and generators, and does not read the data, which may be large."""

    def _note(self, *facts: Any) -> None:
        pass

    def _visit_once(self, thing: Any) -> None:
        if not hasattr(type(thing), "__array__"):
            super()._visit_once(thing)


class Original(Generic[Stated]):
    def __init__(self, spec: Stated) -> None:
        self.spec = spec
        self._uncopied = {id(thing): thing for thing in _constants(spec)}
        self._uncached = {
            (position, name)
            for position, part in enumerate(_parts(spec))
            for cls in type(part).__mro__
            for name, member in vars(cls).items()
            if isinstance(member, cached_property) and name not in vars(part)
        }
        self.read_code()

    def read_code(self) -> None:
        """Do this again whenever its classes have been unpickled, which gives them new globals."""
        code = _CodeWithoutData([self.spec], [LIBRARY])
        self.generators = code.generators
        """The random generators that it holds or that its code uses. Its copies share them."""
        self._uncopied |= {id(generator): generator for generator in self.generators}
        self.is_built_in = all(module.startswith(f"{LIBRARY}.") for module in code.modules)
        """Whether all its code is sdsim's, which alters nothing that it is given."""
        self._classes = [cls for cls in type(self.spec).__mro__ if cls in code.classes]
        self._class_data = [
            (cls, name)
            for cls in self._classes
            for name, value in vars(cls).items()
            if not (name.startswith(GENERATED) or callable(value) or hasattr(value, "__get__"))
        ]

    def copy(self, thing: Thing) -> Thing:
        """A deep copy of the spec, or of something that may hold parts of it."""
        return deepcopy(thing, dict(self._uncopied))

    @contextmanager
    def restoring_classes(self) -> Iterator[None]:
        """Undo afterwards whatever is done to the attributes of the spec's classes."""
        before = [(cls, dict(vars(cls))) for cls in self._classes]
        for cls, name in self._class_data:
            with suppress(Exception):
                if (copy := self.copy(vars(cls)[name])) is not vars(cls)[name]:
                    setattr(cls, name, copy)
        try:
            yield
        finally:
            for cls, members in before:
                for name in [n for n, now in vars(cls).items() if members.get(n, cls) is not now]:
                    if name in members:
                        setattr(cls, name, members[name])
                    elif not name.startswith(GENERATED):
                        delattr(cls, name)

    def keep_cached(self, used: Stated) -> None:
        """Keep each `cached_property` that a copy has computed, so that later copies need not.

        It is computed once more, since the copy's may have been altered, or be random.
        """
        for position, name in list(self._uncached):
            with suppress(Exception):
                seen = vars(list(_parts(used))[position])[name]
                self._uncached.remove((position, name))
                value = getattr(list(_parts(self.copy(self.spec)))[position], name)
                if checksum(value) == checksum(seen):
                    vars(list(_parts(self.spec))[position])[name] = value
                    self._uncopied |= {id(thing): thing for thing in _constants(value)}


def _parts(value: Any) -> Iterator[BaseModel]:
    """A spec, and those in its fields."""
    if isinstance(value, BaseModel):
        yield value
        for name in type(value).model_fields:
            yield from _parts(getattr(value, name))
    elif isinstance(value, tuple | list) and value and not isinstance(value[0], float | int):
        for item in value:
            yield from _parts(item)


def _constants(value: Any) -> Iterator[Any]:
    """What cannot change, however large it is."""
    if isinstance(value, np.ndarray):
        yield from () if value.flags.writeable else [value]
    elif isinstance(value, tuple) and deepcopy(value) is value:
        yield value
    elif isinstance(value, BaseModel | tuple):
        for item in value if isinstance(value, tuple) else vars(value).values():
            yield from _constants(item)


def checksum(thing: Any) -> int | None:
    """Of an object's content, within this process. None if it has none that can be read."""
    total = _Total()
    pickler = _ContentPickler(total, protocol=5)
    pickler.fast = True  # else equal objects differ by which of their parts are one object
    try:
        pickler.dump(thing)
    except Exception:
        return None
    return total.value


class _Total:
    value = 0

    def write(self, content: Any) -> None:
        raw = content.raw() if isinstance(content, pickle.PickleBuffer) else content
        self.value = zlib.crc32(raw, self.value)


class _ContentPickler(pickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        # Users' classes and functions may have no name that can be imported.
        if isinstance(thing, type | FunctionType) and thing is not int:
            return int, (id(thing),)
        return NotImplemented
