"""Synthetic decomposition, with the paper's weights and Bonferroni interval."""

from collections.abc import Sequence

import numpy as np

from sdsim.estimators.decomposition import Decomposition
from sdsim.fitting.moments import Moments
from sdsim.inference.infer import Inference, infer, interval
from sdsim.inference.intervals import Interval
from sdsim.inference.options import InferenceOptions


class Synthetic(InferenceOptions, Decomposition):
    """The paper's estimator: the target's curve if matched, else the best mix of the sources'."""

    kind = "synthetic"

    @property
    def allows_for_weak_weights(self) -> bool:
        return self.robust

    def infer(self, levels: Sequence[Moments], rng: np.random.Generator) -> Inference:
        return infer(levels, self, rng)

    def interval(self, levels: Sequence[Moments], rng: np.random.Generator) -> Interval:
        return interval(levels, self, rng)
