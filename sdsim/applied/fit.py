"""The result of an estimator on a user's table."""

import html
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdsim.applied.summary import summary
from sdsim.data.outputs import Labelled, Outputs
from sdsim.data.sample import Sample
from sdsim.estimators.base import Estimator
from sdsim.estimators.decomposition import Analysis
from sdsim.estimators.on_pipeline import labels_by_level
from sdsim.fitting.support import support

_JSON_NAMES = {"estimate": "theta", "weight": "weights"}
_YES_OR_NO = ("nearly_singular", "reject_published", "reject_published_grid")
_SHARE_TO_WARN_OF = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A prediction with its interval and diagnostics.

    Print it for a summary. `to_dict()` has everything, and its keys can be read as attributes:
    `fit.theta`, `fit.lower`, `fit.weights`.
    """

    _estimator: Estimator
    _sample: Sample
    _outputs: Outputs
    _analysis: Analysis | None
    """The fitted curves, moments and weight set, for the synthetic estimator."""
    _notes: tuple[str, ...]
    _left_out: Mapping[str, int]

    def to_dict(self) -> dict[str, Any]:
        """Plain values, as `sdsim estimate --json` prints them. What is not available is None."""
        sample = self._sample
        result: dict[str, Any] = {
            "estimator": self._estimator.kind or type(self._estimator).__name__,
            "target": sample.target.region,
            "sources": sample.source_names,
            "new_policy": sample.new_policy,
        }
        for name, value in self._outputs.items():
            plain = value.values if isinstance(value, Labelled) else value
            known_answer = name in _YES_OR_NO and plain in (0, 1)
            result[_JSON_NAMES.get(name, name)] = bool(plain) if known_answer else plain
        if "effect" in result:
            result["baseline"] = result["theta"] - result["effect"]
            result["baseline_observed"] = not np.isnan(sample.population.outcome).any()
        result["empty_interval"] = result.get("lower", 0) > result.get("upper", 0)
        result["warnings"] = []
        if self._analysis is not None:
            result |= _details(sample, self._analysis)
        result |= {
            "population_rows": len(sample.population),
            "rows": {rows.region: len(rows) for rows in (sample.target, *sample.sources)},
            "rows_left_out": self._left_out,
            "notes": self._notes,
            "options": self._estimator.model_dump(mode="json"),
        }
        return _plain(result)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in (values := self.to_dict()):
            return values[name]
        raise AttributeError(f"This fit has no {name!r}. See to_dict() for what it has.")

    def __dir__(self) -> list[str]:
        return ["to_dict", *self.to_dict()]

    def __repr__(self) -> str:
        return summary(self.to_dict())

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def _details(sample: Sample, analysis: Analysis) -> dict[str, Any]:
    fitted, given = analysis.fitted, (sample.target, *sample.sources)
    labels = labels_by_level([rows.region for rows in given], fitted)
    places = [(level, k) for level in fitted.levels for k in range(len(given))]
    gamma, bandwidth, supports = {}, {}, {}
    for label, (level, k) in zip(labels, places, strict=True):
        region = level.regions[k]
        gamma[label] = dict(zip(region.index.names, region.index.coefficients, strict=True))
        bandwidth[label] = region.bandwidth.squeeze()
        supports[label] = support(level, k, sample.new_policy)._asdict()
    sources = labels_by_level(sample.source_names, fitted)

    def by_level(name: str) -> Any:
        values = {
            each.level.label: getattr(moments, name)[0]
            for each, moments in zip(fitted.levels, fitted.moments, strict=True)
        }
        return values.get(None, values)

    return {
        **{name: by_level(name) for name in ("H", "h", "a", "b")},
        "gamma": gamma,
        "bandwidth": bandwidth,
        "support": supports,
        "rows_left_out_of_index": {
            rows.region: fitted.model.rows_left_out(rows).sum() for rows in given
        },
        "warnings": [*analysis.warnings, *_support_warnings(supports, sources)],
    }


def _support_warnings(supports: Mapping[str, Any], sources: list[str]) -> Iterator[str]:
    def listed(share: str, labels: Iterable[str]) -> str:
        shares = {label: supports[label][share] for label in labels}
        return ", ".join(
            f"{label} ({value:.0%})" for label, value in shares.items() if value > _SHARE_TO_WARN_OF
        )

    if short := listed("outside_observed", sources):
        yield (
            f"Some sources never saw the index of part of the population: {short}. Their curves "
            "are held flat there, which the interval and the test do not allow for. Prefer "
            "sources whose policies span the new one."
        )
    if sparse := listed("in_gap", supports):
        yield (
            f"Part of the population has no observation within a bandwidth in {sparse}, and gets "
            "the nearest one's outcome. The index takes few values, so the prediction may depend "
            "on the bandwidth by more than the interval shows. Try wider ones."
        )


def _plain(value: Any) -> Any:
    """Values that strict JSON can hold."""
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
