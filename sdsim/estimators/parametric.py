"""Rivals that extrapolate a parametric model of the target, and ignore the sources."""

from abc import abstractmethod
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from sdsim.arrays import Floats
from sdsim.data.checks import check_sample
from sdsim.data.outputs import Outputs
from sdsim.data.sample import Rows, Sample
from sdsim.design.base import DGP
from sdsim.errors import InputError
from sdsim.estimators import parametric_models as models
from sdsim.estimators.base import Context, Estimator
from sdsim.estimators.parametric_errors import errors_of, is_binary, mean_and_parts, outcome_bounds
from sdsim.estimators.parametric_likelihood import IDENTITY, LOGIT, PROBIT, Link
from sdsim.estimators.parametric_terms import Terms, polynomial, regressors, require_independent
from sdsim.fitting.clusters import ClusterOptions
from sdsim.fitting.indices.choose import IndexOption
from sdsim.fitting.missing_wages import WageOptions
from sdsim.fitting.options import StrengthOptions
from sdsim.inference.draws import critical_value


class _Parametric(Estimator, ClusterOptions):
    """The mean prediction over the population, with a delta-method sandwich interval."""

    link: ClassVar[Link]

    alpha: float = Field(default=0.05, gt=0, lt=1)
    """One minus the confidence level."""

    @abstractmethod
    def _predict(self, sample: Sample) -> models.Prediction: ...

    def check(self, design: DGP) -> None:
        sample = design.sample(np.random.default_rng(0))
        self._check_form(sample)
        if self.cluster_by is not None:
            errors_of(sample, self.cluster_by, self._predict(sample), self._refit)

    def _check_form(self, sample: Any) -> None:
        check_sample(sample)
        if self.link is not IDENTITY and not is_binary(sample.target.outcome):
            raise InputError(
                f"{self.kind} needs an outcome of 0 or 1, and the target's takes other values. "
                "Use linear or polynomial."
            )
        self._check_regressors(sample)

    @abstractmethod
    def _check_regressors(self, sample: Sample) -> None: ...

    def _refit(self, sample: Sample) -> models.Prediction:
        self._check_regressors(sample)
        return self._predict(sample)

    def _exposure(self, rows: Rows, fit: models.Prediction) -> float:
        """A shock's effect now, over its usual one: it moves a share most when that is a half."""
        fitted, last = rows.outcome - fit.residuals, rows.period == rows.period.max()
        now, usual = (
            self.link.slope(self.link.inverse(np.average(fitted, weights=weights)))
            for weights in (rows.weights * last, rows.weights)
        )
        return float(now / usual)

    def estimate(self, sample: Sample, context: Context) -> Outputs:
        self._check_form(sample)
        fit = self._predict(sample)
        errors = errors_of(sample, self.cluster_by, fit, self._refit)
        population, bounds = sample.population, outcome_bounds(sample)
        estimate, sampling = mean_and_parts(fit.values, population.weights)
        se = errors.standard_error(fit.influence, sampling)
        z = critical_value(self.alpha, errors.freedom)

        def limits(se: float, link: Link) -> Floats:
            """On a link's scale the estimate is nearer to normal, and a share stays a share."""
            centre = link.inverse(estimate)
            return np.clip(link.mean(centre + np.array([-z, z]) * se / link.slope(centre)), *bounds)

        point, (lower, upper) = float(np.clip(estimate, *bounds)), limits(se, self.link).tolist()
        outputs = {"estimate": point, "se": se, "lower": lower, "upper": upper}

        if not np.isnan(population.outcome).any():
            baseline, own = mean_and_parts(population.outcome, population.weights)
            spread = errors.standard_error(fit.influence, sampling - own)
            shock = errors.shock and errors.shock * self._exposure(sample.target, fit) ** 2
            # An estimated strength's error dwarfs the baseline's, and is skewed.
            link = IDENTITY if fit.strength is None else self.link
            low, high = limits(np.sqrt(spread**2 + shock), link) - baseline
            outputs |= {"effect": point - baseline, "effect_lower": low, "effect_upper": high}
        if fit.strength is not None:
            strength, parts = fit.strength
            margin = z * errors.standard_error(parts, 0 * sampling, which=1)
            outputs |= {
                "policy_strength": strength,
                "policy_strength_lower": strength - margin,
                "policy_strength_upper": strength + margin,
            }
        return outputs


class _OnWages(WageOptions, StrengthOptions):
    """The options of the models that use the Tobit index."""

    def _require_wages(self, sample: Sample, method: str) -> None:
        policy = sample.target.policy
        if sample.target.wage is None:
            raise InputError(
                f"{method} fits its index to wages, and these data have none. Give a wage column, "
                "or use a reduced form such as probit or linear."
            )
        if (least := min(policy.min(), sample.new_policy)) <= 0:
            raise InputError(f"{method} needs a positive minimum wage, not {least:g}. Correct it.")
        if self.policy_strength == "estimate" and np.ptp(policy) == 0:
            raise InputError(
                f"{method} learns the policy's strength from its changes in the target, but there "
                f"it is always {policy[0]:g}. Give `policy_strength` a number, or use synthetic, "
                "which also learns from the sources."
            )

    def _curve(self, sample: Sample, link: Link, degree: int) -> models.Prediction:
        reweight = self.missing_wages == "reweight"
        return models.curve_on_tobit_index(sample, link, degree, self.policy_strength, reweight)


class Tobit(_Parametric, _OnWages):
    """The structural model with normal errors: a Tobit index and a probit curve."""

    kind = "tobit"
    link = PROBIT

    joint: bool = False
    """Fit wages and employment in one likelihood: sharper if the errors are normal."""

    def _check_regressors(self, sample: Sample) -> None:
        self._require_wages(sample, self.kind)

    def _predict(self, sample: Sample) -> models.Prediction:
        if self.joint:
            return models.joint_structural(sample, self.policy_strength)
        return self._curve(sample, PROBIT, degree=1)


class _ReducedForm(_Parametric):
    index: IndexOption | None = None
    """The index model whose features are the regressors. By default it is the data's own."""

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
        return regressors(sample, self.index, (sample.target,))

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


class Polynomial(_ReducedForm, _OnWages):
    """Least squares on a polynomial in the covariates and the policy, in the target alone."""

    kind = "polynomial"
    link = IDENTITY

    degree: int = Field(default=2, ge=1, le=10)
    """The highest total power."""
    on_index: bool = False
    """Take powers of the Tobit index x'γ − log v, which varies far more than the policy does."""

    @model_validator(mode="after")
    def _strength_needs_the_index(self) -> Self:
        if self.policy_strength != 1 and not self.on_index:
            raise ValueError(
                "policy_strength scales the policy in the Tobit index, so it needs on_index. "
                "Without that, the policy's coefficients are estimated freely."
            )
        return self

    def _check_regressors(self, sample: Sample) -> None:
        if self.on_index:
            self._require_wages(sample, "polynomial with on_index")
        else:
            super()._check_regressors(sample)

    def _predict(self, sample: Sample) -> models.Prediction:
        if self.on_index:
            return self._curve(sample, IDENTITY, self.degree)
        return self._regress(sample, self.degree)
