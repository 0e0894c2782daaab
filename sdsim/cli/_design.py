"""A design named on the command line."""

from typing import Annotated, Any

import typer

from sdsim.cli._text import typed_value
from sdsim.errors import InputError

DesignName = Annotated[
    str,
    typer.Argument(
        metavar="DESIGN",
        help="A name from `sdsim list`, FILE.py:Class, or a study file, for its design.",
    ),
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="FIELD=VALUE",
        help="Set a parameter of the design, as in n=250 or weights=1,0,0. Repeat it for more.",
    ),
]


def chosen_design(name: str, settings: list[str] | None) -> Any:
    from sdsim.experiment.study.cells import describe, expand_cells
    from sdsim.experiment.study.file import design_in, find_study

    fields: dict[str, Any] = {}
    for setting in settings or ():
        field, equals, value = (part.strip() for part in setting.partition("="))
        if not (field and equals and value):
            raise InputError(f"--set takes FIELD=VALUE, as in --set n=250, not {setting!r}.")
        if field == "kind":
            raise InputError(f"Give {value!r} as the command's DESIGN, not with --set.")
        if field in fields:
            raise InputError(f"--set gives {field!r} twice. Give it once.")
        fields[field] = typed_value(value)
    stated = design_in(find_study(name)) if name.endswith(".toml") else {"kind": name}
    try:
        return expand_cells(stated, {}, [fields])[0].design
    except InputError as error:
        message = str(error)
        # These name places in a study file, and here there is none.
        for place in ("dgp: ", "dgp.kind: ", f"dgp, in the cell {describe(fields)}: "):
            message = message.removeprefix(place)
        raise InputError(message) from None
