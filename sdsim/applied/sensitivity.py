"""How the prediction moves with what was assumed or chosen. The indices and draws are reused."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from sdsim.activity import activity
from sdsim.applied import transfer_gaps
from sdsim.applied.problem import Problem, plain_variant
from sdsim.errors import EstimationError
from sdsim.estimators.decomposition import Analysis, Decomposition
from sdsim.fitting.indices.strength import why_no_strength
from sdsim.fitting.moments import Moments
from sdsim.fitting.pipeline import at_other_bandwidths

_STRENGTHS = (0.0, 0.25, 0.5, 0.75, 1.0)
# Of the cross-validated bandwidth, so that the range does not depend on the one that was chosen.
_BANDWIDTH_FACTORS = (0.125, 0.25, 0.5, 1.0)
_KEYS = ("theta", "lower", "upper", "effect", "effect_lower", "effect_upper")


def sensitivity(
    problem: Problem[Decomposition], analysis: Analysis, limits: bool
) -> dict[str, Any]:
    """With `limits` each fit has its interval, which costs a set of draws of its curves."""
    sample, context, levels = problem.sample, problem.context, analysis.fitted.moments
    draws = limits or problem.estimator.estimate_needs_draws
    plain = plain_variant(problem.estimator, analysis, **({} if draws else {"bootstrap": 0}))

    def fit(moments: Callable[[], Sequence[Moments]]) -> dict[str, float]:
        try:
            own = moments()
            found = plain.infer(own, context.rng())
        except EstimationError:
            return dict.fromkeys((*_KEYS, "matched_error"), np.nan)
        values = {key: getattr(found, key) for key in _KEYS}
        return values | {"matched_error": transfer_gaps.matched_error(own, found.weights)}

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

    outputs: Any = analysis.outputs
    share, names = transfer_gaps.unmatched_share(levels), sample.source_names
    strengths = () if why_no_strength(analysis.fitted.model, sample) else _STRENGTHS
    left_out = enumerate(names if len(names) > 1 else ())
    variants = {
        "policy_strength": {f"{at:g}": partial(at_strength, at) for at in strengths},
        "without_source": {name: partial(without, k) for k, name in left_out},
        "bandwidth": {f"{at:g}": partial(at_bandwidth, at) for at in _BANDWIDTH_FACTORS},
    }
    found: dict[str, Any] = {
        "breakdown": transfer_gaps.breakdown(
            outputs["effect_lower"], outputs["effect_upper"], share
        ),
        "edge_gap": transfer_gaps.edge_gap(levels, analysis.inference.weights),
        "source_gaps": dict(zip(names, transfer_gaps.source_gaps(levels).tolist(), strict=True)),
    }
    with activity("Refitting for sensitivity", sum(map(len, variants.values()))) as refits:
        for what, each in variants.items():
            found[what] = {label: fit(moments) for label, moments in refits.over(each.items())}
    return found
