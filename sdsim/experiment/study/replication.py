"""One replication: a sample, each estimator on it, and their records.

A record depends only on the seed, cell, replication and estimator. So each step works on copies,
with every generator seeded afresh, and its settings of warnings and of NumPy end with it.
"""

import sys
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from types import FrameType
from typing import Any

import numpy as np

from sdsim.compiling.clock import working_seconds
from sdsim.design.base import DGP
from sdsim.estimators.base import Context, Estimator
from sdsim.experiment.study.generators import global_generators, reseed, restoring
from sdsim.experiment.study.identity import estimators_seed, sample_stream
from sdsim.experiment.study.originals import Original
from sdsim.experiment.study.outputs import TRUTH, Column, Record, flatten, status_after, storable
from sdsim.experiment.study.sharing import Common, OwnContext, Turn

_DRAWING = "Drawing the sample: "
_MOST_WARNINGS = 10
_PREPARERS = ("importlib._bootstrap", "numba.", "llvmlite.", f"{Original.__module__}.learn")


class Replication:
    def __init__(self, design: Original[DGP], seed: int, key: int, number: int) -> None:
        self._design, self._key, self._number = design, (seed, key, number), number

    def draw(self) -> tuple[Any, Context]:
        """The sample and context, leaving this process's generators as they were."""
        design = self._design
        with restoring(global_generators() + design.generators), design.lending_classes():
            sample, used = self._sample()
            design.learn(used)
        return sample, Context(estimators_seed(*self._key), used)

    def records(
        self, estimators: Mapping[str, Original[Estimator]], *, aloud: bool = False
    ) -> Iterator[Record | None]:
        """None once the sample is drawn, then each estimator's record.

        `aloud` also prints the warnings and tracebacks.
        """
        drawn: list[Any] = []

        def draw(said: list[str]) -> dict[Column, float]:
            drawn[:] = sample, used = self._sample()
            own = getattr(used, "sample_estimands", None)
            return flatten(own(sample), strict=True) if own else {}

        with self._design.lending_classes():
            first = _step("", self._number, draw, aloud)
            told = [_DRAWING + line for line in first.warnings.splitlines()]
            if first.status != "ok":
                first = first._replace(reason=_DRAWING + first.reason, warnings="\n".join(told))
                yield from (first._replace(estimator=label, seconds=0) for label in estimators)
                return
            self._design.learn(drawn[1])
            yield None
            common = Common(drawn[0], self._design.copy)
            for count, (label, estimator) in enumerate(estimators.items(), 1):
                record = self._fit(label, estimator, drawn, common, count == len(estimators), aloud)
                lines = "\n".join(told + record.warnings.splitlines())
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
        common: Common,
        is_last: bool,
        aloud: bool,
    ) -> Record:
        used: list[tuple[Original[Any], Any]] = []

        def fit(said: list[str]) -> dict[Column, float]:
            try:
                sample, design = self._design.copy(drawn)
            except Exception:  # the same stream gives the same sample
                with warnings.catch_warnings(action="ignore"):
                    sample, design = self._sample()
            generators = self._seed("estimate", self._design, estimator)
            own = estimator.copy(estimator.spec)
            used[:] = (estimator, own), (self._design, design)
            is_built_in = estimator.is_built_in and self._design.is_built_in
            turn = Turn(
                common, sample, [] if is_built_in else generators, said, is_last, is_built_in
            )
            context = OwnContext(estimators_seed(*self._key), design, turn=turn)
            return flatten(own.estimate(sample, context))

        with estimator.lending_classes():
            record = _step(label, self._number, fit, aloud)
        for original, copy in used:
            original.learn(copy)
        return record

    def _seed(self, step: str, *holders: Original[Any]) -> list[Any]:
        groups = [global_generators(), *(holder.generators for holder in holders)]
        for number, group in enumerate(groups):
            reseed(group, *self._key, step, number)
        return [generator for group in groups for generator in group]


def truth_record(design: Original[DGP], seed: int, key: int) -> Record:
    used: list[DGP] = []

    def compute(said: list[str]) -> dict[Column, float]:
        used.append(design.copy(design.spec))
        return flatten(used[0].estimands(), strict=True)

    for number, group in enumerate([global_generators(), design.generators]):
        reseed(group, seed, key, "truth", number)
    with design.lending_classes():
        return _step(*TRUTH, compute, aloud=False)


def is_preparing(top: FrameType) -> bool:
    """Is this stack importing or compiling? A process does that once, so it is no step's doing."""
    frames = (frame for frame, _ in traceback.walk_stack(top))
    places = (f"{frame.f_globals.get('__name__')}.{frame.f_code.co_name}" for frame in frames)
    return any(place.startswith(_PREPARERS) for place in places)


def _step(
    label: str, number: int, work: Callable[[list[str]], dict[Column, float]], aloud: bool
) -> Record:
    start = working_seconds()
    with _noting_warnings(aloud) as said, np.errstate(**np.geterr()):
        try:
            status, reason, values = "ok", "", work(said)
        except (Exception, SystemExit) as error:
            status, reason, values = status_after(error), f"{type(error).__name__}: {error}", {}
            if aloud:
                traceback.print_exc()
    lines = "\n".join(list(dict.fromkeys(said))[:_MOST_WARNINGS])
    seconds = working_seconds() - start
    return Record(label, number, status, storable(reason), seconds, values, lines)


@contextmanager
def _noting_warnings(aloud: bool) -> Iterator[list[str]]:
    said: list[str] = []

    def note(message: Any, category: type, *place: Any, **more: Any) -> None:
        preparing = is_preparing(sys._getframe())
        if not preparing:
            said.append(storable(" ".join(f"{category.__name__}: {message}".split())))
        if preparing or aloud:
            show(message, category, *place, **more)

    with warnings.catch_warnings(action="always", append=True):
        show, warnings.showwarning = warnings.showwarning, note
        yield said
