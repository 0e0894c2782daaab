"""Three designs that meet the assumptions, and that are hard for the paper's estimator."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import expit

from dgps.minimum_wage import MinimumWage
from sdsim.arrays import Floats
from sdsim.design.covariates import Bernoulli, Beta, Law, Uniform
from sdsim.design.model import Region, Sizes
from sdsim.design.regional import RegionalDGP


class ThinTail(RegionalDGP):
    """A subsidy moves many people onto a steep part of the curve, where the target has few rows."""

    n: Sizes = (600, 500)
    new_policy: float = 1.5
    source_policy: tuple[float, ...] = (0.0, 0.6, 1.35, 1.95)

    def covariates(self) -> Mapping[str, Law]:
        return {"income": Beta(1.5, 5, 0, 4.8), "male": Bernoulli(0.5)}

    def regions(self) -> Sequence[Region]:
        target = Region("T", (0.0, 0.0, 0.1, 0.1), self.covariates())
        return [target, Region("A", self.source_policy, self.covariates())]

    def index(self, k: int, x: Floats, policy: Floats) -> Floats:
        return x @ np.array([1, 0.3, *[0.1, 0.1, -0.1, -0.1] * 2])[: x.shape[1]] + policy

    def index_model(self) -> Any:
        return {"kind": "subsidy", "covariate": "income"}

    def curve(self, k: int, index: Floats, x: Floats) -> Floats:
        return expit((index - 3.5) / 0.16)

    def draw(self, k: int, x: Floats, policy: Floats, rng: np.random.Generator) -> Floats:
        return rng.poisson(self.mean_outcome(k, x, policy)).astype(float)


class TenCovariates(ThinTail):
    """Eight more covariates that matter little, and a noisy outcome: the index overfits."""

    n: Sizes = (300, 630)
    new_policy: float = 0.5
    source_policy: tuple[float, ...] = (0.0, 0.2, 0.46, 0.66)

    def covariates(self) -> Mapping[str, Law]:
        more: dict[str, Law] = {
            f"x{j + 1}": Bernoulli(0.3) if j % 2 else Uniform() for j in range(8)
        }
        return {**super().covariates(), **more}

    def curve(self, k: int, index: Floats, x: Floats) -> Floats:
        return expit((index - 1.9) / 0.67)

    def draw(self, k: int, x: Floats, policy: Floats, rng: np.random.Generator) -> Floats:
        return self.mean_outcome(k, x, policy) * rng.lognormal(-0.72, 1.2, len(x))


class BellShapedSkill(MinimumWage):
    """The reference design with a bell-shaped skill, two similar sources and small samples."""

    n: Sizes = (340, 170, 150)
    new_policy: float = 13.0
    weights: tuple[float, ...] = (1.0, 0.0)
    source_errors: tuple[tuple[float, float], ...] | None = ((1.88, 0.2), (1.93, 0.22))
    source_policy: tuple[float, ...] = (6.0, 8.0, 11.6, 14.2)

    def covariates(self, k: int) -> Mapping[str, Law]:
        return {"skill": Beta(6, 6, -0.3, 1.3), "male": Bernoulli(0.5)}
