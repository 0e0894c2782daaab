"""One replication: a sample, each estimator on it, and their records.

A record depends only on the seed, cell, replication and estimator. So each step works on copies,
with every generator seeded afresh, and its settings of warnings and of NumPy end with it.
"""

import sys
import traceback
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from types import FrameType
from typing import Any, NamedTuple

import numpy as np

from sdsim.compiling.clock import working_seconds
from sdsim.design.base import DGP
from sdsim.estimators.base import Context, Estimator
from sdsim.experiment.study.generators import (
    global_generators,
    reseed,
    restoring,
    set_state,
    state_of,
)
from sdsim.experiment.study.identity import estimators_seed, sample_stream
from sdsim.experiment.study.originals import Original, checksum
from sdsim.experiment.study.outputs import TRUTH, Column, Record, flatten, status_after, storable

_DRAWING = "Drawing the sample: "
_MOST_WARNINGS = 10
_PREPARERS = ("importlib._bootstrap", "numba.", "llvmlite.", f"{Original.__module__}.keep_cached")


class _Computed(NamedTuple):
    value: Any
    warnings: list[str]
    moves: dict[int, tuple[Any, Any]]
    """By position, each generator that the computation drew from: its states before and after."""


class SharedResults:
    """What the estimators of one sample have computed. Each takes a copy."""

    def __init__(self, sample: Any, copy: Callable[[Any], Any]) -> None:
        self._sample, self.copy = sample, copy
        self.results: dict[Hashable, _Computed] = {}

    @cached_property
    def checksum(self) -> int | None:
        with suppress(Exception):
            return checksum(self.copy(self._sample))
        return None


@dataclass
class SharedAccess:
    """One estimator's access to the shared results."""

    shared: SharedResults
    sample: Any
    generators: list[Any]
    warnings: list[str]
    is_last: bool
    """Whether no estimator follows, so that its results need not be kept."""
    is_built_in: bool
    """Built-in estimators alter nothing that they are given, so they need no copies."""
    _computing: int = 0

    def get(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        if (self.is_last and key not in self.shared.results) or self._has_changed_sample():
            return compute()
        before = list(map(state_of, self.generators))
        found = self.shared.results.get(key)
        if found and all(before[i : i + 1] == [start] for i, (start, _) in found.moves.items()):
            self.warnings += found.warnings
            for position, (_, end) in found.moves.items():
                set_state(self.generators[position], end)
            return self._own(found.value)
        said = len(self.warnings)
        self._computing += 1
        try:
            value = compute()
        finally:
            self._computing -= 1
        if not found and not self._has_changed_sample():
            pairs = enumerate(zip(before, map(state_of, self.generators), strict=False))
            moves = {position: pair for position, pair in pairs if pair[0] != pair[1]}
            with suppress(Exception):  # what cannot be copied, each computes for itself
                kept = _Computed(self._own(value), self.warnings[said:], moves)
                self.shared.results[key] = kept
        return value

    def _own(self, value: Any) -> Any:
        return value if self.is_built_in else self.shared.copy(value)

    def _has_changed_sample(self) -> bool:
        if self.is_built_in or self._computing:
            return False
        return checksum(self.sample) != self.shared.checksum


@dataclass(frozen=True)
class SharingContext(Context):
    access: SharedAccess = field(kw_only=True, repr=False)

    def rng(self) -> np.random.Generator:
        self.access.generators.append(generator := super().rng())
        return generator

    def shared(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        return super().shared(key, lambda: self.access.get(key, compute))

    def _about(self, sample: Any) -> Context:
        return (
            self if sample is self.access.sample else Context(self.seed, self.design, self.threads)
        )


class Replication:
    def __init__(self, design: Original[DGP], seed: int, key: int, number: int) -> None:
        self._design, self._key, self._number = design, (seed, key, number), number

    def draw(self) -> tuple[Any, Context]:
        """The sample and context, leaving this process's generators as they were."""
        design = self._design
        with restoring(global_generators() + design.generators), design.restoring_classes():
            sample, used = self._sample()
            design.keep_cached(used)
        return sample, Context(estimators_seed(*self._key), used)

    def records(
        self, estimators: Mapping[str, Original[Estimator]], *, verbose: bool = False
    ) -> Iterator[Record | None]:
        """None once the sample is drawn, then each estimator's record.

        `verbose` also prints the warnings and tracebacks.
        """
        drawn: list[Any] = []

        def draw(warned: list[str]) -> dict[Column, float]:
            drawn[:] = sample, used = self._sample()
            own = getattr(used, "sample_estimands", None)
            return flatten(own(sample), strict=True) if own else {}

        with self._design.restoring_classes():
            first = _step("", self._number, draw, verbose)
            warned_in_drawing = [_DRAWING + line for line in first.warnings.splitlines()]
            if first.status != "ok":
                first = first._replace(
                    reason=_DRAWING + first.reason, warnings="\n".join(warned_in_drawing)
                )
                yield from (first._replace(estimator=label, seconds=0) for label in estimators)
                return
            self._design.keep_cached(drawn[1])
            yield None
            shared = SharedResults(drawn[0], self._design.copy)
            for count, (label, estimator) in enumerate(estimators.items(), 1):
                record = self._fit(
                    label, estimator, drawn, shared, count == len(estimators), verbose
                )
                lines = "\n".join(warned_in_drawing + record.warnings.splitlines())
                yield record._replace(values=first.values | record.values, warnings=lines)

    def _sample(self) -> tuple[Any, DGP]:
        self._seed("sample", self._design)
        design = self._design.copy(self._design.spec)
        return design.sample(sample_stream(*self._key)), design

    def _fit(
        self,
        label: str,
        estimator: Original[Estimator],
        drawn: list[Any],
        shared: SharedResults,
        is_last: bool,
        verbose: bool,
    ) -> Record:
        used: list[tuple[Original[Any], Any]] = []

        def fit(warned: list[str]) -> dict[Column, float]:
            try:
                sample, design = self._design.copy(drawn)
            except Exception:  # the same stream gives the same sample
                with warnings.catch_warnings(action="ignore"):
                    sample, design = self._sample()
            generators = self._seed("estimate", self._design, estimator)
            own = estimator.copy(estimator.spec)
            used[:] = (estimator, own), (self._design, design)
            is_built_in = estimator.is_built_in and self._design.is_built_in
            access = SharedAccess(
                shared, sample, [] if is_built_in else generators, warned, is_last, is_built_in
            )
            context = SharingContext(estimators_seed(*self._key), design, access=access)
            return flatten(own.estimate(sample, context))

        with estimator.restoring_classes():
            record = _step(label, self._number, fit, verbose)
        for original, copy in used:
            original.keep_cached(copy)
        return record

    def _seed(self, step: str, *holders: Original[Any]) -> list[Any]:
        groups = [global_generators(), *(holder.generators for holder in holders)]
        for number, group in enumerate(groups):
            reseed(group, *self._key, step, number)
        return [generator for group in groups for generator in group]


def truth_record(design: Original[DGP], seed: int, key: int) -> Record:
    used: list[DGP] = []

    def compute(warned: list[str]) -> dict[Column, float]:
        used.append(design.copy(design.spec))
        return flatten(used[0].estimands(), strict=True)

    for number, group in enumerate([global_generators(), design.generators]):
        reseed(group, seed, key, "truth", number)
    with design.restoring_classes():
        return _step(*TRUTH, compute, verbose=False)


def is_preparing(top: FrameType) -> bool:
    """Is this stack importing or compiling? A process does that once, so it is no step's doing."""
    frames = (frame for frame, _ in traceback.walk_stack(top))
    places = (f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}" for frame in frames)
    return any(place.startswith(_PREPARERS) for place in places)


def _step(
    label: str, number: int, work: Callable[[list[str]], dict[Column, float]], verbose: bool
) -> Record:
    start = working_seconds()
    with _noting_warnings(verbose) as warned, np.errstate(**np.geterr()):
        try:
            status, reason, values = "ok", "", work(warned)
        except (Exception, SystemExit) as error:
            status, reason, values = status_after(error), f"{type(error).__name__}: {error}", {}
            if verbose:
                traceback.print_exc()
    lines = "\n".join(list(dict.fromkeys(warned))[:_MOST_WARNINGS])
    seconds = working_seconds() - start
    return Record(label, number, status, storable(reason), seconds, values, lines)


@contextmanager
def _noting_warnings(verbose: bool) -> Iterator[list[str]]:
    warned: list[str] = []

    def note(message: Any, category: type, *place: Any, **more: Any) -> None:
        preparing = is_preparing(sys._getframe())
        if not preparing:
            warned.append(storable(" ".join(f"{category.__name__}: {message}".split())))
        if preparing or verbose:
            show(message, category, *place, **more)

    with warnings.catch_warnings(action="always", append=True):
        show, warnings.showwarning = warnings.showwarning, note
        yield warned
