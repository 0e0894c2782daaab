"""The base of the estimators that start from the regions' fitted curves."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from math import ceil
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from sdsim.arrays import Floats
from sdsim.data.outputs import Labelled, Outputs
from sdsim.data.sample import Sample
from sdsim.design.base import DGP
from sdsim.design.model import remembered
from sdsim.design.regional import RegionalDGP
from sdsim.errors import EstimationError, InputError
from sdsim.estimators.base import Capabilities, Context, Estimator, Result
from sdsim.fitting.clusters import cluster_warnings
from sdsim.fitting.index_fits import IndexFits, check_applies
from sdsim.fitting.indices.choose import index_model
from sdsim.fitting.indices.least_squares import FeatureIndex
from sdsim.fitting.indices.programme import ProgrammeIndex
from sdsim.fitting.indices.strength import why_no_strength
from sdsim.fitting.indices.wage_index import is_wage_index
from sdsim.fitting.options import CURVE_OPTIONS, Extras, FitOptions
from sdsim.fitting.pipeline import Fitted, fit_sample
from sdsim.inference import no_effect
from sdsim.inference.common_shift import Shift, estimate_shift
from sdsim.inference.index_assumption import (
    STRENGTHS_SEARCHED,
    Strength,
    estimate_strength,
    index_p_value,
)

_WIDEST_STEP = 0.25
# Evidence against the model counts only if it is there at every strength.
_GREATEST = ("p_value", "p_value_placebo", "weights_covered")
_LEAST = ("reject_published", "reject_published_grid")

_any_sample = remembered(lambda design: design.sample(np.random.default_rng(0)), most=1)


class OnPipeline(FitOptions, Estimator):
    if TYPE_CHECKING:
        alpha: float = 0.05

    needs_curve_errors: ClassVar[bool] = False
    """Whether it reads `Moments.curve_errors`."""

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(fits_curves=True, has_clusters=True)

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
        extras, errors = self._extras, self.needs_curve_errors
        # A study keeps warnings with its records. A fit on a table has its own list of them.
        for text in cluster_warnings(sample, self.cluster_by) if context.design else ():
            warnings.warn(text, stacklevel=2)
        return context.shared(
            (FitOptions._within(self), Extras._within(extras), errors),
            lambda: fit_sample(
                sample, self, extras, context.seed, context.threads, context.shared, errors
            ),
        )

    def index_fits(self, sample: Sample, context: Context) -> IndexFits:
        model = check_applies(sample, self)
        return IndexFits(sample, self, model, context.seed, context.threads, context.shared)

    def has_strength(self, sample: Sample) -> bool:
        return why_no_strength(check_applies(sample, self), sample) is None

    def strength(self, sample: Sample, context: Context) -> Strength:
        """The policy's strength that the data show, whichever this estimator assumes."""
        return context.shared(
            (Strength, self._index_options, self.alpha),
            lambda: estimate_strength(self.index_fits(sample, context), self.alpha),
        )

    def programme_shift(self, sample: Sample, context: Context) -> Shift | None:
        """None unless the index is `programme`."""
        if not isinstance(index_model(self.index or sample.index), ProgrammeIndex):
            return None
        return context.shared(
            (Shift, self._index_options, self.alpha),
            lambda: estimate_shift(self.index_fits(sample, context), self.alpha),
        )

    def index_p_value(self, sample: Sample, context: Context) -> float:
        if (given := self.policy_strength) == "estimate":
            return self.strength(sample, context).p_value
        return context.shared(
            (index_p_value, self._index_options, given),
            lambda: index_p_value(self.index_fits(sample, context), float(given)),
        )

    @property
    def _index_options(self) -> FitOptions:
        """All but those that cannot change the index test. So a new option is never overlooked."""
        return FitOptions._within(self, ("policy_strength", *CURVE_OPTIONS))

    def over_strengths(
        self, sample: Sample, context: Context, outputs_of: Callable[[Self], Outputs]
    ) -> Result:
        """The outputs at the strength, with limits that hold for every strength not rejected."""
        if self.policy_strength != "estimate":
            return Result(outputs_of(self))
        strength, others, failed = self.strength(sample, context), [], []
        best = outputs_of(self.replace(policy_strength=strength.estimate))
        for value in _strengths_within(strength):
            try:
                others.append(outputs_of(self.replace(policy_strength=value)))
            except EstimationError:
                failed.append(value)
        outputs = _union(best, others, strength, sample if failed else None, self.alpha)
        has_units = not is_wage_index(check_applies(sample, self))
        return Result(outputs, _strength_warnings(strength, failed, has_units))


def labels_by_level(names: Iterable[str], fitted: Fitted) -> list[str]:
    """The names for each level in turn: "A", or "A | 1" when the weights depend on a covariate."""
    levels = [each.level.label for each in fitted.levels]
    return [name if level is None else f"{name} | {level}" for level in levels for name in names]


def by_source(values: Floats, sample: Sample, fitted: Fitted) -> Labelled:
    """A (levels, sources) array as an output."""
    labels = labels_by_level(sample.source_names, fitted)
    return Labelled("source", dict(zip(labels, np.ravel(values).tolist(), strict=True)))


def _strengths_within(strength: Strength) -> list[float]:
    """The limits, and values between them and the estimate."""
    if np.isnan(strength.lower):
        return []
    values: list[float] = []
    for end in (strength.lower, strength.upper):
        steps = ceil(abs(end - strength.estimate) / _WIDEST_STEP)
        values += np.linspace(strength.estimate, end, steps + 1)[1:].tolist()
    return values


def _union(
    best: Outputs,
    others: Sequence[Outputs],
    strength: Strength,
    unbounded: Sample | None,
    alpha: float,
) -> Outputs:
    """The widest limits at any strength. `unbounded` is the sample, if one gave no prediction."""
    outputs: dict[str, Any] = dict(best)
    for name in best:
        if name.startswith("identified_"):
            continue
        values = [each[name] for each in (best, *others)]
        if name.endswith("lower") or name in _LEAST:
            outputs[name] = _extreme(np.fmin.reduce, values)
        elif name.endswith("upper") or name in _GREATEST:
            outputs[name] = _extreme(np.fmax.reduce, values)
    if unbounded is not None:
        seen = np.concatenate([rows.outcome for rows in (unbounded.target, *unbounded.sources)])
        baseline = outputs["estimate"] - outputs["effect"]
        for name, widest, end in (("lower", min, seen.min()), ("upper", max, seen.max())):
            outputs[name] = widest(outputs[name], float(end))
            outputs[f"effect_{name}"] = widest(outputs[f"effect_{name}"], float(end) - baseline)
    every = [Result(each) for each in (best, *others)]
    p_values = [each.number("p_value_effect") for each in every]
    effects = [each.effect.value for each in every]
    limits = outputs["effect_lower"], outputs["effect_upper"]
    return outputs | {
        "p_value_effect": no_effect.agreeing(no_effect.of_union(p_values, effects), *limits, alpha),
        "policy_strength": strength.estimate,
        "policy_strength_lower": strength.lower,
        "policy_strength_upper": strength.upper,
    }


def _strength_warnings(
    strength: Strength, failed: Sequence[float], has_units: bool
) -> Iterator[str]:
    """`has_units`: whether a strength of 1 means only what the user's units make it mean."""
    least, greatest = STRENGTHS_SEARCHED
    remedy = "To try a strength beyond that range, give `policy_strength` a number."
    if has_units:
        remedy = (
            "A strength of 1 depends on the units of the policy and the covariates, so check that "
            "they agree. For a programme that has no such units, set `index` to programme."
        )
    # If no strength is rejected, the estimate's place says nothing.
    says_nothing = (strength.lower, strength.upper) == STRENGTHS_SEARCHED
    if strength.estimate in STRENGTHS_SEARCHED and not says_nothing:
        yield (
            f"The policy's strength ran into its bound of {strength.estimate:g}: only strengths "
            f"from {least:g} to {greatest:g} are searched. The prediction uses that bound, and "
            f"its interval is not valid. {remedy}"
        )
    elif not strength.fits:
        yield (
            f"No policy strength from {least:g} to {greatest:g} fits the data, so the prediction "
            f"uses the nearest, {strength.estimate:.2f}, and its interval is not valid. {remedy}"
        )
    elif strength.is_unlimited:
        yield (
            "The data hardly limit the policy's strength, and the interval allows only for "
            f"strengths from {least:g} to {greatest:g}. Add sources whose policy changed more."
            + (f" {remedy}" if has_units else "")
        )
    if failed:
        yield (
            f"There is no prediction at the policy strength {failed[0]:.2f}, which the data do not "
            "reject, so the interval spans every outcome. Choose a new policy nearer to those "
            "observed, or add sources whose policy changed more."
        )


def _extreme(pick: Callable[[Any], Any], values: list[Any]) -> float | Labelled:
    if not isinstance(values[0], Labelled):
        return float(pick(values))
    extremes = {key: float(pick([each.values[key] for each in values])) for key in values[0].values}
    return Labelled(values[0].dimension, extremes)
