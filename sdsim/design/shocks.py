"""The laws of a model's unobserved errors, each with its survival function in closed form."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Protocol, get_args

import numpy as np
from scipy import special

from sdsim.arrays import Floats
from sdsim.design.covariates import check_probabilities
from sdsim.errors import InputError, suggest

Shape = Literal["normal", "skewed", "heavy-tailed"]

_GAMMA_SHAPE = 4.0
_T_DEGREES = 3.0
_T_SD = (_T_DEGREES / (_T_DEGREES - 2)) ** 0.5


class ErrorLaw(Protocol):
    def survival(self, value: Floats) -> Floats:
        """P(U ≥ value)."""

    def draw(self, rng: np.random.Generator, size: int) -> Floats: ...


@dataclass(frozen=True)
class Shock:
    """The law of the error in log productivity.

    Parameters
    ----------
    mean, sd
        Its mean and standard deviation.
    shape
        "normal", "skewed" (a gamma of shape 4) or "heavy-tailed" (a t with 3 degrees of
        freedom).

    Examples
    --------
    >>> from sdsim.design import Shock
    >>> float(Shock(1.5, 0.2).survival(1.5))
    0.5
    """

    mean: float
    sd: float
    shape: Shape = "normal"

    def __post_init__(self) -> None:
        if self.shape not in get_args(Shape):
            raise InputError(f"{self} has an unknown shape. {suggest(self.shape, get_args(Shape))}")
        if not self.sd > 0:
            raise InputError(f"{self} needs a positive standard deviation.")

    def survival(self, value: Floats) -> Floats:
        z = (value - self.mean) / self.sd
        if self.shape == "skewed":
            gamma = np.maximum(_GAMMA_SHAPE + z * _GAMMA_SHAPE**0.5, 0)
            return special.gammaincc(_GAMMA_SHAPE, gamma)
        if self.shape == "heavy-tailed":
            return special.stdtr(_T_DEGREES, -z * _T_SD)
        return special.ndtr(-z)

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        if self.shape == "skewed":
            z = (rng.standard_gamma(_GAMMA_SHAPE, size) - _GAMMA_SHAPE) / _GAMMA_SHAPE**0.5
        elif self.shape == "heavy-tailed":
            z = rng.standard_t(_T_DEGREES, size) / _T_SD
        else:
            z = rng.standard_normal(size)
        return self.mean + self.sd * z


@dataclass(frozen=True)
class Mixture:
    """An error that comes from one of several laws.

    Parameters
    ----------
    laws
        Each is a `Shock`, or another object with `survival(value)` and `draw(rng, size)`.
    probabilities
        One for each law, with a sum of 1.

    Examples
    --------
    >>> from sdsim.design import Mixture, Shock
    >>> float(Mixture([Shock(0, 0.1), Shock(9, 0.1)], [0.7, 0.3]).survival(5.0))
    0.3
    """

    laws: Sequence[ErrorLaw]
    probabilities: Sequence[float]

    def __post_init__(self) -> None:
        check_probabilities("A mixture", self.probabilities, len(self.laws))

    def survival(self, value: Floats) -> Floats:
        parts = zip(self.laws, self.probabilities, strict=True)
        return np.sum([share * law.survival(value) for law, share in parts if share], axis=0)

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        counts = rng.multinomial(size, np.divide(self.probabilities, sum(self.probabilities)))
        parts = [law.draw(rng, count) for law, count in zip(self.laws, counts, strict=True)]
        return rng.permutation(np.concatenate(parts))


@dataclass(frozen=True)
class Affine:
    """shift + scale × U, for a positive scale."""

    law: ErrorLaw
    shift: float = 0.0
    scale: float = 1.0

    def survival(self, value: Floats) -> Floats:
        return self.law.survival((value - self.shift) / self.scale)

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        return self.shift + self.scale * self.law.draw(rng, size)


@dataclass(frozen=True)
class Squeezed:
    """U, less a share of its distance from [low, high]. Inside, its survival function is U's."""

    law: ErrorLaw
    low: float
    high: float
    share: float

    def survival(self, value: Floats) -> Floats:
        inside = np.clip(value, self.low, self.high)
        # The floor stands for a share of 1, which leaves no tail.
        return self.law.survival(inside + (value - inside) / max(1 - self.share, 1e-12))

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        errors = self.law.draw(rng, size)
        return errors - self.share * (errors - np.clip(errors, self.low, self.high))
