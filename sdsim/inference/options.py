"""The choices that are left once the moments and their bootstrap draws are known."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from sdsim.data.names import listed
from sdsim.spec import Spec

_Test = Literal["residual", "placebo", "published", "index"]


class InferenceOptions(Spec):
    alpha: float = Field(default=0.05, gt=0, lt=1)
    """One minus the confidence level, and the level of the published test."""
    kappa: float = Field(default=0.005, gt=0, lt=1)
    """The part of alpha that is spent on the confidence set for the weights."""
    weight_rule: Literal["simplex", "span"] = "simplex"
    """Weights that are non-negative and sum to one, or unconstrained least squares."""
    ends: Literal["exact", "grid"] = "exact"
    """How the interval's endpoints are found: by optimisation, or on the paper's random grid."""
    grid_points: int = Field(default=10_000, ge=1, le=1_000_000)
    """The size of the random grid, for ends = "grid" and the published test."""
    robust: bool = False
    """Inference that stays valid when the weights are not identified."""
    solver: Literal["active-set", "cvxpy"] = "active-set"
    """What computes the simplex weights. Both give the same; cvxpy is slower."""
    tests: Annotated[tuple[_Test, ...], BeforeValidator(listed)] = ("residual",)
    """The tests to run. "residual" gives `p_value`, and "index" gives `p_value_index`."""
    weight_limits: bool = True
    """Whether to give confidence limits for each weight."""

    @model_validator(mode="after")
    def _check_inference_options(self) -> Self:
        if self.kappa >= self.alpha:
            raise ValueError(
                f"kappa ({self.kappa:g}) is a part of alpha ({self.alpha:g}), so it must be "
                "smaller. A tenth of alpha is usual."
            )
        simplex_only = {
            'ends = "grid"': self.ends == "grid",
            "`robust`": self.robust,
            'solver = "cvxpy"': self.solver == "cvxpy",
            "The published test": "published" in self.tests,
        }
        for choice, chosen in simplex_only.items():
            if chosen and self.weight_rule != "simplex":
                raise ValueError(f'{choice} needs weight_rule = "simplex". Drop one of the two.')
        return self
