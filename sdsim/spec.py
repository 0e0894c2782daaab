"""The base of every declarative choice: frozen, validated and serialisable."""

from collections.abc import Collection, Mapping
from typing import Any, ClassVar, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from sdsim.errors import InputError, suggest


class Spec(BaseModel):
    """Typed fields, each documented by the string under it. Bad values raise `InputError`."""

    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        use_attribute_docstrings=True,
    )

    kind: ClassVar[str] = ""

    def __init__(self, /, **fields: Any) -> None:
        try:
            super().__init__(**fields)
        except ValidationError as error:
            problems = dict.fromkeys(self._explain(problem) for problem in error.errors())
            raise InputError("\n".join(problems)) from None

    def __setstate__(self, state: dict[Any, Any]) -> None:
        # A pickle from an earlier version lacks the fields that were added since.
        super().__setstate__(state)
        for name, field in type(self).model_fields.items():
            if name not in vars(self) and not field.is_required():
                default = field.get_default(call_default_factory=True, validated_data=vars(self))
                vars(self)[name] = default

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, validated afresh."""
        given = {name: getattr(self, name) for name in self.model_fields_set}
        return type(self)(**given | changes)

    @classmethod
    def _within(cls, whole: "Spec", without: Collection[str] = ()) -> Self:
        """The fields that `whole` inherits from this class, as a key of what depends on them.

        Those named in `without` take their defaults.
        """
        names = (name for name in cls.model_fields if name not in without)
        return cls.model_construct(set(), **{name: getattr(whole, name) for name in names})

    @classmethod
    def _explain(cls, problem: Mapping[str, Any]) -> str:
        owner = cls.kind or cls.__name__
        field = ".".join(str(part) for part in problem["loc"])
        if problem["type"] == "extra_forbidden":
            return f"{owner} has no field {field!r}. {suggest(field, cls.model_fields)}"
        if problem["type"] == "missing":
            return f"{owner} needs the field {field!r}."
        place = f"{owner}, field {field!r}" if field else owner
        if problem["type"] == "value_error":
            return f"{place}: {problem['ctx']['error']}"
        return f"{place}: {problem['msg']}, not {problem['input']!r}."
