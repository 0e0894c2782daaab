"""What a map comes to, in a sentence for each estimator and measure."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from sdsim.analysis.limits import CONFIDENCE
from sdsim.analysis.maps.fitted import Map
from sdsim.analysis.maps.surfaces import EVEN
from sdsim.analysis.maps.tallies import LENGTH
from sdsim.analysis.names import estimator_name, measure_words


def sentences(found: Map, worst: pd.DataFrame) -> list[str]:
    means = found.summary.set_index(["estimator", "measure"])["mean"]
    rates = worst[(worst["measure"] != LENGTH) & worst["confirmed"].notna()]
    targets = rates.groupby(["estimator", "measure"], sort=False)
    said = [_verdict(target, means[target], finalists) for target, finalists in targets]
    return [*said, *_left_out(found), *_shortest(found, rates)]


def _verdict(target: Any, mean: float, finalists: pd.DataFrame) -> str:
    (label, measure), nominal = target, finalists["nominal"].iloc[0]
    rates, limits = finalists["confirmed"], finalists["limit"]
    if measure.endswith("coverage"):
        side, worst, bound = "below", rates.min(), f"at least {limits.min():.3f}"
    else:
        side, worst, bound = "above", rates.max(), f"at most {limits.max():.3f}"
    verdict = "was found" if finalists["flagged"].any() else "was not found"
    return (
        f"The {measure_words(measure)} of {estimator_name(label)} {verdict} to be {side} "
        f"{nominal:g} at the worst designs. The mean over the whole range is {mean:.3f}. At the "
        f"worst design found, the rate is {worst:.3f} ({bound}, with {CONFIDENCE:.0%} confidence)."
    )


def _left_out(found: Map) -> Iterator[str]:
    even = found.rounds == EVEN
    for label in found.alphas:
        if count := int(found.has_failed(label)[even].sum()):
            yield (
                f"Every fit of {estimator_name(label)} failed in {count:,} of the {even.sum():,} "
                "evenly spread designs. Its means and surfaces leave those designs out."
            )
        if label in found.unbounded and (label, LENGTH) in found.tallies:
            yield (
                f"Some intervals of {estimator_name(label)} are infinite. Its mean length and "
                "its surface of lengths leave those intervals out."
            )


def _shortest(found: Map, rates: pd.DataFrame) -> Iterator[str]:
    """Lengths can be compared only if they are finite, and at one nominal level."""
    summary = found.summary[~found.summary["estimator"].isin(found.unbounded)]
    is_short = rates[rates["measure"] == "coverage"].groupby("estimator")["flagged"].any()
    lengths = summary[summary["measure"] == LENGTH].set_index("estimator")["mean"]
    valid = lengths[lengths.index.isin(is_short.index[~is_short])].sort_values()
    if len(valid) > 1 and len({found.alphas[label] for label in valid.index}) == 1:
        best, second = map(estimator_name, valid.index[:2])
        yield (
            f"Among the estimators with no evidence of undercoverage, {best} has the shortest "
            f"interval. On average that interval is {valid.iloc[0] / valid.iloc[1]:.2f} times as "
            f"long as the next shortest, from {second}."
        )
