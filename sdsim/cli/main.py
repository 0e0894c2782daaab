"""The `sdsim` program. Commands import their heavy libraries only when they run."""

import gc
import sys
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from sdsim import __version__
from sdsim.activity import showing_progress
from sdsim.errors import InputError


class _Command(TyperCommand):
    """Help as other programs print it: a switch has no type, and an argument no braces."""

    def get_params(self, ctx: Any) -> list[Any]:
        return _untyped_switches(super().get_params(ctx))

    def make_context(self, info_name: Any, args: list[str], *more: Any, **extra: Any) -> Any:
        """A command that reads a table gets its flags only now."""
        if with_flags := getattr(self.callback, "with_flags", None):
            return with_flags(args, _Command).make_context(info_name, args, *more, **extra)
        return super().make_context(info_name, args, *more, **extra)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        pieces = super().collect_usage_pieces(ctx)
        return [piece.replace("{", "").replace("}", "").upper() for piece in pieces]


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _untyped_switches(super().get_params(ctx))


def _untyped_switches(parameters: list[Any]) -> list[Any]:
    for parameter in parameters:
        if getattr(parameter, "is_flag", False):
            parameter.metavar = ""
    return parameters


app = typer.Typer(
    cls=_Group,
    help="Apply synthetic decomposition to your data, or test it in a Monte Carlo study. A "
    "design is a data-generating process, and its fields are its parameters. A study "
    "runs estimators on a design's samples. Each combination of the values that a study "
    "varies is a cell.",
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
    "Studies": ("run", "stress", "report", "verify", "replay", "merge", "export"),
    "Your own data": ("estimate", "backtest", "calibrate"),
    "Designs": ("list", "describe", "sample"),
}
for _panel, _names in _PANELS.items():
    for _name in _names:
        _function = import_module(f"sdsim.cli.{_name}").command
        app.command(_name, cls=_Command, rich_help_panel=_panel)(_function)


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
    if sys.argv[1:2] == ["estimate"] and "--help" not in sys.argv:
        from sdsim.spec import Spec

        Spec.model_config["use_attribute_docstrings"] = False  # only the help shows them
    try:
        main()
    finally:
        gc.freeze()  # or the exit would search them all for cycles
