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


def why_no_strength(model: IndexModel, sample: Sample) -> str | None:
    if is_wage_index(model):
        return None
    if not isinstance(model, FeatureIndex):
        return (
            f"The index {type(model).__name__} does not show where the policy enters it. "
            "Give the index as a function of the covariates and the policy"
        )
    if fits_policy_coefficient(model, sample):
        return "This index estimates the policy's coefficient itself. Choose another index"
    return None


def fits_policy_coefficient(model: IndexModel, sample: Sample) -> bool:
    if not isinstance(model, FeatureIndex):
        return False
    x, neutral = sample.target.x, _neutral_policy(model, sample)
    other = max(sample.new_policy, *_policy_range(sample), key=lambda at: abs(at - neutral))
    start, end = (
        [
            values
            for index in model.checked_features(sample.covariates, x, np.full(len(x), at))
            for values in index.values()
        ]
        for at in (neutral, other)
    )
    moved = [before for before, after in zip(start, end, strict=True) if (before != after).any()]
    # Such features only change their scale with ρ, which their coefficients undo.
    return bool(moved) and not any(np.ptp(before) for before in moved)


def check_has_strength(model: IndexModel, sample: Sample, estimated: bool) -> None:
    if reason := why_no_strength(model, sample):
        raise InputError(f"{reason}, or leave `policy_strength` at 1.")
    if estimated and not policy_varies(sample):
        raise InputError(
            "No region's policy varies in the rows that are fitted, so the policy's strength "
            "cannot be estimated. Add a source whose policy changed, or give `policy_strength` "
            "a number."
        )


def fit_at_strength(
    model: IndexModel,
    rows: Rows,
    covariates: tuple[str, ...],
    strength: float,
    sample: Sample,
    robust_rows: float | None = None,
) -> FittedIndex:
    """Each feature moves ρ times as far from its value under the neutral policy."""
    assert isinstance(model, FeatureIndex)
    neutral = _neutral_policy(model, sample)

    def features(x: Floats, policy: Floats) -> Sequence[Columns]:
        end = model.checked_features(covariates, x, policy)
        if strength == 1:
            return end
        start = model.checked_features(covariates, x, np.full(len(x), neutral))
        return [
            {name: before[name] + strength * (after[name] - before[name]) for name in after}
            for before, after in zip(start, end, strict=True)
        ]

    return checked(model.fit_features(rows, covariates, features, robust_rows), model, rows)


def _neutral_policy(model: FeatureIndex, sample: Sample) -> float:
    return _policy_range(sample)[0] if model.neutral_policy is None else model.neutral_policy


def _policy_range(sample: Sample) -> tuple[float, float]:
    regions = (sample.target, *sample.sources)
    return min(rows.policy.min() for rows in regions), max(rows.policy.max() for rows in regions)
