"""Rivals that keep the target's curve on the matched group and weight the sources more simply."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from sdsim.arrays import Floats
from sdsim.data.outputs import Outputs
from sdsim.data.sample import Rows, Sample
from sdsim.design.base import DGP
from sdsim.errors import EstimationError, InputError
from sdsim.estimators.base import Context, Result
from sdsim.estimators.on_pipeline import OnPipeline, by_source, labels_by_level
from sdsim.fitting.index_fits import check_applies
from sdsim.fitting.pipeline import Fitted
from sdsim.fitting.weights import simplex_weights
from sdsim.inference import no_effect
from sdsim.inference.draws import critical_value, spread
from sdsim.inference.intervals import predictions, widened


class _Transfer(OnPipeline):
    alpha: float = Field(default=0.05, gt=0, lt=1)
    """One minus the confidence level."""

    @abstractmethod
    def _weights(self, sample: Sample, fitted: Fitted, context: Context) -> Floats:
        """(levels, sources), or (sources,) for all levels."""

    def _candidates(self, weights: Floats, fitted: Fitted) -> tuple[list[Floats], float]:
        """The weights whose intervals are united, and the chance of a miss left for each."""
        return [weights], self.alpha

    def estimate(self, sample: Sample, context: Context) -> Result:
        context = context._about(sample)
        return self.over_strengths(sample, context, lambda at: at._estimate(sample, context))

    def _estimate(self, sample: Sample, context: Context) -> Outputs:
        """At a given strength."""
        fitted = self.fitted(sample, context)
        levels = fitted.moments
        if 0 < self.bootstrap < fitted.failed_draws + 2:
            raise EstimationError(
                f"Of {self.bootstrap} bootstrap draws {fitted.failed_draws} failed, which leaves "
                "too few for an interval. Take more draws, or drop covariates that few rows have."
            )
        shape = (len(levels), len(sample.sources))
        weights = np.broadcast_to(self._weights(sample, fitted, context), shape)
        candidates, alpha = self._candidates(weights, fitted)
        baseline = sum(level.baseline for level in levels)
        draws, freedom = [predictions(levels, w) for w in candidates], levels[0].freedom
        prediction, effect = (
            [widened(values - less, np.zeros(2), alpha, freedom) for values in draws]
            for less in (0.0, baseline)
        )
        p_values = [
            no_effect.of_widened(e, self.alpha, self.alpha - alpha, freedom) for e in effect
        ]
        return {
            "estimate": prediction[0].theta,
            "se": prediction[0].se,
            "lower": min(each.lower for each in prediction),
            "upper": max(each.upper for each in prediction),
            "effect": effect[0].theta,
            "effect_lower": min(each.lower for each in effect),
            "effect_upper": max(each.upper for each in effect),
            "p_value_effect": no_effect.of_union(p_values, [each.theta for each in effect]),
            "weight": by_source(weights, sample, fitted),
            "matched_share": sum(float(level.matched_share[0]) for level in levels),
            "failed_draws": fitted.failed_draws,
        }


class BestSource(_Transfer):
    """Transfer from the one source whose curve is nearest the target's on the matched group.

    Its interval spans those of all the sources that no other beats significantly.

    Parameters
    ----------
    kappa : float
        The part of alpha that is spent on that choice.
    **options
        `alpha`, and the options of the fit, such as `index`, `bandwidth` and `bootstrap`.

    Examples
    --------
    >>> from sdsim import Study
    >>> study = Study(dgp={"kind": "minimum-wage"}, estimators={"best-source": {"bootstrap": 0}})
    >>> round(study.compared["best-source"].estimate(*study.draw(0))["estimate"], 2)
    0.51
    """

    kind = "best-source"

    kappa: float = Field(default=0.005, gt=0, lt=1)
    """The part of alpha that the interval spends on the choice of the source."""

    @model_validator(mode="after")
    def _leaves_some_alpha(self) -> Self:
        if self.kappa >= self.alpha:
            raise ValueError(f"set kappa ({self.kappa:g}) below alpha ({self.alpha:g}).")
        return self

    def _weights(self, sample: Sample, fitted: Fitted, context: Context) -> Floats:
        return np.eye(len(sample.sources))[_distances(fitted)[:, 0].argmin()]

    def _candidates(self, weights: Floats, fitted: Fitted) -> tuple[list[Floats], float]:
        """The chosen source, then each that no other beats significantly."""
        distances, sources = _distances(fitted), weights.shape[1]
        if sources == 1 or not self.bootstrap:
            return [weights], self.alpha
        gaps = distances[:, None] - distances[None, :]
        margin = critical_value(2 * self.kappa / (sources - 1), fitted.moments[0].freedom)
        beaten = gaps[..., 0] > margin * spread(gaps)
        contenders = np.eye(sources)[~beaten.any(axis=1)]
        others = [np.broadcast_to(w, weights.shape) for w in contenders]
        return [weights, *others], self.alpha - self.kappa


class EqualWeights(_Transfer):
    """Transfer from the plain average of the sources' curves.

    It is consistent if the true weights are equal.

    Parameters
    ----------
    **options
        `alpha`, and the options of the fit, such as `index`, `bandwidth` and `bootstrap`.

    Examples
    --------
    >>> from sdsim import Study
    >>> study = Study(dgp={"kind": "minimum-wage"}, estimators={"equal-weights": {"bootstrap": 0}})
    >>> round(study.compared["equal-weights"].estimate(*study.draw(0))["estimate"], 2)
    0.48
    """

    kind = "equal-weights"

    def _weights(self, sample: Sample, fitted: Fitted, context: Context) -> Floats:
        return np.full(len(sample.sources), 1 / len(sample.sources))


class Pooled(EqualWeights):
    """Transfer from one index and one curve, fitted to all the sources' rows together.

    It is consistent if the pooled curve is the target's.

    Parameters
    ----------
    **options
        `alpha`, and the options of the fit, such as `index`, `bandwidth` and `bootstrap`.

    Examples
    --------
    >>> from sdsim import Study
    >>> study = Study(dgp={"kind": "minimum-wage"}, estimators={"pooled": {"bootstrap": 0}})
    >>> round(study.compared["pooled"].estimate(*study.draw(0))["estimate"], 2)
    0.48
    """

    kind = "pooled"

    def _estimate(self, sample: Sample, context: Context) -> Outputs:
        check_applies(sample, self)
        # What a context shares belongs to one sample, so the pooled sample has its own.
        pooled, own = context.shared(
            Pooled,
            lambda: (
                replace(sample, sources=(_pooled(sample.sources),)),
                Context(context.seed, context.design, context.threads),
            ),
        )
        outputs = super()._estimate(pooled, own)
        return {name: value for name, value in outputs.items() if name != "weight"}


class TrueWeights(_Transfer):
    """A benchmark that uses the design's true weights, which no real study knows.

    It shows what estimating the weights costs. It cannot run on a table.

    Parameters
    ----------
    **options
        `alpha`, and the options of the fit, such as `index`, `bandwidth` and `bootstrap`.

    Examples
    --------
    >>> from sdsim import Study
    >>> study = Study(dgp={"kind": "minimum-wage"}, estimators={"true-weights": {"bootstrap": 0}})
    >>> round(study.compared["true-weights"].estimate(*study.draw(0))["estimate"], 2)
    0.46
    """

    kind = "true-weights"

    def check(self, design: DGP) -> None:
        super().check(design)
        _true_weights(design)
        if (by := getattr(design, "weights_by", None)) not in (None, self.by):
            raise InputError(f"This design's true weights depend on {by!r}. Set by = {by!r}.")

    def _weights(self, sample: Sample, fitted: Fitted, context: Context) -> Floats:
        truth, labels = _true_weights(context.design), sample.source_names
        if set(truth) != set(labels):
            labels = tuple(labels_by_level(labels, fitted))
        if not set(labels) <= set(truth):
            raise InputError(
                f"The design's true weights are for {list(truth)}, and the fit needs them for "
                f"{list(labels)}. Set `by` to the covariate that they depend on."
            )
        return np.reshape([truth[label] for label in labels], (-1, len(sample.sources)))


class Naive(_Transfer):
    """A benchmark: the synthetic prediction, with an interval that treats the weights as known.

    It shows how much coverage that shortcut loses.

    Parameters
    ----------
    **options
        `alpha`, and the options of the fit, such as `index`, `bandwidth` and `bootstrap`.

    Examples
    --------
    >>> from sdsim import Study
    >>> study = Study(dgp={"kind": "minimum-wage"}, estimators={"naive": {"bootstrap": 0}})
    >>> round(study.compared["naive"].estimate(*study.draw(0))["estimate"], 2)
    0.46
    """

    kind = "naive"

    def _weights(self, sample: Sample, fitted: Fitted, context: Context) -> Floats:
        return np.array([simplex_weights(level.H[0], level.h[0]) for level in fitted.moments])


def _distances(fitted: Fitted) -> Floats:
    """(sources, draws): the mean squared gap to the target's curve, but for a common term."""
    return np.sum([np.einsum("dkk->kd", each.H) - 2 * each.h.T for each in fitted.moments], axis=0)


def _true_weights(design: Any) -> dict[str, float]:
    if not hasattr(design, "true_weights"):
        raise InputError(
            "true-weights needs a design that states its weights, so it cannot run on a table or "
            "on a design without `true_weights()`. Use naive or equal-weights."
        )
    return design.true_weights()


def _pooled(sources: tuple[Rows, ...]) -> Rows:
    def stacked(name: str) -> Any:
        columns = [getattr(rows, name) for rows in sources]
        return None if any(column is None for column in columns) else np.concatenate(columns)

    def apart(name: str) -> Any:
        """Codes that no two sources share."""
        given = [getattr(rows, name) for rows in sources]
        if all(codes is None for codes in given):
            return None
        own = [np.arange(len(r)) if c is None else c for r, c in zip(sources, given, strict=True)]
        starts = np.cumsum([0, *(codes.max() + 1 for codes in own[:-1])])
        return np.concatenate([codes + start for codes, start in zip(own, starts, strict=True)])

    weight = None
    if any(rows.weight is not None for rows in sources):
        weight = stacked("weights")
    columns = {name: stacked(name) for name in ("x", "policy", "period", "outcome", "wage")}
    groups = {name: apart(name) for name in ("unit", "cluster")}
    return Rows("pooled sources", **columns, **groups, weight=weight)
