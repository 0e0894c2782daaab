"""Does the policy act on the outcome only through the index?"""

import numpy as np

from sdsim.activity import activity
from sdsim.applied.checks.verdict import Check, Values, p_is
from sdsim.applied.problem import Problem
from sdsim.estimators.on_pipeline import OnPipeline
from sdsim.fitting.indices.strength import policy_varies

_OTHER_INDEX = "Try other covariates or another index."
_ADD_A_SOURCE = "add a source whose policy changed by more."


@activity("Testing the index")
def check_index(problem: Problem[OnPipeline], fit: Values) -> Check:
    estimator, p_value = problem.estimator, fit["p_value_index"]
    if not policy_varies(problem.sample):
        return Check(
            "not tested",
            "No region's policy varies, so the index assumption cannot be tested.",
            "The prediction rests on this assumption, so add a source whose policy changed.",
        )
    if not estimator.bootstrap:
        return Check("not tested", "The index test needs bootstrap draws.")
    if np.isnan(p_value):
        finding = (
            "The index assumption cannot be tested: too few bootstrap draws or covariate values."
        )
        return Check(
            "not tested",
            finding,
            "The prediction rests on this assumption, so raise `bootstrap` or add covariates.",
        )
    if estimator.policy_strength == "estimate":
        return _with_estimated_strength(problem)
    if p_value <= estimator.alpha:
        finding = (
            f"The data fail the index test ({p_is(p_value)}): where the policy changed, the "
            "outcome did not move as the index says. The predicted effect may only reflect "
            "differences between people."
        )
        remedy = (
            "Set `policy_strength` to estimate, to learn the policy's effect from past "
            "changes of policy."
        )
        remedy = remedy if estimator.has_strength(problem.sample) else _OTHER_INDEX
        return Check("failed", finding + _shocks(problem), f"Do not rely on this fit. {remedy}")
    if (opposite := fit["p_value_opposite_strength"]) > estimator.alpha:
        other = "the full" if fit["policy_strength"] < 0.5 else "no"
        return Check(
            "not tested",
            f"The index test does not reject ({p_is(p_value)}), but neither does it reject a "
            f"policy with {other} effect ({p_is(opposite)}). The policies vary too little, so the "
            "assumption cannot be tested.",
            f"Set `policy_strength` to estimate, or {_ADD_A_SOURCE}",
        )
    finding = f"Where the policy changed, the outcome moved as the index says ({p_is(p_value)})."
    return Check("passed", finding)


def _with_estimated_strength(problem: Problem[OnPipeline]) -> Check:
    strength = problem.estimator.strength(problem.sample, problem.context)
    if strength.p_value <= problem.estimator.alpha or not strength.fits:
        finding = (
            "The data fail the index test at every strength of the policy "
            f"({p_is(strength.p_value)})."
        )
        return Check(
            "failed", finding + _shocks(problem), f"Do not rely on this fit. {_OTHER_INDEX}"
        )
    full = "do not reject" if strength.lower <= 1 <= strength.upper else "reject"
    none = "cannot rule out" if strength.lower <= 0 <= strength.upper else "rule out"
    finding = (
        "The policy's strength (how strongly it moves the index) was estimated, and the interval "
        f"allows for that. The data {full} the model's strength of 1. They {none} a policy with "
        f"no effect.{_shocks(problem)}"
    )
    if strength.is_unlimited or not strength.tests_curvature:
        return Check(
            "not tested",
            f"{finding} The policies vary too little to test the index assumption further.",
        )
    return Check("passed", finding)


def _shocks(problem: Problem[OnPipeline]) -> str:
    regions = (problem.sample.target, *problem.sample.sources)
    has_periods = [np.ptp(rows.period) > 0 for rows in regions]
    # Within one period, a region's shock is the same under all its policies.
    if problem.estimator.cluster_by is not None or not any(has_periods):
        return ""
    how = "setting `cluster_by` to period allows"
    how = how if all(has_periods) else "there are too few periods to allow"
    return f" A shock to a whole region looks like an effect of the policy, and {how} for that."
