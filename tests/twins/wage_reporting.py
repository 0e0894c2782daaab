"""The chance of having a wage, by a logit with a dummy for each period."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

RIDGE = 1e-4


def reweighted(rows, weights):
    working = rows.outcome != 0
    reports = ~np.isnan(rows.wage[working])
    x, own = rows.x[working], weights[working] / weights[working].sum()
    x = (x - own @ x) / np.sqrt(own @ (x - own @ x) ** 2)
    design = np.column_stack([x, rows.period[working, None] == np.unique(rows.period)])
    penalty = RIDGE * (np.arange(design.shape[1]) < x.shape[1])

    def loss(beta):
        odds = design @ beta
        value = own @ (np.logaddexp(0, odds) - reports * odds) + penalty @ beta**2 / 2
        return value, design.T @ (own * (expit(odds) - reports)) + penalty * beta

    beta = minimize(loss, np.zeros(design.shape[1]), jac=True, method="BFGS", tol=1e-12).x
    result = weights.copy()
    result[working] *= reports / expit(design @ beta)
    return result
