"""The error of the fitted curves that no bootstrap draw shows: that of smoothing the true curve.

A smoother is linear in the outcome. So even without noise it would miss a sum over the population,
by a linear function of the true curve. The data say which curves are plausible, and so how large
that miss may be: at a bend, at the end of a region's range, or between the values of an index that
has few.
"""

import numpy as np

from sdsim.arrays import Floats, Ints
from sdsim.fitting.batch import Batch, Question
from sdsim.fitting.matching import MatchedGroup
from sdsim.fitting.region import FittedRegion
from sdsim.fitting.smoothers.smoothing_spline import Basis, SmoothingSpline


def curve_errors(batch: Batch, question: Question, group: MatchedGroup) -> Floats:
    """`Moments.curve_errors`, from the sample's batch."""
    count, shares = int(group.bins.max()) + 3, batch.shares[0]
    places = np.where(group.matched, group.bins, count - 2)
    errors = []
    for k, region in enumerate(batch.regions):
        queries = region.index_at(batch.level.new_x, question.policy)
        sums = queries, shares, places
        if k == 0 and (filled := batch.filled_in).any():
            sums = (
                np.hstack([queries, batch.current_index()[0]]),
                np.append(shares, shares * filled),
                np.append(places, np.full(len(shares), count - 1)),
            )
        how = _over_plausible_curves if len(queries) == 1 else _on_the_fitted_curve
        errors.append(how(region, question.outcome(region.rows.outcome), *sums, count))
    return np.array(errors)


def _over_plausible_curves(
    region: FittedRegion, outcome: Floats, queries: Floats, shares: Floats, places: Ints, count: int
) -> Floats:
    """(count, count): columns whose outer products sum to the misses' expected products."""
    index = region.observed[0]
    if np.ptp(index) == 0:
        return np.zeros((count, count))
    basis = Basis.of(index, region.rows.weights)
    if isinstance(region.smoother, SmoothingSpline):
        read_at = np.clip(queries[0], index.min(), index.max())
        smoothed = basis.sums(read_at, shares, places, count) * basis.shrinkage(region.bandwidth[0])
    else:
        curves = (region.curve_at(queries, each).values[0] for each in basis.at_rows())
        smoothed = np.column_stack([np.bincount(places, shares * each, count) for each in curves])
    misses = smoothed - basis.sums(queries[0], shares, places, count)
    plausible = basis.posterior(outcome, region.part.effective_size).second_moment
    values, vectors = np.linalg.eigh(misses @ plausible @ misses.T)
    return vectors * np.sqrt(np.maximum(values, 0))


def _on_the_fitted_curve(
    region: FittedRegion, outcome: Floats, queries: Floats, shares: Floats, places: Ints, count: int
) -> Floats:
    """With several indices, the fitted curve stands in for all the plausible ones."""
    fitted = region.curve_at(region.observed, outcome).values[0]
    missed = (
        region.curve_at(queries, fitted).values[0] - region.curve_at(queries, outcome).values[0]
    )
    return np.bincount(places, shares * missed, count)[:, None].astype(float)
