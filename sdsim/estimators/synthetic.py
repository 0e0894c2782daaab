"""Synthetic decomposition, with the paper's weights and Bonferroni interval."""

from collections.abc import Sequence

import numpy as np

from sdsim.estimators.decomposition import Decomposition
from sdsim.fitting.moments import Moments
from sdsim.inference.infer import Inference, infer, interval
from sdsim.inference.intervals import Interval
from sdsim.inference.options import InferenceOptions


class Synthetic(InferenceOptions, Decomposition):
    """The paper's estimator: the target's curve if matched, else the best mix of the sources'.

    The weights w minimise the mean of (m₀ − Σ wₖ mₖ)² over the matched group, where m₀ is the
    target's curve and mₖ a source's. The interval is a Bonferroni union over a confidence set for
    w.

    Parameters
    ----------
    **options
        Those of the fit, such as `index`, `bandwidth` and `bootstrap`; of inference, such as
        `alpha`, `robust` and `tests`; and further results, such as `policies`. `sdsim estimate
        --help` describes each.

    Examples
    --------
    >>> from sdsim import Study
    >>> study = Study(dgp={"kind": "minimum-wage"}, estimators={"synthetic": {"bootstrap": 0}})
    >>> round(study.compared["synthetic"].estimate(*study.draw(0))["estimate"], 2)
    0.46
    """

    kind = "synthetic"

    @property
    def allows_for_weak_weights(self) -> bool:
        return self.robust

    def infer(self, levels: Sequence[Moments], rng: np.random.Generator) -> Inference:
        return infer(levels, self, rng)

    def interval(self, levels: Sequence[Moments], rng: np.random.Generator) -> Interval:
        return interval(levels, self, rng)
