"""The design that `sdsim calibrate` makes."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from sdsim.applied.calibration.regions import (
    CalibratedTruth,
    World,
    fitted_regions,
    has_binary_outcome,
    table_of,
)
from sdsim.applied.calibration.sampler import Sampler
from sdsim.data.outputs import Outputs
from sdsim.data.sample import Sample
from sdsim.data.stored import Stored
from sdsim.design.base import DGP
from sdsim.design.model import expecting, remembered
from sdsim.design.regional import usual_estimands
from sdsim.fitting.indices.choose import IndexOption, index_model
from sdsim.fitting.indices.strength import why_no_strength

_MOST_ROWS = 100_000_000

_Weights = Annotated[
    Literal["fitted", "own"] | tuple[Annotated[float, Field(ge=0)], ...],
    expecting('"fitted", "own", or a weight of 0 or more for each source'),
]


class Calibrated(DGP):
    """A user's table, with outcomes and wages drawn from smooth curves that were fitted to it.

    `sdsim.calibrate` makes one. Its `replace(**changes)` gives other versions, and a study can
    sweep its fields.

    Parameters
    ----------
    data : str or Path
        The file of rows that `sdsim calibrate` wrote.
    new_policy : float
        The policy at which the target's mean outcome is the true value.
    **fields
        `index`, `scale`, `weights`, `policy_strength` and `common_shock`. `sdsim describe` explains
        each, given the study file.

    Examples
    --------
    >>> import numpy as np, sdsim
    >>> from dgps.minimum_wage import MinimumWage
    >>> from sdsim.design import as_frame
    >>> table = as_frame(MinimumWage(n=300).sample(np.random.default_rng(1)))
    >>> design = sdsim.calibrate(
    ...     table, target="T", sources="A,B,C", covariates="skill,male", new_policy=12, bootstrap=40
    ... )
    >>> design.truth_at(9) > design.truth().theta
    True
    >>> design.replace(weights=[1, 0, 0]).true_weights()
    {'A': 1.0, 'B': 0.0, 'C': 0.0}
    """

    kind = "calibrated"

    data: Stored
    """The file of the table's rows that `sdsim calibrate` wrote."""
    new_policy: float = Field(title="new policy v*")
    """The policy whose outcome in the target is to be predicted."""
    index: IndexOption = Field(default=index_model("minimum-wage"), title="index model")
    """The index model that the curves are fitted on. It is the estimators' default too."""
    scale: PositiveFloat = Field(default=1.0, title="multiple of the table's size")
    """The size of a sample, as a multiple of the table's."""
    weights: _Weights = Field(default="fitted", title="weights w")
    """The sources' weights in the target's curve, or "fitted". With "own", the target keeps the
    curve of its own data."""
    policy_strength: float = Field(default=1.0, title="policy strength ρ")
    """ρ: how strongly the policy moves the index. The curves are fitted at this strength."""
    common_shock: Annotated[float, Field(ge=0)] = Field(default=0.0, title="size of common shocks")
    """The standard deviation of a shock to the index that a region's rows share in a period."""

    def sample(self, rng: np.random.Generator) -> Sample:
        return self._sampler().sample(self.scale, self.index, self.new_policy, rng)

    @remembered
    def truth(self) -> CalibratedTruth:
        """The true values, from the design's curves, averaged over the table's population."""
        return self.world().truth(self.new_policy, self.mix())

    def truth_at(self, policy: float) -> float:
        """This target's mean outcome under another new policy."""
        return self.world().mean_under(policy)

    def true_weights(self) -> dict[str, float]:
        """Each source's weight in the target's curve, or in the mix that is nearest to it."""
        return dict(self.truth().true_weights)

    def estimands(self) -> Outputs:
        """θ, the target's mean outcome under the new policy."""
        # An index that fits the policy's coefficient takes in any strength.
        holds = (
            self.policy_strength == 1
            or why_no_strength(self.index, table_of(self.data)) is not None
        )
        return usual_estimands(self.truth(), self.true_weights(), self.policy_strength, holds)

    @remembered
    def mix(self) -> Sequence[float]:
        """The sources' weights in the target's curve; with "own", only beyond its data."""
        if isinstance(self.weights, str):
            return self._as_fitted(common_shock=0).fitted_weights().tolist()
        return [weight / sum(self.weights) for weight in self.weights]

    @remembered
    def world(self) -> World:
        fitted = self._as_fitted(self.common_shock)
        mixed = fitted.with_mixed_target(self.mix())
        if self.weights != "own":
            return mixed
        return fitted.with_own_target(mixed, has_binary_outcome(fitted.table))

    @remembered
    def _sampler(self) -> Sampler:
        return Sampler(self.world(), fitted_regions(self.data, self.index, self.policy_strength))

    def _as_fitted(self, common_shock: float) -> World:
        regions = fitted_regions(self.data, self.index, self.policy_strength)
        return World(table_of(self.data), regions, common_shock)

    @model_validator(mode="after")
    def _check(self) -> Self:
        table = table_of(self.data)
        if "index" not in self.model_fields_set and table.target.wage is None:
            raise ValueError(
                "these data have no wages, which the default index needs. Set index to the model "
                "that you calibrated with, such as single-index. Or use the study.toml beside the "
                "data, which has every field."
            )
        self.index.check_policy(self.new_policy)
        weights: Any = self.weights
        if not isinstance(weights, str) and (
            len(weights) != len(table.sources) or abs(sum(weights) - 1) > 1e-6
        ):
            raise ValueError(
                f"weights needs a number for each of {', '.join(table.source_names)}, with a sum "
                f"of 1, not {list(weights)}."
            )
        if self.scale * sum(map(len, self.data.contents.parts)) > _MOST_ROWS:
            raise ValueError(f"a scale of {self.scale:g} gives over {_MOST_ROWS:,} rows.")
        return self
