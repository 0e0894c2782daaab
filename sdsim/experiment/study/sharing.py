"""`context.shared` in a study: computed once, yet each estimator gets what it would get alone."""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sdsim.estimators.base import Context
from sdsim.experiment.study.generators import set_state, state_of
from sdsim.experiment.study.originals import checksum


class _Result(NamedTuple):
    value: Any
    warnings: list[str]
    moves: dict[int, tuple[Any, Any]]
    """By position, each generator that the computation drew from: its states before and after."""


class Common:
    """What the estimators of one sample have computed. Each takes a copy."""

    def __init__(self, sample: Any, copy: Callable[[Any], Any]) -> None:
        self._sample, self.copy = sample, copy
        self.results: dict[Hashable, _Result] = {}

    @cached_property
    def checksum(self) -> int | None:
        with suppress(Exception):
            return checksum(self.copy(self._sample))
        return None


@dataclass
class Turn:
    """One estimator's use of what is common."""

    common: Common
    sample: Any
    generators: list[Any]
    warnings: list[str]
    is_last: bool
    """Then nobody needs what it computes."""
    is_built_in: bool
    """Then it alters nothing, so it needs no copies."""
    _computing: int = 0

    def get(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        if (self.is_last and key not in self.common.results) or self._has_changed_sample():
            return compute()
        before = list(map(state_of, self.generators))
        found = self.common.results.get(key)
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
                kept = _Result(self._own(value), self.warnings[said:], moves)
                self.common.results[key] = kept
        return value

    def _own(self, value: Any) -> Any:
        return value if self.is_built_in else self.common.copy(value)

    def _has_changed_sample(self) -> bool:
        if self.is_built_in or self._computing:
            return False
        return checksum(self.sample) != self.common.checksum


@dataclass(frozen=True)
class OwnContext(Context):
    turn: Turn = field(kw_only=True, repr=False)

    def rng(self) -> np.random.Generator:
        self.turn.generators.append(generator := super().rng())
        return generator

    def shared(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        return super().shared(key, lambda: self.turn.get(key, compute))

    def _about(self, sample: Any) -> Context:
        return self if sample is self.turn.sample else Context(self.seed, self.design, self.threads)
