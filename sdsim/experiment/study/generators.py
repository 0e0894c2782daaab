"""The random generators that users' code can reach without being given them."""

import hashlib
import random
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


def global_generator(library: str) -> Any:
    """The generator behind the functions of `np.random`, which SciPy uses too, or of `random`."""
    function: Any = np.random.normal if library == "numpy" else random.gauss
    return function.__self__


class _Compiled(NamedTuple):
    """numba keeps a generator of its own behind each of those, for compiled code."""

    helper: Any
    address: int

    def seed(self, number: int) -> None:
        self.helper.rnd_seed(self.address, number.to_bytes(32))

    def getstate(self) -> Any:
        return self.helper.rnd_get_state(self.address)

    def setstate(self, state: Any) -> None:
        self.helper.rnd_set_state(self.address, state)


class _CompiledByPublicCall:
    """Both of them, if numba's private helper has changed. This way cannot restore a state."""

    def __init__(self, numba: Any) -> None:
        @numba.njit
        def seed_both(first: int, second: int) -> None:
            np.random.seed(first)
            random.seed(second)

        self._seed_both = seed_both

    def seed(self, number: int) -> None:
        self._seed_both(number % 2**32, (number >> 32) % 2**32)

    def getstate(self) -> None:
        pass

    def setstate(self, state: None) -> None:
        pass


def _compiled_generators() -> list[Any]:
    """Those of this thread."""
    helper = sys.modules["numba._helperlib"]
    addresses = helper.rnd_get_np_state_ptr(), helper.rnd_get_py_state_ptr()
    return [_Compiled(helper, address) for address in addresses]


@cache
def _fallback_if_needed() -> list[Any]:
    try:
        with restoring(generators := _compiled_generators()):
            reseed(generators, "a trial")
    except (KeyError, AttributeError, TypeError, ValueError):
        return [_CompiledByPublicCall(sys.modules["numba"])]
    return []


def global_generators() -> list[Any]:
    found = [global_generator("numpy"), global_generator("random")]
    if "numba" in sys.modules:
        found += _fallback_if_needed() or _compiled_generators()
    return found


def reseed(generators: Sequence[Any], *key: Any) -> None:
    """Give each generator a stream that depends only on the key and on its position."""
    for position, generator in enumerate(generators):
        words = hashlib.sha256(repr((key, position)).encode()).digest()
        if isinstance(generator, np.random.Generator):
            bits = generator.bit_generator
            bits.state = type(bits)(int.from_bytes(words)).state
        elif isinstance(generator, np.random.RandomState):
            generator.seed(np.frombuffer(words, "<u4"))
        else:
            generator.seed(int.from_bytes(words))


def state_of(generator: Any) -> Any:
    """In a form that `==` compares."""
    if isinstance(generator, np.random.Generator):
        return _listed(generator.bit_generator.state)
    if isinstance(generator, np.random.RandomState):
        return _listed(generator.get_state(legacy=False))
    return generator.getstate()


def set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif isinstance(generator, np.random.RandomState):
        generator.set_state(state)
    else:
        generator.setstate(state)


@contextmanager
def restoring(generators: Sequence[Any]) -> Iterator[None]:
    states = list(map(state_of, generators))
    try:
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            set_state(generator, state)


def _listed(state: Any) -> Any:
    if isinstance(state, dict):
        return {name: _listed(part) for name, part in state.items()}
    return state.tolist() if isinstance(state, np.ndarray) else state
