"""The product-kernel regression, one query at a time over all rows."""

import numpy as np

from sdsim.fitting.smoothers.base import IN_GAP, INSIDE, OUTSIDE
from sdsim.fitting.smoothers.product import SLOPE_RIDGE


def fit_near(points, outcome, weights, point, linear):
    """The fit at a point, in bandwidths, and whether it had to move to the nearest row."""
    distance = points - point
    kernel = weights * np.prod(np.maximum(1 - distance**2, 0) ** 2, axis=1)
    if not kernel.any():
        nearest = points[np.argmin((distance**2).sum(axis=1))]
        return fit_near(points, outcome, weights, nearest, linear)[0], True
    kernel /= kernel.sum()
    if not linear:
        return kernel @ outcome, False
    terms = np.column_stack([np.ones(len(points)), distance])
    ridge = np.diag([0] + [SLOPE_RIDGE] * len(point))
    return np.linalg.solve((terms.T * kernel) @ terms + ridge, terms.T @ (kernel * outcome))[
        0
    ], False


def curve(index, outcome, weights, queries, bandwidth, linear):
    present = weights > 0
    points, outcome, weights = index.T[present] / bandwidth, outcome[present], weights[present]
    values, places = [], []
    for query in queries.T / bandwidth:
        point = np.clip(query, points.min(axis=0), points.max(axis=0))
        value, moved = fit_near(points, outcome, weights, point, linear)
        values.append(value)
        places.append(OUTSIDE if (point != query).any() else IN_GAP if moved else INSIDE)
    return np.array(values), np.array(places)


def leave_out_loss(index, outcome, weights, bandwidth, linear):
    """Each row is predicted without any row at its own point."""
    order = np.lexsort(index[::-1])
    order = order[weights[order] > 0]
    points, outcome, weights = index.T[order] / bandwidth, outcome[order], weights[order]
    loss = 0.0
    for point, y, weight in zip(points, outcome, weights, strict=True):
        others = (points != point).any(axis=1)
        fit = fit_near(points[others], outcome[others], weights[others], point, linear)[0]
        loss += weight * (y - fit) ** 2
    return loss
