"""The target's wages, and the Tobit that fits them."""

from typing import NamedTuple

import numpy as np

from sdsim.arrays import Bools, Floats
from sdsim.data.sample import Rows, Sample
from sdsim.errors import EstimationError
from sdsim.estimators.parametric_likelihood import Censored, fit_censored
from sdsim.estimators.parametric_terms import Terms, require_independent
from sdsim.fitting.missing_wages import WageReporting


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
