"""All that is known of one fit on a table. Its checks, report and figures read only this."""

import reprlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, Self, cast

import numpy as np

from sdsim.activity import activity
from sdsim.applied.sensitivity import (
    Refits,
    Sensitivity,
    matched_error,
    sensitivity,
    unmatched_share,
)
from sdsim.applied.sources import SourceChoice
from sdsim.applied.weaknesses import Weakness, find_weaknesses, small_effective_sample
from sdsim.arrays import Floats
from sdsim.data.outputs import Labelled
from sdsim.data.sample import Sample
from sdsim.data.table import TableSample
from sdsim.errors import EstimationError, InputError
from sdsim.estimators.base import Context, Estimate, Estimator, Result
from sdsim.estimators.decomposition import Analysis, Decomposition
from sdsim.estimators.on_pipeline import OnPipeline, labels_by_level
from sdsim.estimators.regression import is_binary
from sdsim.estimators.transfer import EqualWeights
from sdsim.fitting.indices.strength import policy_varies
from sdsim.fitting.options import FitOptions
from sdsim.fitting.support import Support, support
from sdsim.inference.draws import critical_value
from sdsim.levels import stated_alpha

_ROUNDING = 1e-9
_DIGITS_THAT_MATTER = 4


class IndexTest(NamedTuple):
    tester: OnPipeline
    """The estimator, or one that assumes the same index."""
    p_value: float = np.nan
    p_value_opposite: float = np.nan
    """Of the same test at the opposite strength: 0, or 1 for a weak policy."""
    obstacle: str = ""
    """Why the index that a parametric model assumes could not be fitted for the test."""


class RegionCurve(NamedTuple):
    gamma: dict[str, float]
    bandwidths: list[float]
    """One for each index."""
    support: Support


class Curves(NamedTuple):
    """What an estimator that fits weights shows besides its result."""

    estimator: Decomposition
    analysis: Analysis
    """The regions' indices, curves and moments in `fitted`, and the weights in `inference`."""
    regions: dict[str, RegionCurve]
    """By region, or by "region | level" with the option `by`."""
    matched_error: float
    source_share: float
    sensitivity: Sensitivity
    rows_left_out_of_index: dict[str, int]
    weaknesses: list[Weakness]


@dataclass(frozen=True, eq=False)
class Evidence:
    estimator: Estimator
    table: TableSample
    context: Context
    """It keeps the indices and their draws, so that further fits cost only their curves."""
    result: Result
    index_test: IndexTest | None
    curves: Curves | None
    choice: SourceChoice | None
    """If sdsim chose the sources."""

    @property
    def sample(self) -> Sample:
        return self.table.sample

    @property
    def name(self) -> str:
        return self.estimator.kind or type(self.estimator).__name__

    @property
    def level(self) -> float:
        return 1 - estimator_alpha(self.estimator)

    @property
    def baseline_observed(self) -> bool:
        return not np.isnan(self.sample.population.outcome).any()

    @property
    def baseline(self) -> float:
        if self.curves and self.baseline_observed:
            # `efficient` corrects the baseline too, so its effect is not quite the difference.
            return sum(float(level.baseline[0]) for level in self.curves.analysis.fitted.moments)
        return self.result.prediction.value - self.result.effect.value

    @property
    def baseline_used(self) -> float:
        """What the effect is measured from."""
        return self.result.prediction.value - self.result.effect.value

    @property
    def adjusts_baseline(self) -> bool:
        """Whether that is not the observed mean."""
        return abs(self.baseline_used - self.baseline) > _ROUNDING * self.outcome_range

    @property
    def outcome_range(self) -> float:
        """No curve of the outcome's mean can be wrong by more."""
        return float(np.ptp(_outcomes(self.sample)))

    def size(self, error: float, prefix: str = "") -> str:
        """An error in the outcome's units, without digits that are too small to matter."""
        least = 10.0 ** (np.floor(np.log10(self.outcome_range or 1)) - _DIGITS_THAT_MATTER)
        if abs(error) < least:
            return f"less than {np.format_float_positional(least, 1, fractional=False, trim='-')}"
        return prefix + np.format_float_positional(abs(error), 3, fractional=False, trim="-")

    @property
    def has_empty_interval(self) -> bool:
        return bool(self.result.prediction.lower > self.result.prediction.upper)

    @property
    def policy_strength(self) -> Estimate:
        """The one that the tested index assumes, or else the estimate."""
        test = self.index_test
        if test and not test.obstacle and test.tester.policy_strength != "estimate":
            return Estimate(test.tester.policy_strength)
        return self.result.policy_strength

    @property
    def weaknesses(self) -> list[Weakness]:
        if self.curves:
            return self.curves.weaknesses
        uses_sources = self.estimator.capabilities.uses_sources
        found = small_effective_sample(
            self.sample if uses_sources else replace(self.sample, sources=())
        )
        return [found] if found else []

    def option(self, name: str, default: Any = None) -> Any:
        """One that not every estimator has."""
        return getattr(self.estimator, name, default)

    def with_sensitivity_limits(self) -> Self:
        if not (curves := self.curves):
            return self
        found = sensitivity(
            curves.estimator, self.sample, self.context, curves.analysis, "with limits"
        )
        return replace(self, curves=curves._replace(sensitivity=found))


def estimator_alpha(estimator: Estimator) -> float:
    return stated_alpha(getattr(estimator, "alpha", None))


def gather_evidence(
    estimator: Estimator,
    table: TableSample,
    context: Context,
    choice: SourceChoice | None = None,
    sensitivity_limits: bool = False,
) -> Evidence:
    """Run the estimator, and then the tests and refits that its capabilities allow."""
    with activity("Estimating"):
        outputs = estimator.estimate(table.sample, context)
    refits: Refits = "with limits" if sensitivity_limits else "all"
    return evidence_for(outputs, estimator, table, context, choice, refits)


def evidence_for(
    outputs: Any,
    estimator: Estimator,
    table: TableSample,
    context: Context,
    choice: SourceChoice | None,
    refits: Refits,
) -> Evidence:
    """From what the estimator has already returned."""
    sample, curves, result = table.sample, None, _result(estimator, outputs)
    index_test = _index_test(estimator, sample, context)
    if estimator.capabilities.fits_weights:
        fitter = cast(Decomposition, estimator)
        if result.analysis is None:  # A user's subclass returned a plain dict.
            analysis = fitter.analyse(sample, context)
            result = Result(result, analysis.warnings, analysis)
        curves = _curves(fitter, sample, context, result.analysis, refits)
    if estimator.capabilities.fits_curves:
        result = _within_bounds(result, is_binary(_outcomes(sample)))
    return Evidence(estimator, table, context, result, index_test, curves, choice)


def _outcomes(sample: Sample) -> Floats:
    return np.concatenate([rows.outcome for rows in (sample.target, *sample.sources)])


def _within_bounds(result: Result, binary: bool) -> Result:
    """No probability lies outside [0, 1], so cutting its interval there costs no coverage."""
    cut = Result(result, result.warnings, result.analysis)
    least = {"cdf_": 0} | ({"": 0, "curve_": 0, "identified_": 0, "effect_": -1} if binary else {})
    for prefix, floor in least.items():
        names = f"{prefix}lower", f"{prefix}upper"
        lower, upper = map(result.get, names)
        if isinstance(lower, Labelled) and isinstance(upper, Labelled):
            limits = {at: _cut(low, upper.values[at], floor) for at, low in lower.values.items()}
            for end, name in enumerate(names):
                cut[name] = Labelled(lower.dimension, {at: limits[at][end] for at in limits})
        elif lower is not None and upper is not None:
            cut.update(zip(names, _cut(lower, upper, floor), strict=True))
    return cut


def _cut(lower: float, upper: float, floor: float) -> list[float]:
    """An empty interval stays as it is."""
    return np.clip([lower, upper], floor, 1).tolist() if lower <= upper else [lower, upper]


def _result(estimator: Estimator, outputs: Any) -> Result:
    """A standard error without limits gives a normal interval."""
    if not isinstance(outputs, Mapping) or not isinstance(outputs.get("estimate"), Real):
        raise InputError(
            f"{type(estimator).__name__}.estimate must return a dict with a number under "
            f"'estimate', not {reprlib.repr(outputs)}."
        )
    result = outputs if isinstance(outputs, Result) else Result(outputs)
    theta, *limits = result.prediction
    if "se" in result and np.isnan(limits).all():
        margin = critical_value(estimator_alpha(estimator), np.inf) * result.se
        result.update(lower=theta - margin, upper=theta + margin)
    return result


def index_tester(estimator: Estimator) -> OnPipeline:
    """The estimator if it fits the regions' indices, or else one that does, with its options."""
    if estimator.capabilities.fits_curves:
        return cast(OnPipeline, estimator)
    options = {name: value for name, value in estimator if name in FitOptions.model_fields}
    if estimator.capabilities.assumes_wage_index:
        options.pop("index", None)  # A polynomial on the Tobit index has no use for its own.
        options["alpha"] = estimator_alpha(estimator)
    return EqualWeights(**options)


@activity("Testing the index")
def _index_test(estimator: Estimator, sample: Sample, context: Context) -> IndexTest | None:
    can = estimator.capabilities
    if not (can.fits_curves or can.assumes_wage_index):
        return None
    tester = index_tester(estimator)
    assumed = tester.policy_strength
    if assumed == "estimate" and not can.fits_curves:
        return None
    if not (tester.bootstrap and policy_varies(sample)):
        return IndexTest(tester)
    try:
        p_value, opposite = tester.index_p_value(sample, context), np.nan
        # A pass means little unless the data could have told the assumed effect from another.
        if assumed != "estimate" and p_value > tester.alpha and tester.has_strength(sample):
            with suppress(EstimationError):  # An index may need the policy in order to vary.
                other = tester.replace(policy_strength=float(assumed < 0.5))
                opposite = other.index_p_value(sample, context)
    except InputError as error:
        if can.fits_curves:
            raise
        return IndexTest(tester, obstacle=str(error))
    return IndexTest(tester, p_value, opposite)


def _curves(
    estimator: Decomposition, sample: Sample, context: Context, analysis: Analysis, refits: Refits
) -> Curves:
    fitted, given = analysis.fitted, (sample.target, *sample.sources)
    regions = [
        RegionCurve(
            dict(zip(region.index.names, region.index.coefficients, strict=True)),
            np.ravel(region.bandwidth).tolist(),
            support(level, k, sample.new_policy),
        )
        for level in fitted.levels
        for k, region in enumerate(level.regions)
    ]
    labels = labels_by_level([rows.region for rows in given], fitted)
    return Curves(
        estimator,
        analysis,
        dict(zip(labels, regions, strict=True)),
        matched_error(fitted.moments, analysis.inference.weights),
        unmatched_share(fitted.moments),
        sensitivity(estimator, sample, context, analysis, refits),
        {rows.region: int(fitted.model.rows_left_out(rows).sum()) for rows in given},
        find_weaknesses(estimator, sample, context, analysis),
    )
