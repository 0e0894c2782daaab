"""From what a user writes for `index` to an index model, and back to JSON."""

from collections.abc import Mapping
from importlib import import_module
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator

from sdsim.errors import InputError, suggest
from sdsim.fitting.indices.base import IndexModel

_KINDS = {
    "minimum-wage": ("honore_powell", "HonorePowell"),
    "single-index": ("single", "SingleIndex"),
    "subsidy": ("single", "SubsidyIndex"),
    "scaled-coefficient": ("single", "ScaledCoefficientIndex"),
    "choice": ("choice", "ChoiceIndex"),
    "function": ("function", "FunctionIndex"),
}


def index_model(value: Any) -> IndexModel:
    """The model for a kind's name, a mapping of `kind` and options, a model or a function."""
    if isinstance(value, IndexModel):
        return value
    if isinstance(value, str):
        return _build(value, {})
    if isinstance(value, Mapping):
        options = dict(value)
        if "kind" not in options:
            raise InputError(f"An index needs a `kind`. {suggest('', _KINDS)}")
        return _build(options.pop("kind"), options)
    if callable(value):
        return _build("function", {"function": value})
    raise InputError(
        f"An index is a kind's name, a table with a `kind`, an IndexModel or a function, "
        f"not {value!r}."
    )


def _build(kind: Any, options: dict[str, Any]) -> IndexModel:
    if kind not in _KINDS:
        raise InputError(f"There is no index called {kind!r}. {suggest(str(kind), _KINDS)}")
    module, name = _KINDS[kind]
    return getattr(import_module(f"sdsim.fitting.indices.{module}"), name)(**options)


def _as_json(model: IndexModel) -> dict[str, Any]:
    return {"kind": model.kind, **model.model_dump(mode="json")}


IndexOption = Annotated[
    IndexModel,
    PlainValidator(index_model, json_schema_input_type=str | dict[str, Any]),
    PlainSerializer(_as_json),
]
"""The type of an estimator's `index` field."""
