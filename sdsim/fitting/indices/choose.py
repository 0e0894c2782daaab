"""From what a user writes for `index` to an index model, and back to JSON."""

from collections.abc import Hashable, Mapping
from importlib import import_module
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator

from sdsim import registry
from sdsim.errors import InputError, suggest
from sdsim.fitting.indices.base import IndexModel

_KINDS = {
    "minimum-wage": ("honore_powell", "HonorePowell"),
    "single-index": ("single", "SingleIndex"),
    "programme": ("programme", "ProgrammeIndex"),
    "subsidy": ("single", "SubsidyIndex"),
    "scaled-coefficient": ("single", "ScaledCoefficientIndex"),
    "choice": ("choice", "ChoiceIndex"),
    "function": ("function", "FunctionIndex"),
}


def index_model(value: Any) -> IndexModel:
    """The model for a kind, or for a mapping of `kind` and options.

    A kind is a built-in name, an `IndexModel` or its class, a function of covariates and policy,
    or the place of one of these, as in "file.py:name".
    """
    options = dict(value) if isinstance(value, Mapping) else {"kind": value}
    if "kind" not in options:
        raise InputError(f"An index needs a `kind`. {suggest('', _KINDS)}")
    kind = options.pop("kind")
    model = _build(_look_up(kind) if isinstance(kind, str) else kind, options)
    for field, setting in model:
        if not isinstance(setting, Hashable):
            raise InputError(
                f"The field {field!r} of the index {type(model).__name__} is a "
                f"{type(setting).__name__}, which can change. Declare it as a tuple."
            )
    return model


def _look_up(kind: str) -> Any:
    if ":" in kind or kind.endswith(".py"):
        return registry.named(kind)
    if kind not in _KINDS:
        raise InputError(f"There is no index called {kind!r}. {suggest(kind, _KINDS)}")
    module, name = _KINDS[kind]
    return getattr(import_module(f"sdsim.fitting.indices.{module}"), name)


def _build(kind: Any, options: dict[str, Any]) -> IndexModel:
    if isinstance(kind, IndexModel):
        return kind.replace(**options) if options else kind
    if isinstance(kind, type) and issubclass(kind, IndexModel):
        if missing := sorted(kind.__abstractmethods__):
            raise InputError(f"The index {kind.__name__} needs the method {missing[0]}().")
        return kind(**options)
    if callable(kind) and not isinstance(kind, type):
        return _look_up("function")(**options | {"function": kind})
    raise InputError(
        "An index is a kind's name, a table with a `kind`, an IndexModel or a function, "
        f"not {kind!r}."
    )


def _as_json(model: IndexModel) -> dict[str, Any]:
    # A user's subclass does not answer to its parent's kind.
    kind = vars(type(model)).get("kind") or type(model).__name__
    return {"kind": kind, **model.model_dump(mode="json")}


IndexOption = Annotated[
    IndexModel,
    PlainValidator(index_model, json_schema_input_type=str | dict[str, Any]),
    PlainSerializer(_as_json),
]
"""The type of an estimator's `index` field."""
