"""Weights that let the workers who report a wage stand for those who do not.

Dropping workers without a wage, while keeping all the non-employed, over-represents the censored
rows. A wage equation is then inconsistent even if wages are missing completely at random.
"""

from typing import Literal

import numpy as np
from scipy.special import expit, logit

from sdsim.arrays import Bools, Floats
from sdsim.data.sample import Rows
from sdsim.spec import Spec

# Relative to the total weight. It keeps the fit finite when a group always or never reports.
_RIDGE = 1e-4
_LEAST_RELATIVE_CHANCE = 0.1
_TOLERANCE = 1e-10
_MOST_STEPS = 200
_LONGEST_STEP = 2.0


class WageOptions(Spec):
    missing_wages: Literal["reweight", "drop"] = "reweight"
    """Workers with a wage stand for similar ones without; or those are dropped, which biases γ."""


def lacks_wage(rows: Rows) -> Bools:
    """The workers whose wage is unknown."""
    assert rows.wage is not None
    return np.isnan(rows.wage) & (rows.outcome != 0)


class WageReporting:
    """A logit for having a wage, among one region's workers, on the covariates and the period.

    No chance counts as less than a tenth of its period's share, which bounds the weights.
    """

    def __init__(self, rows: Rows) -> None:
        lacking, working = lacks_wage(rows), rows.outcome != 0
        period = np.unique(rows.period, return_inverse=True)[1]
        without = np.bincount(period, rows.weights * lacking)
        with_wage = np.bincount(period, rows.weights * (working & ~lacking))
        # Where nobody reports, the non-employed alone would stand for the period.
        self._kept = ~lacking & ((with_wage > 0) | (without == 0))[period]
        modelled = np.flatnonzero(working & ((with_wage > 0) & (without > 0))[period])
        self._rows = modelled[np.argsort(period[modelled], kind="stable")]
        periods, self._starts, self._period = np.unique(
            period[self._rows], return_index=True, return_inverse=True
        )
        share = (with_wage[periods] / (with_wage + without)[periods])[self._period]
        self._least = _LEAST_RELATIVE_CHANCE * share
        self._reports, self._weights = ~lacking[self._rows], rows.weights[self._rows]
        self._log_odds = logit(share)
        if len(self._rows):
            self._fit(rows.x[self._rows])

    @property
    def unrepresented_share(self) -> float:
        """Of the workers in the logit, those whose like report too rarely to stand for them."""
        rare = expit(self._log_odds) < self._least
        return float(self._weights @ rare / self._weights.sum()) if rare.any() else 0.0

    def chances(self) -> Floats:
        """Each worker's chance of having a wage."""
        chances = self._kept.astype(float)
        chances[self._rows] = expit(self._log_odds)
        return chances

    def reweighted(self, weights: Floats) -> Floats:
        """(draws, rows) weights for a wage equation. One Newton step refits each draw's logit."""
        result = weights * self._kept
        if len(self._rows):
            changes = weights[:, self._rows] - self._weights
            log_odds = self._log_odds + self._step(changes * self._residual, 0.0)[0]
            result[:, self._rows] /= np.maximum(expit(log_odds), self._least)
        return result

    def with_own_error(self, parts: Floats) -> Floats:
        """The rows' parts in a reweighted sum, once each row also moves the fitted chances."""
        total = parts.copy()
        if len(self._rows):
            chance = expit(self._log_odds)
            on_log_odds = -parts[self._rows] * (1 - chance) * (chance > self._least)
            # Newton's step is a symmetric map from scores to log odds, so it is its own adjoint.
            on_scores = self._step(on_log_odds[None], 0.0)[0][0]
            total[self._rows] += self._weights * self._residual * on_scores
        return total

    def _fit(self, x: Floats) -> None:
        shares = self._weights / self._weights.sum()
        x = x - shares @ x
        spread = np.sqrt(shares @ x**2)
        x = x / np.where(np.ptp(x, axis=0) > 0, spread, np.inf)
        slopes, ridge = np.zeros(x.shape[1]), _RIDGE * self._weights.sum()
        for _ in range(_MOST_STEPS):
            chance = expit(self._log_odds)
            self._residual = self._reports - chance
            variance = self._weights * chance * (1 - chance)
            self._information = np.add.reduceat(variance, self._starts)
            # Taking out each period's mean solves for the period effects without their dummies.
            means = np.add.reduceat(variance[:, None] * x, self._starts)
            self._x = x - (means / self._information[:, None])[self._period]
            gram = self._x.T @ (variance[:, None] * self._x) + ridge * np.eye(len(slopes))
            self._inverse = np.linalg.inv(gram)
            step, slope_step = self._step((self._weights * self._residual)[None], ridge * slopes)
            length = np.abs(step).max()
            if length < _TOLERANCE:
                return
            damping = min(1.0, _LONGEST_STEP / length)
            self._log_odds = self._log_odds + damping * step[0]
            slopes = slopes + damping * slope_step[0]

    def _step(self, scores: Floats, penalty: Floats | float) -> tuple[Floats, Floats]:
        """Newton's change of the log odds and of the slopes, for each row of weighted residuals."""
        # A product for each draw, so that none is rounded differently for its neighbours.
        slopes = (np.ascontiguousarray(scores)[:, None] @ self._x - penalty) @ self._inverse
        effects = np.add.reduceat(scores, self._starts, axis=1) / self._information
        return (slopes @ self._x.T)[:, 0] + effects[:, self._period], slopes[:, 0]
