"""The estimator as a careful user would write it from the paper, in vectorised NumPy.

All pairs within a period, L-BFGS with the analytic gradient from a warm start, and dense kernel
matrices. It is the baseline of the speed figures.
"""

import numpy as np
from scipy.optimize import minimize

from sdsim.arrays import Floats
from sdsim.data.sample import Rows, Sample

CANDIDATE_BANDWIDTHS = 17
"""As many as the product tries."""


def index_coefficients(rows: Rows, start: Floats) -> Floats:
    assert rows.wage is not None
    y = np.log(np.maximum(np.where(rows.outcome == 0, 0, rows.wage) / rows.policy, 1))
    members = [np.flatnonzero(rows.period == period) for period in np.unique(rows.period)]
    i, j = np.hstack([each[np.array(np.triu_indices(len(each), 1))] for each in members])
    difference, offset = rows.x[i] - rows.x[j], np.log(rows.policy[j] / rows.policy[i])
    first, second = y[i], y[j]

    def loss(gamma: Floats) -> tuple[float, Floats]:
        # Beyond the overlap the loss goes on along its tangent, which gives its three branches.
        z = difference @ gamma + offset
        inside = np.clip(z, -second, first)
        residual = first - second - inside
        value = np.mean(residual * (residual - 2 * (z - inside)))
        return float(value), -2 * (residual @ difference) / len(z)

    # These tolerances leave an error like that of the product's draws, about 1e-6.
    options = {"gtol": 1e-7, "ftol": 1e-14}
    return minimize(loss, start, jac=True, method="L-BFGS-B", options=options).x


def kernel_matrix(queries: Floats, index: Floats, bandwidth: float) -> Floats:
    return np.maximum(1 - ((queries[:, None] - index) / bandwidth) ** 2, 0) ** 2


def leave_out_error(index: Floats, outcome: Floats, bandwidth: float) -> float:
    kernel = kernel_matrix(index, index, bandwidth)
    np.fill_diagonal(kernel, 0)
    return float(np.mean((outcome - kernel @ outcome / kernel.sum(axis=1)) ** 2))


def moments(
    regions: list[Rows], population: Rows, policy: float, starts: list[Floats], widths: list[float]
) -> tuple[Floats, Floats, float, Floats]:
    """H, h, a and b."""
    curves, inside = [], []
    for rows, start, bandwidth in zip(regions, starts, widths, strict=True):
        gamma = index_coefficients(rows, start)
        index, queries = rows.x @ gamma - np.log(rows.policy), population.x @ gamma - np.log(policy)
        moved = np.clip(queries, index.min(), index.max())
        kernel = kernel_matrix(moved, index, bandwidth)
        curves.append(kernel @ rows.outcome / kernel.sum(axis=1))
        inside.append(moved == queries)
    own, sources, matched, n = curves[0], np.array(curves[1:]), inside[0], len(population)
    kept = sources * matched
    return kept @ sources.T / n, kept @ own / n, own @ matched / n, sources @ ~matched / n


def draw(
    sample: Sample, starts: list[Floats], widths: list[float], rng: np.random.Generator
) -> tuple[Floats, Floats, float, Floats]:
    *regions, population = (
        rows.take(rng.integers(len(rows), size=len(rows)))
        for rows in (sample.target, *sample.sources, sample.population)
    )
    return moments(regions, population, sample.new_policy, starts, widths)
