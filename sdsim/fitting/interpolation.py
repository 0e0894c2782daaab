"""The error of a curve between the values of a discrete index, which no bootstrap draw shows."""

import numpy as np

from sdsim.arrays import Floats, Ints
from sdsim.fitting.batch import Batch, Question

_LEAST_ROWS_A_VALUE = 2
"""With fewer, the gaps shrink as the sample grows, and their error is negligible."""


def interpolation_covariance(batch: Batch, question: Question, bins: Ints) -> Floats | None:
    """`Moments.interpolation`, from the sample's batch. Several indices get no allowance."""
    seen = [np.unique(region.observed[0]) for region in batch.regions]
    discrete = [
        k
        for k, region in enumerate(batch.regions)
        if len(region.observed) == 1 and 1 < len(seen[k]) <= region.part.size / _LEAST_ROWS_A_VALUE
    ]
    if not discrete:
        return None
    size = int(bins.max()) + 2
    places = np.where(batch.target_curve(question)[1][0], bins, size - 1)
    covariance = np.zeros((len(seen), size, size))
    for k in discrete:
        region = batch.regions[k]
        queries = region.index_at(batch.level.new_x, question.policy)[0]
        at_seen = region.curve_at(seen[k][None], question.outcome(region.rows.outcome)).values[0]
        fitted = batch.curve(k, question).values[0]
        gaps, within, offsets = _errors(seen[k], at_seen, queries, fitted)
        # A column for each gap, then one for the offsets.
        columns = np.zeros((size, len(seen[k])))
        np.add.at(columns, (places, gaps), batch.shares[0] * within)
        columns[:, -1] = np.bincount(places, batch.shares[0] * offsets, size)
        covariance[k] = columns @ columns.T
    return covariance


def _errors(
    seen: Floats, at_seen: Floats, queries: Floats, fitted: Floats
) -> tuple[Ints, Floats, Floats]:
    """Each query's gap, the curve's standard deviation about the chord, and the fit's offset.

    A monotone curve may take its whole step across a gap at any one place. If every place is as
    likely, the variance a share t of the way across is t (1 − t) times the squared step.
    """
    gaps = np.clip(seen.searchsorted(queries) - 1, 0, len(seen) - 2)
    across = np.clip((queries - seen[gaps]) / np.diff(seen)[gaps], 0, 1)
    steps = np.diff(at_seen)[gaps]
    chord = at_seen[gaps] + across * steps
    return gaps, steps * np.sqrt(across * (1 - across)), fitted - chord
