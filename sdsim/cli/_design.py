"""A design named on the command line, and the text that describes designs."""

import inspect
import sys
import tomllib
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from sdsim.errors import InputError

DesignName = Annotated[
    str,
    typer.Argument(metavar="DESIGN", help="A name from `sdsim list`, or FILE.py:Class."),
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="FIELD=VALUE",
        help="Set a field of the design, as in n=250 or weights=1,0,0. Repeat it for more.",
    ),
]


def chosen_design(name: str, settings: list[str] | None) -> Any:
    from sdsim.experiment.cells import describe, expand_cells

    fields: dict[str, Any] = {}
    for setting in settings or ():
        field, equals, value = (part.strip() for part in setting.partition("="))
        if not (field and equals and value):
            raise InputError(f"--set takes FIELD=VALUE, as in --set n=250, not {setting!r}.")
        if field in fields:
            raise InputError(f"--set gives {field!r} twice. Give it once.")
        fields[field] = _value(value)
    try:
        return expand_cells({"kind": name}, {}, [fields])[0].design
    except InputError as error:
        message = str(error)
        # These name places in a study file, and here there is none.
        for place in ("dgp: ", "dgp.kind: ", f"dgp, in the cell {describe(fields)}: "):
            message = message.removeprefix(place)
        raise InputError(message) from None


def _value(text: str) -> Any:
    """As in a study file, but a list needs no brackets and a word no quotes."""
    for candidate in (text, f"[{text}]"):
        try:
            return tomllib.loads(f"value = {candidate}")["value"]
        except (ValueError, RecursionError):
            continue
    return text


def summary(owner: type) -> str:
    """The first paragraph of a class's own docstring, on one line."""
    return " ".join(inspect.cleandoc(owner.__doc__ or "").partition("\n\n")[0].split())


def print_section(title: str, rows: Sequence[tuple[str, ...]]) -> None:
    """Aligned columns under a title. Users' text stays text, never markup."""
    from rich.console import Console
    from rich.padding import Padding
    from rich.table import Table

    console = Console(markup=False, highlight=False, emoji=False)
    table = Table.grid(padding=(0, 2))
    for _ in rows[0] if rows else ():
        table.add_column(overflow="fold")
    for row in rows:
        table.add_row(*row)
    with console.capture() as captured:
        console.print(title, style="bold")
        console.print(Padding(table, (0, 0, 0, 2), expand=False))
    print_text("".join(f"{line.rstrip()}\n" for line in captured.get().splitlines()))


def print_text(text: str) -> None:
    """A pipe may have an encoding that lacks the Greek letters."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding))
