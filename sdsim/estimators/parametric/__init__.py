"""Rivals that extrapolate a parametric model of the target, and ignore the sources."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from sdsim.arrays import Floats, Ints
from sdsim.data.checks import check_sample
from sdsim.data.sample import Rows, Sample
from sdsim.design.base import DGP
from sdsim.errors import EstimationError, InputError
from sdsim.estimators.base import Capabilities, Context, Estimator, Result
from sdsim.estimators.parametric import models
from sdsim.estimators.parametric.likelihood import IDENTITY, LOGIT, PROBIT, Link
from sdsim.estimators.parametric.models import Prediction
from sdsim.estimators.regression import (
    Terms,
    dense,
    is_binary,
    mean_and_parts,
    outcome_bounds,
    polynomial,
    regressors,
    require_independent,
    shock_variance,
    squared_totals,
    target_groups,
)
from sdsim.fitting.clusters import (
    PERIOD,
    ClusterOptions,
    check_clusters,
    cluster_labels,
    refuse_groups_of_periods,
)
from sdsim.fitting.indices.choose import IndexOption
from sdsim.fitting.missing_wages import WageOptions
from sdsim.fitting.options import StrengthOptions
from sdsim.inference import no_effect
from sdsim.inference.draws import critical_value

# Beyond this, a refit for each cluster is slow and differs little from the sandwich.
_MOST_REFITS = 100


class _Parametric(Estimator, ClusterOptions):
    """The mean prediction over the population, with a delta-method sandwich interval."""

    link: ClassVar[Link]

    alpha: float = Field(default=0.05, gt=0, lt=1)
    """One minus the confidence level."""

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(uses_sources=False, has_clusters=True)

    @abstractmethod
    def _predict(self, sample: Sample) -> Prediction: ...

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

    def _refit(self, sample: Sample) -> Prediction:
        self._check_regressors(sample)
        return self._predict(sample)

    def _exposure(self, rows: Rows, fit: Prediction) -> float:
        """A shock's effect now, over its usual one: it moves a share most when that is a half."""
        fitted, last = rows.outcome - fit.residuals, rows.period == rows.period.max()
        now, usual = (
            self.link.slope(self.link.inverse(np.average(fitted, weights=weights)))
            for weights in (rows.weights * last, rows.weights)
        )
        return float(now / usual)

    def estimate(self, sample: Sample, context: Context) -> Result:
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
            effect_se, centre = np.sqrt(spread**2 + shock), link.inverse(estimate)
            low, high = limits(effect_se, link) - baseline
            distance = float((centre - link.inverse(baseline)) * link.slope(centre))
            p_value = no_effect.two_sided(distance, effect_se, errors.freedom)
            outputs |= {"effect": point - baseline, "effect_lower": low, "effect_upper": high}
            outputs["p_value_effect"] = no_effect.agreeing(p_value, low, high, self.alpha)
        if fit.strength is not None:
            strength, parts = fit.strength
            margin = z * errors.standard_error(parts, 0 * sampling, which=1)
            outputs |= {
                "policy_strength": strength,
                "policy_strength_lower": strength - margin,
                "policy_strength_upper": strength + margin,
            }
        return Result(outputs)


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

    def _curve(self, sample: Sample, link: Link, degree: int) -> Prediction:
        reweight = self.missing_wages == "reweight"
        return models.curve_on_tobit_index(sample, link, degree, self.policy_strength, reweight)


class Tobit(_Parametric, _OnWages):
    """The structural model with normal errors: a Tobit index and a probit curve.

    A Tobit of the target's log wages gives the index μ = x'γ − ρ log v, and E[y] = Φ(α + βμ).

    Parameters
    ----------
    joint : bool
        Whether wages and employment are fitted in one likelihood.
    policy_strength, missing_wages
        As for `synthetic`.
    alpha, cluster_by
        The level of the intervals, and the rows that share shocks.

    Examples
    --------
    >>> from sdsim import Study
    >>> study = Study(dgp={"kind": "minimum-wage"}, estimators={"tobit": {"joint": True}})
    >>> round(study.compared["tobit"].estimate(*study.draw(0))["estimate"], 2)
    0.47
    """

    kind = "tobit"
    link = PROBIT

    joint: bool = False
    """Fit wages and employment in one likelihood: sharper if the errors are normal."""

    @property
    def capabilities(self) -> Capabilities:
        # The joint likelihood covers missing wages, so it needs no weights.
        return super().capabilities._replace(
            assumes_wage_index=True, fits_wage_equation=not self.joint
        )

    def _check_regressors(self, sample: Sample) -> None:
        self._require_wages(sample, self.kind)

    def _predict(self, sample: Sample) -> Prediction:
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

    def _regress(self, sample: Sample, degree: int) -> Prediction:
        names, variables = self._regressors(sample)
        variables = variables.standardised()
        require_independent(variables.fitted, names, "the target")
        return models.reduced_form(sample, self.link, polynomial(variables, degree))

    def _predict(self, sample: Sample) -> Prediction:
        return self._regress(sample, degree=1)


class Probit(_ReducedForm):
    """A probit of the outcome on the covariates and the policy, in the target alone.

    It needs an outcome of 0 or 1, and a policy that varied in the target.

    Parameters
    ----------
    index
        The index model whose features are the regressors.
    alpha, cluster_by
        The level of the intervals, and the rows that share shocks.

    Examples
    --------
    >>> from sdsim import Study
    >>> study = Study(dgp={"kind": "minimum-wage"}, estimators={"probit": {}})
    >>> round(study.compared["probit"].estimate(*study.draw(0))["estimate"], 2)
    0.36
    """

    kind = "probit"
    link = PROBIT


class Logit(_ReducedForm):
    """A logit of the outcome on the covariates and the policy, in the target alone.

    It needs an outcome of 0 or 1, and a policy that varied in the target.

    Parameters
    ----------
    index
        The index model whose features are the regressors.
    alpha, cluster_by
        The level of the intervals, and the rows that share shocks.

    Examples
    --------
    >>> from sdsim import Study
    >>> study = Study(dgp={"kind": "minimum-wage"}, estimators={"logit": {}})
    >>> round(study.compared["logit"].estimate(*study.draw(0))["estimate"], 2)
    0.34
    """

    kind = "logit"
    link = LOGIT


class Linear(_ReducedForm):
    """Least squares of the outcome on the covariates and the policy, in the target alone.

    It needs a policy that varied in the target. A predicted share is cut to [0, 1].

    Parameters
    ----------
    index
        The index model whose features are the regressors.
    alpha, cluster_by
        The level of the intervals, and the rows that share shocks.

    Examples
    --------
    >>> from sdsim import Study
    >>> study = Study(dgp={"kind": "minimum-wage"}, estimators={"linear": {}})
    >>> round(study.compared["linear"].estimate(*study.draw(0))["estimate"], 2)
    0.44
    """

    kind = "linear"
    link = IDENTITY


class Polynomial(_ReducedForm, _OnWages):
    """Least squares on a polynomial in the covariates and the policy, in the target alone.

    Powers of the policy are very noisy, since a target has had few. With wages, prefer `on_index`.

    Parameters
    ----------
    degree : int
        The highest total power.
    on_index : bool
        Whether to take powers of the Tobit index, to which `policy_strength` and `missing_wages`
        apply.
    index
        The index model whose features are the regressors.
    alpha, cluster_by
        The level of the intervals, and the rows that share shocks.

    Examples
    --------
    >>> from sdsim import Study
    >>> study = Study(dgp={"kind": "minimum-wage"}, estimators={"polynomial": {"on_index": True}})
    >>> round(study.compared["polynomial"].estimate(*study.draw(0))["estimate"], 2)
    0.39
    """

    kind = "polynomial"
    link = IDENTITY

    degree: int = Field(default=2, ge=1, le=10)
    """The highest total power."""
    on_index: bool = False
    """Take powers of the Tobit index x'γ − log v, which varies far more than the policy does."""

    @property
    def capabilities(self) -> Capabilities:
        return super().capabilities._replace(
            assumes_wage_index=self.on_index, fits_wage_equation=self.on_index
        )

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

    def _predict(self, sample: Sample) -> Prediction:
        if self.on_index:
            return self._curve(sample, IDENTITY, self.degree)
        return self._regress(sample, self.degree)


class Errors(NamedTuple):
    """How the rows of the target and of its population depend on each other."""

    units: Ints
    """For the target's rows and then the population's, as are the clusters."""
    clusters: Ints | None = None
    inflation: Floats | None = None
    """For each row, the usual allowance for a finite number of clusters."""
    jackknife: Floats | None = None
    """(the target's clusters, 2): their parts in the errors of the prediction and of ρ."""
    freedom: float = np.inf
    shock: float = 0.0
    """The variance of the shock in the population's own period."""

    def standard_error(self, of_target: Floats, of_population: Floats, which: int = 0) -> float:
        parts = np.concatenate([of_target, of_population])
        variance = squared_totals(parts, self.units)
        if self.clusters is None or self.inflation is None:
            return float(np.sqrt(variance))
        # A panel's units cross its periods, which adds to the variance of the clusters.
        crossing = max(variance - squared_totals(parts, dense(self.units, self.clusters)), 0)
        parts = parts * self.inflation
        if self.jackknife is not None:
            own = dense(self.clusters[: len(of_target)])
            parts[: len(own)] = (self.jackknife[:, which] / np.bincount(own))[own]
        return float(np.sqrt(squared_totals(parts, self.clusters) + crossing))


def errors_of(
    sample: Sample, cluster_by: str | None, fit: Prediction, refit: Callable[[Sample], Prediction]
) -> Errors:
    """With clusters, the jackknife: a sandwich is far too small when a few decide a slope."""
    target, population = sample.target, sample.population
    units = target_groups(sample, target.unit, population.unit)
    if cluster_by is None:
        return Errors(units)
    check_clusters(replace(sample, sources=()), cluster_by)
    refuse_groups_of_periods(replace(sample, sources=()), cluster_by)
    labels = cluster_labels(target, cluster_by)
    assert labels is not None
    own = dense(labels)
    count = int(own.max()) + 1
    first = np.unique(own, return_index=True)[1]
    between = int((fit.free == fit.free[first[own]]).all(axis=0).sum())
    if count <= between:
        raise EstimationError(
            f"There are too few clusters: the target has {count} values of {cluster_by}, and the "
            f"model fits {between} coefficients to their means, so no residual is left to "
            "estimate the variance of their shocks. Use more periods or smaller clusters, or "
            "leave `cluster_by` out."
        )
    freedom, sizes = count - between, (len(target), len(population))
    if cluster_by != PERIOD and population.cluster is not None:
        clusters = target_groups(sample, labels, population.cluster)
        others = len(np.unique(population.cluster))
        inflation = np.repeat([count / (count - 1), others / (others - 1)], sizes)
        freedom = min(freedom, others - 1)
    else:
        clusters = np.concatenate([own, count + units[len(target) :]])
        inflation = np.repeat([count / (count - 1), 1], sizes)
    shock = shock_variance(target, fit.residuals, freedom) if cluster_by == PERIOD else 0.0
    jackknife = None
    if count <= _MOST_REFITS:
        changes = _numbers(sample, fit) - np.array(
            [
                _numbers(sample, _without(sample, own == at, refit, cluster_by))
                for at in range(count)
            ]
        )
        jackknife = changes * np.sqrt((count - 1) / count)
    return Errors(units, clusters, np.sqrt(inflation), jackknife, freedom, shock)


def _numbers(sample: Sample, fit: Prediction) -> Floats:
    strength = 0.0 if fit.strength is None else fit.strength[0]
    return np.array([np.average(fit.values, weights=sample.population.weights), strength])


def _without(
    sample: Sample, rows: np.ndarray, refit: Callable[[Sample], Prediction], cluster_by: str
) -> Prediction:
    try:
        return refit(replace(sample, target=sample.target.take(~rows)))
    except InputError as error:
        raise EstimationError(
            f"There are too few clusters: the fit rests on a single {cluster_by}, whose shock "
            "cannot be measured. Use more clusters, or leave `cluster_by` out. Without that one "
            f"cluster: {error}"
        ) from None
