"""What the estimators that fit weights share: all but the step from `Moments` to inference."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from sdsim.data.outputs import Labelled, Outputs
from sdsim.data.sample import Sample
from sdsim.design.base import DGP
from sdsim.design.regional import RegionalDGP
from sdsim.errors import EstimationError, InputError
from sdsim.estimators.base import Capabilities, Context, Result
from sdsim.estimators.on_pipeline import OnPipeline, by_source, labels_by_level
from sdsim.estimators.rehearsals import rehearsing
from sdsim.fitting.batch import Question
from sdsim.fitting.moments import Moments
from sdsim.fitting.options import Extras
from sdsim.fitting.pipeline import Fitted
from sdsim.inference.infer import Inference, require_draws
from sdsim.inference.intervals import Interval, widened

_OUTPUTS_OF_TEST = {
    "residual": ("p_value",),
    "placebo": ("p_value_placebo",),
    "published": ("reject_published", "reject_published_grid"),
    "index": (),
}
_FAILED_SHARE_TO_WARN_OF = 0.05


class Analysis(NamedTuple):
    """All that the estimator finds in one sample."""

    fitted: Fitted
    inference: Inference
    outputs: Outputs
    warnings: tuple[str, ...]


class Decomposition(Extras, OnPipeline):
    """A subclass gives the last stage, and the fields `alpha`, `tests` and `weight_limits`."""

    if TYPE_CHECKING:
        tests: tuple[Any, ...] = ()
        weight_limits: bool = True

    estimate_needs_draws: ClassVar[bool] = False
    """Whether the prediction itself, and not only its interval, depends on the draws."""

    @property
    def capabilities(self) -> Capabilities:
        return super().capabilities._replace(fits_weights=True)

    @property
    def allows_for_weak_weights(self) -> bool:
        """Whether the interval is meant to hold even if the weights are not identified."""
        return True

    @abstractmethod
    def infer(self, levels: Sequence[Moments], rng: np.random.Generator) -> Inference:
        """The prediction, the effect and the weights, with their limits and tests."""

    @abstractmethod
    def interval(self, levels: Sequence[Moments], rng: np.random.Generator) -> Interval:
        """The prediction and its limits alone. Without draws, only the prediction."""

    def check(self, design: DGP) -> None:
        super().check(design)
        if self.decomposition and self.by is not None:
            raise InputError("In a study, `decomposition` cannot be recorded together with `by`.")
        if self.thresholds and isinstance(design, RegionalDGP):
            design.distribution_at(self.thresholds[0])  # Refuses if the design does not state it.

    def _check_sample(self, sample: Sample) -> None:
        super()._check_sample(sample)
        require_draws(self.bootstrap, len(sample.sources))

    def estimate(self, sample: Sample, context: Context) -> Outputs:
        """A `Result`, though a subclass may return any mapping."""
        context = context._about(sample)
        found = self.analyse(sample, context)
        # The curves are large, and only a fit on a table looks at them again.
        return Result(found.outputs, found.warnings, found if sample is context._table else None)

    def analyse(self, sample: Sample, context: Context) -> Analysis:
        analyses: list[Analysis] = []

        def outputs_of(estimator: Decomposition) -> Outputs:
            analyses.append(estimator._analyse(sample, context))
            return analyses[-1].outputs

        with rehearsing(self, context):
            outputs = self.over_strengths(sample, context, outputs_of)
        if "index" in self.tests:
            outputs["p_value_index"] = self.index_p_value(sample, context)
            if isinstance(design := context.design, RegionalDGP):
                right = self.policy_strength in ("estimate", design.true_policy_strength())
                outputs["index_holds"] = float(right)
        if shift := self.programme_shift(sample, context):
            outputs |= {
                "programme_shift": shift.common.theta,
                "programme_shift_lower": shift.common.lower,
                "programme_shift_upper": shift.common.upper,
                "p_value_shift": shift.p_value,
            }
        warnings = (*analyses[0].warnings, *outputs.warnings)
        return analyses[0]._replace(outputs=outputs, warnings=warnings)

    def _analyse(self, sample: Sample, context: Context) -> Analysis:
        """At a given strength."""
        fitted = self.fitted(sample, context)
        warnings = list(self._failed_draws(fitted, len(sample.sources)))
        found = self.infer(fitted.moments, context.rng())
        outputs: dict[str, float | Labelled] = {
            "estimate": found.theta,
            "se": found.se,
            "lower": found.lower,
            "upper": found.upper,
            "effect": found.effect,
            "effect_lower": found.effect_lower,
            "effect_upper": found.effect_upper,
            "p_value_effect": found.p_value_effect,
            "weight": by_source(found.weights, sample, fitted),
            "identified_lower": found.identified_set[0],
            "identified_upper": found.identified_set[1],
            "matched_share": sum(float(level.matched_share[0]) for level in fitted.moments),
            "moved_share": sum(level.moved_share for level in fitted.levels),
            "condition_number": found.condition_number,
            "nearly_singular": float(found.nearly_singular),
            "failed_draws": fitted.failed_draws,
        }
        for test in self.tests:
            outputs |= {name: getattr(found, name) for name in _OUTPUTS_OF_TEST[test]}
        if self.weight_limits:
            outputs["weight_lower"] = by_source(found.weight_lower, sample, fitted)
            outputs["weight_upper"] = by_source(found.weight_upper, sample, fitted)
        if self.decomposition:
            outputs |= self._decomposition(sample, fitted)

        policies = {policy: Question(policy) for policy in self.policies}
        outputs |= self._series("curve", "policy", policies, fitted, context, warnings)
        thresholds = {value: Question(sample.new_policy, value) for value in self.thresholds}
        outputs |= self._series("cdf", "threshold", thresholds, fitted, context, warnings)
        if isinstance(context.design, RegionalDGP):
            outputs |= self._against_truth(context.design, sample, fitted, found)
        return Analysis(fitted, found, outputs, (*warnings, *found.warnings))

    def _failed_draws(self, fitted: Fitted, sources: int) -> Iterator[str]:
        failed = fitted.failed_draws
        text = (
            f"{failed} of {self.bootstrap} bootstrap draws failed: in them a region's index was "
            "not identified, or nobody was matched. Drop covariates that few rows have, or choose "
            "a new policy nearer to those observed."
        )
        if failed and self.bootstrap - failed <= sources:
            raise EstimationError(text)
        if failed > _FAILED_SHARE_TO_WARN_OF * self.bootstrap:
            yield f"{text} The interval rests on the other draws, and may be too short."

    def _series(
        self,
        name: str,
        dimension: str,
        questions: Mapping[float, Question],
        fitted: Fitted,
        context: Context,
        warnings: list[str],
    ) -> Outputs:
        """Each question's own weights and pointwise interval; NaN, and why, where there is none."""
        found = {}
        for value, question in questions.items():
            try:
                if question not in fitted.answers:
                    raise EstimationError("The matched group is empty.")
                found[_label(value)] = self.interval(fitted.answers[question], context.rng())
            except EstimationError as error:
                warnings.append(f"There is no interval at the {dimension} {value:g}. {error}")
                found[_label(value)] = Interval(self._point(question, fitted, context))
        return _with_limits(name, dimension, found)

    def _point(self, question: Question, fitted: Fitted, context: Context) -> float:
        if question not in fitted.answers:
            return np.nan
        levels = [level.without_draws() for level in fitted.answers[question]]
        return self.interval(levels, context.rng()).theta

    def _decomposition(self, sample: Sample, fitted: Fitted) -> Outputs:
        """A source's mean at the new policy, less the target's baseline, in two terms."""
        assert fitted.source_means is not None
        transferred = np.sum([level.b + level.G.sum(axis=1) for level in fitted.moments], axis=0)
        baseline = sum(level.baseline[:, None] for level in fitted.moments)
        terms = {
            "composition": fitted.source_means - transferred,
            "structure": transferred - baseline,
        }
        outputs: dict[str, float | Labelled] = {}
        for name, draws in terms.items():
            found = {
                source: widened(term, np.zeros(2), self.alpha, fitted.moments[0].freedom)
                for source, term in zip(sample.source_names, draws.T, strict=True)
            }
            outputs |= _with_limits(name, "source", found)
        return outputs

    def _against_truth(
        self, design: RegionalDGP, sample: Sample, fitted: Fitted, found: Inference
    ) -> Iterator[tuple[str, float | Labelled]]:
        """What a study can record only from inside a replication."""
        truth = design.true_weights()
        labels = labels_by_level(sample.source_names, fitted)
        if self.bootstrap and set(labels) == set(truth):
            weights = np.reshape([truth[label] for label in labels], found.weights.shape)
            yield "weights_covered", float(found.covers(weights))
        if self.policies:
            yield "true_curve", _tabulated("policy", self.policies, design.truth_at)
        if self.thresholds:
            yield "true_cdf", _tabulated("threshold", self.thresholds, design.distribution_at)


def _label(value: float) -> str:
    return f"{value:.12g}"


def _tabulated(dimension: str, values: tuple[float, ...], of: Callable[[float], float]) -> Labelled:
    return Labelled(dimension, {_label(value): of(value) for value in values})


def _with_limits(name: str, dimension: str, found: Mapping[str, Interval]) -> Outputs:
    parts = {name: "theta", f"{name}_lower": "lower", f"{name}_upper": "upper"} if found else {}
    return {
        output: Labelled(dimension, {key: getattr(each, part) for key, each in found.items()})
        for output, part in parts.items()
    }
