"""The base of the estimators that start from the regions' fitted curves."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from sdsim.arrays import Floats
from sdsim.data.outputs import Labelled
from sdsim.data.sample import Sample
from sdsim.design.base import DGP
from sdsim.estimators.base import Context, Estimator
from sdsim.fitting.options import Extras, FitOptions
from sdsim.fitting.pipeline import Fitted, check_applies, fit_sample
from sdsim.spec import Spec


class OnPipeline(FitOptions, Estimator):
    def check(self, design: DGP) -> None:
        check_applies(design.sample(np.random.default_rng(0)), self)

    def fitted(self, sample: Sample, context: Context) -> Fitted:
        """The fit and its draws, computed once for all the estimators that would get the same."""
        extras = self if isinstance(self, Extras) else Extras()
        return context.shared(
            (_values(self, FitOptions), _values(extras, Extras)),
            lambda: fit_sample(sample, self, extras, context.seed, context.threads, context.shared),
        )


def labels_by_level(names: Iterable[str], fitted: Fitted) -> list[str]:
    """The names for each level in turn: "A", or "A | 1" when the weights depend on a covariate."""
    levels = [each.level.label for each in fitted.levels]
    return [name if level is None else f"{name} | {level}" for level in levels for name in names]


def by_source(values: Floats, sample: Sample, fitted: Fitted) -> Labelled:
    """A (levels, sources) array as an output."""
    labels = labels_by_level(sample.source_names, fitted)
    return Labelled("source", dict(zip(labels, np.ravel(values).tolist(), strict=True)))


def _values(spec: Spec, owner: type[Spec]) -> tuple[Any, ...]:
    return tuple(getattr(spec, name) for name in owner.model_fields)
