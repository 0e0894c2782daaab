"""From a problem to its fit: run the estimator, gather the evidence, and judge it."""

import reprlib
from collections.abc import Mapping
from numbers import Real
from typing import Any, cast

import numpy as np

from sdsim.activity import activity
from sdsim.applied.checks.curves import check_curves
from sdsim.applied.checks.index import check_index
from sdsim.applied.checks.sampling import sampling_warnings
from sdsim.applied.checks.verdict import Check
from sdsim.applied.evidence import curve_evidence, index_evidence
from sdsim.applied.fit import Fit
from sdsim.applied.problem import Problem
from sdsim.applied.requests import Requests
from sdsim.data.outputs import Labelled
from sdsim.data.table import TableSample
from sdsim.errors import InputError
from sdsim.estimators.base import Estimator, stated_alpha
from sdsim.estimators.decomposition import Decomposition
from sdsim.estimators.on_pipeline import OnPipeline
from sdsim.estimators.transfer import EqualWeights
from sdsim.fitting.options import StrengthOptions
from sdsim.inference.draws import critical_value

_JSON_NAMES = {"estimate": "theta", "weight": "weights"}
_YES_OR_NO = ("nearly_singular", "reject_published", "reject_published_grid")


def assess(
    problem: Problem[Estimator], read: TableSample, requests: Requests, choice: Any = None
) -> Fit:
    estimator, sample, context = problem.estimator, problem.sample, problem.context
    analysis, remarks = None, []
    with activity("Estimating"):
        if isinstance(estimator, Decomposition):
            analysis = estimator.analyse(sample, context)
            outputs, remarks = analysis.outputs, list(analysis.warnings)
        elif isinstance(estimator, OnPipeline):
            outputs, remarks = estimator.with_warnings(sample, context)
        else:
            outputs = estimator.estimate(sample, context)
    fit = {
        "estimator": estimator.kind or type(estimator).__name__,
        "target": sample.target.region,
        "sources": sample.source_names,
        "new_policy": sample.new_policy,
        **_under_json_names(outputs, problem),
        "confidence_level": 1 - estimator_alpha(estimator),
    }
    if choice is not None:
        fit["source_choice"] = choice
    checks: dict[str, Check] = {}
    if isinstance(estimator, OnPipeline):
        on_pipeline = cast(Problem[OnPipeline], problem)
        fit |= index_evidence(on_pipeline)
        checks["index"] = check_index(on_pipeline, fit)
    elif isinstance(estimator, StrengthOptions) and getattr(estimator, "on_index", True):
        checks |= _check_wage_index(problem, fit)
    if analysis is not None:
        if fit.get("baseline_observed", True):
            # `efficient` corrects the baseline too, so its effect is not quite the difference.
            fit["baseline"] = sum(float(level.baseline[0]) for level in analysis.fitted.moments)
        decomposition = cast(Problem[Decomposition], problem)
        fit |= curve_evidence(decomposition, analysis, limits=requests.sensitivity)
        checks |= check_curves(decomposition, analysis, fit)
    doubts = [f"{check.finding} {check.advice}" for check in checks.values() if check.advice]
    fit |= {
        "checks": {name: check._asdict() for name, check in checks.items()},
        "warnings": [*read.warnings, *doubts, *sampling_warnings(problem), *remarks],
        "population_rows": len(sample.population),
        "rows": {rows.region: len(rows) for rows in (sample.target, *sample.sources)},
        "rows_left_out": read.left_out,
        "notes": read.notes,
        "options": estimator.model_dump(mode="json"),
    }
    return Fit(fit, analysis, requests)


def _check_wage_index(problem: Problem[Estimator], fit: dict[str, Any]) -> dict[str, Check]:
    """A Tobit assumes the same index as the method, so the same test applies. It joins the fit."""
    names = ("policy_strength", "missing_wages", "cluster_by", "alpha")
    options = {name: getattr(problem.estimator, name) for name in names}
    if options["policy_strength"] == "estimate":
        return {}
    tester = Problem(EqualWeights(**options), problem.sample, problem.context)
    try:
        fit |= index_evidence(tester)
    except InputError as error:
        finding = f"The index is assumed, and cannot be tested. {error}"
        return {"index": Check("not tested", finding, "The prediction rests on this assumption.")}
    return {"index": check_index(tester, fit)}


def estimator_alpha(estimator: Estimator) -> float:
    return stated_alpha(getattr(estimator, "alpha", None))


def _under_json_names(outputs: Any, problem: Problem[Estimator]) -> dict[str, Any]:
    estimator = problem.estimator
    if not isinstance(outputs, Mapping) or not isinstance(outputs.get("estimate"), Real):
        raise InputError(
            f"{type(estimator).__name__}.estimate must return a dict with a number under "
            f"'estimate', not {reprlib.repr(outputs)}."
        )
    fit: dict[str, Any] = {}
    for name, value in outputs.items():
        plain = value.values if isinstance(value, Labelled) else np.nan if value is None else value
        known_answer = name in _YES_OR_NO and plain in (0, 1)
        fit[_JSON_NAMES.get(name) or name] = bool(plain) if known_answer else plain
    if "se" in fit and np.isnan([fit.get("lower", np.nan), fit.get("upper", np.nan)]).all():
        margin = critical_value(estimator_alpha(estimator), np.inf) * fit["se"]
        fit |= {"lower": fit["theta"] - margin, "upper": fit["theta"] + margin}
    if "effect" in fit:
        fit["baseline"] = fit["theta"] - fit["effect"]
        fit["baseline_observed"] = not np.isnan(problem.sample.population.outcome).any()
    fit["empty_interval"] = fit.get("lower", np.nan) > fit.get("upper", np.nan)
    return fit
