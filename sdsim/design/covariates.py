"""The laws of covariates. Within a region and period, covariates are independent."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sdsim.arrays import Floats, Ints
from sdsim.errors import InputError


def check_probabilities(owner: str, probabilities: Sequence[float], count: int) -> None:
    if (
        len(probabilities) != count
        or not abs(sum(probabilities) - 1) < 1e-9
        or min(probabilities) < 0
    ):
        raise InputError(
            f"{owner} needs {count} probabilities that are not negative and sum to 1, "
            f"not {list(probabilities)}."
        )


class Continuous(ABC):
    """A law on a bounded interval, stated by its quantile function."""

    @abstractmethod
    def quantile(self, probability: Floats) -> Floats:
        """Smooth, and finite at 0 and 1."""

    def draw(self, rng: np.random.Generator, period: Ints) -> Floats:
        return self.quantile(rng.random(len(period)))


@dataclass(frozen=True)
class Uniform(Continuous):
    low: float = 0.0
    high: float = 1.0

    def __post_init__(self) -> None:
        if not -np.inf < self.low < self.high < np.inf:
            raise InputError(f"{self} needs finite ends, with low below high.")

    def quantile(self, probability: Floats) -> Floats:
        return self.low + (self.high - self.low) * probability


@dataclass(frozen=True)
class Discrete:
    values: Sequence[float]
    probabilities: Sequence[float]

    def __post_init__(self) -> None:
        check_probabilities("A discrete covariate", self.probabilities, len(self.values))

    def draw(self, rng: np.random.Generator, period: Ints) -> Floats:
        edges = np.cumsum(self.probabilities[:-1])
        chosen = (rng.random(len(period)) >= edges[:, None]).sum(axis=0)
        return np.asarray(self.values, dtype=float)[chosen]


class Bernoulli(Discrete):
    """1 with the given probability, else 0."""

    def __init__(self, probability: float) -> None:
        super().__init__((0.0, 1.0), (1 - probability, probability))


@dataclass(frozen=True)
class Aggregate:
    """A variable that all rows of a region and period share: one value for each period."""

    path: Sequence[float]

    def draw(self, rng: np.random.Generator, period: Ints) -> Floats:
        return np.asarray(self.path, dtype=float)[period]


Law = Continuous | Discrete | Aggregate
