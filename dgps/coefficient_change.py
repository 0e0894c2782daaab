"""The paper's Example 2: a policy that changes a coefficient."""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtr

from dgps._mixed_target import MixedTarget
from sdsim.arrays import Floats
from sdsim.design.covariates import Bernoulli, Discrete, Law, Uniform

# The mean and standard deviation of the index at which a source's students enrol.
_THRESHOLDS = ((0.3, 0.3), (0.7, 1.0), (1.1, 0.3))


class CoefficientChange(MixedTarget):
    """College enrolment when fees stop mattering: the policy is the share that students pay."""

    kind = "coefficient-change"

    new_policy: float = 0.0
    """The target's new factor on the coefficient of the fee. 0 shuts it down."""
    target_policy: tuple[float, ...] = (1.0, 1.0, 1.0, 1.0)
    """The target's factor in each period. It need not vary, as the fee does."""
    source_policy: tuple[float, ...] = (1.0, 0.5, 0.0, 0.0)
    """The sources' factor in each period."""

    def covariates(self) -> Mapping[str, Law]:
        fee = Discrete([0.5, 1.25], [0.6, 0.4])
        return {"fee": fee, "ability": Uniform(0, 1.5), "graduate_parent": Bernoulli(0.5)}

    def index(self, k: int, x: Floats, policy: Floats) -> Floats:
        fee, ability, graduate_parent = x.T
        return ability + 0.3 * graduate_parent - policy * fee

    def index_model(self) -> dict[str, str]:
        return {"kind": "scaled-coefficient", "covariate": "fee"}

    def source_curves(self, index: Floats) -> Floats:
        return np.array([ndtr((index - mean) / sd) for mean, sd in _THRESHOLDS])
