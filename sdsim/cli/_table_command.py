"""The commands that read a user's table. Their flags are made from the fields of `Spec` classes.

A field's type, description and default give the flag's form and help. The classes load the
numerical libraries, so the flags are made only when their command is called.
"""

import json
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stdout, suppress
from importlib.metadata import entry_points
from inspect import Parameter, Signature, signature
from itertools import pairwise
from pathlib import Path
from types import UnionType
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Union, get_args, get_origin

import typer

from sdsim import registry
from sdsim.activity import activity
from sdsim.cli._text import typed_value
from sdsim.data.names import listed
from sdsim.errors import InputError

if TYPE_CHECKING:
    from sdsim.spec import Spec

File = Annotated[
    Path,
    typer.Argument(
        metavar="FILE",
        help="A CSV, Stata, SPSS, SAS, R, Parquet or Excel file: a row for each person and period.",
    ),
]
Seed = Annotated[int, typer.Option(min=0, metavar="N", help="The seed of the bootstrap.")]
Threads = Annotated[
    int | None,
    typer.Option(
        min=1, metavar="N", help="How many cores to use; by default all. The result is the same."
    ),
]
EstimatorName = Annotated[
    str, typer.Option(metavar="NAME", help="One from `sdsim list`, or FILE.py:Class.")
]

_SWITCH, _LIST, _PAIRS = "switch", "A,B,...", "NAME=VALUE"
_FORMS = {bool: _SWITCH, tuple: _LIST, list: _LIST, Mapping: _PAIRS, dict: _PAIRS}
_METAVARS = {Literal: "NAME", int: "N", float: "NUMBER", Path: "FILE"}
_OTHERS = "Other estimators"
_INDEX_OPTION = "An option of the index, as in covariate=income. Repeatable."


class _Flag(NamedTuple):
    form: str
    help: str
    panel: str
    required: bool = False


class Options:
    """The flags that were typed, as keywords of the function that checks their values."""

    def __init__(self, flags: Mapping[str, _Flag], typed: Mapping[str, Any]) -> None:
        self._names = {*flags, "out"}
        self.keywords = given = {name: value for name, value in typed.items() if value is not None}
        for name, value in given.items():
            if flags[name].form == _LIST:
                given[name] = listed(",".join(value))
            elif flags[name].form == _PAIRS:
                given[name] = _pairs(name, value)
        settings = {name: typed_value(text) for name, text in given.pop("index_option", {}).items()}
        if "kind" in settings:
            raise InputError("Name the kind of index with --index, not with --index-option.")
        if settings or "index" in given:
            given["index"] = {**settings, "kind": given.get("index", "minimum-wage")}

    def spelled(self, message: str) -> str:
        """Messages name options as Python does, such as `day_first`. This names their flags."""
        return re.sub(
            r"`(\w+)`",
            lambda word: _spelling(word[1]) if word[1] in self._names else word[0],
            message,
        )

    @contextmanager
    def running(self) -> Iterator[None]:
        try:
            # A user's own index or estimator may print.
            with redirect_stdout(sys.stderr):
                yield
        except InputError as error:
            raise InputError(self.spelled(str(error))) from None


class TableCommand:
    """Decorates a function whose last parameter takes the `Options`.

    `panels` gives the command's own classes, each with the title of its part of the help. The
    estimators' fields follow them. `without` names fields that get no flag.
    """

    def __init__(
        self, panels: Callable[[], Mapping["type[Spec]", str]], without: Sequence[str] = ()
    ) -> None:
        self._panels, self._without = panels, without

    def __call__(self, function: Callable[..., None]) -> Callable[..., None]:
        self._function = function
        *self._own, _ = signature(function).parameters.values()
        listing = self._with({})
        listing.with_flags = self.with_flags  # type: ignore[attr-defined]
        return listing

    def with_flags(self, words: Sequence[str], cls: Any) -> Any:
        """The command for this command line. Only the estimators that it needs are loaded."""

        def command(estimators: list["type[Spec]"]) -> Any:
            app = typer.Typer(add_completion=False)
            app.command(cls=cls)(self._with(self._flags(estimators)))
            return typer.main.get_command(app)

        with activity("Loading"), redirect_stdout(sys.stderr):
            named = _named_estimators(words)
            found = command(named)
            known = {flag for each in found.params for flag in (*each.opts, *each.secondary_opts)}
            if all(word.partition("=")[0] in known for word in words if word.startswith("--")):
                return found
            installed = entry_points(group="sdsim.estimators")
            return command(named + [e.load() for e in installed if e.module.startswith("sdsim.")])

    def _flags(self, estimators: list["type[Spec]"]) -> dict[str, _Flag]:
        from sdsim.estimators.synthetic import Synthetic
        from sdsim.fitting.options import Extras, FitOptions

        own = self._panels()
        estimators = list(dict.fromkeys([Synthetic, *estimators]))
        panels: dict[type[Spec], str] = {
            **own,
            FitOptions: "Index and curves",
            Extras: "Further results",
            Synthetic: "Weights and inference",
        }
        flags: dict[str, _Flag] = {}
        for owner in [*panels, *estimators]:
            for name in [name for name in owner.model_fields if name not in flags]:
                having = [each for each in estimators if name in each.model_fields]
                flag = _flag(name, [owner] if owner in own else having, panels.get(owner, _OTHERS))
                if owner not in panels:
                    flag = flag._replace(help=f"For {_kinds(having)}. {flag.help}")
                flags[name] = flag._replace(required=flag.required and owner in own)
                if name == "index":
                    flags["index_option"] = _Flag(_PAIRS, _INDEX_OPTION, flag.panel)
        taken = {*self._without, *(each.name for each in self._own)}
        return {name: flag for name, flag in flags.items() if name not in taken}

    def _with(self, flags: Mapping[str, _Flag]) -> Callable[..., None]:
        """The function with a parameter for each flag, which is how typer learns of them."""

        def command(**given: Any) -> None:
            own = {each.name: given.pop(each.name) for each in self._own}
            self._function(**own, options=Options(flags, given))

        parameters = [*self._own, *(_parameter(*each) for each in flags.items())]
        command.__doc__ = self._function.__doc__
        command.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        return command


def _named_estimators(words: Sequence[str]) -> list["type[Spec]"]:
    from sdsim.spec import Spec

    found = []
    for flag, value in pairwise(part for word in words for part in word.split("=", 1)):
        for name in {"--estimator": [value], "--estimators": listed(value)}.get(flag, ()):
            with suppress(InputError):  # The command itself explains a wrong name.
                found.append(registry.load("estimators", name))
    return [each for each in found if isinstance(each, type) and issubclass(each, Spec)]


def _flag(name: str, owners: Sequence["type[Spec]"], panel: str) -> _Flag:
    """The first owner describes the field. The others may differ in its default."""
    field = owners[0].model_fields[name]
    types = dict(_alternatives(field.annotation))
    form = next((form for kind, form in _FORMS.items() if kind in types), "")
    metavar = "|".join(word for kind, word in _METAVARS.items() if kind in types) or "TEXT"
    if form == _LIST and (items := types.get(tuple) or types.get(list)):
        types = dict(_alternatives(items[0]))
    sentences = [" ".join((field.description or "").partition("\n\n")[0].split())]
    choices = [str(each) for each in types.get(Literal, ())]
    if not all(f'"{each}"' in sentences[0] for each in choices):
        sentences.append(f"Choices: {', '.join(map(json.dumps, choices))}.")
    if form == _PAIRS:
        sentences.append("Repeatable.")
    by_default: dict[str, list[type[Spec]]] = {}
    for owner in owners:
        by_default.setdefault(_default(owner, name), []).append(owner)
    usual, *others = by_default
    if usual:
        exceptions = (f"; {each or 'none'} for {_kinds(by_default[each])}" for each in others)
        sentences.append(f"Default: {usual}{''.join(exceptions)}.")
    return _Flag(form or metavar, " ".join(sentences).strip(), panel, field.is_required())


def _alternatives(annotation: Any) -> Iterator[tuple[Any, tuple[Any, ...]]]:
    """Each type that the annotation allows, with its arguments."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin in (Annotated, Union, UnionType):
        for each in arguments[:1] if origin is Annotated else arguments:
            yield from _alternatives(each)
    else:
        yield origin or annotation, arguments


def _default(owner: "type[Spec]", name: str) -> str:
    field = owner.model_fields[name]
    if field.is_required() or field.default_factory or field.default is None:
        return ""
    values = field.default if isinstance(field.default, tuple | list) else [field.default]
    return ",".join(f"{value:g}" if isinstance(value, float) else str(value) for value in values)


def _kinds(owners: Sequence["type[Spec]"]) -> str:
    return ", ".join(vars(owner).get("kind") or owner.__name__ for owner in owners)


def _parameter(name: str, flag: _Flag) -> Parameter:
    option = typer.Option(
        help=flag.help,
        metavar=None if flag.form == _SWITCH else flag.form,
        show_default=False,
        rich_help_panel=flag.panel,
    )
    kind: Any = {_SWITCH: bool, _LIST: list[str], _PAIRS: list[str]}.get(flag.form, str)
    return Parameter(
        name,
        Parameter.KEYWORD_ONLY,
        default=Parameter.empty if flag.required else None,
        annotation=Annotated[kind | None, option],
    )


def _spelling(name: str) -> str:
    return "--" + name.replace("_", "-")


def _pairs(name: str, texts: list[str]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts:
        key, _, value = (part.strip() for part in text.partition("="))
        if not (key and value) or key in pairs:
            raise InputError(
                f"{_spelling(name)} takes NAME=VALUE, with each name given once, not {text!r}."
            )
        pairs[key] = value
    return pairs
