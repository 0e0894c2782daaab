"""What a fit's curves and moments show besides the prediction, under the keys of its JSON."""

from contextlib import suppress
from typing import Any

import numpy as np

from sdsim.activity import activity
from sdsim.applied import transfer_gaps
from sdsim.applied.problem import Problem
from sdsim.applied.sensitivity import sensitivity
from sdsim.errors import EstimationError
from sdsim.estimators.decomposition import Analysis, Decomposition
from sdsim.estimators.on_pipeline import OnPipeline, labels_by_level
from sdsim.fitting.indices.strength import policy_varies
from sdsim.fitting.support import support


@activity("Testing the index")
def index_evidence(problem: Problem[OnPipeline]) -> dict[str, Any]:
    """The index test, and the same test at the opposite strength: 0, or 1 for a weak policy."""
    estimator, sample, context = problem.estimator, problem.sample, problem.context
    found: dict[str, Any] = {"p_value_index": np.nan, "p_value_opposite_strength": np.nan}
    assumed = estimator.policy_strength
    if assumed != "estimate":
        found |= {"policy_strength": assumed}
        found |= {"policy_strength_lower": np.nan, "policy_strength_upper": np.nan}
    if not (estimator.bootstrap and policy_varies(sample)):
        return found
    found["p_value_index"] = estimator.index_p_value(sample, context)
    # A pass means little unless the data could have told the assumed effect from another.
    passed = found["p_value_index"] > estimator.alpha
    if assumed != "estimate" and passed and estimator.has_strength(sample):
        with suppress(EstimationError):  # An index may need the policy in order to vary at all.
            opposite = estimator.replace(policy_strength=float(assumed < 0.5))
            found["p_value_opposite_strength"] = opposite.index_p_value(sample, context)
    return found


def curve_evidence(
    problem: Problem[Decomposition], analysis: Analysis, limits: bool
) -> dict[str, Any]:
    sample, fitted = problem.sample, analysis.fitted
    given = (sample.target, *sample.sources)
    labels = labels_by_level([rows.region for rows in given], fitted)
    places = [(level, k) for level in fitted.levels for k in range(len(given))]
    gamma, bandwidth, supports = {}, {}, {}
    for label, (level, k) in zip(labels, places, strict=True):
        region = level.regions[k]
        gamma[label] = dict(zip(region.index.names, region.index.coefficients, strict=True))
        bandwidth[label] = region.bandwidth.squeeze()
        supports[label] = support(level, k, sample.new_policy)._asdict()

    def by_level(name: str) -> Any:
        values = {
            each.level.label: getattr(moments, name)[0]
            for each, moments in zip(fitted.levels, fitted.moments, strict=True)
        }
        return values.get(None, values)

    return {
        **{name: by_level(name) for name in ("H", "h", "a", "b")},
        "gamma": gamma,
        "bandwidth": bandwidth,
        "support": supports,
        "matched_error": transfer_gaps.matched_error(fitted.moments, analysis.inference.weights),
        "source_share": transfer_gaps.unmatched_share(fitted.moments),
        "sensitivity": sensitivity(problem, analysis, limits),
        "rows_left_out_of_index": {
            rows.region: fitted.model.rows_left_out(rows).sum() for rows in given
        },
    }
