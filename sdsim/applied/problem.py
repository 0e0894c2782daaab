"""One prediction problem, with all that its fits share."""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from sdsim.data.sample import Sample
from sdsim.estimators.base import Context, Estimator
from sdsim.estimators.decomposition import Analysis, Decomposition

Chosen = TypeVar("Chosen", bound=Estimator, covariant=True)


@dataclass(frozen=True)
class Problem(Generic[Chosen]):
    estimator: Chosen
    sample: Sample
    context: Context
    """It keeps the indices and their draws, so that further fits cost only their curves."""


def plain_variant(estimator: Decomposition, analysis: Analysis, **changes: Any) -> Decomposition:
    """The estimator at the strength that it used, giving only the prediction and the effect."""
    strength = analysis.outputs.get("policy_strength", estimator.policy_strength)
    extras = {"policies": (), "thresholds": (), "decomposition": False}
    plain = {"policy_strength": strength, "tests": (), "weight_limits": False, **extras}
    return estimator.replace(**plain | changes)
