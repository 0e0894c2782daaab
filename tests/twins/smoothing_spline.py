"""The smoothing spline and its posterior, from dense matrices with a row for each observation."""

import numpy as np

EVEN = np.linspace(-0.9, 0.9, 73)
KNOTS = 2 * EVEN / (1 - abs(EVEN))
BANDWIDTHS = 2 ** np.arange(-4, 4.1, 0.25)


def roughness():
    rows = np.zeros((len(KNOTS) - 2, len(KNOTS)))
    for j, (left, right) in enumerate(zip(np.diff(KNOTS), np.diff(KNOTS)[1:], strict=False)):
        rows[j, j : j + 3] = [1 / left, -1 / left - 1 / right, 1 / right]
        rows[j] /= np.sqrt((left + right) / 2)
    return rows.T @ rows


class Spline:
    def __init__(self, index, weights):
        self.index, self.shares = index[weights > 0], weights[weights > 0] / weights.sum()
        self.kept, self.centre = weights > 0, self.shares @ self.index
        self.spread = np.sqrt(self.shares @ (self.index - self.centre) ** 2)
        self.design = self.hats(self.index)
        self.gram = self.design.T * self.shares @ self.design

    def hats(self, values):
        z = (values - self.centre) / self.spread
        return np.column_stack([np.interp(z, KNOTS, height) for height in np.eye(len(KNOTS))])

    def smoother(self, queries, bandwidth):
        """(queries, rows): each fitted value's weights on the outcomes."""
        precision = self.gram + (bandwidth / self.spread / 3.6) ** 4 * roughness()
        inside = np.clip(queries, self.index.min(), self.index.max())
        return self.hats(inside) @ np.linalg.solve(precision, self.design.T * self.shares)

    def posterior(self, outcome, rows):
        """The bandwidths' chances, and the second moment of the heights about the mean."""
        y = outcome[self.kept] - self.shares @ outcome[self.kept]
        logs, moments = [], []
        for penalty in (BANDWIDTHS / 3.6) ** 4:
            precision = self.gram + penalty * roughness()
            mean = np.linalg.solve(precision, self.design.T @ (self.shares * y))
            misfit = self.shares @ (y - self.design @ mean) ** 2
            noise = (misfit + penalty * mean @ roughness() @ mean) / (rows - 2)
            speed = np.sqrt(noise / penalty / (self.shares @ y**2))
            deviance = (rows - 2) * np.log(noise) + np.linalg.slogdet(precision)[1]
            deviance -= (len(KNOTS) - 2) * np.log(penalty)
            logs.append(np.log(speed) - speed - deviance / 2)
            moments.append(np.outer(mean, mean) + noise * np.linalg.inv(precision))
        chances = np.exp(logs - np.max(logs))
        return chances / chances.sum(), np.average(moments, axis=0, weights=chances)
