"""The indices of a choice among places to live, as in the paper's "Tax Policy and Immigration"."""

from typing import Annotated, ClassVar

import numpy as np
from pydantic import BeforeValidator, Field

from sdsim.arrays import Floats
from sdsim.data.names import listed
from sdsim.fitting.indices.least_squares import Columns, FeatureIndex

_Names = Annotated[tuple[str, ...], Field(min_length=1)]


class ChoiceIndex(FeatureIndex):
    """The utility of living in the region, log((1 − v) wage) + z'β, and one utility a rival.

    The policy v is the region's tax rate, and the outcome is 1 for those who choose the region.
    The joint law of the tastes is left free, so each utility needs a covariate of its own.
    """

    kind: ClassVar[str] = "choice"
    neutral_policy: ClassVar[float] = 0.0

    wage: str | None = None
    """The covariate with the gross wage in the region. Without one, the tax rate must vary."""
    home: Annotated[tuple[str, ...], BeforeValidator(listed)] = ()
    """The other covariates of the region's utility."""
    rivals: tuple[_Names, ...] = Field(min_length=1)
    """For each rival, the covariates of its utility, such as the log of its net wage."""

    def features(self, x: Columns, policy: Floats) -> list[Columns]:
        if self.wage is None:
            home = {"log(1 - tax)": np.log1p(-policy)}
        else:
            home = {f"log net {self.wage}": np.log1p(-policy) + np.log(x[self.wage])}
        home |= {name: x[name] for name in self.home}
        return [home, *({name: x[name] for name in rival} for rival in self.rivals)]
