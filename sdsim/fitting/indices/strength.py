"""An index in which the policy acts with the strength ρ: fully at 1, and not at all at 0."""

from collections.abc import Sequence

import numpy as np

from sdsim.arrays import Floats
from sdsim.data.sample import Rows, Sample
from sdsim.errors import InputError
from sdsim.fitting.indices.base import FittedIndex, IndexModel
from sdsim.fitting.indices.checked import checked
from sdsim.fitting.indices.least_squares import Columns, FeatureIndex
from sdsim.fitting.indices.wage_index import is_wage_index


def policy_varies(sample: Sample) -> bool:
    """Whether any region is fitted under two policies, without which ρ is pure assumption."""
    return any(np.ptp(rows.policy) > 0 for rows in (sample.target, *sample.sources))


def why_no_strength(model: IndexModel) -> str | None:
    if is_wage_index(model):
        return None
    if not isinstance(model, FeatureIndex):
        return (
            f"The index {type(model).__name__} does not show where the policy enters it. "
            "Give the index as a function of the covariates and the policy"
        )
    if model.fits_policy_coefficient:
        return "This index estimates the policy's coefficient itself. Choose another index"
    return None


def check_has_strength(model: IndexModel, sample: Sample, estimated: bool) -> None:
    if reason := why_no_strength(model):
        raise InputError(f"{reason}, or leave `policy_strength` at 1.")
    if estimated and not policy_varies(sample):
        raise InputError(
            "No region's policy varies in the rows that are fitted, so the policy's strength "
            "cannot be estimated. Add a source whose policy changed, or give `policy_strength` "
            "a number."
        )


def fit_at_strength(
    model: IndexModel, rows: Rows, covariates: tuple[str, ...], strength: float, sample: Sample
) -> FittedIndex:
    """Each feature moves ρ times as far from its value under the neutral policy."""
    assert isinstance(model, FeatureIndex)
    neutral = model.neutral_policy
    if neutral is None:
        neutral = min(region.policy.min() for region in (sample.target, *sample.sources))

    def features(x: Floats, policy: Floats) -> Sequence[Columns]:
        start = model.checked_features(covariates, x, np.full(len(x), neutral))
        end = model.checked_features(covariates, x, policy)
        return [
            {name: before[name] + strength * (after[name] - before[name]) for name in after}
            for before, after in zip(start, end, strict=True)
        ]

    return checked(model.fit_features(rows, covariates, features), model, rows)
