"""The reference design, and the base of its variants."""

from collections.abc import Mapping, Sequence
from math import log, sqrt
from typing import Annotated

import numpy as np
from pydantic import Field, PositiveFloat

from sdsim.arrays import Floats
from sdsim.design.covariates import Bernoulli, Discrete, Law, Uniform
from sdsim.design.model import Region, expecting, remembered
from sdsim.design.shocks import Affine, ErrorLaw, Mixture, Shape, Shock, Squeezed
from sdsim.design.wages import WageDGP

Share = Annotated[float, Field(ge=0, le=1)]
Weights = Annotated[tuple[Share, ...], Field(min_length=1, max_length=200)]
OneOrEach = Annotated[
    tuple[float, ...] | tuple[tuple[float, ...], ...],
    expecting("a list of numbers, or a list of such lists"),
]
_MeanAndSpread = tuple[
    Annotated[float, Field(title="mean")], Annotated[PositiveFloat, Field(title="spread")]
]

_REFERENCE_SOURCES = ((1.55, 0.2), (1.85, 0.8), (2.15, 0.2))
_BUMP = Shock(1.85, 0.03)


class MinimumWage(WageDGP):
    """Employment under a higher minimum wage, in a target whose errors mix the sources'."""

    kind = "minimum-wage"

    new_policy: PositiveFloat = 12.0
    """The target's new minimum wage."""
    weights: Weights = Field(default=(0.5, 0.3, 0.2), title="weights w")
    """The true weight of each source in the target. The list's length is the number of sources."""
    sticks: tuple[Share, ...] | None = Field(default=None, title="stick-breaking shares")
    """In place of `weights`: K − 1 shares. Each source takes its share of the weight still left."""
    drift: Annotated[float, Field(ge=0)] | None = Field(default=None, title="drift c")
    """Each zero weight (or else the last weight) becomes drift/√n, and the others shrink."""
    coefficients: OneOrEach = Field(default=(1.0, 0.3), title="coefficients γ")
    """γ: one list, or one for each region. Transferability is exact if they are proportional."""
    errors: Shape = Field(default="normal", title="shape of errors")
    """The shape of the sources' errors. Their means and variances stay the same."""
    source_errors: tuple[_MeanAndSpread, ...] | None = Field(default=None, title="sources' errors")
    """The mean and standard deviation of each source's error, in place of the defaults."""
    similarity: Share = Field(default=0.0, title="similarity of sources")
    """The chance that a source's error comes from an equal mix of all the sources. At 1 the sources
    are identical."""
    skill_levels: Annotated[int, Field(ge=0, le=1000)] = Field(default=0, title="levels of skill")
    """How many evenly spaced values skill takes. With 0 it is continuous."""
    target_policy: tuple[PositiveFloat, ...] = Field(
        default=(6.5, 7.0, 7.25, 7.25), title="target's policies"
    )
    """The target's minimum wage in each period."""
    source_policy: OneOrEach = Field(default=(6.0, 8.0, 11.0, 13.0), title="sources' policies")
    """The sources' minimum wage in each period: one path, or one for each source."""
    bump: Share = Field(default=0.0, title="share of errors in a bump")
    """Breaks transferability: the chance that the target's error is N(1.85, 0.03²) instead."""
    shift: float = Field(default=0.0, title="shift of target's errors")
    """Breaks transferability: a constant added to the target's error."""
    hidden: Share = Field(default=0.0, title="unseen shrinkage of tails")
    """Breaks transferability on the unmatched group alone: the share by which the tails of the
    target's errors shrink."""
    policy_strength: Share = Field(default=1.0, title="policy strength ρ")
    """ρ, which breaks the index assumption if below 1. A job needs a productivity of v₀ (v / v₀)^ρ,
    where v is the minimum wage and v₀ is its lowest value."""

    def covariates(self, k: int) -> Mapping[str, Law]:
        return {"skill": self._skill(0, 1), "male": Bernoulli(0.5)}

    def reference_covariates(self) -> Mapping[str, Law]:
        return {**self.covariates(0), "skill": self._skill(0.1, 0.8), "male": Bernoulli(0.4)}

    def _skill(self, low: float, high: float) -> Law:
        if not (count := self.skill_levels):
            return Uniform(low, high)
        return Discrete(np.linspace(low, high, count).tolist(), [1 / count] * count)

    @remembered
    def regions(self) -> Sequence[Region]:
        count = len(self.mix())
        names = "ABCDEFGHIJKLMNOPQRS" if count < 20 else [f"S{k + 1:02}" for k in range(count)]
        paths = _each(self.source_policy, count, "source_policy", "source")
        return [Region("T", self.target_policy, self.covariates(0))] + [
            Region(names[k], paths[k], self.covariates(k + 1)) for k in range(count)
        ]

    def gamma(self, k: int) -> Sequence[float]:
        count = 1 + len(self.weights if self.sticks is None else (*self.sticks, 1))
        return _each(self.coefficients, count, "coefficients", "region")[k]

    def true_policy_strength(self) -> float:
        return self.policy_strength

    def hiring_floor(self, policy: Floats) -> Floats:
        if self.policy_strength == 1:
            return policy
        lowest = min(self.new_policy, *(min(region.policy) for region in self.regions()))
        return lowest * (policy / lowest) ** self.policy_strength

    @remembered
    def mix(self) -> tuple[float, ...]:
        """The target's weights, after `sticks` and `drift`."""
        weights = np.array(on_simplex(self.weights))
        if self.sticks is not None:
            weights = np.append(self.sticks, 1) * np.cumprod([1, *(1 - np.array(self.sticks))])
        if self.drift is not None:
            small = weights == 0 if 0 in weights else np.arange(len(weights)) == len(weights) - 1
            step = self.drift / sqrt(self.rows_a_period(0))
            if small.all() or step * small.sum() > 1:
                raise ValueError(
                    f"a drift of {self.drift:g} takes the weights off the simplex. "
                    "It needs two sources or more, and a smaller drift or a larger n."
                )
            weights = np.where(
                small, step, weights * (1 - step * small.sum()) / weights[~small].sum()
            )
        return on_simplex(weights.tolist())

    def stated_weights(self) -> Sequence[float] | None:
        return self.mix()

    def source_error(self, k: int) -> ErrorLaw:
        count = len(self.mix())
        if self.source_errors or count <= len(_REFERENCE_SOURCES):
            return Shock(*(self.source_errors or _REFERENCE_SOURCES)[k - 1], self.errors)
        # Each curve falls in its own part of the matched range, which identifies the weights.
        # Every other source also keeps jobs in the unmatched group, so that the weights matter.
        width = 0.8 / count
        step = Shock(1.2 + (k - 0.5) * width, width / 2, self.errors)
        return Mixture([step, Shock(2.4 if k % 2 else 0.9, 0.2, self.errors)], [0.7, 0.3])

    def target_error(self, sources: Sequence[ErrorLaw], weights: Sequence[float]) -> ErrorLaw:
        """With γ_k = s γ_0, log v* + (U_k − log v*)/s gives the target source k's curve at v*."""
        own, parts = np.array(self.gamma(0)), []
        floor = log(self.hiring_floor(np.array([self.new_policy]))[0])
        for k, law in enumerate(sources, 1):
            overlap = own @ self.gamma(k)
            scale = own @ own / overlap if overlap > 0 else 1.0
            parts.append(Affine(law, floor * (1 - scale), scale))
        mixed = Mixture([Mixture(parts, weights), _BUMP], [1 - self.bump, self.bump])
        return self.squeezed(Affine(mixed, self.shift), self.hidden)

    def squeezed(self, law: ErrorLaw, share: float) -> ErrorLaw:
        """The law with its tails shrunk where they decide only the unmatched group's jobs."""
        low, high = self.index_range(0)[:, 0]
        return Squeezed(law, -high, -low, share) if share else law

    @remembered
    def error_laws(self) -> Sequence[ErrorLaw]:
        sources = [self.source_error(k) for k in range(1, len(self.regions()))]
        if self.similarity:
            common = np.full(len(sources), self.similarity / len(sources))
            shares = common + (1 - self.similarity) * np.eye(len(sources))
            sources = [Mixture(sources, own.tolist()) for own in shares]
        return [self.target_error(sources, self.mix()), *sources]

    def error(self, k: int) -> ErrorLaw:
        return self.error_laws()[k]

    def check(self) -> None:
        super().check()
        if self.sticks is not None and self.weights != type(self).model_fields["weights"].default:
            raise ValueError("`weights` and `sticks` both set the weights. Give only one.")
        if self.skill_levels == 1:
            raise ValueError("skill_levels must be 2 or more, or 0 for a continuous skill.")
        if self.source_errors is not None and len(self.source_errors) != len(self.mix()):
            raise ValueError(
                f"source_errors has {len(self.source_errors)} entries. "
                f"Give one for each of the {len(self.mix())} sources."
            )


def on_simplex(weights: Sequence[float]) -> tuple[float, ...]:
    """The weights, rescaled if they miss a sum of 1 only by rounding."""
    if abs((total := sum(weights)) - 1) > 1e-6:
        raise ValueError(f"weights must sum to 1, but {list(weights)} sum to {total:.7g}.")
    return tuple(weight / total for weight in weights)


def _each(value: tuple, count: int, field: str, owner: str) -> Sequence[Sequence[float]]:
    """One list for each owner, from a field that holds either those or one list for all."""
    if not value or not isinstance(value[0], tuple):
        return [value] * count
    if len(value) != count:
        raise ValueError(
            f"{field} has {len(value)} lists. Give one, or one for each of the {count} {owner}s."
        )
    return value
