"""Moments of stated curves observed with Gaussian noise, whose draws add that noise once more."""

import numpy as np

from sdsim.fitting.moments import Moments

POINTS, MATCHED = 30, 24
INDEX = np.linspace(0, 1, POINTS)
HUMP = np.exp(-(((INDEX - 0.3) / 0.08) ** 2))


def waves(sources):
    """(K, points): curves that are easy to tell apart."""
    return 0.5 + 0.3 * np.cos(np.pi * np.outer(1 + np.arange(sources), INDEX / 0.8))


def true_theta(weights):
    return np.mean(np.array(weights) @ waves(len(weights)))


def simulate(rng, weights, *, curves=None, gap=0.0, noise=0.03, draws=200, bins=6, matched=MATCHED):
    """`gap` is added to the target's curve. The last points are unmatched; bin 0 is beside them."""
    curves = waves(len(weights)) if curves is None else curves
    truth = np.vstack([np.array(weights) @ curves + gap, curves])
    errors = noise * rng.standard_normal((draws + 1, *truth.shape))
    errors[1:] += errors[0]
    m = truth + errors
    z = np.concatenate([np.ones((draws + 1, 1, POINTS)), m], axis=1)
    parts = np.array_split(np.arange(matched)[::-1], bins)
    binned = np.stack([z[..., p] @ z[..., p].transpose(0, 2, 1) for p in parts], axis=1) / POINTS
    b = m[:, 1:, matched:].sum(axis=2) / POINTS
    return Moments(500, binned, b, baseline=m[:, 0].mean(axis=1) + 0.1)
