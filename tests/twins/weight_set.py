"""The weight set as it is written down: SciPy's least squares, and one cvxpy problem a face."""

from itertools import combinations

import cvxpy as cp
import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls
from scipy.stats import chi2

from sdsim.fitting.weights_solver import descend


def whitener(V, n):
    basis = null_space(np.ones((1, len(V))))
    return np.sqrt(n) * np.linalg.solve(np.linalg.cholesky(basis.T @ V @ basis), basis.T)


def statistic(H, h, V, n, w):
    L, zeros = whitener(V, n), np.asarray(w) == 0
    residual = L @ (H @ w - h)
    multipliers = nnls(L[:, zeros], residual)[0] if zeros.any() else np.zeros(0)
    value = np.sum((residual - L[:, zeros] @ multipliers) ** 2)
    return value, max(len(h) - 1 - np.count_nonzero(multipliers), 1)


def contains(H, h, V, n, level, w):
    value, df = statistic(H, h, V, n, w)
    return value <= chi2.ppf(level, df)


def all_faces(sources):
    return [face for size in range(sources) for face in combinations(range(sources), size)]


def face_minimum(H, h, V, n, level, slope, face):
    """+inf if the face is empty."""
    zeros = np.isin(np.arange(len(h)), face)
    x = cp.Variable(len(h), nonneg=True)
    w, multipliers = cp.multiply(~zeros, x), cp.multiply(zeros, x)
    L = whitener(V, n)
    radius = np.sqrt(chi2.ppf(level, max(len(h) - 1 - len(face), 1)))
    residual = L @ (H - h[:, None]) @ w - L / np.linalg.norm(L, axis=0) @ multipliers
    problem = cp.Problem(cp.Minimize(slope @ w), [cp.sum(w) == 1, cp.norm(residual) <= radius])
    return problem.solve(solver=cp.CLARABEL)


def linear_range(H, h, V, n, level, slope):
    low, high = (
        min(face_minimum(H, h, V, n, level, sign * slope, face) for face in all_faces(len(h)))
        for sign in (1, -1)
    )
    return low, -high


def minima_on_every_face(H, h, V, n, level, costs):
    """No face is skipped. The compiled solver stands in for cvxpy, which 2^10 faces would stall."""
    L, none, least = whitener(V, n), np.zeros(len(h)), np.full(len(costs), np.inf)
    critical = chi2.ppf(level, np.maximum(len(h) - 1 - np.arange(len(h)), 1))
    for face in all_faces(len(h)):
        zeros, limit = np.isin(np.arange(len(h)), face), critical[len(face)]
        columns, e = np.where(zeros, -L, L @ (H - h[:, None])), 1.0 - zeros
        G, nearest = columns.T @ columns, e / e.sum()
        if descend(G, none, e, none, -np.inf, nearest) > limit:
            continue
        for goal, cost in enumerate(costs * e):
            x = nearest.copy()
            assert np.isfinite(descend(G, none, e, cost, limit, x))
            least[goal] = min(least[goal], cost @ x)
    return least
