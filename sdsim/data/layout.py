"""How a user's table holds a prediction problem."""

from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pandas as pd
from pydantic import BeforeValidator, ConfigDict, Field, model_validator

from sdsim.data.names import key, listed, tidy
from sdsim.spec import Spec


def _name(value: Any) -> Any:
    return tidy(value) if isinstance(value, str | Real) else value


Name = Annotated[str, BeforeValidator(_name), Field(min_length=1)]
Names = Annotated[tuple[Name, ...], BeforeValidator(listed)]
OfFrame = Callable[[pd.DataFrame], Any]


class Columns(Spec):
    """Which columns to read, and how. Names match whatever their letter case and spacing."""

    kind = "estimate"
    model_config = ConfigDict(arbitrary_types_allowed=True)

    covariates: Names
    """The columns that enter the index. A column of text becomes dummies."""
    region: Name = "region"
    """The column of region names or codes."""
    period: Name | None = "period"
    """The column of years, quarters, months or dates. Without one there is a single period."""
    policy: Name = "policy"
    """The column of the policy in force."""
    outcome: Name = "outcome"
    """The column of outcomes: numbers, true/false or yes/no."""
    wage: Name | None = "wage"
    """The column of wages, which the minimum-wage index needs."""
    survey_weight: Name | None = None
    """The column of survey weights. By default rows count equally."""
    unit: Name | None = None
    """The column that identifies a panel's units, which are then resampled whole."""
    categorical: Names = ()
    """Covariates whose numbers are codes of categories, to be made dummies."""
    where: str | None = None
    """A condition that the table's rows must meet, such as "age < 25"."""

    encoding: str | None = None
    """The encoding of a file that is neither Unicode nor Windows-1252, such as cp1250."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where the numbers leave it open, as 1,234 does."""
    sheet: Name | None = None
    """The sheet of a workbook or the data frame of an R file, where several have the columns."""
    day_first: bool | None = None
    """Whether 01/02/2024 is the first of February, where the dates leave it open."""

    @model_validator(mode="after")
    def _columns_are_consistent(self) -> Self:
        if not self.covariates:
            raise ValueError("covariates is empty. Name at least one.")
        if twice := _repeated((self.region, self.policy, self.outcome, *self.covariates)):
            raise ValueError(
                f"the column {twice!r} is named twice among region, policy, outcome and "
                "covariates. Give each its own column."
            )
        self._require_covariates("categorical", self.categorical)
        return self

    def _require_covariates(self, field: str, names: Iterable[str]) -> None:
        for name in names:
            if key(name) not in map(key, self.covariates):
                raise ValueError(
                    f"{field} names {name!r}, which is not among the covariates: "
                    f"{', '.join(self.covariates)}."
                )


class Layout(Columns):
    """The columns, and the regions and policy of one prediction."""

    target: Name
    """The region whose outcome is predicted."""
    sources: Names
    """The source regions, whose curves are mixed to predict the target's; or "auto" to choose."""
    new_policy: float
    """The policy at which to predict."""

    population: pd.DataFrame | Path | None = None
    """A table of covariates to average over, in place of the target's last period."""
    spillover: Mapping[Name, OfFrame | Name] | OfFrame | None = None
    """For each covariate that the new policy moves, the column that holds its new value.

    In Python, a function of the population's frame may stand for a column, or for the whole
    mapping: it then returns the new columns by name.
    """

    @model_validator(mode="after")
    def _question_is_consistent(self) -> Self:
        if not self.sources:
            raise ValueError("sources is empty. Name at least one.")
        if twice := _repeated((self.target, *self.sources)):
            raise ValueError(f"{twice!r} is named twice among target and sources. Name it once.")
        if isinstance(self.spillover, Mapping):
            self._require_covariates("spillover", self.spillover)
        return self


def _repeated(names: tuple[str, ...]) -> str | None:
    keys = [key(name) for name in names]
    return next((name for at, name in enumerate(names) if keys[at] in keys[:at]), None)
