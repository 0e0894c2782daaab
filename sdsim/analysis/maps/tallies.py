"""What each design's replications give a map: counts of faults and of near misses, and lengths."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import expit, ndtri

from sdsim.analysis.replications import REPLICATION, Replications, covers, length, null_of
from sdsim.arrays import Floats

Target = tuple[str, str]
"""An estimator and a measure."""

LENGTH = "length"
_STEEPNESS = 6.0
"""A truth four fifths of the way to an interval's end then counts as a quarter of a miss."""


class Tally(NamedTuple):
    """Sums over each design's usable replications."""

    trials: Floats
    total: Floats
    squares: Floats

    @property
    def mean(self) -> Floats:
        return self.total / np.maximum(self.trials, 1)

    @property
    def scatter(self) -> Floats:
        """The sum of squares about the mean."""
        return np.maximum(self.squares - self.total * self.mean, 0)

    def of(self, designs: np.ndarray) -> "Tally":
        return Tally(*(part[designs] for part in self))


class Tallies(NamedTuple):
    exact: Tally
    """Of misses, false rejections or lengths."""
    graded: Tally
    """The same, with a near miss as part of a miss. It is less noisy, and guides the search."""


def concatenated(tallies: Sequence[Tally]) -> Tally:
    return Tally(*map(np.concatenate, zip(*tallies, strict=True)))


def tallies_of(results: xr.Dataset) -> dict[Target, Tallies]:
    """For every estimator, and every measure that is one number a design."""
    runs, found = Replications(results), {}
    with np.errstate(all="ignore"):
        lengths = length(*runs.limits())
        events = {**_misses(runs), **_false_rejections(runs)}
        graded = {
            name: (fault, expit(_STEEPNESS * (reach - 1)).where(np.isfinite(reach), fault))
            for name, (fault, reach) in events.items()
        }
    for measure, (exact, soft) in (graded | {LENGTH: (lengths, lengths)}).items():
        if set(exact.dims) == set(runs.usable.dims):
            for label in results["estimator"].values.tolist():
                counted = np.isfinite(exact.sel(estimator=label))
                own = (part.sel(estimator=label).where(counted) for part in (exact, soft))
                found[label, measure] = Tallies(*map(_tally, own))
    return found


def _misses(runs: Replications) -> dict[str, tuple[xr.DataArray, xr.DataArray]]:
    """Each coverage's misses, and how far the truth lies from the centre, in half lengths."""
    results, misses = runs.results, {}
    truths = {"coverage": ("estimate", "truth"), "pseudo_coverage": ("estimate", "pseudo_truth")}
    truths |= {f"{name}_coverage": (str(name), f"true_{name}") for name in results.data_vars}
    for measure, (output, truth) in truths.items():
        if truth in results:
            lower, upper = runs.limits(output)
            reach = abs(2 * results[truth] - lower - upper) / length(lower, upper)
            misses[measure] = 1 - covers(lower, upper, results[truth]), reach
    for name in map(str, results.data_vars):
        if name.endswith("_covered"):
            stem = "weight_set" if name == "weights_covered" else name.removesuffix("_covered")
            misses[f"{stem}_coverage"] = 1 - runs[name], xr.full_like(runs[name], np.nan)
    return misses


def _false_rejections(runs: Replications) -> dict[str, tuple[xr.DataArray, xr.DataArray]]:
    """Each test's rejections where its null holds, and its normal score over the critical one."""
    rejections = {}
    for measure, p_value in runs.tests().items():
        if (null := null_of(measure, list(map(str, runs.results)))) in runs.results:
            p_value = p_value.where(runs.results[null] == 1)
        rejections[measure] = runs.rejects(p_value), ndtri(p_value / 2) / ndtri(runs.alpha / 2)
    return rejections


def _tally(values: xr.DataArray) -> Tally:
    sums = values.count(REPLICATION), values.sum(REPLICATION), (values**2).sum(REPLICATION)
    return Tally(*(np.ravel(part).astype(float) for part in sums))
