"""The index test's linear term in one region, with SciPy's splines and a dense regression."""

import numpy as np
from scipy.interpolate import BSpline


def spline_residuals(index, weights, values, terms):
    inner = np.quantile(np.unique(index), np.linspace(0, 1, terms - 2))
    basis = BSpline.design_matrix(index, np.pad(inner, 3, mode="edge"), 3).toarray()
    roots = np.sqrt(weights)
    return values - basis @ np.linalg.lstsq(basis * roots[:, None], values * roots)[0]


def linear_score(rows, weights, gamma, strength, terms):
    term = -np.log(rows.policy)
    index = rows.x @ gamma + strength * term
    outcome, policy = (spline_residuals(index, weights, v, terms) for v in (rows.outcome, term))
    return weights @ (outcome * policy)
