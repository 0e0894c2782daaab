"""The paper's labour market: log M = x'γ + U, and a job when M reaches the minimum wage."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field
from scipy.special import expit, logit

from sdsim.arrays import Floats
from sdsim.design.covariates import Aggregate
from sdsim.design.regional import RegionalDGP
from sdsim.design.shocks import ErrorLaw

# A normal law on a fine lattice, so that the truth's mean over the shocks is an exact sum.
SHOCKS = np.linspace(-4.5, 4.5, 37)
SHOCK_CHANCES = np.exp(-(SHOCKS**2) / 2) / np.exp(-(SHOCKS**2) / 2).sum()


class WageDGP(RegionalDGP):
    """The paper's minimum-wage model. Write `regions`, `gamma` and `error`.

    A match produces M, with log M = x'γ + U. It is a job if M reaches the minimum wage v, and then
    pays max(δM, v). The outcome is employment.

    Parameters
    ----------
    blank_wages, blank_wage_slopes
        The chance that a wage is missing, and how the covariates move its log odds.
    common_shock
        The standard deviation of a shock to log M that a region's rows share in a period.
    **fields
        Those of `RegionalDGP`, and the subclass's own.

    Examples
    --------
    >>> from sdsim.design import Region, Shock, Uniform, WageDGP
    >>> class Coast(WageDGP):
    ...     def regions(self):
    ...         people = {"skill": Uniform(-1, 1)}
    ...         return [Region("T", [0.8, 0.8], people), Region("A", [0.8, 1.2], people)]
    ...
    ...     def gamma(self, k):
    ...         return [0.5]
    ...
    ...     def error(self, k):
    ...         return Shock(0, 0.3)
    >>> round(Coast(new_policy=1).truth().theta, 6)
    0.5
    """

    workers_share: ClassVar[float] = 0.85
    """δ, the worker's share of what a match produces."""

    blank_wages: Annotated[float, Field(ge=0, lt=1)] = Field(
        default=0.0, title="share of wages missing"
    )
    """The chance that a worker's wage is not recorded, where the covariates are all 0."""
    blank_wage_slopes: tuple[float, ...] | None = Field(
        default=None, title="slopes of missing wages"
    )
    """For each covariate, its effect on the log odds of that chance."""
    common_shock: Annotated[float, Field(ge=0, le=1)] = Field(
        default=0.0, title="size of common shocks"
    )
    """The standard deviation of a shock to log M that a region's rows share in a period."""

    @abstractmethod
    def gamma(self, k: int) -> Sequence[float]:
        """Region k's coefficients, one for each covariate."""

    @abstractmethod
    def error(self, k: int) -> ErrorLaw:
        """The law of U in region k."""

    def index(self, k: int, x: Floats, policy: Floats) -> Floats:
        return x @ np.asarray(self.gamma(k), dtype=float) - np.log(self.hiring_floor(policy))

    def hiring_floor(self, policy: Floats) -> Floats:
        """What a match must produce to be a job. In the paper it is the minimum wage."""
        return policy

    def curve(self, k: int, index: Floats, x: Floats) -> Floats:
        """The probability of employment, averaged over any common shocks."""
        error = self.error(k)
        if not self.common_shock:
            return error.survival(-index)
        pairs = zip(self.common_shock * SHOCKS, SHOCK_CHANCES, strict=True)
        return np.sum([chance * error.survival(-index - shock) for shock, chance in pairs], axis=0)

    def index_model(self) -> Any:
        if any(isinstance(law, Aggregate) for law in self.regions()[0].laws):
            return {"kind": "minimum-wage", "pairs": "across-periods"}
        return "minimum-wage"

    def draw(
        self, k: int, x: Floats, policy: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Employment and wages. The non-employed have no wage."""
        return self._at_work(k, x, policy, self.draw_errors(k, x, rng))

    def _at_work(self, k: int, x: Floats, policy: Floats, errors: Floats) -> tuple[Floats, Floats]:
        surplus = self.index(k, x, policy) + errors
        employed = surplus >= 0
        # The cap keeps a heavy tail's wildest draw from overflowing.
        share = self.workers_share * (self.hiring_floor(policy) / policy)
        wage = policy * np.maximum(share * np.exp(np.minimum(surplus, 600)), 1)
        return employed.astype(float), np.where(employed, wage, np.nan)

    def period_shocks(self, k: int, rng: np.random.Generator) -> Floats | None:
        if not self.common_shock:
            return None
        periods = len(self.regions()[k].policy)
        return self.common_shock * rng.choice(SHOCKS, periods, p=SHOCK_CHANCES)

    def observe(
        self, k: int, x: Floats, policy: Floats, shock: Floats | None, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        if shock is None:
            drawn = self.draw(k, x, policy, rng)
        else:
            drawn = self._at_work(k, x, policy, shock + self.draw_errors(k, x, rng))
        if not self.blank_wages:
            return drawn
        employed, wage = drawn
        slopes = np.zeros(x.shape[1]) if self.blank_wage_slopes is None else self.blank_wage_slopes
        blank = rng.random(len(x)) < expit(logit(self.blank_wages) + x @ np.asarray(slopes))
        return employed, np.where(blank, np.nan, wage)

    def draw_errors(self, k: int, x: Floats, rng: np.random.Generator) -> Floats:
        return self.error(k).draw(rng, len(x))

    def outcome_cdf(self, index: Floats, x: Floats, threshold: float) -> Floats:
        employed = self.curve(0, index, x)
        return (threshold >= 0) * (1 - employed) + (threshold >= 1) * employed

    def check(self) -> None:
        super().check()
        own = type(self)
        if self.common_shock and (own.draw, own.curve) != (WageDGP.draw, WageDGP.curve):
            raise ValueError("it has its own `draw` or `curve`, which cannot take a common_shock.")
        names, slopes = self.regions()[0].covariates, self.blank_wage_slopes
        if slopes is not None and (len(slopes) != len(names) or not self.blank_wages):
            raise ValueError(
                f"blank_wage_slopes needs blank_wages above 0, and one number each for "
                f"{', '.join(names)}."
            )
        for k, region in enumerate(self.regions()):
            if (lowest := min(*region.policy, self.new_policy)) <= 0:
                raise ValueError(f"minimum wages must be positive, not {lowest:g}.")
            if len(self.gamma(k)) != len(region.covariates):
                raise ValueError(
                    f"region {region.name} has {len(self.gamma(k))} coefficients. "
                    f"Give one each for {', '.join(region.covariates)}."
                )
