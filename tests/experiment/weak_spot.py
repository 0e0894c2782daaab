"""A toy whose standard error is too small only near x = 0.7, y = 0.25, with the shape "odd"."""

import math
from typing import Literal

import numpy as np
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


class Lands(DGP):
    """Worlds in which only `height` matters, and only above 2/3."""

    world: int = 0
    noise: float = 1.0

    def features(self):
        height, width, soil = np.random.default_rng(self.world).random(3).round(3).tolist()
        return {"height": height, "width": width, "soil": "clay" if soil < 0.5 else "sand"}

    def sample(self, rng):
        return rng.normal(0, self.noise * (2 if self.features()["height"] > 2 / 3 else 1))

    def estimands(self):
        return {"truth": 0.0, "null_holds": float(self.world % 4 > 0)}
