"""The `sdsim` program. Commands import their heavy libraries only when they run."""

import gc
import sys
from importlib import import_module
from typing import Annotated

import typer

from sdsim import __version__
from sdsim.activity import showing_progress
from sdsim.errors import InputError

app = typer.Typer(
    help="Synthetic decomposition, and Monte Carlo studies of it.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"sdsim {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version and exit.")
    ] = False,
) -> None:
    pass


_PANELS = {
    "Studies": ("run", "stress", "report", "replay", "merge", "export"),
    "Your own data": ("estimate", "backtest", "calibrate"),
    "Designs": ("list", "describe", "sample"),
}
for _panel, _names in _PANELS.items():
    for _name in _names:
        app.command(_name, rich_help_panel=_panel)(import_module(f"sdsim.cli.{_name}").command)


def main() -> None:
    try:
        with showing_progress():
            app()
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)


def program() -> None:
    """`main` in a process of its own, which can do without some of Python's housekeeping."""
    # The libraries' objects are many, and none is garbage. A long run still has full collections.
    gc.set_threshold(50_000, 3, 3)
    if sys.argv[1:2] == ["estimate"]:
        from sdsim.spec import Spec

        Spec.model_config["use_attribute_docstrings"] = False  # only `describe` shows them
    try:
        main()
    finally:
        gc.freeze()  # or the exit would search them all for cycles
