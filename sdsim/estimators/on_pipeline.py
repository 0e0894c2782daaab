"""The base of the estimators that start from the regions' fitted curves."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from sdsim.arrays import Floats
from sdsim.data.outputs import Labelled, Outputs
from sdsim.data.sample import Sample
from sdsim.design.base import DGP
from sdsim.design.model import remembered
from sdsim.design.regional import RegionalDGP
from sdsim.errors import EstimationError, InputError
from sdsim.estimators.base import Context, Estimator
from sdsim.estimators.over_strengths import joined, strength_warnings, strengths_within
from sdsim.fitting.clusters import cluster_warnings
from sdsim.fitting.index_fits import IndexFits, check_applies
from sdsim.fitting.indices.least_squares import FeatureIndex
from sdsim.fitting.indices.strength import why_no_strength
from sdsim.fitting.options import Extras, FitOptions
from sdsim.fitting.pipeline import Fitted, fit_sample
from sdsim.inference.index_assumption import Strength, estimate_strength, index_p_value
from sdsim.spec import Spec

_any_sample = remembered(lambda design: design.sample(np.random.default_rng(0)), most=1)


class OnPipeline(FitOptions, Estimator):
    if TYPE_CHECKING:
        alpha: float = 0.05

    def check(self, design: DGP) -> None:
        self._check_sample(_any_sample(design))
        if isinstance(design, RegionalDGP) and not design.has_matched_group():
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
        # A study keeps warnings with its records. A fit on a table has its own list of them.
        for text in cluster_warnings(sample, self.cluster_by) if context.design else ():
            warnings.warn(text, stacklevel=2)
        return context.shared(
            (_values(self, FitOptions), _values(extras, Extras)),
            lambda: fit_sample(sample, self, extras, context.seed, context.threads, context.shared),
        )

    def index_fits(self, sample: Sample, context: Context) -> IndexFits:
        model = check_applies(sample, self)
        return IndexFits(sample, self, model, context.seed, context.threads, context.shared)

    def has_strength(self, sample: Sample) -> bool:
        return why_no_strength(check_applies(sample, self), sample) is None

    def with_warnings(self, sample: Sample, context: Context) -> tuple[Outputs, list[str]]:
        """The outputs, and the doubts about them that a fit on a table shows."""
        return self.estimate(sample, context), []

    def strength(self, sample: Sample, context: Context) -> Strength:
        """The policy's strength that the data show, whichever this estimator assumes."""
        return context.shared(
            (Strength, self._index_key, self.alpha),
            lambda: estimate_strength(self.index_fits(sample, context), self.alpha),
        )

    def index_p_value(self, sample: Sample, context: Context) -> float:
        if (given := self.policy_strength) == "estimate":
            return self.strength(sample, context).p_value
        return context.shared(
            (index_p_value, self._index_key, given),
            lambda: index_p_value(self.index_fits(sample, context), float(given)),
        )

    @property
    def _index_key(self) -> tuple[Any, ...]:
        return self.index, self.by, self.missing_wages, self.cluster_by, self.bootstrap

    def over_strengths(
        self, sample: Sample, context: Context, outputs_of: Callable[[Self], Outputs]
    ) -> tuple[Outputs, list[str]]:
        """The outputs at the strength, with limits that hold for every strength not rejected."""
        if self.policy_strength != "estimate":
            return outputs_of(self), []
        strength, others, failed = self.strength(sample, context), [], []
        best = outputs_of(self.replace(policy_strength=strength.estimate))
        for value in strengths_within(strength):
            try:
                others.append(outputs_of(self.replace(policy_strength=value)))
            except EstimationError:
                failed.append(value)
        outputs = joined(best, others, strength, sample if failed else None)
        return outputs, list(strength_warnings(strength, failed))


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
