"""Synthetic decomposition, with efficient weights and a profile interval."""

from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from sdsim.data.names import listed
from sdsim.data.sample import Sample
from sdsim.estimators.decomposition import Decomposition
from sdsim.fitting.moments import Moments
from sdsim.inference.efficient.infer import infer, interval, require_draws
from sdsim.inference.infer import Inference
from sdsim.inference.intervals import Interval

_Test = Literal["residual", "placebo", "index"]


class Efficient(Decomposition):
    """Like `synthetic`, with a shorter interval but more bias if transferability fails."""

    kind = "efficient"
    estimate_needs_draws = True

    alpha: float = Field(default=0.05, gt=0, lt=1)
    """One minus the confidence level."""
    tests: Annotated[tuple[_Test, ...], BeforeValidator(listed)] = ("residual",)
    """The tests to run. "residual" gives `p_value`, and "index" gives `p_value_index`."""
    weight_limits: bool = True
    """Whether to give confidence limits for each weight."""

    def _check_sample(self, sample: Sample) -> None:
        require_draws(self.bootstrap, len(sample.sources) + 1)
        super()._check_sample(sample)

    def infer(self, levels: Sequence[Moments], rng: np.random.Generator) -> Inference:
        return infer(levels, self.alpha, self.tests, self.weight_limits, rng)

    def interval(self, levels: Sequence[Moments], rng: np.random.Generator) -> Interval:
        return interval(levels, self.alpha, rng)
