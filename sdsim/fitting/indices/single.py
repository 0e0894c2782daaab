"""Single indices for the three ways in which a policy enters the paper's Examples 1 to 3."""

from typing import Any, ClassVar, Literal

import numpy as np

from sdsim.arrays import Floats
from sdsim.data.names import in_a_sentence
from sdsim.data.sample import Rows
from sdsim.errors import EstimationError, InputError
from sdsim.fitting.indices.base import FittedIndex
from sdsim.fitting.indices.least_squares import Columns, FeatureIndex


class SingleIndex(FeatureIndex):
    """x'γ + δ v: the policy is an aggregate variable, and must vary within each region."""

    kind: ClassVar[str] = "single-index"

    policy: Literal["level", "log"] = "level"
    """Whether v or log v enters."""

    def features(self, x: Columns, policy: Floats) -> list[Columns]:
        name, values = (
            ("policy", policy) if self.policy == "level" else ("log policy", np.log(policy))
        )
        if name in x:
            raise InputError(f"The index calls its policy term {name!r}. Rename that covariate.")
        return [{**x, name: values}]

    def fit_features(self, rows: Rows, *others: Any, **named: Any) -> FittedIndex:
        if len(rows) and np.ptp(rows.policy) == 0:
            raise EstimationError(
                f"'policy' never varies in the rows that fit {in_a_sentence(rows.region)}'s index, "
                "so its coefficient cannot be estimated. Add rows with another policy. Or, for a "
                "programme that only other regions tried, set `index` to programme."
            )
        return super().fit_features(rows, *others, **named)


class SubsidyIndex(FeatureIndex):
    """f(x, v)'γ, where f adds v to one covariate of the rows that are eligible."""

    kind: ClassVar[str] = "subsidy"
    neutral_policy: ClassVar[float] = 0.0

    covariate: str
    """The covariate that the subsidy raises, as it is before the subsidy."""
    eligible: str | None = None
    """A covariate that is 1 for those who qualify and 0 for the rest. By default all qualify."""
    below: float | None = None
    """A means test: only those with `covariate` below this qualify."""

    def features(self, x: Columns, policy: Floats) -> list[Columns]:
        before, paid = x[self.covariate], policy
        if self.eligible is not None:
            qualifies = x[self.eligible]
            if (odd := (qualifies != 0) & (qualifies != 1)).any():
                raise InputError(
                    f"`eligible` must name a covariate of zeros and ones, but {self.eligible!r} "
                    f"has the value {qualifies[odd][0]:g}."
                )
            paid = paid * qualifies
        if self.below is not None:
            paid = paid * (before < self.below)
        return [{**x, self.covariate: before + paid}]


class ScaledCoefficientIndex(FeatureIndex):
    """x'γ with one covariate's coefficient multiplied by v: 1 keeps it and 0 shuts it down."""

    kind: ClassVar[str] = "scaled-coefficient"
    neutral_policy: ClassVar[float] = 1.0

    covariate: str
    """The covariate whose coefficient the policy scales."""

    def features(self, x: Columns, policy: Floats) -> list[Columns]:
        return [{**x, self.covariate: x[self.covariate] * policy}]
