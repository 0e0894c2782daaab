"""One replication: a sample, each estimator on it, and their records."""

import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from sdsim.data.outputs import Labelled, Outputs
from sdsim.design.base import DGP
from sdsim.errors import InputError
from sdsim.estimators.base import Context, Estimator
from sdsim.experiment.study.identity import streams

Column = tuple[str] | tuple[str, str, str, int]
"""An output's name; for a labelled one also its dimension, a label and that label's position."""

TRUTH = "", -1
"""The estimator and replication under which a cell's estimands are recorded."""

_RESERVED = {"status", "reason", "seconds", "cell", "estimator", "replication"}
_LONGEST_REASON = 500


class Record(NamedTuple):
    estimator: str
    replication: int
    status: str
    reason: str
    seconds: float
    values: dict[Column, float]


def draw(design: DGP, seed: int, key: int, replication: int) -> tuple[Any, Context]:
    rng, estimators_seed = streams(seed, key, replication)
    return design.sample(rng), Context(estimators_seed, design)


def replicate(
    design: DGP, estimators: Mapping[str, Estimator], seed: int, key: int, replication: int
) -> Iterator[Record | None]:
    """None once the sample is drawn, then each estimator's record."""
    try:
        sample, context = draw(design, seed, key, replication)
    except Exception as error:
        for label in estimators:
            yield Record(label, replication, "error", _reason(error, "Drawing the sample: "), 0, {})
        return
    yield None
    for label, estimator in estimators.items():
        yield _record(label, replication, estimator.estimate, sample, context)


def truth_record(design: DGP) -> Record:
    return _record(*TRUTH, design.estimands)


def flatten(outputs: Outputs) -> dict[Column, float]:
    if not isinstance(outputs, Mapping):
        raise InputError(f"Return a dict of numbers by name, not a {type(outputs).__name__}.")
    values: dict[Column, float] = {}
    for name, value in outputs.items():
        _check_name(name)
        if isinstance(value, Labelled):
            _check_name(value.dimension)
        try:
            if isinstance(value, Labelled):
                for position, (label, number) in enumerate(value.values.items()):
                    values[name, value.dimension, str(label), position] = float(number)
            else:
                values[name,] = float(value)
        except (TypeError, ValueError):
            raise InputError(
                f"The output {name!r} must be a number or a Labelled of numbers, not {value!r}."
            ) from None
    return values


def _check_name(name: str) -> None:
    if name in _RESERVED or not (isinstance(name, str) and name.isidentifier()):
        raise InputError(
            f"An output or dimension cannot be called {name!r}. Use letters, digits and "
            f"underscores, and none of: {', '.join(sorted(_RESERVED))}."
        )


def _record(label: str, replication: int, work: Callable[..., Outputs], *given: Any) -> Record:
    start = time.perf_counter()
    try:
        status, reason, values = "ok", "", flatten(work(*given))
    except (Exception, SystemExit) as error:
        status, reason, values = "error", _reason(error), {}
    return Record(label, replication, status, reason, time.perf_counter() - start, values)


def _reason(error: BaseException, prefix: str = "") -> str:
    text = f"{prefix}{type(error).__name__}: {error}"[:_LONGEST_REASON]
    return text.encode(errors="replace").decode().replace("\0", "")
