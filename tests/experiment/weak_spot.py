"""A toy whose standard error is too small only near x = 0.7, y = 0.25, with the shape "odd"."""

import math
from typing import Literal

from pydantic import Field

from sdsim import DGP, Estimator


class Terrain(DGP):
    x: float = 0.0
    y: float = Field(0.0, le=0.9)
    n: int = 1
    shape: Literal["even", "odd"] = "even"
    violation: float = 0.0

    def spread(self):
        distance = math.hypot(self.x - 0.7, self.y - 0.25)
        return 1 + (self.shape == "odd") * math.exp(-((distance / 0.25) ** 2))

    def sample(self, rng):
        return self.violation + self.spread() * rng.standard_normal()

    def estimands(self):
        return {"truth": self.violation, "null_holds": float(self.violation == 0)}


class Trusting(Estimator):
    def estimate(self, sample, context):
        return {"estimate": sample, "se": 1.0, "p_value": math.erfc(abs(sample) / 2**0.5)}


class Mix(DGP):
    """With the shape "odd", the standard error is far too small."""

    weights: tuple[float, ...] = (0.5, 0.5)
    n: int = 100
    shape: Literal["even", "odd"] = "even"

    def sample(self, rng):
        return (3 if self.shape == "odd" else 1) * rng.standard_normal()

    def estimands(self):
        return {"truth": 0.0}
