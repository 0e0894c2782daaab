"""What a backtest is asked to do."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from sdsim.data.layout import Name, Names
from sdsim.data.names import listed
from sdsim.spec import Spec


class Plan(Spec):
    kind = "backtest"

    hide: Literal["changes", "highest", "lowest"] = "changes"
    """What to predict: each change beyond a region's earlier policies, or its most extreme
    policy."""
    targets: Names = ()
    """The regions whose cases to use. By default all."""
    periods: Names = ()
    """The periods whose cases to use. By default all."""
    new_policies: Annotated[tuple[float, ...], BeforeValidator(listed)] = ()
    """The policies whose cases to use. By default all."""
    min_rows: int = Field(default=30, ge=2)
    """The fewest rows that a case may have."""
    sources: Names = ("auto",)
    """The source regions, or "auto" to choose them for each case. No region is its own source."""
    source_count: int = Field(default=5, ge=1)
    """How many regions `sources="auto"` takes."""
    predict: Name | None = None
    """A region for which to make a new prediction, with an interval widened by the errors."""
    new_policy: float | None = None
    """The policy of that prediction."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if (self.predict is None) != (self.new_policy is None):
            raise ValueError("a new prediction needs both `predict` and `new_policy`.")
        if self.periods and self.hide != "changes":
            raise ValueError(
                "with `hide` set to highest or lowest, that policy is hidden in all periods. Use "
                "`where`, not `periods`."
            )
        if not self.sources:
            raise ValueError("sources is empty. Name at least one, or auto.")
        return self
