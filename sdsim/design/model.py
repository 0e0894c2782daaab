"""What a design of several regions states. Its samples and its truth both follow from this."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial, wraps
from typing import Annotated, Any, ClassVar, Literal, Self, TypeVar

import numpy as np
from pydantic import Field, ValidationError, WrapValidator, model_validator

from sdsim.arrays import Floats
from sdsim.design.base import DGP
from sdsim.design.covariates import Aggregate, Dependent, Discrete, Law, named
from sdsim.design.quadrature import extremes
from sdsim.errors import InputError

Design = TypeVar("Design", bound=DGP)
Result = TypeVar("Result")


def expecting(forms: str) -> WrapValidator:
    """For a field of several forms: one message, in place of a complaint about each form."""

    def validate(value: Any, handler: Callable[[Any], Any]) -> Any:
        try:
            return handler(value)
        except ValidationError:
            raise ValueError(f"give {forms}, not {value!r}.") from None

    return WrapValidator(validate)


_Size = Annotated[int, Field(ge=2, le=100_000_000)]
Sizes = Annotated[
    _Size | Annotated[tuple[_Size, ...], Field(min_length=1)],
    expecting("a whole number from 2 to 100,000,000, or a list with one for each region"),
]


@dataclass(frozen=True)
class Region:
    """The target or a source, as a design's `regions` returns it.

    Parameters
    ----------
    name
        Its label in the results.
    policy
        The policy in force in each period.
    covariates
        Their laws by name. Every region has the same names, in the same order.

    Examples
    --------
    >>> from sdsim.design import Bernoulli, Normal, Region
    >>> Region("T", [7, 7.5, 8], {"age": Normal(40, 10), "male": Bernoulli(0.5)}).name
    'T'
    """

    name: str
    policy: Sequence[float]
    covariates: Mapping[str, Law]

    @property
    def laws(self) -> list[Law]:
        names = tuple(self.covariates)
        return [
            replace(law, earlier=names[:column]) if isinstance(law, Dependent) else law
            for column, law in enumerate(self.covariates.values())
        ]


class _Key:
    """A design as the key of a cache, even if a user's fields cannot be hashed."""

    def __init__(self, design: DGP) -> None:
        self.design = design
        self.statement = type(design), repr(design.__dict__)

    def __hash__(self) -> int:
        return hash(self.statement)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self.statement == other.statement


def remembered(method: Callable[[Design], Result], most: int = 16) -> Callable[[Design], Result]:
    """Cache a method outside the design, so that its copies and pickles hold only its fields."""
    cached = lru_cache(maxsize=most)(lambda key: method(key.design))
    return wraps(method)(lambda design: cached(_Key(design)))


class RegionalModel(DGP):
    """Region k = 0 is the target, and k = 1, ..., K are the sources.

    The columns of `x` are the covariates, by position or by name, as in `x["income"]`. `policy` has
    one entry for each of its rows.
    """

    n: Sizes = Field(default=500, title="sample size n")
    """The rows in each region and period: one number, or one for each region with the target
    first."""
    new_policy: float = Field(title="new policy v*")
    """The policy whose outcome in the target is to be predicted."""
    sampling: Literal["cross-sections", "panel", "survey", "reference"] = Field(
        default="cross-sections", title="sampling scheme"
    )
    """Independent rows; the same units in every period; rows chosen by their outcomes, with survey
    weights; or a reference sample of covariates in place of the target's last period."""

    weights_by: ClassVar[str | None] = None
    """A discrete covariate, each of whose levels has its own matched group and weights."""

    @abstractmethod
    def regions(self) -> Sequence[Region]:
        """The target, then the sources."""

    @abstractmethod
    def index(self, k: int, x: Floats, policy: Floats) -> Floats:
        """μ_k(x, v): (rows,), or (D, rows) for several indices."""

    @abstractmethod
    def curve(self, k: int, index: Floats, x: Floats) -> Floats:
        """m_k(μ, x): the mean outcome of each row, given what `index` returned."""

    @abstractmethod
    def index_model(self) -> Any:
        """How the index is estimated, in any form that an estimator's `index` option takes."""

    def draw(
        self, k: int, x: Floats, policy: Floats, rng: np.random.Generator
    ) -> Floats | tuple[Floats, Floats]:
        """Outcomes, or outcomes and wages. By default 1 with the curve's probability, else 0."""
        return (rng.random(len(x)) < self.mean_outcome(k, x, policy)).astype(float)

    def period_shocks(self, k: int, rng: np.random.Generator) -> Floats | None:
        """A shock for each period that all of region k's rows share, if the design has any."""
        return None

    def observe(
        self, k: int, x: Floats, policy: Floats, shock: Floats | None, rng: np.random.Generator
    ) -> Floats | tuple[Floats, Floats]:
        """What a survey records of `draw`, given each row's common shock."""
        return self.draw(k, x, policy, rng)

    def true_policy_strength(self) -> float:
        """How strongly the policy moves `index`, against the index of `index_model`."""
        return 1.0

    def outcome_cdf(self, index: Floats, x: Floats, threshold: float) -> Floats:
        """P(Y ≤ threshold) for each of the target's rows. Only `distribution_at` needs it."""
        raise InputError(
            f"{self.kind or type(self).__name__} does not state its outcome's distribution. "
            "Give it the method `outcome_cdf`."
        )

    def stated_weights(self) -> Sequence[float] | None:
        """The weights that the target was built from, if any. They settle ties among the best."""
        return None

    def moved(self, x: Floats) -> Floats:
        """The target's covariates under the new policy. A spillover returns a changed copy."""
        return x

    def reference_covariates(self) -> Mapping[str, Law]:
        """The laws of the reference sample. By default they are the target's."""
        return self.regions()[0].covariates

    def named(self, x: Floats) -> Floats:
        return named(x, tuple(self.regions()[0].covariates))

    def index_at(self, k: int, x: Floats, policy: float | Floats) -> Floats:
        return self.index(k, self.named(x), np.full(len(x), policy))

    def under_new_policy(self, x: Floats) -> Floats:
        """`moved`, which is `x` itself if nothing moves."""
        given = self.named(x)
        return x if (moved := self.moved(given)) is given else np.asarray(moved)

    def mean_outcome(self, k: int, x: Floats, policy: float | Floats) -> Floats:
        """m_k(μ_k(x, v), x)."""
        mean = self.curve(k, self.index_at(k, x, policy), self.named(x))
        if np.shape(mean) != (len(x),) or not np.isfinite(mean).all():
            raise InputError(
                f"The curve of region {self.regions()[k].name} must give one finite number for "
                f"each row, but for {len(x)} rows it gave the shape {np.shape(mean)} with "
                f"{np.sum(~np.isfinite(mean))} not finite. Check `index`, `curve` and the policy."
            )
        return mean

    def rows_a_period(self, k: int) -> int:
        return self.n if isinstance(self.n, int) else self.n[k]

    def fitted_periods(self, k: int) -> range:
        """A source's periods, or the target's before its last, unless that is its only one."""
        periods = len(self.regions()[k].policy)
        return range(periods if k else max(periods - 1, 1))

    def population_region(self) -> Region:
        """The region whose last period the prediction averages over."""
        target = self.regions()[0]
        if self.sampling != "reference":
            return target
        return Region(target.name, target.policy, self.reference_covariates())

    def truth_laws(self, region: Region) -> list[Law]:
        """What the truth integrates over. Simpler laws will do if no index can tell them apart."""
        return region.laws

    def index_range(self, k: int, level: float | None = None) -> Floats:
        """(2, D): the least and greatest index over the fitted periods, at their own policies."""
        region = self.regions()[k]
        laws = dict(region.covariates)
        if self.weights_by is not None and level is not None:
            laws[self.weights_by] = Discrete([level], [1.0])
        indices = []
        for period in self.fitted_periods(k):
            index_of = partial(self.index_at, k, policy=region.policy[period])
            x = extremes(self.truth_laws(replace(region, covariates=laws)), period, index_of)
            indices.append(np.atleast_2d(index_of(x)))
        index = np.hstack(indices)
        return np.array([index.min(axis=1), index.max(axis=1)])

    def check(self) -> None:
        """Raise `ValueError` if the fields contradict each other. Extend it to add checks."""
        regions = self.regions()
        names = [region.name for region in regions]
        if len(names) < 2 or len(set(names)) < len(names):
            raise ValueError(f"it needs a target and sources with distinct names, not {names}.")
        if not isinstance(self.n, int) and len(self.n) != len(names):
            raise ValueError(
                f"n has {len(self.n)} sizes. Give one number, or one each for {', '.join(names)}."
            )
        covariates = regions[0].covariates
        for region in (*regions, self.population_region()):
            periods = len(region.policy)
            if not periods or not region.covariates:
                raise ValueError(f"region {region.name} needs a policy path and a covariate.")
            if list(region.covariates) != list(covariates):
                raise ValueError(
                    f"region {region.name} has the covariates {list(region.covariates)}. "
                    f"Give it the target's, in the same order: {list(covariates)}."
                )
            for name, law in region.covariates.items():
                if not isinstance(law, Law):
                    raise ValueError(
                        f"{name} in region {region.name} is {law!r}. Give it a law from "
                        "sdsim.design: Uniform, Normal, Beta, LogNormal, Discrete, Bernoulli, "
                        "Aggregate, Correlated, Dependent or a Continuous."
                    )
                if isinstance(law, Aggregate) and len(law.path) != periods:
                    raise ValueError(
                        f"{name} has {len(law.path)} values in region {region.name}. "
                        f"Give one for each of its {periods} periods."
                    )
        if self.weights_by and not isinstance(covariates.get(self.weights_by), Discrete):
            raise ValueError(f"weights_by must name a discrete covariate, not {self.weights_by!r}.")

    @model_validator(mode="after")
    def _checked(self) -> Self:
        self.check()
        return self
