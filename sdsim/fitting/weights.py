"""The weights that minimise w'Hw − 2w'h, on the simplex or over the linear span."""

from typing import Literal

import numpy as np

from sdsim.arrays import Floats
from sdsim.compiled import kernel
from sdsim.errors import EstimationError
from sdsim.fitting.weights_solver import descend

Solver = Literal["active-set", "cvxpy"]

SINGULAR = 1e-12
"""An eigenvalue below this share of the largest is rounding error."""

_ACTIVE_SET_ZERO = 1e-12
_INTERIOR_POINT_ZERO = 1e-6


def simplex_weights(H: Floats, h: Floats, solver: Solver = "active-set") -> Floats:
    """A minimiser on the simplex, whose zeros are exact. Leading axes hold separate problems."""
    sources = h.shape[-1]
    stacked_H = np.array(H, dtype=float, order="C").reshape(-1, sources, sources)
    stacked_h = np.array(h, dtype=float, order="C").reshape(-1, sources)
    if solver == "cvxpy":
        weights = np.array(list(map(_by_cvxpy, stacked_H, stacked_h)))
        weights[weights < _INTERIOR_POINT_ZERO] = 0.0
    else:
        weights = _by_active_set(stacked_H, stacked_h)
        weights[weights < _ACTIVE_SET_ZERO] = 0.0
    if not np.isfinite(weights).all():
        raise EstimationError(
            "The weights could not be computed. Check that the outcomes are finite numbers, "
            'or try solver = "cvxpy".'
        )
    return (weights / weights.sum(axis=1, keepdims=True)).reshape(h.shape)


def span_weights(H: Floats, h: Floats) -> Floats:
    """The shortest unconstrained minimiser. Leading axes hold separate problems."""
    return (np.linalg.pinv(H, SINGULAR, hermitian=True) @ h[..., None])[..., 0]


@kernel
def _by_active_set(H: Floats, h: Floats) -> Floats:
    problems, sources = h.shape
    weights = np.zeros((problems, sources))
    all_weights, no_cost = np.ones(sources), np.zeros(sources)
    for i in range(problems):
        best = 0
        for k in range(sources):
            if H[i, k, k] - 2 * h[i, k] < H[i, best, best] - 2 * h[i, best]:
                best = k
        weights[i, best] = 1.0
        if not np.isfinite(descend(H[i], h[i], all_weights, no_cost, -np.inf, weights[i])):
            weights[i, best] = np.nan
    return weights


def _by_cvxpy(H: Floats, h: Floats) -> Floats:
    import cvxpy as cp

    scale = np.trace(H) or 1.0
    w = cp.Variable(len(h), nonneg=True)
    loss = cp.quad_form(w, H / scale, assume_PSD=True) - 2 * (h / scale) @ w
    problem = cp.Problem(cp.Minimize(loss), [cp.sum(w) == 1])
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-10)
    return np.full(len(h), np.nan) if w.value is None else w.value
