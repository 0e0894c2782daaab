"""The base of the estimators that start from the regions' fitted curves."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from sdsim.arrays import Floats
from sdsim.data.outputs import Labelled
from sdsim.data.sample import Sample
from sdsim.design.base import DGP
from sdsim.design.regional import RegionalDGP
from sdsim.errors import InputError
from sdsim.estimators.base import Context, Estimator
from sdsim.fitting.indices.least_squares import FeatureIndex
from sdsim.fitting.options import Extras, FitOptions
from sdsim.fitting.pipeline import Fitted, check_applies, fit_sample
from sdsim.spec import Spec


class OnPipeline(FitOptions, Estimator):
    def check(self, design: DGP) -> None:
        self._check_sample(design.sample(np.random.default_rng(0)))
        if isinstance(design, RegionalDGP) and not design.truth().matched_share:
            raise InputError(
                "The matched group is empty: the new policy takes everyone's index out of the "
                "target's range. Choose a new policy nearer to those observed."
            )

    def _check_sample(self, sample: Sample) -> None:
        """Refuse what would fail on every sample of this form, before any fit."""
        model = check_applies(sample, self, self._extras.policies)
        if isinstance(model, FeatureIndex):
            people = replace(sample.population, x=sample.x_under_new_policy)
            for policy in (sample.new_policy, *self._extras.policies):
                model.check(replace(people, policy=np.full(len(people), policy)), sample.covariates)

    @property
    def _extras(self) -> Extras:
        return self if isinstance(self, Extras) else Extras()

    def fitted(self, sample: Sample, context: Context) -> Fitted:
        """The fit and its draws, computed once for all the estimators that would get the same."""
        extras = self._extras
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
