"""Replications without the runner, and what their Monte Carlo error allows."""

import numpy as np
from scipy.stats import binom

from sdsim.estimators.base import Context


def drawn(design, replication=0):
    """A sample and its context."""
    return design.sample(np.random.default_rng(replication)), Context(
        np.random.SeedSequence(replication, spawn_key=(1,))
    )


def plausible(events, rate):
    """Whether the count of events lies in the central 99.8% of its binomial law."""
    low, high = binom.interval(0.998, len(events), rate)
    return low <= np.sum(events) <= high


def not_above(events, rate):
    return np.sum(events) <= binom.ppf(0.999, len(events), rate)


def error_of_mean(values, truth):
    """In standard errors."""
    values = np.asarray(values)
    return (values.mean(axis=0) - truth) / (values.std(axis=0, ddof=1) / np.sqrt(len(values)))
