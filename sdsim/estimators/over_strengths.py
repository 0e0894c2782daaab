"""Limits that allow for an estimated strength: the union of those at the strengths not rejected."""

from collections.abc import Callable, Iterator, Sequence
from math import ceil
from typing import Any

import numpy as np

from sdsim.data.outputs import Labelled, Outputs
from sdsim.data.sample import Sample
from sdsim.inference.index_assumption import STRENGTHS_SEARCHED, Strength

_WIDEST_STEP = 0.25
# Evidence against the model counts only if it is there at every strength.
_GREATEST = ("p_value", "p_value_placebo", "weights_covered")
_LEAST = ("reject_published", "reject_published_grid")


def strengths_within(strength: Strength) -> list[float]:
    """The limits, and values between them and the estimate."""
    if np.isnan(strength.lower):
        return []
    values: list[float] = []
    for end in (strength.lower, strength.upper):
        steps = ceil(abs(end - strength.estimate) / _WIDEST_STEP)
        values += np.linspace(strength.estimate, end, steps + 1)[1:].tolist()
    return values


def joined(
    best: Outputs, others: Sequence[Outputs], strength: Strength, unbounded: Sample | None
) -> Outputs:
    """`unbounded` is the sample, if one of the strengths gave no prediction."""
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
    return outputs | {
        "policy_strength": strength.estimate,
        "policy_strength_lower": strength.lower,
        "policy_strength_upper": strength.upper,
    }


def strength_warnings(strength: Strength, failed: Sequence[float]) -> Iterator[str]:
    least, greatest = STRENGTHS_SEARCHED
    if not strength.fits:
        yield (
            f"No policy strength from {least:g} to {greatest:g} fits the data, so the prediction "
            f"uses the nearest, {strength.estimate:.2f}, and its interval is not valid."
        )
    elif strength.is_unlimited:
        yield (
            "The data hardly limit the policy's strength, and the interval allows only for "
            f"strengths from {least:g} to {greatest:g}. Add sources whose policy changed more."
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
