"""Parametric models of the target, each reduced to its prediction and the rows' parts in it."""

from typing import NamedTuple

import numpy as np

from sdsim.arrays import Bools, Floats
from sdsim.data.sample import Sample
from sdsim.errors import EstimationError
from sdsim.estimators.parametric_likelihood import (
    PROBIT,
    Censored,
    Link,
    Point,
    fit_censored,
    regress,
)
from sdsim.estimators.parametric_terms import Terms, require_independent


class Prediction(NamedTuple):
    values: Floats
    """The predicted outcome of each row of the population."""
    influence: Floats
    """Each target row's part in the error of their mean."""


def reduced_form(sample: Sample, link: Link, terms: Terms) -> Prediction:
    """E[y] = F(terms'β)."""
    fit = regress(link, terms.fitted, sample.target.outcome, _relative_weights(sample))
    return _predict(sample, link, fit, terms.new)


def curve_on_tobit_index(sample: Sample, link: Link, degree: int) -> Prediction:
    """E[y] = F(a polynomial in μ), with μ = x'γ − log v and γ from a Tobit of the wage."""
    wages = _Wages.of(sample)
    tobit = _tobit(wages)
    precision = tobit.coefficients[-1]
    gamma = tobit.coefficients[1:-1] / precision
    x, new_x = (side[:, 1:-1] for side in wages.terms)
    index, new_index = (side[:, 1:] @ np.append(gamma, 1) for side in wages.terms)
    if len(np.unique(index)) <= degree:
        raise EstimationError(
            f"The target's index takes too few values for a curve of degree {degree}. "
            "Lower the degree, or add covariates."
        )
    (powers, slopes), (new_powers, new_slopes) = _powers(index, degree), _powers(new_index, degree)
    curve = regress(link, powers, sample.target.outcome, wages.weights)
    beta = curve.coefficients

    # γ moves the prediction directly, and through β, whose equations contain it.
    sensitivity = _shares(sample) * link.slope(new_powers @ beta)
    on_scores = np.linalg.solve(curve.information, sensitivity @ new_powers)
    _, score, curvature = link.likelihood(powers @ beta, sample.target.outcome)
    through_beta = score * (slopes @ on_scores) - curvature * (slopes @ beta) * (powers @ on_scores)
    on_gamma = (sensitivity * (new_slopes @ beta)) @ new_x + (wages.weights * through_beta) @ x
    on_tobit = np.concatenate([[0], on_gamma, [-on_gamma @ gamma]]) / precision
    influence = curve.scores @ on_scores + tobit.influence(on_tobit)
    return Prediction(link.mean(new_powers @ beta), influence)


def joint_structural(sample: Sample) -> Prediction:
    """One likelihood for log M ~ N(c + x'γ, σ²), work when M ≥ v, and the wage max(δM, v).

    With a = (c + x'γ − log v)/σ and d = (log δ)/σ, a row's error is below −a without work,
    between −a and −a − d at the minimum, and above −a where the wage is unknown.
    """
    wages = _Wages.of(sample)
    employed, paid_more = sample.target.outcome == 1, wages.excess > 0
    unknown = np.isnan(wages.excess)
    at_minimum = employed & ~paid_more & ~unknown
    (terms, new), start = wages.terms, wages.start
    upper = np.where(unknown[:, None], terms, -terms)
    upper[paid_more, -1] += wages.excess[paid_more]
    # With nobody at the minimum, the likelihood is highest on the boundary δ = 1.
    if at_minimum.any():
        upper = np.column_stack([-1.0 * (employed & ~unknown), upper])
        terms, new = (np.column_stack([np.zeros(len(side)), side]) for side in wages.terms)
        start = np.append(-0.2, start)
    data = Censored(upper, paid_more, at_minimum, -terms[at_minimum])
    return _predict(sample, PROBIT, fit_censored(data, wages.weights, start), new)


class _Wages(NamedTuple):
    terms: Terms
    """1, x and −log v."""
    excess: Floats
    """max(log wage − log v, 0), NaN for the employed whose wage is unknown."""
    employed: Bools
    weights: Floats
    start: Floats
    """Least squares on the uncensored rows, over their σ, and then 1/σ."""

    @classmethod
    def of(cls, sample: Sample) -> "_Wages":
        rows = sample.target
        assert rows.wage is not None
        x = Terms(rows.x, sample.x_under_new_policy).standardised().with_constant()
        log_policy = np.log(rows.policy)
        centre = log_policy.mean()
        terms = Terms(
            np.column_stack([x.fitted, centre - log_policy]),
            np.column_stack([x.new, np.full(len(x.new), centre - np.log(sample.new_policy))]),
        )
        ratio = np.where(rows.outcome == 0, 1, rows.wage / rows.policy)
        excess = np.log(np.maximum(ratio, 1))
        seen = excess > 0
        if seen.sum() <= terms.fitted.shape[1]:
            raise EstimationError(
                f"The target has {seen.sum()} wages above the minimum, too few for a Tobit with "
                f"{rows.x.shape[1]} covariates. Use more rows or fewer covariates."
            )
        regressors, log_wage = x.fitted[seen], (excess - terms.fitted[:, -1])[seen]
        require_independent(
            regressors[:, 1:], sample.covariates, "the target's rows paid above the minimum"
        )
        slopes = np.linalg.solve(regressors.T @ regressors, regressors.T @ log_wage)
        spread = max((log_wage - regressors @ slopes).std(), 1e-6)
        start = np.append(slopes, 1) / spread
        return cls(terms, excess, rows.outcome != 0, _relative_weights(sample), start)


def _tobit(wages: _Wages) -> Point:
    """excess = max(c + x'γ − log v + σε, 0), with the coefficients (c, γ, 1)/σ."""
    unknown, seen = np.isnan(wages.excess), wages.excess > 0
    # The employed who report a wage stand in for those who do not. Otherwise the non-employed
    # would be over-represented, which bends the estimate.
    reporting = 1 - wages.weights[unknown].sum() / wages.weights[wages.employed].sum()
    weights = np.where(wages.employed, ~unknown / reporting, 1) * wages.weights
    upper = -wages.terms.fitted
    upper[seen, -1] += wages.excess[seen]
    return fit_censored(Censored(upper, seen, np.zeros_like(seen), upper[:0]), weights, wages.start)


def _predict(sample: Sample, link: Link, fit: Point, new: Floats) -> Prediction:
    eta = new @ fit.coefficients
    return Prediction(link.mean(eta), fit.influence((_shares(sample) * link.slope(eta)) @ new))


def _powers(index: Floats, degree: int) -> tuple[Floats, Floats]:
    """1, μ, μ², ... and their derivatives."""
    powers = np.vander(index, degree + 1, increasing=True)
    return powers, np.roll(powers, 1, axis=1) * np.arange(degree + 1)


def _relative_weights(sample: Sample) -> Floats:
    return sample.target.weights / sample.target.weights.mean()


def _shares(sample: Sample) -> Floats:
    return sample.population.weights / sample.population.weights.sum()
