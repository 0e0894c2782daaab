"""The laws of covariates, and the array of them that a design's methods get."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy import special

from sdsim.arrays import Floats, Ints
from sdsim.errors import InputError, suggest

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
    """The base of laws on a bounded interval. Subclass it, and write `quantile`.

    If the law has thin tails, also set `has_tails = True`.

    Examples
    --------
    >>> from sdsim.design import Continuous
    >>> class Triangular(Continuous):
    ...     has_tails = True
    ...
    ...     def quantile(self, probability):
    ...         return probability**0.5
    >>> Triangular().quantile(0.25)
    0.5
    """

    has_tails: ClassVar[bool] = False
    """Whether the quantile function is steep near 0 or 1, where the truth then takes more nodes."""

    @abstractmethod
    def quantile(self, probability: Floats) -> Floats:
        """Smooth, and finite at 0 and 1."""

    def draw(self, rng: np.random.Generator, period: Ints) -> Floats:
        return self.quantile(rng.random(len(period)))


@dataclass(frozen=True)
class Uniform(Continuous):
    """A covariate that is evenly spread.

    Parameters
    ----------
    low, high
        Its ends.

    Examples
    --------
    >>> from sdsim.design import Uniform
    >>> Uniform(8, 18).quantile(0.5)
    13.0
    """

    low: float = 0.0
    high: float = 1.0

    def __post_init__(self) -> None:
        if not -np.inf < self.low < self.high < np.inf:
            raise InputError(f"{self} needs finite ends, with low below high.")

    def quantile(self, probability: Floats) -> Floats:
        return self.low + (self.high - self.low) * probability


@dataclass(frozen=True)
class Beta(Continuous):
    """A skewed or bell-shaped covariate: a beta law, stretched to an interval.

    Parameters
    ----------
    a, b
        The shapes. The long tail is on the right if `a` is below `b`, and equal shapes above 1
        give a bell.
    low, high
        Its ends.

    Examples
    --------
    >>> from sdsim.design import Beta
    >>> round(float(Beta(1.5, 5, high=100).quantile(0.5)), 1)
    20.2
    """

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
    """A bell-shaped covariate: a normal law, cut off at both ends.

    Parameters
    ----------
    mean, sd
        Those of the law before it is cut.
    low, high
        Its ends. By default they lie five standard deviations from the mean.

    Examples
    --------
    >>> from sdsim.design import Normal
    >>> float(Normal(40, 10, low=18, high=65).quantile(0.0).round(6))
    18.0
    """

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
    """A covariate with a long right tail, such as income. Its logarithm is a `Normal`.

    Parameters
    ----------
    log_mean, log_sd
        The mean and standard deviation of the logarithm, before it is cut.
    low, high
        The covariate's own ends. By default its logarithm ends five standard deviations from
        its mean.

    Examples
    --------
    >>> from sdsim.design import LogNormal
    >>> import numpy as np
    >>> LogNormal(0, 1).quantile(np.array([0.5, 0.99])).round(1).tolist()
    [1.0, 10.2]
    """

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
    """A covariate with a few values.

    Parameters
    ----------
    values
        The values.
    probabilities
        One for each value, with a sum of 1.

    Examples
    --------
    >>> from sdsim.design import Discrete
    >>> Discrete([10, 12, 16], [0.2, 0.5, 0.3]).values
    [10, 12, 16]
    """

    values: Sequence[float]
    probabilities: Sequence[float]

    def __post_init__(self) -> None:
        check_probabilities("A discrete covariate", self.probabilities, len(self.values))

    def draw(self, rng: np.random.Generator, period: Ints) -> Floats:
        edges = np.cumsum(self.probabilities[:-1])
        chosen = (rng.random(len(period)) >= edges[:, None]).sum(axis=0)
        return np.asarray(self.values, dtype=float)[chosen]


class Bernoulli(Discrete):
    """A dummy.

    Parameters
    ----------
    probability
        The chance that it is 1, and not 0.

    Examples
    --------
    >>> from sdsim.design import Bernoulli
    >>> Bernoulli(0.25).probabilities
    (0.75, 0.25)
    """

    def __init__(self, probability: float) -> None:
        super().__init__((0.0, 1.0), (1 - probability, probability))


@dataclass(frozen=True)
class Aggregate:
    """A covariate that all rows of a region and period share.

    Parameters
    ----------
    path
        Its value in each of the region's periods.

    Examples
    --------
    >>> from sdsim.design import Aggregate, Region
    >>> Region("T", [7, 7, 8], {"unemployment": Aggregate([5.1, 6.3, 5.8])}).name
    'T'
    """

    path: Sequence[float]

    def draw(self, rng: np.random.Generator, period: Ints) -> Floats:
        return np.asarray(self.path, dtype=float)[period]


@dataclass(frozen=True)
class Dependent:
    """A covariate that is any function of the earlier covariates and of a draw of its own.

    Parameters
    ----------
    law
        The law of its own draw, which is continuous or discrete.
    value
        A function `value(x, own)` of the covariates listed before it, and of that draw. It
        gives one number for each row.

    Examples
    --------
    >>> from sdsim.design import Bernoulli, Dependent, Uniform
    >>> income = Dependent(Uniform(1, 2), lambda x, own: own * (1 + x["college"]))
    >>> people = {"college": Bernoulli(0.3), "income": income}
    """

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
    """A covariate that is a draw of its own plus multiples of earlier covariates.

    Parameters
    ----------
    law
        The law of its own draw.
    slopes
        By the name of a covariate that is listed before it: the multiple.

    Returns
    -------
    Dependent
        The covariate's law.

    Examples
    --------
    Two normal covariates with a correlation of 0.6:

    >>> from sdsim.design import Correlated, Normal
    >>> people = {"a": Normal(), "b": Correlated(Normal(sd=0.8), {"a": 0.6})}
    """
    if not isinstance(law, Continuous | Discrete) or not isinstance(slopes, Mapping):
        raise InputError(
            "Correlated needs a continuous or discrete law and slopes by name, as in "
            'Correlated(Normal(), {"age": 0.5}).'
        )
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


class _Named(np.ndarray):
    """A copy or a choice of rows keeps the names. Whatever is computed from it is a plain array."""

    names: tuple[str, ...] = ()

    def __getitem__(self, key: Any) -> Any:
        plain = self.view(np.ndarray)
        if isinstance(key, str):
            return plain[:, self._column(key)]
        part = plain[key]
        is_rows = np.ndim(part) == 2 and not isinstance(key, tuple)
        return named(part, self.names) if is_rows else part

    def __setitem__(self, key: Any, value: Any) -> None:
        place = (slice(None), self._column(key)) if isinstance(key, str) else key
        self.view(np.ndarray)[place] = value

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array

    def copy(self, order: Any = "C") -> Any:
        return named(self.view(np.ndarray).copy(order), self.names)

    def _column(self, name: str) -> int:
        if name not in self.names:
            raise InputError(
                f"The design has no covariate {name!r} here. {suggest(name, self.names)}"
            )
        return self.names.index(name)


def named(x: Floats, names: tuple[str, ...]) -> Floats:
    view = np.asarray(x).view(_Named)
    view.names = names
    return view
