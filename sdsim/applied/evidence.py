"""All that is known of one fit on a table. Its checks, report and figures read only this."""

import reprlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple, Self, cast

import numpy as np

from sdsim.activity import activity
from sdsim.applied.sensitivity import Sensitivity, matched_error, sensitivity, unmatched_share
from sdsim.applied.sources import SourceChoice
from sdsim.data.sample import Sample
from sdsim.data.table import TableSample
from sdsim.errors import EstimationError, InputError
from sdsim.estimators.base import Context, Estimate, Estimator, Result, stated_alpha
from sdsim.estimators.decomposition import Analysis, Decomposition
from sdsim.estimators.on_pipeline import OnPipeline, labels_by_level
from sdsim.estimators.transfer import EqualWeights
from sdsim.fitting.indices.strength import policy_varies
from sdsim.fitting.options import FitOptions
from sdsim.fitting.support import Support, support
from sdsim.inference.draws import critical_value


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
    def has_empty_interval(self) -> bool:
        return bool(self.result.prediction.lower > self.result.prediction.upper)

    @property
    def policy_strength(self) -> Estimate:
        """The one that the tested index assumes, or else the estimate."""
        test = self.index_test
        if test and not test.obstacle and test.tester.policy_strength != "estimate":
            return Estimate(test.tester.policy_strength)
        return self.result.policy_strength

    def option(self, name: str, default: Any = None) -> Any:
        """One that not every estimator has."""
        return getattr(self.estimator, name, default)

    def with_sensitivity_limits(self) -> Self:
        if not (curves := self.curves):
            return self
        found = sensitivity(curves.estimator, self.sample, self.context, curves.analysis, True)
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
    sample, curves = table.sample, None
    with activity("Estimating"):
        result = _result(estimator, estimator.estimate(sample, context))
    index_test = _index_test(estimator, sample, context)
    if estimator.capabilities.fits_weights:
        fitter = cast(Decomposition, estimator)
        if result.analysis is None:  # A user's subclass returned a plain dict.
            analysis = fitter.analyse(sample, context)
            result = Result(result, analysis.warnings, analysis)
        curves = _curves(fitter, sample, context, result.analysis, sensitivity_limits)
    return Evidence(estimator, table, context, result, index_test, curves, choice)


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
    estimator: Decomposition, sample: Sample, context: Context, analysis: Analysis, limits: bool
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
        sensitivity(estimator, sample, context, analysis, limits),
        {rows.region: int(fitted.model.rows_left_out(rows).sum()) for rows in given},
    )
