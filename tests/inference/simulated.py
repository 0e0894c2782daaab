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


def weight_problem(rng, weights, *, smooth=False, misfit=0.0, n=2000):
    """H, h, V and n. Smooth curves are alike, so that H is as badly conditioned as on real data."""
    sources, points = len(weights), 10 * len(weights)
    m = rng.random((sources, points))
    if smooth:
        index = np.linspace(-1, 1, points)
        m = 0.01 * m + 1 / (1 + np.exp(rng.normal(0, 0.3, (sources, 1)) - index))
    H = m @ m.T / points
    scores = m * rng.uniform(0.3, 1.0, points)
    V = scores @ scores.T / points
    errors = scores @ rng.standard_normal(points) / np.sqrt(points * n)
    return H, H @ weights + (1 + misfit) * errors, V, n
