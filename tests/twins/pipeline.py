"""The estimator as the paper states it: copied rows, every pair, dense kernel matrices."""

import numpy as np
from scipy.optimize import minimize

from sdsim.fitting.smoothers.base import IN_GAP, INSIDE, OUTSIDE


def pair_loss(gamma, x, offset, y, group, weights):
    """The Honoré–Powell loss, its gradient and its Hessian, pair by pair."""
    i, j = np.nonzero(np.triu(group[:, None] == group, 1))
    difference, w = x[i] - x[j], weights[i] * weights[j]
    z = difference @ gamma + offset[i] - offset[j]
    low, high = z <= -y[j], z >= y[i]
    branches = [y[i] ** 2 - 2 * y[i] * (y[j] + z), y[j] ** 2 - 2 * y[j] * (y[i] - z)]
    loss = np.select([low, high], branches, (y[i] - y[j] - z) ** 2)
    slope = np.select([low, high], [-2 * y[i], 2 * y[j]], -2 * (y[i] - y[j] - z))
    hessian = 2 * (difference.T * (w * ~low * ~high)) @ difference
    return w @ loss, (w * slope) @ difference, hessian


def pair_problem(rows, within=True):
    """The arguments of `pair_loss` after γ."""
    rows = rows.take(~(np.isnan(rows.wage) & (rows.outcome != 0)))
    wage = np.where(rows.outcome == 0, rows.policy, np.maximum(rows.wage, rows.policy))
    y = np.log(wage) - np.log(rows.policy)
    return rows.x, -np.log(rows.policy), y, rows.period * within, rows.weights


def honore_powell(rows, within=True):
    problem = pair_problem(rows, within)
    found = minimize(
        lambda gamma: pair_loss(gamma, *problem)[:2],
        np.full(rows.x.shape[1], 0.1),
        jac=True,
        method="BFGS",
        options={"gtol": 1e-9},
    )
    return found.x


def local_fit(index, y, weights, query, bandwidth, linear):
    u = (index - query) / bandwidth
    k = weights * np.where(np.abs(u) < 1, (1 - u**2) ** 2, 0)
    if k.sum() == 0:
        return np.nan
    mean_u, mean_y = np.average(u, weights=k), np.average(y, weights=k)
    variance = max(np.average((u - mean_u) ** 2, weights=k), mean_u**2 / 9)
    if not linear or variance == 0:
        return mean_y
    return mean_y - mean_u * np.average((u - mean_u) * (y - mean_y), weights=k) / variance


def smooth(index, y, weights, queries, bandwidth, linear=False):
    present = weights > 0
    index, y, weights = index[present], y[present], weights[present]
    values, places = [], []
    for query in queries:
        point = np.clip(query, index.min(), index.max())
        place = INSIDE if point == query else OUTSIDE
        if not (np.abs((index - point) / bandwidth) < 1).any():
            ordered = np.sort(index)
            point, place = ordered[np.abs(ordered - point).argmin()], IN_GAP
        values.append(local_fit(index, y, weights, point, bandwidth, linear))
        places.append(place)
    return np.array(values), np.array(places)


def leave_out_error(index, y, weights, bandwidth, linear):
    """Row by row, each predicted without the rows that share its index value."""
    total = 0.0
    for value, outcome, weight in zip(index, y, weights, strict=True):
        others = index != value
        fit = local_fit(index[others], y[others], weights[others], value, bandwidth, linear)
        if np.isnan(fit):
            ordered = np.sort(index[others])
            nearest = index == ordered[np.abs(ordered - value).argmin()]
            fit = np.average(y[nearest], weights=weights[nearest])
        total += weight * (outcome - fit) ** 2
    return total


def moments(regions, population, new_policy, bandwidth, linear=False, last_period=False):
    """H, h, a, b and the baseline, for the target and sources in `regions`."""
    curves = []
    for rows in regions:
        gamma = honore_powell(rows)
        index = rows.x @ gamma - np.log(rows.policy)
        queries = population.x @ gamma - np.log(new_policy)
        curves.append(smooth(index, rows.outcome, rows.weights, queries, bandwidth, linear)[0])
        if len(curves) == 1:
            seen = population.x @ gamma - np.log(population.policy) if last_period else index
            matched = (seen.min() <= queries) & (queries <= seen.max())
    share = population.weights / population.weights.sum()
    own, sources = curves[0], np.array(curves[1:])
    return {
        "H": (sources * share * matched) @ sources.T,
        "h": sources @ (own * share * matched),
        "a": own @ (share * matched),
        "b": sources @ (share * ~matched),
        "baseline": share @ population.outcome,
    }
