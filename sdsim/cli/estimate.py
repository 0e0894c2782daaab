"""`sdsim estimate`."""

import inspect
import json
import re
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

from sdsim.cli._estimate_flags import FLAGS, LIST, PAIRS, parameters, spelling
from sdsim.cli._text import print_text, typed_value
from sdsim.data.names import listed
from sdsim.errors import InputError


def command(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="A CSV, TSV, Stata, Parquet or Excel file with a row a person."
        ),
    ],
    seed: Annotated[int, typer.Option(min=0, help="The seed of the bootstrap.")] = 0,
    threads: Annotated[
        int | None, typer.Option(min=1, help="Default: all cores. It never changes the result.")
    ] = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="Print one JSON object, and nothing else.")
    ] = False,
    **flags: Any,
) -> None:
    """Predict a region's mean outcome under a new policy, from your own table."""
    from sdsim.applied.estimate import estimate

    try:
        # A user's own index or estimator may print.
        with redirect_stdout(sys.stderr):
            fit = estimate(file, seed=seed, threads=threads, **_keywords(flags))
    except InputError as error:
        raise InputError(_in_flags(str(error))) from None
    text = json.dumps(fit.to_dict(), allow_nan=False) if as_json else _in_flags(str(fit))
    print_text(text)
    for written in filter(None, (flags["report"], flags["latex"])):
        print(f"Wrote {written}", file=sys.stderr)


def _keywords(flags: dict[str, Any]) -> dict[str, Any]:
    """The flags that were typed, as keywords of `sdsim.estimate`, which checks their values."""
    options = {name: value for name, value in flags.items() if value is not None}
    for name, value in options.items():
        if FLAGS[name].form == LIST:
            options[name] = listed(",".join(value))
        elif FLAGS[name].form == PAIRS:
            options[name] = _pairs(name, value)
    settings = {name: typed_value(text) for name, text in options.pop("index_option", {}).items()}
    if "kind" in settings:
        raise InputError("Name the kind of index with --index, not with --index-option.")
    if settings or "index" in options:
        options["index"] = {**settings, "kind": options.get("index", "minimum-wage")}
    return options


def _pairs(flag: str, texts: list[str]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not (name and value) or name in pairs:
            raise InputError(f"{spelling(flag)} takes NAME=VALUE, once for a name, not {text!r}.")
        pairs[name] = value
    return pairs


def _in_flags(message: str) -> str:
    """Messages name options as Python does, such as `day_first`."""
    return re.sub(
        r"`(\w+)`", lambda word: spelling(word[1]) if word[1] in FLAGS else word[0], message
    )


def _declare_flags(function: Any) -> None:
    *own, _ = inspect.signature(function).parameters.values()
    function.__signature__ = inspect.Signature([*own, *parameters()])
    function.__annotations__ = {
        name: each.annotation for name, each in function.__signature__.parameters.items()
    }


_declare_flags(command)
