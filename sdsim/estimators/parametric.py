"""Rivals that extrapolate a parametric model of the target, and ignore the sources."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from sdsim.arrays import Floats
from sdsim.data.checks import check_sample
from sdsim.data.outputs import Outputs
from sdsim.data.sample import Sample
from sdsim.design.base import DGP
from sdsim.errors import InputError
from sdsim.estimators import parametric_models as models
from sdsim.estimators.base import Context, Estimator
from sdsim.estimators.parametric_likelihood import IDENTITY, LOGIT, PROBIT, Link
from sdsim.estimators.parametric_terms import Terms, polynomial, regressors, require_independent
from sdsim.fitting.indices.choose import IndexOption, index_model


class _Parametric(Estimator):
    """The mean prediction over the population, with a delta-method sandwich interval."""

    link: ClassVar[Link]

    alpha: float = Field(default=0.05, gt=0, lt=1)
    """One minus the confidence level."""

    @abstractmethod
    def _predict(self, sample: Sample) -> models.Prediction: ...

    def check(self, design: DGP) -> None:
        self._check_form(design.sample(np.random.default_rng(0)))

    def _check_form(self, sample: Any) -> None:
        check_sample(sample)
        if self.link is not IDENTITY and not _is_binary(sample.target.outcome):
            raise InputError(
                f"{self.kind} needs an outcome of 0 or 1, and the target's takes other values. "
                "Use linear or polynomial."
            )

    def estimate(self, sample: Sample, context: Context) -> Outputs:
        self._check_form(sample)
        values, influence = self._predict(sample)
        population = sample.population
        estimate, sampling = _mean(values, population.weights)
        se = _standard_error(sample, influence, sampling)
        z = ndtri(1 - self.alpha / 2)
        # On the link's scale the estimate is nearer to normal, and a share stays a share.
        centre = self.link.inverse(estimate)
        ends = self.link.mean(centre + np.array([-z, z]) * se / self.link.slope(centre))
        point, lower, upper = np.clip([estimate, *ends], *_bounds(sample)).tolist()
        outputs = {"estimate": point, "se": se, "lower": lower, "upper": upper}

        if not np.isnan(population.outcome).any():
            baseline, own = _mean(population.outcome, population.weights)
            margin = z * _standard_error(sample, influence, sampling - own)
            low, high = np.clip([estimate - margin, estimate + margin], *_bounds(sample)) - baseline
            outputs |= {"effect": point - baseline, "effect_lower": low, "effect_upper": high}
        return outputs


class Tobit(_Parametric):
    """The structural model with normal errors: a Tobit index and a probit curve."""

    kind = "tobit"
    link = PROBIT

    joint: bool = False
    """Fit wages and employment in one likelihood: sharper if the errors are normal."""

    def _check_form(self, sample: Any) -> None:
        super()._check_form(sample)
        _require_wages(sample, self.kind)

    def _predict(self, sample: Sample) -> models.Prediction:
        if self.joint:
            return models.joint_structural(sample)
        return models.curve_on_tobit_index(sample, PROBIT, degree=1)


class _ReducedForm(_Parametric):
    index: IndexOption | None = None
    """The index model whose features are the regressors. By default it is the data's own."""

    def _check_form(self, sample: Any) -> None:
        super()._check_form(sample)
        self._check_regressors(sample)

    def _check_regressors(self, sample: Sample) -> None:
        policy, (fitted, new) = sample.target.policy, self._regressors(sample)[1]
        unseen = (np.ptp(fitted, axis=0) == 0) & (new != fitted[0]).any(axis=0)
        if np.ptp(policy) == 0 and unseen.any():
            raise InputError(
                f"{self.kind} learns the policy's effect from its changes in the target, but there "
                f"it is always {policy[0]:g}. Add periods with another policy, or use a method "
                "with an index, such as tobit or synthetic."
            )

    def _regressors(self, sample: Sample) -> tuple[tuple[str, ...], Terms]:
        return regressors(sample, index_model(self.index or sample.index))

    def _regress(self, sample: Sample, degree: int) -> models.Prediction:
        names, variables = self._regressors(sample)
        variables = variables.standardised()
        require_independent(variables.fitted, names, "the target")
        return models.reduced_form(sample, self.link, polynomial(variables, degree))

    def _predict(self, sample: Sample) -> models.Prediction:
        return self._regress(sample, degree=1)


class Probit(_ReducedForm):
    """A probit of the outcome on the covariates and the policy, in the target alone."""

    kind = "probit"
    link = PROBIT


class Logit(_ReducedForm):
    """A logit of the outcome on the covariates and the policy, in the target alone."""

    kind = "logit"
    link = LOGIT


class Linear(_ReducedForm):
    """Least squares of the outcome on the covariates and the policy, in the target alone."""

    kind = "linear"
    link = IDENTITY


class Polynomial(_ReducedForm):
    """Least squares on a polynomial in the covariates and the policy, in the target alone."""

    kind = "polynomial"
    link = IDENTITY

    degree: int = Field(default=2, ge=1, le=10)
    """The highest total power."""
    on_index: bool = False
    """Take powers of the Tobit index x'γ − log v, which varies far more than the policy does."""

    def _check_regressors(self, sample: Sample) -> None:
        if self.on_index:
            _require_wages(sample, "polynomial with on_index")
        else:
            super()._check_regressors(sample)

    def _predict(self, sample: Sample) -> models.Prediction:
        if self.on_index:
            return models.curve_on_tobit_index(sample, IDENTITY, self.degree)
        return self._regress(sample, self.degree)


def _require_wages(sample: Sample, method: str) -> None:
    if sample.target.wage is None:
        raise InputError(
            f"{method} fits its index to wages, and these data have none. Give a wage column, "
            "or use a reduced form such as probit or linear."
        )
    if (least := min(sample.target.policy.min(), sample.new_policy)) <= 0:
        raise InputError(f"{method} needs a positive minimum wage, not {least:g}. Correct it.")


def _is_binary(outcome: Floats) -> bool:
    return bool(((outcome == 0) | (outcome == 1)).all())


def _bounds(sample: Sample) -> tuple[float, float]:
    return (0, 1) if _is_binary(sample.target.outcome) else (-np.inf, np.inf)


def _mean(values: Floats, weights: Floats) -> tuple[float, Floats]:
    """A weighted mean, and each row's part in its error."""
    shares = weights / weights.sum()
    mean = float(shares @ values)
    return mean, shares * (values - mean)


def _standard_error(sample: Sample, of_target: Floats, of_population: Floats) -> float:
    """Units are independent, and one unit may have rows on both sides."""
    sides = [(sample.target.unit, of_target), (sample.population.unit, of_population)]
    if sample.target.unit is not None and sample.population.unit is not None:
        units = np.concatenate([sample.target.unit, sample.population.unit])
        sides = [(units, np.concatenate([of_target, of_population]))]
    totals = [parts if unit is None else np.bincount(unit, parts) for unit, parts in sides]
    return float(np.sqrt(sum(total @ total for total in totals)))
