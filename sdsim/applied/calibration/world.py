"""The curves that a calibrated design states, and the truth that follows from them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from sdsim.applied.calibration.fitted import FittedRegion
from sdsim.arrays import Bools, Floats
from sdsim.data.sample import Sample
from sdsim.design.projection import Projection, project
from sdsim.design.wages import SHOCK_CHANCES, SHOCKS
from sdsim.errors import InputError
from sdsim.fitting.matching import within_range


class CalibratedTruth(NamedTuple):
    theta: float
    pseudo_truth: float
    """θ(w) at the best weights on the simplex."""
    baseline: float
    effect: float
    matched_share: float
    true_weights: dict[str, float]
    null_holds: bool


@dataclass(frozen=True, eq=False)
class World:
    table: Sample
    regions: Sequence[FittedRegion]
    """The target, then the sources."""
    common_shock: float

    def mean_outcome(self, k: int, x: Floats, policy: Any) -> Floats:
        """Averaged over the common shocks, which move the first index."""
        region = self.regions[k]
        index = region.index(x, policy)
        if not self.common_shock:
            return region.curve(index)
        shifts = self.common_shock * SHOCKS[:, None, None] * np.eye(len(index))[:, :1]
        return SHOCK_CHANCES @ np.array([region.curve(index + shift) for shift in shifts])

    def mean_under(self, policy: float) -> float:
        people = self.table.x_under_new_policy
        return float(self._mass @ self.mean_outcome(0, people, policy))

    def truth(self, policy: float, stated: Sequence[float] | None) -> CalibratedTruth:
        population, theta = self.table.population, self.mean_under(policy)
        baseline = float(self._mass @ self.mean_outcome(0, population.x, population.policy))
        best = self.projection(policy, stated)
        return CalibratedTruth(
            theta=theta,
            pseudo_truth=float(best.a + best.b @ best.weights),
            baseline=baseline,
            effect=theta - baseline,
            matched_share=float(self._mass @ self.matched(policy)),
            true_weights=dict(
                zip(self.table.source_names, best.true_weights.tolist(), strict=True)
            ),
            null_holds=best.fits_matched,
        )

    def matched(self, policy: float) -> Bools:
        target = self.regions[0]
        new = target.index(self.table.x_under_new_policy, policy)
        seen = target.index(target.rows.x, target.rows.policy)
        return within_range(new[None], seen[None], target.rows.weights[None])[0]

    def projection(self, policy: float, stated: Sequence[float] | None = None) -> Projection:
        people = self.table.x_under_new_policy
        curves = np.array([self.mean_outcome(k, people, policy) for k in range(len(self.regions))])
        return project(curves, self._mass, self.matched(policy), stated)

    def fitted_weights(self) -> Floats:
        """At the new policy that was calibrated, so that a sweep of it keeps the same target."""
        if not self.matched(policy := self.table.new_policy).any():
            raise InputError(
                f"The matched group is empty at the new policy {policy:g}, so there are no fitted "
                "weights. Choose a new policy nearer to those observed."
            )
        return self.projection(policy).weights

    def with_mixed_target(self, weights: Sequence[float]) -> "World":
        """The target keeps its own index, and reads each source's curve at the best linear
        prediction of that source's index. That is exact if their coefficients are proportional."""
        people, roots = self.table.x_under_new_policy, np.sqrt(self._mass)[:, None]
        policy = self.table.new_policy  # So that a sweep of it keeps the same target.
        own = self.regions[0].index(people, policy)
        centre = (own @ self._mass)[:, None]
        parts: list[tuple[float, Callable[[Floats], Floats], Floats, Any]] = []
        for weight, source in zip(weights, self.regions[1:], strict=True):
            if weight:
                index = source.index(people, policy)
                mean = (index @ self._mass)[:, None]
                slopes = np.linalg.lstsq((own - centre).T * roots, (index - mean).T * roots)[0].T
                parts.append((weight, source.curve, mean, slopes))

        def curve(index: Floats) -> Floats:
            return np.sum(
                [w * of(at + slopes @ (index - centre)) for w, of, at, slopes in parts], 0
            )

        return replace(self, regions=[replace(self.regions[0], curve=curve), *self.regions[1:]])

    def with_own_target(self, mixed: "World", binary: bool) -> "World":
        """Its data end at the matched group's edge. Beyond, it keeps its gap there to the mix."""
        own, mix = self.regions[0], mixed.regions[0].curve
        seen = own.index(own.rows.x, own.rows.policy)
        low, high = seen.min(axis=1, keepdims=True), seen.max(axis=1, keepdims=True)

        def curve(index: Floats) -> Floats:
            inside = np.clip(index, low, high)
            values = own.curve(inside) + (mix(index) - mix(inside))
            return np.clip(values, 0, 1) if binary else values

        return replace(self, regions=[replace(own, curve=curve), *self.regions[1:]])

    @property
    def _mass(self) -> Floats:
        weights = self.table.population.weights
        return weights / weights.sum()
