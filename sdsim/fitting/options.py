"""The choices that decide a fit and its bootstrap draws."""

import math
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from sdsim.data.names import listed
from sdsim.errors import suggest
from sdsim.fitting.clusters import ClusterOptions
from sdsim.fitting.indices.choose import IndexOption
from sdsim.fitting.missing_wages import WageOptions
from sdsim.spec import Spec

_RULES = ("undersmooth", "cv")
_Numbers = Annotated[tuple[float, ...], BeforeValidator(listed)]


def _rule_or_number(value: Any) -> Any:
    if isinstance(value, str) and value in _RULES:
        return value
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise ValueError(
            f"{value!r} is neither a number nor a rule. {suggest(str(value), _RULES)}"
        ) from None
    if not 0 < number < float("inf"):
        raise ValueError(f"a bandwidth must be a positive number, not {value!r}.")
    return number


def _number_or_estimate(value: Any) -> Any:
    if isinstance(value, str) and value == "estimate":
        return value
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f'give a number or "estimate", not {value!r}.')
    return number


IndexFit = Literal["least-squares", "robust"]
SmootherKind = Literal["local-constant", "local-linear", "spline"]
Matching = Literal["observed", "trimmed", "last-period"]


class StrengthOptions(Spec):
    policy_strength: Annotated[
        Literal["estimate"] | float, BeforeValidator(_number_or_estimate)
    ] = 1.0
    """ρ: how strongly the policy moves the index, from 0 (not at all) to the model's 1. With
    "estimate", it is learnt from past changes of policy."""


class FitOptions(ClusterOptions, WageOptions, StrengthOptions):
    """Estimators that agree on these fields share one fit and one set of draws."""

    index: IndexOption | None = None
    """How the covariates and the policy form the index: minimum-wage, single-index, subsidy,
    scaled-coefficient, choice, or your own as FILE.py:NAME. By default it is the design's own, and
    minimum-wage on a table."""
    index_fit: IndexFit = "least-squares"
    """"robust" guards against a noisy index. It lets the data choose the link's degree, fits the
    outcome's ranks where they show the index more clearly, and takes the bias out of the index
    test."""
    smoother: SmootherKind = "local-constant"
    """A quartic kernel with that local fit, or a smoothing spline. With several indices, "spline"
    is the local constant."""
    bandwidth: Annotated[Literal["undersmooth", "cv"] | float, BeforeValidator(_rule_or_number)] = (
        "undersmooth"
    )
    """"cv" (cross-validation), "undersmooth" (that times N^(-1/10)), or a number in index units."""
    matching: Matching = "observed"
    """The matched group lies in the index range of the target's fitted rows, in that range without
    its thin ends, or in the range of the target's last period."""
    by: str | None = None
    """A discrete covariate. Each of its levels gets its own index, curves and weights."""
    bootstrap: int = Field(default=200, ge=0, le=1_000_000)
    """The number of bootstrap draws. With 0 there is only a point estimate."""


CURVE_OPTIONS = ("smoother", "bandwidth", "matching")
"""The fields that come into play only once the indices are fitted."""


class Extras(Spec):
    """What to compute besides the mean outcome under the new policy."""

    policies: _Numbers = ()
    """Further new policies to predict at, from the same fits."""
    thresholds: _Numbers = ()
    """Values t at which to predict the outcome's distribution, P(Y <= t)."""
    decomposition: bool = False
    """Also give each source's Kitagawa-Oaxaca-Blinder composition and structure terms."""
