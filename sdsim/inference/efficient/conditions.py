"""The conditions that the true weights meet, and their noise as a function of the weights."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from sdsim.arrays import Floats
from sdsim.errors import EstimationError
from sdsim.fitting.moments import Moments
from sdsim.inference.transferability import filled_bins

_SPARE_CONDITIONS = 2
# Without a ridge, a contrast that smoothing has left no noise would be trusted too far.
_RIDGE = 0.01
# At this mix, a rate's squared distance over its variance is its deviance, to the third order.
_SOURCES_SHARE_OF_NULL_RATE = 2 / 3
# Neighbouring bins share rows through the kernel, so an event that was not seen would move both.
_NEIGHBOURS_CORRELATION = 0.5
_BORROWED = 0.01
_ROUNDING = 1e-9


class Conditions(NamedTuple):
    """S levels, each with M conditions and then its part of the quantity to estimate.

    A level with fewer conditions or bins than another is padded with zeros. The outer products of
    the R columns of noise sum to the covariance. Stacked level by level, `rate_noise` before
    `noise`, their rows are lower triangular.
    """

    values: Floats
    """(S, M + 1, K): at each vertex of the level's simplex. They are linear in the weights."""
    noise: Floats
    """(S, M + 1, K, R): likewise their noise, less what `rate_noise` holds."""
    rate_noise: Floats
    """(S, J, R): the target's noise in each bin, per unit of a 0/1 outcome's standard deviation.

    J is 0 for any other outcome, whose noise is all in `noise`.
    """
    loadings: Floats
    """(S, M + 1, J): how the target's bins enter the rows."""
    null_rates: Floats
    """(S, J, K): the rate that decides the target's variance, at each vertex."""
    one_event: Floats
    """(S,): the rate at which a bin of the target holds about one event."""


class Scaled(NamedTuple):
    """The quantity is `origin` plus `unit` times that of the conditions, which is of order 1."""

    conditions: Conditions
    origin: float
    unit: float


def condition_count(moments: Moments) -> int:
    return min(len(filled_bins(moments)), moments.b.shape[1] - 1 + _SPARE_CONDITIONS)


def shared_conditions(levels: Sequence[Moments]) -> list[Conditions]:
    """What each level's conditions hold whatever the quantity is."""
    shape = max(map(condition_count, levels)), max(len(filled_bins(each)) for each in levels)
    return [_of_level(level, *shape) for level in levels]


def conditions(
    levels: Sequence[Moments], effect: bool = False, shared: Sequence[Conditions] = ()
) -> Scaled:
    """Those of the prediction, or of the prediction less the baseline."""
    quantities = np.array([each.a[:, None] + each.b for each in levels])
    size = float(np.abs(quantities[:, 0]).max())
    if effect:
        quantities -= np.array([each.baseline for each in levels])[..., None]
    origins = quantities[:, :1].mean(axis=2, keepdims=True)
    unit = float(np.ptp(quantities[:, 0], axis=1).sum() + quantities[:, 1:].std(axis=1).max())
    unit = max(unit, _ROUNDING * size) or _ROUNDING
    parts = [
        _with_quantity(part, quantity, _curve_errors(level)[0, -1] * effect, unit)
        for part, quantity, level in zip(
            shared or shared_conditions(levels), quantities - origins, levels, strict=True
        )
    ]
    return Scaled(_joined(parts, len(levels[0].b)), float(origins.sum()), unit)


def _curve_errors(moments: Moments) -> Floats:
    regions, bins = moments.b.shape[1] + 1, moments.binned.shape[1]
    return (
        np.zeros((regions, bins + 2, 0)) if moments.curve_errors is None else moments.curve_errors
    )


def _contrasts(moments: Moments, variances: Floats) -> Floats:
    """(M, J): how the bins' means enter the conditions."""
    return _polynomials(len(variances), condition_count(moments)) / np.sqrt(variances.mean())


def _with_quantity(
    part: Conditions, quantity: Floats, filled_in: Floats, unit: float
) -> Conditions:
    """`filled_in` has the baseline's part of the target's columns of curve error."""
    values, noise, loadings = part.values.copy(), part.noise.copy(), part.loadings.copy()
    values[-1] = _less_bias(quantity)
    noise[-1, :, : len(quantity)] += _centred(quantity)
    noise[-1, :, len(quantity) : len(quantity) + len(filled_in)] -= filled_in
    for array in (values, noise, loadings):
        array[-1] /= unit
    return part._replace(values=values, noise=noise, loadings=loadings)


def _less_bias(draws: Floats) -> Floats:
    """The sample's value, less the mean shift of its draws."""
    return 2 * draws[0] - draws[1:].mean(axis=0)


def _of_level(moments: Moments, rows: int, width: int) -> Conditions:
    """Without the first axis. The columns are the draws', the curve errors', the added noise's."""
    shares, means = _bin_means(moments)
    sample, drawn = means[0], _centred(means)  # (J, K + 1) and (J, K + 1, 1 + B); target first.
    variances, (bins, _, draws) = (drawn**2).sum(axis=-1), drawn.shape
    if not variances.max() > (_ROUNDING * np.abs(sample).max()) ** 2:
        raise EstimationError(
            "No region's curve varies over the bootstrap draws, so `efficient` has no covariance "
            "for its weighting matrix. Check that the outcome is not constant on the matched "
            "group."
        )
    bernoulli = np.abs(sample * (1 - sample)) if moments.binary else np.ones_like(sample)
    one_event = _one_event(bernoulli, variances) * moments.binary
    floored = np.hypot(bernoulli, one_event)
    added = _added_noise(variances, one_event * (floored - bernoulli))
    between, unmatched = _smoothing_noise(moments, shares)
    curves = np.concatenate([drawn, between, added], axis=-1)

    loadings, count = np.zeros((rows + 1, bins)), condition_count(moments)
    loadings[:count] = _contrasts(moments, variances)
    values = loadings @ _less_bias(means[..., :1] - means[..., 1:])
    noise = -np.tensordot(loadings, curves[:, 1:], 1)
    loadings[-1] = shares
    noise[-1, :, :draws] = -shares @ drawn[:, 0]
    noise[-1, :, draws : draws + between.shape[-1]] = unmatched
    if not moments.binary:
        noise += (loadings @ curves[:, 0])[:, None]
    padded = np.eye(width if moments.binary else 0, bins)
    rate_noise = padded @ (curves[:, 0] / np.sqrt(floored[:, :1]))
    null_rates = sample[:, :1] + _SOURCES_SHARE_OF_NULL_RATE * (sample[:, 1:] - sample[:, :1])
    return Conditions(
        values, noise, rate_noise, loadings @ padded.T, padded @ null_rates, one_event[0]
    )


def _bin_means(moments: Moments) -> tuple[Floats, Floats]:
    """The sample's share of each bin, and (draws, J, K + 1): each curve's mean in each bin.

    Means, because the draws of a sum also vary with the bin's size times the sample's own noise.
    A draw that leaves a bin empty has the sample's means there.
    """
    sums = moments.binned[:, :, 0][:, filled_bins(moments)]
    sums = np.where(sums[..., :1] > 0, sums, sums[0])
    return sums[0, :, 0], sums[..., 1:] / sums[..., :1]


def _one_event(bernoulli: Floats, variances: Floats) -> Floats:
    """One over each region's effective rows in a bin. A region with no event borrows the rest's."""
    noise, spread = variances.sum(axis=0), (bernoulli + variances).sum(axis=0)
    return (noise + _BORROWED * noise.mean()) / (spread + _BORROWED * spread.mean())


def _added_noise(variances: Floats, unseen: Floats) -> Floats:
    """(J, K + 1, columns): for each region on its own, the ridge and the events not seen."""
    bins, regions = variances.shape
    apart, spread = np.abs(np.subtract.outer(range(bins), range(bins))), np.sqrt(unseen.T)
    covariances = spread[:, :, None] * spread[:, None, :] * _NEIGHBOURS_CORRELATION**apart
    covariances += (_RIDGE * variances.T + _ROUNDING * variances.mean())[..., None] * np.eye(bins)
    columns = np.einsum("kjc,kl->jklc", np.linalg.cholesky(covariances), np.eye(regions))
    return columns.reshape(bins, regions, -1)


def _smoothing_noise(moments: Moments, shares: Floats) -> tuple[Floats, Floats]:
    """Columns for the bins' means, (J, K + 1, C), and for the sources' unmatched sums, (K, C)."""
    errors = _curve_errors(moments)[:, np.append(filled_bins(moments), -2)]
    regions, places, _ = errors.shape
    columns = np.einsum("kjc,kl->jklc", errors, np.eye(regions)).reshape(places, regions, -1)
    return columns[:-1] / shares[:, None, None], columns[-1, 1:]


def _joined(parts: Sequence[Conditions], draws: int) -> Conditions:
    """The levels share the draws' columns. All are then rotated into the fewest that will do."""
    values, _, _, loadings, null_rates, one_event = zip(*parts, strict=True)
    (rows, sources), levels = values[0].shape, len(parts)
    starts = np.cumsum([draws, *(part.noise.shape[-1] - draws for part in parts)])
    columns = np.zeros((levels, rows * sources + len(null_rates[0]), starts[-1]))
    for level, part in enumerate(parts):
        own = np.vstack([part.rate_noise, part.noise.reshape(rows * sources, -1)])
        columns[level, :, :draws] = own[:, :draws]
        columns[level, :, starts[level] : starts[level + 1]] = own[:, draws:]
    fewest = np.asarray(np.linalg.qr(columns.reshape(-1, starts[-1]).T, mode="r")).T
    fewest, bins = fewest.reshape(*columns.shape[:2], -1), len(null_rates[0])
    rate_noise, noise = fewest[:, :bins], fewest[:, bins:].reshape(levels, rows, sources, -1)
    arrays = values, noise, rate_noise, loadings, null_rates, one_event
    return Conditions(*(np.array(array, dtype=float, order="C") for array in arrays))


def _centred(draws: Floats) -> Floats:
    """Columns of noise, on the last axis: the bias that the draws show, and then their spread.

    The draws may show only part of the bias, so it counts as an error even once it is taken out.
    """
    columns = draws - draws[1:].mean(axis=0)
    columns[1:] /= np.sqrt(len(draws) - 2)
    return np.moveaxis(columns, 0, -1)


@cache
def _polynomials(bins: int, count: int) -> Floats:
    """(count, bins), orthonormal. The bootstrap overstates the noise of rougher contrasts."""
    return np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, bins), count - 1))[0].T
