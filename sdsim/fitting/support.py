"""How far each region's data reach where the prediction needs its curve."""

from typing import NamedTuple

import numpy as np

from sdsim.arrays import Floats
from sdsim.data.sample import Rows, Sample
from sdsim.fitting.matching import within_range
from sdsim.fitting.pipeline import FittedLevel
from sdsim.fitting.smoothers.base import IN_GAP, OUTSIDE

Range = tuple[float, float]

_HAIR = 0.01


class Support(NamedTuple):
    """Ranges are those of the first index. Shares are of the level's population."""

    needed: Range
    """S_k0: the region's index for the target's population under the new policy."""
    own: Range
    """S_kk: its index for its own rows under the new policy."""
    outside_own: float
    """π_k: the share of the population outside S_kk."""
    observed: Range
    """Its index for its own rows at their actual policies, which is what the smoother has."""
    outside_observed: float
    """The share outside that range. A source's curve is read at the nearest end for them."""
    far_outside: float
    """Those of them who miss the range by more than a hundredth of its length."""
    in_gap: float
    """The share with no observation within a bandwidth, read at the nearest one instead."""


def support(fitted: FittedLevel, k: int, new_policy: float) -> Support:
    region, shares = fitted.regions[k], fitted.shares / fitted.shares.sum()
    needed = region.index_at(fitted.level.new_x, new_policy)
    own = region.index_at(region.rows.x, new_policy)
    inside_own = within_range(needed[None], own[None], region.rows.weights[None])[0]
    outside, (low, high) = fitted.places[k] == OUTSIDE, _range(region.observed)
    # With discrete covariates, a whole group can miss the range by a hair.
    far = (np.maximum(low - needed[0], needed[0] - high) > _HAIR * (high - low)) | (len(needed) > 1)
    return Support(
        _range(needed),
        _range(own),
        float(shares @ ~inside_own),
        _range(region.observed),
        float(shares @ outside),
        float(shares @ (outside & far)),
        float(shares @ (fitted.places[k] == IN_GAP)),
    )


def policy_reach(source: Rows, sample: Sample) -> float:
    """From 0 to 1: how far the source's policy went from the target's toward the new one."""
    new = sample.new_policy
    start = np.clip(new, sample.target.policy.min(), sample.target.policy.max())
    if new == start:
        return 1.0
    return float(np.clip(((source.policy - start) / (new - start)).max(), 0, 1))


def _range(index: Floats) -> Range:
    return float(index[0].min()), float(index[0].max())
