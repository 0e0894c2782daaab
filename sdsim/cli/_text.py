"""Values as users type them, and text as the commands print it."""

import inspect
import sys
import tomllib
from collections.abc import Sequence
from typing import Any


def typed_value(text: str) -> Any:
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
    """A pipe may have an encoding that lacks Greek letters, or a region's."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
