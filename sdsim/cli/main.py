"""The `sdsim` program. Commands import their heavy libraries only when they run."""

import pkgutil
import sys
from importlib import import_module

import typer

from sdsim import cli
from sdsim.errors import InputError

app = typer.Typer(
    help="Synthetic decomposition, and Monte Carlo studies of it.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


@app.callback()
def _root() -> None:
    pass


for _module in pkgutil.iter_modules(cli.__path__):
    if _module.name != "main" and not _module.name.startswith("_"):
        app.command(_module.name)(import_module(f"sdsim.cli.{_module.name}").command)


def main() -> None:
    try:
        app()
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
