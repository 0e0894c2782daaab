"""The base of designs in which each of the target's people responds as one source's people do."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np
from pydantic import Field

from dgps.minimum_wage import Share, on_simplex
from sdsim.arrays import Floats
from sdsim.design.covariates import Law
from sdsim.design.model import Region
from sdsim.design.regional import RegionalDGP


class MixedTarget(RegionalDGP):
    """All regions share one index, so the target's curve mixes the sources' at every policy."""

    weights: tuple[Share, Share, Share] = Field(default=(0.5, 0.3, 0.2), title="weights w")
    """The target's mix of the sources A, B and C."""
    target_policy: tuple[float, ...] = Field(title="target's policies")
    source_policy: tuple[float, ...] = Field(title="sources' policies")

    @abstractmethod
    def covariates(self) -> Mapping[str, Law]:
        """The same in every region."""

    @abstractmethod
    def source_curves(self, index: Floats) -> Floats:
        """(3, rows): each source's mean outcome."""

    def regions(self) -> Sequence[Region]:
        sources = [Region(name, self.source_policy, self.covariates()) for name in "ABC"]
        return [Region("T", self.target_policy, self.covariates()), *sources]

    def mix(self, k: int) -> Floats:
        """The chance that a person of region k responds as each source's people do."""
        return np.eye(3)[k - 1] if k else np.array(on_simplex(self.weights))

    def curve(self, k: int, index: Floats, x: Floats) -> Floats:
        return self.mix(k) @ self.source_curves(index)

    def stated_weights(self) -> Sequence[float]:
        return on_simplex(self.weights)

    def check(self) -> None:
        super().check()
        on_simplex(self.weights)
