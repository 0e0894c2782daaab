"""The efficient estimator's distance from whole covariance matrices, and its ends on a lattice."""

from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import block_diag


def lattice(sources, steps):
    counts = combinations_with_replacement(range(sources), steps)
    return (np.array(list(counts))[:, :, None] == np.arange(sources)).mean(axis=1)


def profile(levels, weights, effect=False):
    """Q, the adjusted quantity and its standard error, at each of the (points, S, K) weights."""
    quantity = np.hstack([m.a[:, None] + m.b - effect * m.baseline[:, None] for m in levels])
    means = [m.binned[:, :, 0, 1:] / m.binned[:, :, 0, :1] for m in levels]
    raw = np.hstack([*(each.transpose(0, 2, 1).reshape(len(each), -1) for each in means), quantity])
    added, values, noise, quantity_rows = [], [], [], []
    for moments, mean, w in zip(levels, means, np.swapaxes(weights, 0, 1), strict=True):
        extra, scale = _added_and_scale(moments, mean, w)
        bins, regions = mean.shape[1:]
        powers = np.vander(np.linspace(-1, 1, bins), min(bins, regions), increasing=True).T
        sources = -np.einsum("pk,ij->pikj", w, powers).reshape(len(w), len(powers), -1)
        added += extra
        values.append(np.dstack([powers * np.ones_like(scale)[:, None], sources]))
        noise.append(np.dstack([powers * scale[:, None], sources]))
        quantity_rows.append((moments.binned[0, :, 0, 0], scale, sources.shape[-1]))
    # The quantity's draws hold the target's noise already: it gains what is added or scaled.
    bias = raw[1:].mean(axis=0) - raw[0]
    drawn = np.cov(raw[1:].T) + np.outer(bias, bias)
    extra = block_diag(*added, np.zeros((quantity.shape[1],) * 2))
    flat = weights.reshape(len(weights), -1)

    def rows(blocks, on_target, on_quantity):
        last = [np.pad(share * on_target(s), [(0, 0), (0, n)]) for share, s, n in quantity_rows]
        whole = np.zeros((len(flat), 1 + sum(each.shape[1] for each in blocks), raw.shape[1]))
        whole[:, -1], i, j = np.hstack([*last, on_quantity * flat]), 0, 0
        for each in blocks:
            whole[:, i : i + each.shape[1], j : j + each.shape[2]] = each
            i, j = i + each.shape[1], j + each.shape[2]
        return whole

    y = rows(values, np.zeros_like, 1) @ (raw[0] - bias)
    of_drawn, of_extra = rows(noise, lambda s: s - 1, 1), rows(noise, lambda s: s, 0)
    S = of_drawn @ drawn @ of_drawn.mT + of_extra @ extra @ of_extra.mT
    f, cross = y[:, :-1], S[:, :-1, -1]
    solved = np.linalg.solve(S[:, :-1, :-1], np.dstack([f, cross]))
    adjusted = y[:, -1] - (cross * solved[..., 0]).sum(axis=1)
    se = np.sqrt(S[:, -1, -1] - (cross * solved[..., 1]).sum(axis=1))
    return (f * solved[..., 0]).sum(axis=1), adjusted, se


def _added_and_scale(moments, means, w):
    """Each region's added covariance; and (points, J), the factor on the target's noise."""
    rates, variances = means[0].T, means[1:].var(axis=0, ddof=1).T
    variances += (means[1:].mean(axis=0) - means[0]).T ** 2
    added = [np.diag(0.01 * each) for each in variances]
    if not moments.binary:
        return added, np.ones((len(w), rates.shape[1]))
    bernoulli = rates * (1 - rates)
    noise, spread = variances.sum(axis=1), (bernoulli + variances).sum(axis=1)
    one_event = (noise + noise.mean() / 100) / (spread + spread.mean() / 100)
    bins = np.arange(rates.shape[1])
    for k, floor in enumerate(one_event):
        unseen = np.sqrt(floor * (np.hypot(bernoulli[k], floor) - bernoulli[k]))
        added[k] += np.outer(unseen, unseen) * 0.5 ** np.abs(bins[:, None] - bins)
    null = (rates[0] + 2 * w @ rates[1:]) / 3
    ratio = np.hypot(null * (1 - null), one_event[0]) / np.hypot(bernoulli[0], one_event[0])
    return added, np.sqrt(ratio)


def ends(distance, adjusted, se, limit):
    inside = distance <= limit
    reach = se[inside] * np.sqrt(limit - distance[inside])
    return (adjusted[inside] - reach).min(), (adjusted[inside] + reach).max()
