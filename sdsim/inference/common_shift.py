"""A programme's shift of the index, and the test that it is the same wherever it was tried."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from sdsim.arrays import Floats
from sdsim.fitting.clusters import freedom
from sdsim.fitting.index_fits import IndexFits
from sdsim.fitting.indices.programme import common_shift
from sdsim.inference.draws import covariance
from sdsim.inference.intervals import Interval, widened


class Shift(NamedTuple):
    """In standard deviations of the index. With `by`, a mean over the population's levels."""

    common: Interval
    by_region: dict[str, float]
    """Of those whose policy varies."""
    p_value: float
    """NaN with only one such region, or too few draws."""


def estimate_shift(fits: IndexFits, alpha: float) -> Shift:
    total = sum(level.population.rows.weights.sum() for level in fits.levels)
    common: Floats | float = 0.0
    by_region: dict[str, list[tuple[float, float]]] = {}
    contrasts: list[Floats] = []
    for level in fits.levels:
        trials, share = fits.trials(level), level.population.rows.weights.sum() / total
        batches = [fits.trial_draws(level, keys) for keys in fits.batches]
        coefficients = [
            np.vstack([trial.fitted.coefficients, *(batch[place] for batch in batches)])
            for place, trial in enumerate(trials)
        ]
        common = common + share * common_shift(trials, coefficients)
        # Equal shifts have equal angles, which are nearer to normal than the ratios are.
        policies = np.concatenate([level.regions[trial.k].rows.policy for trial in trials])
        step, angles = fits.programme.term(policies).std(), []
        for trial, own in zip(trials, coefficients, strict=True):
            move, spread = trial.move_and_spread(own)
            angles.append(np.arctan2(step * move, spread))
            name = level.regions[trial.k].rows.region
            by_region.setdefault(name, []).append((move[0] / spread[0], share))
        contrasts += [angle - angles[0] for angle in angles[1:]]
    draws = np.column_stack([common, *contrasts])
    draws = draws[np.isfinite(draws).all(axis=1)]
    degrees = freedom(fits.sample, fits.options.cluster_by)
    return Shift(
        widened(draws[:, 0], np.zeros(2), alpha, degrees),
        {name: _mean(*np.transpose(own)) for name, own in by_region.items()},
        _p_value(draws[:, 1:], min(degrees, len(draws) - 2)),
    )


def _p_value(contrasts: Floats, degrees: float) -> float:
    """Hotelling's, since the draws estimate the covariance."""
    count = contrasts.shape[1]
    if not 0 < count <= degrees:
        return np.nan
    distance = contrasts[0] @ np.linalg.pinv(covariance(contrasts)) @ contrasts[0]
    left = degrees - count + 1
    return float(fdtrc(count, left, distance * left / (count * degrees)))


def _mean(values: Floats, shares: Floats) -> float:
    return float(np.average(values, weights=shares))
