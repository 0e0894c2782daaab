"""The laws of covariates. They are independent, but for those that are `Dependent`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sdsim.arrays import Floats, Ints
from sdsim.design.named import named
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


@dataclass(frozen=True)
class Dependent:
    """`value(x, own)`: a function of the covariates listed before it, and of a draw from `law`."""

    law: Continuous | Discrete
    value: Callable[[Any, Floats], Floats]
    earlier: tuple[str, ...] = field(default=(), repr=False, kw_only=True)
    """The names of those covariates, which its region fills in."""

    def __post_init__(self) -> None:
        if not isinstance(self.law, Continuous | Discrete) or not callable(self.value):
            raise InputError(
                "Dependent needs a continuous or discrete law and a function, as in "
                'Dependent(Uniform(0, 1), lambda x, own: own + x["college"]).'
            )


Law = Continuous | Discrete | Aggregate | Dependent


def independent_parts(laws: Sequence[Law]) -> list[Continuous | Discrete | Aggregate]:
    return [law.law if isinstance(law, Dependent) else law for law in laws]


def with_dependence(laws: Sequence[Law], parts: Floats) -> Floats:
    """The covariates, from the values of their independent parts."""
    x = parts
    for column, law in enumerate(laws):
        if isinstance(law, Dependent):
            x = x.copy()
            values = law.value(named(x[:, :column], law.earlier), parts[:, column])
            if np.shape(values) != (len(x),) or not np.isfinite(values).all():
                raise InputError("A Dependent covariate must give one finite number for each row.")
            x[:, column] = values
    return x
