"""Synthetic decomposition, with efficient weights and a profile interval."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, Field

from sdsim.data.names import listed
from sdsim.data.sample import Sample
from sdsim.estimators.decomposition import Decomposition
from sdsim.fitting.moments import Moments
from sdsim.fitting.options import FitOptions, IndexFit, Matching, SmootherKind
from sdsim.inference.efficient.infer import infer, interval, require_draws
from sdsim.inference.infer import Inference
from sdsim.inference.intervals import Interval

_Test = Literal["residual", "placebo", "index"]


def _default(option: str, value: str) -> Any:
    return Field(default=value, description=FitOptions.model_fields[option].description)


class Efficient(Decomposition):
    """Like `synthetic`, with a shorter interval but more bias if transferability fails.

    The weights minimise the gaps between the target's curve and the mix, in the metric of their
    errors, as in GMM. The prediction then loses the noise that it shares with those gaps.

    Parameters
    ----------
    **options
        Those of the fit, such as `index` and `bootstrap`; `alpha`, `tests` and `weight_limits`; and
        further results, such as `policies`. Its fit has other defaults than that of `synthetic`: a
        robust index, a spline and a trimmed matched group.

    Examples
    --------
    >>> from sdsim import Study
    >>> study = Study(dgp={"kind": "minimum-wage"}, estimators={"efficient": {}})
    >>> found = study.compared["efficient"].estimate(*study.draw(0))
    >>> found["lower"] < study.grid[0].design.truth().theta < found["upper"]
    True
    """

    kind = "efficient"
    estimate_needs_draws = True
    needs_curve_errors = True

    index_fit: IndexFit = _default("index_fit", "robust")
    smoother: SmootherKind = _default("smoother", "spline")
    matching: Matching = _default("matching", "trimmed")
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
