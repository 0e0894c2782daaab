"""Does the policy act on the outcome only through the index?"""

import numpy as np

from sdsim.applied.checks.verdict import Check, Values, p_is
from sdsim.applied.problem import Problem
from sdsim.estimators.on_pipeline import OnPipeline
from sdsim.fitting.indices.strength import policy_varies, why_no_strength

_OTHER_INDEX = "Do not rely on this prediction. Try other covariates or another index."


def check_index(problem: Problem[OnPipeline], fit: Values) -> Check:
    estimator, p_value = problem.estimator, fit["p_value_index"]
    if not policy_varies(problem.sample):
        return Check(
            "not tested",
            "No region's policy varies, so the index assumption cannot be tested.",
            "The prediction rests on it, so add a source whose policy changed.",
        )
    if not estimator.bootstrap:
        return Check("not tested", "The index test needs bootstrap draws.")
    if np.isnan(p_value):
        finding = "The index assumption cannot be tested: too few draws or covariate values."
        return Check("not tested", finding, "The prediction rests on it, so add more of either.")
    if estimator.policy_strength == "estimate":
        return _with_estimated_strength(fit, estimator.alpha)
    if p_value <= estimator.alpha:
        finding = (
            f"The data fail the index test ({p_is(p_value)}): where the policy changed, the "
            "outcome did not move as the index says. The predicted effect may only reflect "
            "differences between people."
        )
        if why_no_strength(estimator.index_fits(problem.sample, problem.context).model):
            return Check("failed", finding, _OTHER_INDEX)
        advice = (
            "Do not rely on this prediction. Set `policy_strength` to estimate, which learns the "
            "policy's effect from its changes."
        )
        return Check("failed", finding, advice)
    if fit["p_value_no_strength"] > estimator.alpha:
        return Check(
            "not tested",
            f"The index test does not reject ({p_is(p_value)}), but neither does it reject a "
            f"policy with no effect ({p_is(fit['p_value_no_strength'])}). The policies vary too "
            "little, so the assumption cannot be tested.",
            "Set `policy_strength` to estimate, or add a source whose policy changed by more.",
        )
    return Check(
        "passed",
        f"Where the policy changed, the outcome moved as the index says ({p_is(p_value)}).",
    )


def _with_estimated_strength(fit: Values, alpha: float) -> Check:
    lower, upper = fit["policy_strength_lower"], fit["policy_strength_upper"]
    if fit["p_value_index"] <= alpha:
        return Check(
            "failed",
            f"The data fail the index test at every strength ({p_is(fit['p_value_index'])}).",
            _OTHER_INDEX,
        )
    full = "do not reject" if lower <= 1 <= upper else "reject"
    none = "cannot rule out" if lower <= 0 <= upper else "rule out"
    return Check(
        "passed",
        f"The policy's strength was estimated, and the interval allows for its error. The data "
        f"{full} the model's strength of 1. They {none} a policy with no effect.",
    )
