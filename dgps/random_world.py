"""The design in which an integer draws a whole world."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import log
from typing import Annotated, Any, Literal, get_args

import numpy as np
from pydantic import Field

from dgps._world import Features, World, stream
from sdsim.arrays import Floats
from sdsim.data.sample import Rows, Sample
from sdsim.design.covariates import Law
from sdsim.design.model import Region, Sizes, remembered
from sdsim.design.regional import RegionalDGP
from sdsim.design.sampling import draw_sample

IndexKind = Literal[
    "minimum-wage", "single-index", "subsidy", "targeted-subsidy", "scaled-coefficient"
]
Outcome = Literal["binary", "rare", "count", "normal", "heavy-tailed", "almost-exact"]
Curve = Literal["steep", "gentle", "flat", "kinked", "parametric"]
Shape = Literal["uniform", "bell-shaped", "skewed", "long-tailed"]
Share = Annotated[float, Field(ge=0, le=1)]


class RandomWorld(RegionalDGP):
    """A world drawn from its number: the covariates, index, outcome, curves, sources and policies.

    A field that is not set is drawn, and `features()` says what was. The assumptions hold unless
    `bump`, `shift`, `policy_strength`, `levels` or `new_policy` breaks one.

    Examples
    --------
    >>> from dgps.random_world import RandomWorld
    >>> features = RandomWorld(world=5, sources=2).features()
    >>> features["covariates"], features["sources"]
    (10, 2)
    """

    kind = "random-world"

    world: int = Field(default=0, ge=0, title="world number")
    """The number that draws every field that is not set."""
    n: Sizes | None = Field(default=None, title="sample size n")  # type: ignore[assignment]
    """The target's rows in each period, or one number for each region. Drawn from 300 to 1,000."""
    new_policy: float = Field(default=1.0, gt=0, title="new policy v*")
    """Every world is built around a new policy of 1, and another can break transferability. Use
    `matched` to move it further."""
    source_size: float | None = Field(default=None, gt=0, le=100, title="sources' relative size")
    """A typical source's rows over the target's. Each source differs from it by up to 30%."""
    index_kind: IndexKind | None = Field(default=None, title="index model")
    """The index model. Only `minimum-wage` has wages. A targeted subsidy goes to those with
    x2 = 1."""
    outcome: Outcome | None = Field(default=None, title="kind of outcome")
    """The outcome's law. With wages it is binary."""
    explained: float | None = Field(default=None, gt=0, lt=1, title="variance explained")
    """The share of the outcome's variance that the index explains in the target today. A binary,
    rare or count outcome comes as near as its curve allows."""
    curve_shape: Curve | None = Field(default=None, title="shape of curves")
    """With `parametric` the target's curve is a probit's, or a line for other outcomes."""
    covariates: int | None = Field(default=None, ge=1, le=12, title="number of covariates")
    """They are x1, which is continuous, the dummy x2, and the others."""
    first_shape: Shape | None = Field(default=None, title="shape of first covariate")
    """The law of x1."""
    other_shapes: Shape | Literal["few-valued", "mixed"] | None = Field(
        default=None, title="shape of other covariates"
    )
    """The law of x3 and those after it."""
    first_share: float | None = Field(default=None, ge=0.1, le=1, title="first covariate's share")
    """The share of x1 in the index's variance, before any correlation. It is raised where a
    dummy's groups would not overlap."""
    correlation: float | None = Field(default=None, ge=0, le=0.9, title="correlation of covariates")
    """Between each continuous covariate and the continuous one before it."""
    covariate_gap: Share | None = Field(default=None, title="regional gap in covariates")
    """A source's mean of each covariate differs from the target's by up to about this many standard
    deviations."""
    coefficient_gap: Share | None = Field(default=None, title="regional gap in coefficients")
    """The largest log ratio of a source's coefficient to the target's. They differ only where
    transferability allows: the policy's, and those of a source without weight."""
    sources: int | None = Field(default=None, ge=1, le=8, title="number of sources")
    """The number of sources."""
    similarity: Share | None = Field(default=None, title="similarity of sources")
    """The share of each source's curve that all have in common. At 1 they are identical."""
    weights_at: Literal["inside", "near-face", "face", "vertex"] | None = Field(
        default=None, title="place of weights"
    )
    """Where on the simplex the true weights lie."""
    survey: Literal["none", "unequal", "informative"] | None = Field(
        default=None, title="survey weights"
    )
    """No survey weights; lognormal ones; or those times the weights of `sampling = "survey"`."""
    survey_spread: float | None = Field(default=None, ge=0, le=3, title="spread of survey weights")
    """The standard deviation of the logarithm of those lognormal weights."""
    matched: float | None = Field(default=None, ge=0.05, le=1, title="share matched")
    """The share of people whose new index lies in the central 99.8% of the target's past index, as
    nearly as a move of five standard deviations allows. At 1 the new policy is among past ones."""
    direction: Literal["up", "down"] | None = Field(default=None, title="direction of the move")
    """Which way the new policy moves the index. A higher minimum wage moves it down."""
    policy_spread: float | None = Field(default=None, gt=0, le=3, title="target's policy spread")
    """How far the target's past policies moved its index, in standard deviations."""
    bump: Share = Field(default=0.0, title="share of curve in a step")
    """Breaks transferability: this share of the target's curve is a sharp step."""
    shift: float = Field(default=0.0, ge=-3, le=3, title="shift of target's curve")
    """Breaks transferability: the target's curve is read this many standard deviations higher."""
    policy_strength: Share = Field(default=1.0, title="policy strength ρ")
    """ρ, which breaks the index assumption if below 1. A `single-index` absorbs it."""
    levels: int = Field(default=0, ge=0, le=1000, title="levels of first covariate")
    """Above 0, x1 takes only this many values, so the curve may not be identified between them."""

    def features(self) -> dict[str, float | str]:
        """What this world is like, as plain numbers and words.

        `explained`, `first_share` and `matched` are those reached. `distance` is how far the new
        policy moves the mean index, in its standard deviations.
        """
        drawn = self._built().features._asdict()
        return {name: drawn[name] for name in drawn if name != "world"} | self._built().reached

    @partial(remembered, most=512)
    def _built(self) -> World:
        return World(self._drawn())

    def _drawn(self) -> Features:
        """Each feature has its own random numbers, so that setting one leaves the others alone."""

        def pick(name: str, options: Sequence[Any], chances: Sequence[float] = ()) -> Any:
            if (given := getattr(self, name)) is not None:
                return given
            edges = np.cumsum(chances or [1] * len(options))
            return options[np.searchsorted(edges, stream(self.world, name).random() * edges[-1])]

        def between(name: str, low: float, high: float) -> float:
            share = stream(self.world, f"{name} value").random()
            return round(low + share * (high - low), 3)

        def in_logs(name: str, low: float, high: float) -> float:
            return round(float(np.exp(between(name, log(low), log(high)))), 3)

        def zero_or(name: str, chance: float, low: float, high: float) -> float:
            return pick(name, [0.0, between(name, low, high)], [chance, 1 - chance])

        allows_wages = self.outcome in (None, "binary")
        kind = pick("index_kind", get_args(IndexKind), [3, 2, 2.5, 1, 1.5])
        if kind == "minimum-wage" and not allows_wages:
            kind = "subsidy"
        has_wages = kind == "minimum-wage"
        outcome = "binary" if has_wages else pick("outcome", get_args(Outcome))
        covariates, sources = pick("covariates", range(1, 13)), pick("sources", range(1, 9))
        survey = pick("survey", ["none", "unequal", "informative"], [6, 3, 1])
        explained = (0.95, 0.999) if outcome == "almost-exact" else (0.05, 0.6)
        matched = [between("matched", 0.2, 0.9), between("matched", 0.9, 0.99), 1.0]
        # The target's own changes must show the policy's coefficient, where that is estimated.
        spread = (0.8, 1.6) if kind == "single-index" else (0.1, 0.6)
        up = 0.0 if has_wages else 1.0 if outcome == "rare" else 0.65
        n = self.n[0] if isinstance(self.n, tuple) else self.n
        features = Features(
            world=self.world,
            n=n or round(in_logs("n", 300, 1000)),
            source_size=pick("source_size", [in_logs("source_size", 0.45, 2.1 / sources**0.35)]),
            index_kind="subsidy" if kind == "targeted-subsidy" and covariates == 1 else kind,
            outcome=outcome,
            explained=pick("explained", [in_logs("explained", *explained)]),
            curve_shape=pick("curve_shape", get_args(Curve), [5, 5, 3, 4, 3]),
            covariates=covariates,
            first_shape=pick("first_shape", get_args(Shape), [1, 2, 2, 2]),
            other_shapes=pick(
                "other_shapes", ["mixed", "few-valued", *get_args(Shape)], [8, 4, 1, 1, 1, 1]
            ),
            first_share=pick("first_share", [between("first_share", 0.25, 0.95)]),
            correlation=zero_or("correlation", 0.4, 0.2, 0.7),
            covariate_gap=zero_or("covariate_gap", 0.25, 0.1, 0.6),
            coefficient_gap=zero_or("coefficient_gap", 0.5, 0.1, 0.5),
            sources=sources,
            similarity=zero_or("similarity", 0.5, 0.3, 0.95),
            weights_at=pick("weights_at", ["inside", "near-face", "face", "vertex"], [4, 2, 3, 1]),
            survey=survey,
            survey_spread=pick("survey_spread", [between("survey_spread", 0.3, 0.9)]),
            matched=pick("matched", matched, [7, 2, 1]),
            direction=pick("direction", ["up", "down"], [up, 1 - up]),
            policy_spread=pick("policy_spread", [between("policy_spread", *spread)]),
            bump=self.bump,
            shift=self.shift,
            policy_strength=self.policy_strength,
            levels=self.levels,
        )
        # What cannot matter in this world is reported as absent.
        if survey == "none":
            features = features._replace(survey_spread=0.0)
        if sources == 1:
            features = features._replace(weights_at="vertex")
        if covariates < 3:
            features = features._replace(other_shapes="none", correlation=0.0)
        return features

    def check(self) -> None:
        """Without building the world, since a study checks hundreds of them."""
        if self.index_kind == "minimum-wage" and self.outcome not in (None, "binary"):
            raise ValueError(f"with wages the outcome is employment, not {self.outcome!r}.")
        if self.index_kind == "targeted-subsidy" and self.covariates == 1:
            raise ValueError("a targeted subsidy needs a second covariate, to say who gets it.")
        if self.levels == 1:
            raise ValueError("levels must be 2 or more, or 0 for a continuous covariate.")
        if isinstance(self.n, tuple) and len(self.n) != (regions := self._drawn().sources + 1):
            raise ValueError(
                f"n has {len(self.n)} sizes, and world {self.world} has {regions} regions. "
                "Give one number, or set `sources` too."
            )

    def regions(self) -> Sequence[Region]:
        return self._built().regions

    def rows_a_period(self, k: int) -> int:
        return self.n[k] if isinstance(self.n, tuple) else self._built().sizes[k]

    def index(self, k: int, x: Floats, policy: Floats) -> Floats:
        return self._built().index(k, np.asarray(x), policy)

    def curve(self, k: int, index: Floats, x: Floats) -> Floats:
        return self._built().curves.mean(k, index)

    def index_model(self) -> Any:
        return {
            "subsidy": {"kind": "subsidy", "covariate": "x1"},
            "targeted-subsidy": {"kind": "subsidy", "covariate": "x1", "eligible": "x2"},
            "scaled-coefficient": {"kind": "scaled-coefficient", "covariate": "x1"},
        }.get(kind := self._built().features.index_kind, kind)

    def draw(
        self, k: int, x: Floats, policy: Floats, rng: np.random.Generator
    ) -> Floats | tuple[Floats, Floats]:
        return self._built().draw(k, np.asarray(x), policy, rng)

    def stated_weights(self) -> Sequence[float]:
        return self._built().weights.tolist()

    def true_policy_strength(self) -> float:
        return 1.0 if self.index_model() == "single-index" else self.policy_strength

    def truth_laws(self, region: Region) -> list[Law]:
        world = self._built()
        return world.people[[own.name for own in world.regions].index(region.name)].reduced_laws

    def sample(self, rng: np.random.Generator) -> Sample:
        features = self._built().features
        is_selected = features.survey == "informative" and self.sampling == "cross-sections"
        sample = draw_sample(self, rng, "survey" if is_selected else self.sampling)
        if features.survey == "none":
            return sample

        def factors(count: int) -> Floats:
            return rng.lognormal(0, features.survey_spread, count)

        def weighted(rows: Rows, of_units: Floats) -> Rows:
            own = factors(len(rows)) if rows.unit is None else of_units[rows.unit]
            return replace(rows, weight=rows.weights * own)

        target, *sources = (factors(self.rows_a_period(k)) for k in range(features.sources + 1))
        return replace(
            sample,
            target=weighted(sample.target, target),
            population=weighted(sample.population, target),
            sources=tuple(map(weighted, sample.sources, sources)),
        )
