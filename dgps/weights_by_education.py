"""Weights that depend on a covariate."""

from collections.abc import Mapping

import numpy as np
from pydantic import Field

from dgps.minimum_wage import MinimumWage, OneOrEach, Weights, on_simplex
from sdsim.arrays import Floats
from sdsim.design.covariates import Bernoulli, Law
from sdsim.design.model import Sizes, remembered
from sdsim.design.shocks import ErrorLaw


class WeightsByEducation(MinimumWage):
    """The target's college graduates resemble other sources than its other workers do."""

    kind = "weights-by-education"
    weights_by = "college"

    n: Sizes = 1000
    weights: Weights = (0.7, 0.2, 0.1)
    """The target's mix of the sources for workers without a college degree."""
    college_weights: Weights = Field(default=(0.1, 0.2, 0.7), title="graduates' weights w")
    """The target's mix of the sources for college graduates."""
    coefficients: OneOrEach = (1.0, 0.3, 0.2)
    """γ of skill, male and college: one list, or one for each region."""

    def covariates(self, k: int) -> Mapping[str, Law]:
        return {**super().covariates(k), "college": Bernoulli(0.5)}

    def stated_weights(self) -> None:
        return None

    @remembered
    def college_error(self) -> ErrorLaw:
        return self.target_error(self.error_laws()[1:], on_simplex(self.college_weights))

    def curve(self, k: int, index: Floats, x: Floats) -> Floats:
        curve = super().curve(k, index, x)
        return curve if k else np.where(x[:, 2], self.college_error().survival(-index), curve)

    def draw_errors(self, k: int, x: Floats, rng: np.random.Generator) -> Floats:
        errors = super().draw_errors(k, x, rng)
        return errors if k else np.where(x[:, 2], self.college_error().draw(rng, len(x)), errors)

    def check(self) -> None:
        super().check()
        if len(on_simplex(self.college_weights)) != len(self.mix()):
            raise ValueError(
                f"college_weights has {len(self.college_weights)} entries. "
                f"Give one for each of the {len(self.mix())} sources."
            )
