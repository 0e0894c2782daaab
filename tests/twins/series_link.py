"""The profiled least-squares loss, from a dense design matrix."""

from itertools import product

import numpy as np

from sdsim.fitting.indices.series_link import RIDGE


def loss(indices, outcome, weights, degree):
    """For (D, rows) indices on any scale."""
    shares = weights / weights.sum()
    z = indices - (indices @ shares)[:, None]
    z /= np.sqrt(z**2 @ shares)[:, None]
    u = z / np.sqrt(2 + z**2)
    powers = [p for p in product(range(degree + 1), repeat=len(z)) if 0 < sum(p) <= degree]
    terms = np.column_stack([np.ones(len(outcome)), *z, *(np.prod(u.T**p, axis=1) for p in powers)])
    penalty = np.sqrt(RIDGE) * np.eye(terms.shape[1])[1:]
    design = np.vstack([terms * np.sqrt(shares)[:, None], penalty])
    wanted = np.append(outcome * np.sqrt(shares), np.zeros(len(penalty)))
    return np.sum((wanted - design @ np.linalg.lstsq(design, wanted)[0]) ** 2)
