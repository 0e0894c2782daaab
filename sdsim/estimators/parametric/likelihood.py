"""Weighted maximum likelihood for the parametric rivals, with each row's influence.

statsmodels has no Tobit, and its weighted probit would be most of a replication's time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from sdsim.arrays import Bools, Floats
from sdsim.errors import EstimationError

_MOST_STEPS = 100
_MOST_HALVINGS = 40
_TOLERANCE = 1e-11
_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


class Point(NamedTuple):
    """A concave log-likelihood at some coefficients."""

    coefficients: Floats
    value: float
    scores: Floats
    """(rows, coefficients), weighted."""
    information: Floats
    """Minus the Hessian."""

    def influence(self, gradient: Floats) -> Floats:
        """Each row's part in the error of a function of the coefficients with this gradient."""
        return self.scores @ np.linalg.solve(self.information, gradient)


def maximise(evaluate: Callable[[Floats], Point], start: Floats) -> Point:
    """Newton's method, halving any step that does not climb."""
    with np.errstate(all="ignore"):
        point = evaluate(start)
        for _ in range(_MOST_STEPS):
            gradient = point.scores.sum(axis=0)
            try:
                step = np.linalg.solve(point.information, gradient)
            except np.linalg.LinAlgError:
                break
            if 0 <= gradient @ step < _TOLERANCE * (len(point.scores) + abs(point.value)):
                return evaluate(point.coefficients + step)
            trials = (evaluate(point.coefficients + step / 2**k) for k in range(_MOST_HALVINGS))
            higher = next((trial for trial in trials if trial.value > point.value), None)
            if higher is None:
                break
            point = higher
    raise EstimationError(
        "The likelihood of the target's rows has no maximum: the regressors fit them perfectly. "
        "Use fewer covariates or more rows."
    )


class Link(NamedTuple):
    """E[y] = mean(η), and a likelihood for it."""

    mean: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    inverse: Callable[[float], Floats]
    likelihood: Callable[[Floats, Floats], tuple[Floats, Floats, Floats]]
    """Of η and y: each row's log-likelihood, its derivative, and minus its second derivative."""


def _log_density(z: Floats) -> Floats:
    return -0.5 * z * z - _LOG_ROOT_TWO_PI


def _probit(eta: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
    sign = 2 * y - 1
    value = special.log_ndtr(sign * eta)
    score = sign * np.exp(_log_density(eta) - value)
    return value, score, score * (score + eta)


def _logit(eta: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
    mean = special.expit(eta)
    return special.log_expit((2 * y - 1) * eta), y - mean, mean * (1 - mean)


def _squares(eta: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
    return -0.5 * (y - eta) ** 2, y - eta, np.ones_like(eta)


def _inside(share: float) -> float:
    return min(max(share, 1e-15), 1 - 1e-15)


PROBIT = Link(
    mean=special.ndtr,
    slope=lambda eta: np.exp(_log_density(eta)),
    inverse=lambda share: special.ndtri(_inside(share)),
    likelihood=_probit,
)
LOGIT = Link(
    mean=special.expit,
    slope=lambda eta: special.expit(eta) * special.expit(-eta),
    inverse=lambda share: special.logit(_inside(share)),
    likelihood=_logit,
)
IDENTITY = Link(np.asarray, np.ones_like, np.asarray, _squares)


def regress(link: Link, terms: Floats, outcome: Floats, weights: Floats) -> Point:
    """The regression E[outcome] = mean(terms @ coefficients)."""

    def evaluate(coefficients: Floats) -> Point:
        value, score, curvature = link.likelihood(terms @ coefficients, outcome)
        information = (terms.T * (weights * curvature)) @ terms
        scores = terms * (weights * score)[:, None]
        return Point(coefficients, float(weights @ value), scores, information)

    best = maximise(evaluate, np.zeros(terms.shape[1]))
    if link is not IDENTITY and best.value > -1e-6 * weights.mean():
        raise EstimationError(
            "The regressors predict every outcome in the target perfectly, so the likelihood has "
            "no maximum. Use fewer covariates or more rows, or the linear model."
        )
    return best


class Censored(NamedTuple):
    """Standard normal errors, each known to be `upper @ θ`, or to lie below that.

    θ's last entry is 1/σ. In this form (Olsen's) the log-likelihood is concave.
    """

    upper: Floats
    exact: Bools
    floored: Bools
    """The rows whose error also lies above `lower @ θ`."""
    lower: Floats
    """For those rows only."""


def fit_censored(data: Censored, weights: Floats, start: Floats) -> Point:
    seen, seen_weights = data.upper[data.exact], weights[data.exact]
    upper, hidden_weights = data.upper[~data.exact], weights[~data.exact]
    floored = data.floored[~data.exact]
    seen_information = (seen.T * seen_weights) @ seen

    def evaluate(theta: Floats) -> Point:
        error, top, bottom = seen @ theta, upper @ theta, data.lower @ theta
        log_mass = special.log_ndtr(top)
        log_mass[floored] = _log_mass_between(bottom, top[floored])
        at_top = np.exp(_log_density(top) - log_mass)
        at_bottom = np.exp(_log_density(bottom) - log_mass[floored])
        hidden = upper * at_top[:, None]
        hidden[floored] -= data.lower * at_bottom[:, None]

        scores = np.empty_like(data.upper)
        scores[~data.exact] = hidden
        scores[data.exact] = -seen * error[:, None]
        scores[data.exact, -1] += 1 / theta[-1]
        information = (
            seen_information
            + (hidden.T * hidden_weights) @ hidden
            + (upper.T * (hidden_weights * top * at_top)) @ upper
            - (data.lower.T * (hidden_weights[floored] * bottom * at_bottom)) @ data.lower
        )
        information[-1, -1] += seen_weights.sum() / theta[-1] ** 2
        value = seen_weights @ (np.log(theta[-1]) + _log_density(error)) + hidden_weights @ log_mass
        return Point(theta, value, scores * weights[:, None], information)

    return maximise(evaluate, start)


def _log_mass_between(bottom: Floats, top: Floats) -> Floats:
    # By symmetry, work in the left tail, where the distribution function keeps its digits.
    near = special.log_ndtr(np.minimum(top, -bottom))
    far = special.log_ndtr(np.minimum(bottom, -top))
    return near + np.log1p(-np.exp(far - near))
