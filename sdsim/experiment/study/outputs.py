"""From what an estimator or a design returns or raises to a record."""

import os
import re
import sys
import warnings
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from sdsim.data.outputs import Labelled, Outputs
from sdsim.errors import InputError

Column = tuple[str] | tuple[str, str, str, int]
"""An output's name; for a labelled one also its dimension, a label and that label's position."""

TRUTH = "", -1
"""The estimator and replication under which a cell's estimands are recorded."""

MAIN_OUTPUTS = ("estimate", "se", "lower", "upper", "p_value")
_RESERVED = {"status", "reason", "seconds", "cell", "estimator", "replication"}
_OF_THE_MACHINE = (MemoryError, OSError, ImportError)
_LONGEST_TEXT = 500


class Record(NamedTuple):
    estimator: str
    replication: int
    status: str
    reason: str
    seconds: float
    values: dict[Column, float]
    warnings: str = ""
    """A line for each."""


def flatten(outputs: Outputs, *, strict: bool = False) -> dict[Column, float]:
    """A wrong output beside sound ones is left out with a warning, unless it is a main one."""
    if not isinstance(outputs, Mapping):
        raise InputError(f"Return a dict of numbers by name, not a {type(outputs).__name__}.")
    values: dict[Column, float] = {}
    for name, value in outputs.items():
        try:
            values |= _columns(name, value)
        except InputError as error:
            if strict or name in (*MAIN_OUTPUTS, "truth") or not outputs.keys() & {*MAIN_OUTPUTS}:
                raise
            warnings.warn(f"{error} It is left out.", stacklevel=1)
    return values


def _columns(name: str, value: Any) -> dict[Column, float]:
    _check_name(name)
    if isinstance(value, Labelled):
        _check_name(value.dimension)
    try:
        if not isinstance(value, Labelled):
            return {(name,): _number(value)}
        return {
            (name, value.dimension, str(label), position): _number(number)
            for position, (label, number) in enumerate(value.values.items())
        }
    except (TypeError, ValueError, AttributeError, OverflowError):
        raise InputError(
            f"The output {name!r} must be a number or a Labelled of numbers, not {value!r:.80}."
        ) from None


def _number(value: Any) -> float:
    is_missing = value is None or value is getattr(sys.modules.get("pandas"), "NA", None)
    return float("nan" if is_missing else value)


def _check_name(name: str) -> None:
    if name in _RESERVED or not (isinstance(name, str) and name.isidentifier()):
        raise InputError(
            f"An output or dimension cannot be called {name!r}. Use letters, digits and "
            f"underscores, and none of: {', '.join(sorted(_RESERVED))}."
        )


def status_after(error: BaseException) -> str:
    """Memory, files and modules that are lacking here need not be lacking in the next run."""
    seen: list[BaseException] = []
    cause: BaseException | None = error
    while cause is not None and cause not in seen:
        if isinstance(cause, _OF_THE_MACHINE):
            return "machine"
        seen.append(cause)
        cause = cause.__cause__
    return "error"


def storable(text: str) -> str:
    """A message fit for a folder that is shared: paths start at the current folder, or at `~`."""
    for find, short in ((Path.cwd, ""), (Path.home, f"~{os.sep}")) if os.sep in text else ():
        with suppress(OSError, RuntimeError):
            if (folder := find()) != folder.parent:
                start = re.escape(f"{folder}{os.sep}").replace(r"\\", r"\\+")  # repr doubles these
                text = short.join(re.split(rf"(?<![\w.]){start}", text))
    return text[:_LONGEST_TEXT].encode(errors="replace").decode().replace("\0", "")
