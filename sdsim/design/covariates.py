"""The laws of covariates. They are independent, but for those that are `Dependent`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy import special

from sdsim.arrays import Floats, Ints
from sdsim.design.named import named
from sdsim.errors import InputError

# A normal law is cut off this many standard deviations from its mean, unless its ends are given.
_USUAL_CUT = 5.0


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

    has_tails: ClassVar[bool] = False
    """Whether the quantile function is steep near 0 or 1, where the truth then takes more nodes."""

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
class Beta(Continuous):
    a: float
    b: float
    low: float = 0.0
    high: float = 1.0

    has_tails = True

    def __post_init__(self) -> None:
        if not (0 < self.a < np.inf and 0 < self.b < np.inf):
            raise InputError(f"{self} needs positive shapes a and b.")
        if not -np.inf < self.low < self.high < np.inf:
            raise InputError(f"{self} needs finite ends, with low below high.")

    def quantile(self, probability: Floats) -> Floats:
        # The inverse is slow, and a grid asks for each probability many times.
        distinct, place = np.unique(probability, return_inverse=True)
        shares = special.betaincinv(self.a, self.b, distinct)[place]
        return self.low + (self.high - self.low) * shares

    def draw(self, rng: np.random.Generator, period: Ints) -> Floats:
        return self.low + (self.high - self.low) * rng.beta(self.a, self.b, len(period))


@dataclass(frozen=True)
class Normal(Continuous):
    mean: float = 0.0
    sd: float = 1.0
    low: float | None = None
    high: float | None = None

    has_tails = True

    def __post_init__(self) -> None:
        _check_normal(self, self.mean, self.sd, self.low, self.high)

    def quantile(self, probability: Floats) -> Floats:
        return _normal_quantile(probability, self.mean, self.sd, self.low, self.high)


@dataclass(frozen=True)
class LogNormal(Continuous):
    log_mean: float = 0.0
    log_sd: float = 1.0
    low: float | None = None
    high: float | None = None

    has_tails = True

    def __post_init__(self) -> None:
        if any(end is not None and not end > 0 for end in (self.low, self.high)):
            raise InputError(f"{self} needs positive ends.")
        _check_normal(self, *self._of_logarithm())

    def quantile(self, probability: Floats) -> Floats:
        return np.exp(_normal_quantile(probability, *self._of_logarithm()))

    def _of_logarithm(self) -> tuple[float, float, float | None, float | None]:
        low, high = (None if end is None else float(np.log(end)) for end in (self.low, self.high))
        return self.log_mean, self.log_sd, low, high


def _standard_ends(mean: float, sd: float, low: float | None, high: float | None) -> Floats:
    start = -_USUAL_CUT if low is None else (low - mean) / sd
    return np.array([start, _USUAL_CUT if high is None else (high - mean) / sd])


def _check_normal(
    law: Continuous, mean: float, sd: float, low: float | None, high: float | None
) -> None:
    if not (np.isfinite(mean) and 0 < sd < np.inf):
        raise InputError(f"{law} needs a finite mean and a positive standard deviation.")
    ends = _standard_ends(mean, sd, low, high)
    if not np.isfinite(ends).all() or not np.diff(special.ndtr(ends))[0] > 1e-6:
        raise InputError(f"{law} needs finite ends, with some of its mass between low and high.")


def _normal_quantile(
    probability: Floats, mean: float, sd: float, low: float | None, high: float | None
) -> Floats:
    ends = _standard_ends(mean, sd, low, high)
    start, stop = special.ndtr(ends)
    return mean + sd * np.clip(special.ndtri(start + (stop - start) * probability), *ends)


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


def Correlated(law: Continuous | Discrete, slopes: Mapping[str, float]) -> Dependent:
    return Dependent(law, _LinearIn(tuple(slopes.items())))


@dataclass(frozen=True)
class _LinearIn:
    slopes: tuple[tuple[str, float], ...]

    def __call__(self, x: Any, own: Floats) -> Floats:
        return own + sum(slope * x[name] for name, slope in self.slopes)


Law = Continuous | Discrete | Aggregate | Dependent


def independent_parts(laws: Sequence[Law]) -> list[Continuous | Discrete | Aggregate]:
    return [law.law if isinstance(law, Dependent) else law for law in laws]


def with_dependence(laws: Sequence[Law], parts: Floats) -> Floats:
    """The covariates, from the values of their independent parts."""
    x = parts.copy() if any(isinstance(law, Dependent) for law in laws) else parts
    for column, law in enumerate(laws):
        if isinstance(law, Dependent):
            values = law.value(named(x[:, :column], law.earlier), parts[:, column])
            if np.shape(values) != (len(x),) or not np.isfinite(values).all():
                raise InputError("A Dependent covariate must give one finite number for each row.")
            x[:, column] = values
    return x
