"""The base class of designs with a target region and sources."""

from functools import partial
from typing import Any

import numpy as np

from sdsim.arrays import Floats
from sdsim.data.outputs import Labelled, Outputs
from sdsim.data.sample import Sample
from sdsim.design.model import RegionalModel, remembered
from sdsim.design.quadrature import extremes
from sdsim.design.sampling import draw_sample
from sdsim.design.truth import Population, Truth, population_of, truth_of

_WELL_INSIDE = 0.05


class RegionalDGP(RegionalModel):
    """A design of regions. Write `regions`, `index`, `curve` and `index_model`.

    sdsim then draws the samples, and integrates θ = E m₀(μ₀(X, v*)) and the other true values.

    Parameters
    ----------
    n
        The rows in each region and period: one number, or one for each region, the target
        first.
    new_policy
        The policy v* whose outcome in the target is to be predicted.
    sampling
        "cross-sections", "panel", "survey" or "reference".
    **fields
        Values of the subclass's fields. A wrong name or value raises `InputError`.

    Examples
    --------
    >>> from sdsim.design import Region, RegionalDGP, Uniform
    >>> class Grants(RegionalDGP):
    ...     def regions(self):
    ...         people = {"income": Uniform(0, 3)}
    ...         return [Region("T", [0, 0], people), Region("A", [0, 2], people)]
    ...
    ...     def index(self, k, x, policy):
    ...         return x["income"] + policy
    ...
    ...     def curve(self, k, index, x):
    ...         return index / 5
    ...
    ...     def index_model(self):
    ...         return {"kind": "subsidy", "covariate": "income"}
    >>> round(Grants(new_policy=1).truth().theta, 6)
    0.5
    """

    def sample(self, rng: np.random.Generator) -> Sample:
        return draw_sample(self, rng, self.sampling)

    @partial(remembered, most=2)  # It may have a million nodes.
    def population(self) -> Population:
        """The true indices and curves under the new policy, on a grid over the population."""
        return population_of(self)

    @remembered
    def truth(self) -> Truth:
        """θ, the best weights, H, h, a, b, the identified set, and which assumptions hold."""
        return truth_of(self, self.population())

    def has_matched_group(self) -> bool:
        """Whether anyone's index under the new policy lies within the target's observed range."""
        if self.weights_by is None:
            region = self.population_region()

            def new_index(x: Floats) -> Floats:
                return np.atleast_2d(self.index_at(0, self.under_new_policy(x), self.new_policy))

            index = new_index(
                extremes(self.truth_laws(region), len(region.policy) - 1, new_index)
            ).T
            low, high = self.index_range(0)
            margin = _WELL_INSIDE * (high - low)
            if ((index > low + margin) & (index < high - margin)).all(axis=1).any():
                return True
        return self.truth().matched_share > 0

    def true_weights(self) -> dict[str, float]:
        """The stated weights if they fit the matched group exactly, else the population's best."""
        return dict(self.truth().true_weights)

    def truth_at(self, policy: float) -> float:
        """This target's mean outcome under another new policy."""
        population = self.population()
        return float(population.mass @ self.mean_outcome(0, population.x, policy))

    def distribution_at(self, threshold: float) -> float:
        """P(Y ≤ threshold) in the target under the new policy."""
        population = self.population()
        index = self.index_at(0, population.x, self.new_policy)
        return float(population.mass @ self.outcome_cdf(index, self.named(population.x), threshold))

    def estimands(self) -> Outputs:
        """θ, the target's mean outcome under the new policy."""
        truth, strength = self.truth(), self.true_policy_strength()
        estimands = usual_estimands(truth, self.true_weights(), strength, strength == 1)
        # With weights by a covariate, the labels along `source` are no longer sources.
        if self.weights_by is None:
            estimands["true_composition"] = Labelled("source", dict(truth.composition))
            estimands["true_structure"] = Labelled("source", dict(truth.structure))
        return estimands


def usual_estimands(
    truth: Any, weights: dict[str, float], strength: float, index_holds: bool
) -> dict[str, float | Labelled]:
    """Under the names that the measures look for. `truth` is a `Truth`, or a calibration's."""
    return {
        "truth": truth.theta,
        "pseudo_truth": truth.pseudo_truth,
        "true_weight": Labelled("source", weights),
        "true_effect": truth.effect,
        "true_matched_share": truth.matched_share,
        "null_holds": float(truth.null_holds),
        "true_policy_strength": strength,
        "index_holds": float(index_holds),
    }
