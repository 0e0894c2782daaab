"""Parametric models of the target, each reduced to its prediction and the rows' parts in it."""

from typing import Literal, NamedTuple

import numpy as np

from sdsim.arrays import Bools, Floats
from sdsim.data.sample import Rows, Sample
from sdsim.errors import EstimationError
from sdsim.estimators.parametric.likelihood import (
    PROBIT,
    Censored,
    Link,
    Point,
    fit_censored,
    maximise,
    regress,
)
from sdsim.estimators.regression import Terms, require_independent
from sdsim.fitting.missing_wages import WageReporting

Strength = Literal["estimate"] | float


class Prediction(NamedTuple):
    values: Floats
    """The predicted outcome of each row of the population."""
    influence: Floats
    """Each target row's part in the error of their mean."""
    residuals: Floats
    """The target's outcomes, less their fitted means."""
    free: Floats
    """(target's rows, terms): the terms whose coefficients are fitted."""
    strength: tuple[float, Floats] | None = None
    """An estimated ρ, and each target row's part in its error."""


class Wages(NamedTuple):
    terms: Terms
    """1, x and −log v."""
    excess: Floats
    """max(log wage − log v, 0), NaN for the employed whose wage is unknown."""
    employed: Bools
    weights: Floats
    start: Floats
    """Least squares on the uncensored rows, over their σ, and then 1/σ."""

    @classmethod
    def of(cls, sample: Sample) -> "Wages":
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
        return cls(terms, excess, rows.outcome != 0, rows.weights / rows.weights.mean(), start)


class WageEquation:
    """excess = max(c + x'γ − log v + σε, 0), with the coefficients (c, γ, 1)/σ."""

    def __init__(self, rows: Rows, wages: Wages, reweight: bool) -> None:
        unknown, seen = np.isnan(wages.excess), wages.excess > 0
        self._reporting = WageReporting(rows) if reweight and unknown.any() else None
        if self._reporting is not None:
            weights = self._reporting.reweighted(rows.weights[None])[0] / rows.weights.mean()
        else:
            # One factor for all keeps the non-employed from being over-represented.
            share = 1 - wages.weights[unknown].sum() / wages.weights[wages.employed].sum()
            weights = np.where(wages.employed, ~unknown / share, 1) * wages.weights
        upper = -wages.terms.fitted
        upper[seen, -1] += wages.excess[seen]
        data = Censored(upper, seen, np.zeros_like(seen), upper[:0])
        self._fit = fit_censored(data, weights, wages.start)
        self.gamma = self._fit.coefficients[1:-1] / self._fit.coefficients[-1]

    def influence(self, gradient: Floats) -> Floats:
        """Each row's part in the error of a function of γ with this gradient."""
        on_all = np.concatenate([[0], gradient, [-gradient @ self.gamma]])
        parts = self._fit.influence(on_all / self._fit.coefficients[-1])
        return parts if self._reporting is None else self._reporting.with_own_error(parts)


def reduced_form(sample: Sample, link: Link, terms: Terms) -> Prediction:
    """E[y] = F(terms'β)."""
    weights = sample.target.weights / sample.target.weights.mean()
    fit = regress(link, terms.fitted, sample.target.outcome, weights)
    return _predict(sample, link, fit, terms, terms.fitted)


def curve_on_tobit_index(
    sample: Sample, link: Link, degree: int, strength: Strength, reweight: bool
) -> Prediction:
    """E[y] = F(a polynomial in μ), with μ = x'γ − ρ log v and γ from a Tobit of the wage."""
    wages = Wages.of(sample)
    tobit = WageEquation(sample.target, wages, reweight)
    outcome, weights = sample.target.outcome, wages.weights
    z, new_z = (side[:, 1:] for side in wages.terms)
    estimated = strength == "estimate"
    if strength == "estimate":
        apart = np.column_stack([np.ones(len(z)), z[:, :-1] @ tobit.gamma, z[:, -1]])
        _, on_covariates, on_policy = regress(link, apart, outcome, weights).coefficients
        strength = on_policy / on_covariates
    index = z @ np.append(tobit.gamma, strength)
    if len(np.unique(index)) <= degree + estimated:
        raise EstimationError(
            f"The target's index takes too few values for a curve of degree {degree}. "
            "Lower the degree, or add covariates."
        )
    beta = regress(link, _powers(index, degree)[0], outcome, weights).coefficients
    curve = _Curve(link, degree, z, outcome, weights)
    coefficients = np.concatenate([beta, tobit.gamma, [strength]])
    # Of (β, γ, ρ), the outcomes fit β and perhaps ρ. The wages gave γ.
    own = np.array([True] * len(beta) + [False] * len(tobit.gamma) + [estimated])
    if estimated:
        coefficients = curve.best(coefficients, own)
    point = curve.at(coefficients)

    def influence(gradient: Floats) -> Floats:
        # γ acts directly, and through the curve, whose equations contain it.
        on_scores = np.linalg.solve(point.information[np.ix_(own, own)], gradient[own])
        on_gamma = (gradient - point.information[:, own] @ on_scores)[len(beta) : -1]
        return point.scores[:, own] @ on_scores + tobit.influence(on_gamma)

    eta, slopes = curve.predictor(coefficients, new_z)
    return Prediction(
        link.mean(eta),
        influence((_shares(sample) * link.slope(eta)) @ slopes),
        outcome - link.mean(curve.predictor(coefficients, z)[0]),
        wages.terms.fitted[:, : None if estimated else -1],
        (coefficients[-1], influence(np.eye(len(own))[-1])) if estimated else None,
    )


class _Curve(NamedTuple):
    """The likelihood of E[y] = F(η), with η = Σ β_j μ^j and μ = z'φ, in (β, φ)."""

    link: Link
    degree: int
    z: Floats
    outcome: Floats
    weights: Floats

    def predictor(self, coefficients: Floats, z: Floats) -> tuple[Floats, Floats]:
        """η and its gradient."""
        beta, phi = np.split(coefficients, [self.degree + 1])
        powers, slopes, _ = _powers(z @ phi, self.degree)
        return powers @ beta, np.column_stack([powers, (slopes @ beta)[:, None] * z])

    def at(self, coefficients: Floats, concave: bool = False) -> Point:
        """With `concave`, the information leaves out η's own curvature, as Gauss and Newton do."""
        z, weights, size = self.z, self.weights, self.degree + 1
        eta, gradient = self.predictor(coefficients, z)
        value, score, curvature = self.link.likelihood(eta, self.outcome)
        information = (gradient.T * (weights * curvature)) @ gradient
        if not concave:
            _, slopes, bends = _powers(z @ coefficients[size:], self.degree)
            scored = z.T * (weights * score)
            information[size:, :size] -= scored @ slopes
            information[:size, size:] = information[size:, :size].T
            information[size:, size:] -= (scored * (bends @ coefficients[:size])) @ z
        scores = gradient * (weights * score)[:, None]
        return Point(coefficients, float(weights @ value), scores, information)

    def best(self, start: Floats, free: np.ndarray) -> Floats:
        whole, block = start.copy(), np.ix_(free, free)

        def evaluate(part: Floats) -> Point:
            whole[free] = part
            point = self.at(whole)
            if np.isfinite(point.value) and np.linalg.eigvalsh(point.information[block])[0] <= 0:
                point = self.at(whole, concave=True)
            return Point(part, point.value, point.scores[:, free], point.information[block])

        whole[free] = maximise(evaluate, start[free]).coefficients
        return whole


def joint_structural(sample: Sample, strength: Strength) -> Prediction:
    """One likelihood for log M ~ N(c + x'γ, σ²), work when M ≥ k v^ρ, and the wage max(δM, v).

    With a = (c − log k + x'γ − ρ log v)/σ and b = (c + log δ + x'γ − log v)/σ, a row's error is
    below −a without work, between −a and −b at the minimum, and above −a where the wage is unknown.
    That last term is right whenever having a wage depends on the covariates and period alone.
    """
    wages = Wages.of(sample)
    paid_more, unknown = wages.excess > 0, np.isnan(wages.excess)
    at_minimum = wages.employed & ~paid_more & ~unknown
    policies = len(np.unique(sample.target.policy[at_minimum]))
    estimated = strength == "estimate"
    if policies < (2 if estimated else int(strength != 1)):
        raise EstimationError(
            f"With policy_strength = {strength}, the joint Tobit needs workers paid the minimum"
            f"{' under two policies' if estimated else ''}, and the target lacks them. Leave out "
            "`joint`."
        )

    given = 0.0 if strength == "estimate" else strength

    def hiring(terms: Floats) -> Floats:
        return np.column_stack([terms[:, :-1], terms[:, -1] * given])

    pay, start = wages.terms.fitted, wages.start
    jobs = Terms(*map(hiring, wages.terms))
    if estimated:
        jobs = Terms(*map(_after, (side[:, -1] for side in wages.terms), jobs))
        pay, start = _after(0, pay), np.append(start[-1], start)
    # With nobody at the minimum, the likelihood is highest on the boundary a = b.
    if policies:
        start = np.append(((jobs.fitted - pay) @ start).min() - 0.2, start)
        pay, jobs = _after(1, pay), Terms(*(_after(0, side) for side in jobs))
    upper = np.where(unknown[:, None], jobs.fitted, -jobs.fitted)
    upper[paid_more | at_minimum] = -pay[paid_more | at_minimum]
    upper[paid_more, -1] += wages.excess[paid_more]
    data = Censored(upper, paid_more, at_minimum, -jobs.fitted[at_minimum])
    fit = fit_censored(data, wages.weights, start)
    free = wages.terms.fitted[:, : None if estimated else -1]
    prediction = _predict(sample, PROBIT, fit, jobs, free)
    if not estimated:
        return prediction
    precision, gradient = fit.coefficients[-1], np.zeros(len(start))
    rho = fit.coefficients[1] / precision
    gradient[[1, -1]] = 1 / precision, -rho / precision
    return prediction._replace(strength=(rho, fit.influence(gradient)))


def _after(first: Floats | float, terms: Floats) -> Floats:
    return np.column_stack([np.broadcast_to(first, len(terms)), terms])


def _predict(sample: Sample, link: Link, fit: Point, terms: Terms, free: Floats) -> Prediction:
    eta = terms.new @ fit.coefficients
    influence = fit.influence((_shares(sample) * link.slope(eta)) @ terms.new)
    residuals = sample.target.outcome - link.mean(terms.fitted @ fit.coefficients)
    return Prediction(link.mean(eta), influence, residuals, free)


def _powers(index: Floats, degree: int) -> tuple[Floats, Floats, Floats]:
    """1, μ, μ², ... and their first and second derivatives."""
    powers, orders = np.vander(index, degree + 1, increasing=True), np.arange(degree + 1)
    slopes = np.roll(powers, 1, axis=1) * orders
    return powers, slopes, np.roll(slopes, 1, axis=1) * orders


def _shares(sample: Sample) -> Floats:
    return sample.population.weights / sample.population.weights.sum()
