"""The result of an estimator on a user's table, and the keys under which it was released."""

import html
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sdsim.applied.checks import Verdicts
from sdsim.applied.evidence import Curves, Evidence
from sdsim.applied.report import ReportOptions, fit_blocks, paper_table
from sdsim.data.outputs import Labelled
from sdsim.document import to_latex, to_text

_KEYS = {"estimate": "theta", "weight": "weights"}
_YES_OR_NO = ("nearly_singular", "reject_published", "reject_published_grid")


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A prediction with its interval and the checks of its assumptions, from `sdsim.estimate`.

    Print it for a summary. `to_dict()` has everything, and each of its keys is also an attribute.
    A value that is not available is None. An estimator has only the keys that apply to it.

    Attributes
    ----------
    theta, lower, upper : float
        The predicted mean outcome under the new policy, and its interval.
    effect, effect_lower, effect_upper : float
        The prediction less `baseline_used`. That is the `baseline`, which is the mean outcome now,
        unless the estimator adjusts it, as `efficient` does.
    p_value_effect : float
        Of the test that the effect is zero.
    weights : dict
        Each source's weight.
    checks : dict
        The `status`, `finding` and `advice` of each check.
    warnings : list of str
        Every doubt about the fit.

    Examples
    --------
    >>> import numpy as np, sdsim
    >>> from dgps.minimum_wage import MinimumWage
    >>> from sdsim.design import as_frame
    >>> table = as_frame(MinimumWage(n=300).sample(np.random.default_rng(1)))
    >>> fit = sdsim.estimate(
    ...     table, target="T", sources="A,B,C", covariates="skill,male", new_policy=12, bootstrap=60
    ... )
    >>> fit.checks["transferability"]["status"]
    'passed'
    >>> fit.to_dict()["weights"] == fit.weights
    True
    """

    _evidence: Evidence
    _verdicts: Verdicts
    _asked: ReportOptions

    def to_dict(self) -> dict[str, Any]:
        """Plain values, as `sdsim estimate --json` prints them. What is not available is None."""
        return _plain(self._values)

    def to_latex(self) -> str:
        """The prediction, the weights and the tests as a table. It needs the package booktabs."""
        return to_latex([paper_table(self._evidence, self._verdicts)])

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self._values:
            return _plain(self._values[name])
        raise AttributeError(f"This fit has no {name!r}. See to_dict() for what it has.")

    def __dir__(self) -> list[str]:
        return ["to_dict", "to_latex", *self._values]

    def __repr__(self) -> str:
        return to_text(fit_blocks(self._evidence, self._verdicts, self._asked))

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    @cached_property
    def _values(self) -> dict[str, Any]:
        fit, (checks, warnings) = self._evidence, self._verdicts
        sample = fit.sample
        values: dict[str, Any] = {
            "estimator": fit.name,
            "target": sample.target.region,
            "sources": sample.source_names,
            "new_policy": sample.new_policy,
        }
        for name, value in fit.result.items():
            is_answer = name in _YES_OR_NO and value in (0, 1)
            values[_KEYS.get(name, name)] = bool(value) if is_answer else value
        if "effect" in fit.result:
            values |= {"baseline": fit.baseline, "baseline_observed": fit.baseline_observed}
            values["baseline_used"] = fit.baseline_used
        values |= {"empty_interval": fit.has_empty_interval, "confidence_level": fit.level}
        if fit.choice:
            values["source_choice"] = fit.choice
        if (test := fit.index_test) and not test.obstacle:
            values["p_value_index"] = test.p_value
            values["p_value_opposite_strength"] = test.p_value_opposite
            for end, value in zip(("", "_lower", "_upper"), fit.policy_strength, strict=True):
                values[f"policy_strength{end}"] = value
        if fit.curves:
            values |= _of_curves(fit.curves)
        doubts = [f"{check.finding} {check.advice}" for check in checks.values() if check.advice]
        return values | {
            "checks": {
                name: {"status": status, "finding": finding, "advice": advice}
                for name, status, finding, advice in checks.values()
            },
            "warnings": [*fit.table.warnings, *doubts, *warnings],
            "population_rows": len(sample.population),
            "rows": {rows.region: len(rows) for rows in (sample.target, *sample.sources)},
            "rows_left_out": fit.table.left_out,
            "notes": fit.table.notes,
            "options": fit.estimator.model_dump(mode="json"),
        }


def _of_curves(curves: Curves) -> dict[str, Any]:
    fitted, regions = curves.analysis.fitted, curves.regions.items()

    def by_level(name: str) -> Any:
        values = {
            each.level.label: getattr(moments, name)[0]
            for each, moments in zip(fitted.levels, fitted.moments, strict=True)
        }
        return values.get(None, values)

    return {
        **{name: by_level(name) for name in ("H", "h", "a", "b")},
        "gamma": {label: own.gamma for label, own in regions},
        "bandwidth": {label: np.squeeze(own.bandwidths) for label, own in regions},
        "support": {label: own.support for label, own in regions},
        "matched_error": curves.matched_error,
        "source_share": curves.source_share,
        "sensitivity": curves.sensitivity,
        "rows_left_out_of_index": curves.rows_left_out_of_index,
    }


def _plain(value: Any) -> Any:
    """Values that strict JSON can hold. A named tuple becomes a dict."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Labelled):
        return _plain(value.values)
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return _plain(value._asdict()) if hasattr(value, "_asdict") else list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
