"""The paper's labour market: log M = x'γ + U, and a job when M reaches the minimum wage."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from sdsim.arrays import Floats
from sdsim.design.covariates import Aggregate
from sdsim.design.regional import RegionalDGP
from sdsim.design.shocks import ErrorLaw


class WageDGP(RegionalDGP):
    """State `regions`, `gamma` and `error`. The outcome is employment, at a wage max(δM, v)."""

    workers_share: ClassVar[float] = 0.85
    """δ, the worker's share of what a match produces."""

    @abstractmethod
    def gamma(self, k: int) -> Sequence[float]:
        """Region k's coefficients, one for each covariate."""

    @abstractmethod
    def error(self, k: int) -> ErrorLaw:
        """The law of U in region k."""

    def index(self, k: int, x: Floats, policy: Floats) -> Floats:
        return x @ np.asarray(self.gamma(k), dtype=float) - np.log(policy)

    def curve(self, k: int, index: Floats, x: Floats) -> Floats:
        return self.error(k).survival(-index)

    def index_model(self) -> Any:
        if any(isinstance(law, Aggregate) for law in self.regions()[0].laws):
            return {"kind": "minimum-wage", "pairs": "across-periods"}
        return "minimum-wage"

    def draw(
        self, k: int, x: Floats, policy: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Employment and wages. The non-employed have no wage."""
        surplus = self.index(k, x, policy) + self.draw_errors(k, x, rng)
        employed = surplus >= 0
        # The cap keeps a heavy tail's wildest draw from overflowing.
        wage = policy * np.maximum(self.workers_share * np.exp(np.minimum(surplus, 600)), 1)
        return employed.astype(float), np.where(employed, wage, np.nan)

    def draw_errors(self, k: int, x: Floats, rng: np.random.Generator) -> Floats:
        return self.error(k).draw(rng, len(x))

    def outcome_cdf(self, index: Floats, x: Floats, threshold: float) -> Floats:
        employed = self.curve(0, index, x)
        return (threshold >= 0) * (1 - employed) + (threshold >= 1) * employed

    def check(self) -> None:
        super().check()
        for k, region in enumerate(self.regions()):
            if (lowest := min(*region.policy, self.new_policy)) <= 0:
                raise ValueError(f"minimum wages must be positive, not {lowest:g}.")
            if len(self.gamma(k)) != len(region.covariates):
                raise ValueError(
                    f"region {region.name} has {len(self.gamma(k))} coefficients. "
                    f"Give one each for {', '.join(region.covariates)}."
                )
