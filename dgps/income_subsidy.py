"""The paper's Example 1: a policy that transforms a covariate."""

from collections.abc import Mapping

import numpy as np
from pydantic import Field, PositiveFloat
from scipy.special import ndtr

from dgps._mixed_target import MixedTarget
from sdsim.arrays import Floats
from sdsim.design.covariates import Bernoulli, Law, Uniform


class IncomeSubsidy(MixedTarget):
    """Household spending, a continuous outcome, under a larger subsidy for those with children."""

    kind = "income-subsidy"

    new_policy: float = 1.2
    """The target's new subsidy, in the units of income."""
    target_policy: tuple[float, ...] = (0.0, 0.1, 0.2, 0.2)
    """The target's subsidy in each period."""
    source_policy: tuple[float, ...] = (0.0, 0.6, 1.2, 1.5)
    """The sources' subsidy in each period."""
    noise: PositiveFloat = Field(default=0.3, title="noise in spending")
    """The standard deviation of spending about a household's Engel curve."""

    def covariates(self) -> Mapping[str, Law]:
        return {"income": Uniform(1, 3), "children": Bernoulli(0.6)}

    def index(self, k: int, x: Floats, policy: Floats) -> Floats:
        return known_index(dict(zip(self.covariates(), x.T, strict=True)), policy)

    def index_model(self) -> dict[str, str]:
        return {"kind": "subsidy", "covariate": "income", "eligible": "children"}

    def source_curves(self, index: Floats) -> Floats:
        """Engel curves: one that levels off, a line, and one that takes off late."""
        early, late = ndtr((index - 1.8) / 0.5), ndtr((index - 3.0) / 0.5)
        return np.array([0.8 + 1.4 * early, 0.7 + 0.35 * index, 0.8 + 2.0 * late])

    def draw(self, k: int, x: Floats, policy: Floats, rng: np.random.Generator) -> Floats:
        curves = self.source_curves(self.index(k, x, policy))
        return rng.normal(rng.choice(3, len(x), p=self.mix(k)).choose(curves), self.noise)

    def outcome_cdf(self, index: Floats, x: Floats, threshold: float) -> Floats:
        return self.mix(0) @ ndtr((threshold - self.source_curves(index)) / self.noise)


def known_index(x: Mapping[str, Floats], policy: Floats) -> Floats:
    """This design's index, as a user who knew it would supply it."""
    return x["income"] + (policy + 0.3) * x["children"]
