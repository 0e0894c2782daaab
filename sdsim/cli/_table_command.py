"""What the commands that read a user's table share: their file, and flags that become keywords."""

import inspect
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

from sdsim.cli._estimate_flags import LIST, PAIRS, Flag, parameters, spelling
from sdsim.cli._text import typed_value
from sdsim.data.names import listed
from sdsim.errors import InputError

File = Annotated[
    Path,
    typer.Argument(
        metavar="FILE",
        help="A CSV, TSV, Stata, Parquet or Excel file with one row for each person and period.",
    ),
]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="The seed of the bootstrap.")]
Threads = Annotated[
    int | None,
    typer.Option(
        min=1, metavar="N", help="How many cores to use; by default all. The result is the same."
    ),
]


class Flags:
    def __init__(
        self,
        panels: Mapping[str, Sequence[Flag]],
        required: Sequence[str],
        without: Sequence[str] = (),
    ) -> None:
        self._panels = {
            panel: [flag for flag in flags if flag.name not in without]
            for panel, flags in panels.items()
        }
        self._required = required
        self.by_name = {flag.name: flag for flags in self._panels.values() for flag in flags}

    def declare(self, function: Any) -> None:
        """Put the flags in place of the function's last parameter, `**flags`."""
        *own, _ = inspect.signature(function).parameters.values()
        function.__signature__ = inspect.Signature(
            [*own, *parameters(self._panels, self._required)]
        )
        function.__annotations__ = {
            name: each.annotation for name, each in function.__signature__.parameters.items()
        }

    def keywords(self, flags: dict[str, Any]) -> dict[str, Any]:
        """The flags that were typed, as keywords of the function that checks their values."""
        options = {name: value for name, value in flags.items() if value is not None}
        for name, value in options.items():
            if self.by_name[name].form == LIST:
                options[name] = listed(",".join(value))
            elif self.by_name[name].form == PAIRS:
                options[name] = _pairs(name, value)
        settings = {
            name: typed_value(text) for name, text in options.pop("index_option", {}).items()
        }
        if "kind" in settings:
            raise InputError("Name the kind of index with --index, not with --index-option.")
        if settings or "index" in options:
            options["index"] = {**settings, "kind": options.get("index", "minimum-wage")}
        return options

    def spelled(self, message: str) -> str:
        """Messages name options as Python does, such as `day_first`."""
        names = {*self.by_name, "out"}
        return re.sub(
            r"`(\w+)`", lambda word: spelling(word[1]) if word[1] in names else word[0], message
        )

    @contextmanager
    def running(self) -> Iterator[None]:
        try:
            # A user's own index or estimator may print.
            with redirect_stdout(sys.stderr):
                yield
        except InputError as error:
            raise InputError(self.spelled(str(error))) from None


def _pairs(flag: str, texts: list[str]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value) or name in pairs:
            raise InputError(
                f"{spelling(flag)} takes NAME=VALUE, with each name given once, not {text!r}."
            )
        pairs[name] = value
    return pairs
