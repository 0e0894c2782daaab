"""How the prediction moves with what was assumed or chosen. The indices and draws are reused.

Transferability cannot be tested on the unmatched group. So a miss there is compared with how far a
mix of the sources misses a region's curve where that can be seen.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from sdsim.activity import activity
from sdsim.arrays import Floats
from sdsim.data.sample import Sample
from sdsim.errors import EstimationError
from sdsim.estimators.base import Context, Result
from sdsim.estimators.decomposition import Analysis, Decomposition
from sdsim.fitting.indices.strength import why_no_strength
from sdsim.fitting.moments import Moments
from sdsim.fitting.pipeline import at_other_bandwidths
from sdsim.fitting.weights import simplex_weights
from sdsim.inference.draws import critical_value, spread
from sdsim.inference.transferability import bins_beside_unmatched

_STRENGTHS = (0.0, 0.25, 0.5, 0.75, 1.0)
# Of the cross-validated bandwidth, so that the range does not depend on the one that was chosen.
_BANDWIDTH_FACTORS = (0.125, 0.25, 0.5, 1.0)
_NOBODY = 1e-9

Refits = Literal["for checks", "all", "with limits"]
"""The checks need no other strengths. Limits cost each fit a set of draws of its curves."""


class Refit(NamedTuple):
    """The fit with one choice changed. All is NaN if there is none."""

    theta: float = np.nan
    lower: float = np.nan
    upper: float = np.nan
    effect: float = np.nan
    effect_lower: float = np.nan
    effect_upper: float = np.nan
    matched_error: float = np.nan


class Sensitivity(NamedTuple):
    breakdown: float
    edge_gap: float
    source_gaps: dict[str, float]
    """These three are what the functions of the same names give."""
    policy_strength: dict[str, Refit]
    without_source: dict[str, Refit]
    bandwidth: dict[str, Refit]


def sensitivity(
    estimator: Decomposition, sample: Sample, context: Context, analysis: Analysis, wanted: Refits
) -> Sensitivity:
    """An estimated strength is held at its estimate."""
    levels, result = analysis.fitted.moments, Result(analysis.outputs)
    draws = wanted == "with limits" or estimator.estimate_needs_draws
    plain = estimator.replace(
        policy_strength=result.get("policy_strength", estimator.policy_strength),
        bootstrap=estimator.bootstrap if draws else 0,
        tests=(),
        weight_limits=False,
        policies=(),
        thresholds=(),
        decomposition=False,
    )

    def refit(moments: Callable[[], Sequence[Moments]]) -> Refit:
        try:
            own = moments()
            found = plain.infer(own, context.rng())
        except EstimationError:
            return Refit()
        effect = found.effect, found.effect_lower, found.effect_upper
        error = matched_error(own, found.weights)
        return Refit(found.theta, found.lower, found.upper, *effect, error)

    def at_strength(strength: float) -> Sequence[Moments]:
        if strength == plain.policy_strength:
            return without(None)
        return plain.replace(policy_strength=strength).fitted(sample, context).moments

    def without(source: int | None) -> Sequence[Moments]:
        kept = [k for k in range(len(sample.sources)) if k != source]
        return [(each if draws else each.without_draws()).of_sources(kept) for each in levels]

    def at_bandwidth(factor: float) -> Sequence[Moments]:
        validated = plain.replace(bandwidth="cv", bootstrap=0).fitted(sample, context)
        return at_other_bandwidths(validated, plain.index_fits(sample, context), factor)

    names = sample.source_names
    is_fixed = wanted == "for checks" or why_no_strength(analysis.fitted.model, sample)
    strengths = () if is_fixed else _STRENGTHS
    variants: list[dict[str, Callable[[], Sequence[Moments]]]] = [
        {f"{at:g}": partial(at_strength, at) for at in strengths},
        {name: partial(without, k) for k, name in enumerate(names) if len(names) > 1},
        {f"{at:g}": partial(at_bandwidth, at) for at in _BANDWIDTH_FACTORS},
    ]
    with activity("Refitting for sensitivity", sum(map(len, variants))) as counted:
        refits = [{key: refit(of) for key, of in counted.over(each.items())} for each in variants]
    return Sensitivity(
        breakdown(result.effect.lower, result.effect.upper, unmatched_share(levels)),
        edge_gap(levels, analysis.inference.weights),
        dict(zip(names, source_gaps(levels).tolist(), strict=True)),
        *refits,
    )


def unmatched_share(levels: Sequence[Moments]) -> float:
    """The population whose prediction comes from the sources."""
    share = 1 - sum(float(level.matched_share[0]) for level in levels)
    return share if share > _NOBODY else 0.0


def weights_stake(levels: Sequence[Moments]) -> float:
    """How far apart any two choices of weights on the simplex could put a + b'w."""
    return sum(float(np.ptp(level.b[0])) for level in levels)


def matched_error(levels: Sequence[Moments], weights: Floats) -> float:
    """The root mean square of m₀ − m'w on the matched group."""
    squares = sum(
        level.matched[0, 1, 1] - 2 * w @ level.h[0] + w @ level.H[0] @ w
        for level, w in zip(levels, weights, strict=True)
    )
    return float(np.sqrt(max(squares, 0.0) / (1 - unmatched_share(levels))))


def edge_gap(levels: Sequence[Moments], weights: Floats) -> float:
    """The mean of m₀ − m'w on the matched bins nearest the unmatched group."""
    gap = share = 0.0
    for level, w in zip(levels, weights, strict=True):
        sums = level.binned[0, bins_beside_unmatched(level), 0].sum(axis=0)
        gap, share = gap + sums[1] - sums[2:] @ w, share + sums[0]
    return float(gap / share)


def source_gaps(levels: Sequence[Moments]) -> Floats:
    """Each source in turn plays the target: the others' mean miss on the unmatched group."""
    sources, share = levels[0].b.shape[1], unmatched_share(levels)
    if sources == 1 or not share:
        return np.full(sources, np.nan)
    gaps = np.zeros(sources)
    for level in levels:
        H, b = level.H[0], level.b[0]
        for k in range(sources):
            others = np.delete(np.arange(sources), k)
            w = simplex_weights(H[np.ix_(others, others)], H[k, others])
            gaps[k] += b[k] - b[others] @ w
    return gaps / share


def breakdown(lower: float, upper: float, share: float) -> float:
    """The least mean gap on the unmatched group at which the effect's interval holds zero."""
    if np.isnan([lower, upper]).any() or lower > upper:
        return np.nan
    distance = max(lower, -upper, 0.0)
    if not distance:
        return 0.0
    return distance / share if share else np.inf


def side_of_sources(levels: Sequence[Moments], alpha: float) -> tuple[int, bool]:
    """−1 if the target's mean on the matched group is below every source's, 1 if above, else 0.

    Also whether each of those differences is significant.
    """
    gaps = np.sum([level.a[:, None] - level.G.sum(axis=1) for level in levels], axis=0).T
    signs = np.sign(gaps[:, 0])
    if np.ptp(signs):
        return 0, False
    margin = (
        critical_value(alpha, levels[0].freedom) * spread(gaps) if gaps.shape[1] > 1 else np.inf
    )
    return int(signs[0]), bool((np.abs(gaps[:, 0]) > margin).all())
