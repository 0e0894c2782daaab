"""A programme that was tried at random in the sources, and never in the target."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt
from scipy.special import ndtr

from dgps._mixed_target import MixedTarget
from sdsim.arrays import Floats
from sdsim.data.outputs import Outputs
from sdsim.data.sample import Rows, Sample
from sdsim.design.covariates import Bernoulli, Law, Uniform

_GIRLS_LEAD = 0.2
_SPREAD = float(np.sqrt(1 / 12 + _GIRLS_LEAD**2 / 4))


class ProgrammeTrial(MixedTarget):
    """Test scores under tutoring. Each source's two periods are the arms of its trial."""

    kind = "programme-trial"

    new_policy: float = 1.0
    """The programme."""
    target_policy: tuple[float, ...] = (0.0, 0.0)
    """The target never had it."""
    source_policy: tuple[float, ...] = (0.0, 1.0)
    """The control arm, and the treated one."""
    shift: float = Field(default=0.6, title="programme's shift")
    """How far the programme moves the index, in the index's standard deviations."""
    shift_gap: float = Field(default=0.0, title="extra shift in source C")
    """How much further it does so in source C. The shift is common only if this is 0."""
    noise: PositiveFloat = Field(default=0.4, title="noise in scores")
    """The standard deviation of a pupil's own error."""
    class_size: PositiveInt = Field(default=1, title="pupils in a class")
    """The rows of a period that share a shock. Estimators need `cluster_by = "cluster"`."""
    class_noise: NonNegativeFloat = Field(default=0.0, title="noise of a class")
    """The standard deviation of that shock."""

    def covariates(self) -> Mapping[str, Law]:
        return {"pretest": Uniform(0, 1), "girl": Bernoulli(0.5)}

    def index(self, k: int, x: Floats, policy: Floats) -> Floats:
        shift = self.shift + self.shift_gap * (k == 3)
        return x[:, 0] + _GIRLS_LEAD * x[:, 1] + shift * _SPREAD * policy

    def index_model(self) -> str:
        return "programme"

    def source_curves(self, index: Floats) -> Floats:
        """One that levels off, a line, and one that takes off late."""
        early, late = ndtr((index - 0.3) / 0.3), ndtr((index - 1.0) / 0.3)
        return np.array([1.2 * early, 0.1 + 0.9 * index, 1.6 * late])

    def draw(self, k: int, x: Floats, policy: Floats, rng: np.random.Generator) -> Floats:
        curves = self.source_curves(self.index(k, x, policy))
        return rng.normal(rng.choice(3, len(x), p=self.mix(k)).choose(curves), self.noise)

    def outcome_cdf(self, index: Floats, x: Floats, threshold: float) -> Floats:
        spread = np.hypot(self.noise, self.class_noise)
        return self.mix(0) @ ndtr((threshold - self.source_curves(index)) / spread)

    def sample(self, rng: np.random.Generator) -> Sample:
        drawn = super().sample(rng)
        if self.class_size == 1 and not self.class_noise:
            return drawn

        def in_classes(rows: Rows) -> Rows:
            place = np.arange(len(rows)) - np.searchsorted(rows.period, rows.period)
            cluster = place // self.class_size * (len(self.target_policy) + 1) + rows.period
            shocks = rng.normal(0, self.class_noise, cluster.max() + 1)
            return replace(rows, outcome=rows.outcome + shocks[cluster], cluster=cluster)

        target, *sources = map(in_classes, (drawn.target, *drawn.sources))
        people = target if drawn.population is drawn.target else in_classes(drawn.population)
        return replace(drawn, target=target, sources=tuple(sources), population=people)

    def estimands(self) -> Outputs:
        own = {"true_programme_shift": self.shift, "shift_holds": float(not self.shift_gap)}
        return {**super().estimands(), **own}
