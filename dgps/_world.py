"""How a random world is built from its features.

The index is standardised: in the target today its mean is 0 and its standard deviation 1. At the
new policy every source with weight has the target's index, and the target's curve is the mix of
their curves, so transferability is exact.
"""

from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import NamedTuple
from zlib import crc32

import numpy as np
from scipy.special import expit, ndtr, ndtri

from sdsim.arrays import Floats
from sdsim.design.covariates import (
    Beta,
    Continuous,
    Correlated,
    Dependent,
    Discrete,
    Law,
    LogNormal,
    Normal,
    Uniform,
)
from sdsim.design.model import Region
from sdsim.design.quadrature import rule_for

# The index's quantiles that a sample of a thousand rows reaches.
_EDGES = (0.001, 0.999)
# In standard deviations of the index: the least and the greatest move of a new policy.
_MOVES = (0.2, 5.0)
# The greatest factor by which a new policy scales a coefficient.
_MOST_SCALING = 3.0
# The widest step of a few-valued covariate, in standard deviations of x1, so that groups overlap.
_WIDEST_STEP = 1.5
_WIDTHS = {"steep": (0.15, 0.35), "gentle": (0.4, 0.9), "flat": (1.0, 1.8), "kinked": (0.3, 0.8)}
_LEAST_EXPLAINED = 0.02
_HEAVY_TAIL = 1.2
_WORKERS_SHARE = 0.85


class Features(NamedTuple):
    """The fields of `RandomWorld`, with none left to draw."""

    world: int
    n: int
    source_size: float
    index_kind: str
    outcome: str
    explained: float
    curve_shape: str
    covariates: int
    first_shape: str
    other_shapes: str
    first_share: float
    correlation: float
    covariate_gap: float
    coefficient_gap: float
    sources: int
    similarity: float
    weights_at: str
    survey: str
    survey_spread: float
    matched: float
    direction: str
    policy_spread: float
    bump: float
    shift: float
    policy_strength: float
    levels: int


def stream(world: int, name: str) -> np.random.Generator:
    """The random numbers of one part of one world."""
    return np.random.default_rng([crc32(name.encode()), world])


class Spread(NamedTuple):
    """A law on finitely many values."""

    values: Floats
    mass: Floats

    @property
    def mean(self) -> float:
        return float(self.mass @ self.values)

    @property
    def sd(self) -> float:
        return float(np.sqrt(self.mass @ (self.values - self.mean) ** 2))

    def quantiles(self, probabilities: tuple[float, ...]) -> Floats:
        order = np.argsort(self.values, kind="stable")
        mass = self.mass[order]
        return np.interp(probabilities, np.cumsum(mass) - mass / 2, self.values[order])

    def plus(self, other: "Spread", bins: int) -> "Spread":
        """The law of an independent sum. Two points keep the first three moments of each bin."""
        total = Spread(
            np.add.outer(self.values, other.values).ravel(), np.outer(self.mass, other.mass).ravel()
        )
        if len(total.values) <= 2 * bins:
            return total
        place = np.arcsinh((total.values - total.mean) / total.sd)
        place = np.floor((place - place.min()) / np.ptp(place) * (bins - 1e-9))
        which = np.unique(place, return_inverse=True)[1]
        mass = np.bincount(which, total.mass)
        mean = np.bincount(which, total.mass * total.values) / mass
        gaps = total.values - mean[which]
        variance = np.bincount(which, total.mass * gaps * gaps) / mass + 1e-24
        half_skew = np.bincount(which, total.mass * gaps * gaps * gaps) / mass / variance / 2
        reach = np.sqrt(variance + half_skew**2)
        upper = (1 - half_skew / reach) / 2
        values = np.concatenate([mean + half_skew - reach, mean + half_skew + reach])
        masses = np.concatenate([mass * (1 - upper), mass * upper])
        return Spread(values[masses > 0], masses[masses > 0])


def _own_law(features: Features, column: int, tilt: float) -> Continuous | Discrete:
    """A covariate before any correlation. The tilt moves its mean, and never its support."""
    kind, first, second = stream(features.world, f"x{column + 1}").random(3)
    shape = features.first_shape if column == 0 else features.other_shapes
    if shape == "mixed":
        shape = ["uniform", "bell-shaped", "skewed", "long-tailed", *["few-valued"] * 4][
            int(8 * kind)
        ]
    if column == 1:
        return _tilted([0.0, 1.0], np.array([0.7 - 0.4 * first, 0.3 + 0.4 * first]), tilt)
    if shape == "few-valued" and second < 0.6:
        return _tilted([0.0, 1.0], np.array([0.9 - 0.4 * first, 0.1 + 0.4 * first]), tilt)
    if shape == "few-valued":
        values = np.arange(3 + int(4 * first), dtype=float)
        return _tilted(values.tolist(), np.exp(-np.abs(values - 1) / 2), tilt)
    if column == 0 and features.levels:
        smooth = _own_law(features._replace(levels=0), 0, 0.0)
        assert isinstance(smooth, Continuous)
        values = smooth.quantile((np.arange(features.levels) + 0.5) / features.levels)
        return _tilted(values.tolist(), np.ones(len(values)), tilt)
    if shape == "bell-shaped":
        return Normal(5 + tilt, 1, 1, 9)
    if shape == "skewed":
        return Beta((1.5 + first) * np.exp(tilt / 2), (4 + 3 * second) * np.exp(-tilt / 2))
    if shape == "long-tailed":
        sd = 0.5 + 0.4 * first
        return LogNormal(tilt * sd, sd, np.exp(-4 * sd), np.exp(3.5 * sd))
    return Beta(1 + 1.5 * max(tilt, 0), 1 + 1.5 * max(-tilt, 0)) if tilt else Uniform()


def _tilted(values: list[float], odds: Floats, tilt: float) -> Discrete:
    plain = Spread(np.array(values), odds / odds.sum())
    odds = odds * np.exp(tilt * (plain.values - plain.mean) / plain.sd)
    return Discrete(values, (odds / odds.sum()).tolist())


def _spread_of(law: Continuous | Discrete, panels: int = 24) -> Spread:
    return Spread(*rule_for(law, panels))


def _ends_of(law: Continuous | Discrete) -> Floats:
    if isinstance(law, Discrete):
        return np.array([min(law.values), max(law.values)])
    return law.quantile(np.array([0.0, 1.0]))


class People:
    """One region's covariates. Each is its own part plus `links` times the earlier covariates.

    Every region's index depends on the parts of x3, x4, ... only through one sum, with the
    `loadings`. So the truth integrates over x1, x2 and that sum, however many covariates there are.
    """

    def __init__(self, parts: list[Continuous | Discrete], links: Floats, loadings: Floats) -> None:
        self.parts, self.links, self.loadings = parts, links, loadings
        self.laws: dict[str, Law] = {}
        for column, (part, row) in enumerate(zip(parts, links, strict=True)):
            slopes = {f"x{earlier + 1}": float(row[earlier]) for earlier in np.flatnonzero(row)}
            self.laws[f"x{column + 1}"] = Correlated(part, slopes) if slopes else part

    @cached_property
    def _reduced_parts(self) -> list[Continuous | Discrete]:
        """One of the later parts carries their whole sum, and the others are 0."""
        if not self.loadings[2:].any():
            return [*self.parts[:2], *(Discrete([0.0], [1.0]) for _ in self.parts[2:])]
        # Without a continuous x1 to smooth the curve, the sum needs more points.
        bins = 32 if isinstance(self.parts[0], Continuous) else 256
        total, ends = Spread(np.zeros(1), np.ones(1)), np.zeros(2)
        for part, loading in zip(self.parts[2:], self.loadings[2:], strict=True):
            if loading:
                own = _spread_of(part)
                total = total.plus(Spread(loading * own.values, own.mass), bins)
                ends += np.sort(loading * _ends_of(part))
        carrier = 2 + int(np.argmax(self.loadings[2:] != 0))
        # The ends of the support weigh nothing, but set the index's range.
        values = np.append(total.values, ends) / self.loadings[carrier]
        summed = Discrete(values.tolist(), [*total.mass.tolist(), 1e-300, 1e-300])
        later = range(2, len(self.parts))
        return [
            *self.parts[:2],
            *(summed if j == carrier else Discrete([0.0], [1.0]) for j in later),
        ]

    @cached_property
    def reduced_laws(self) -> list[Law]:
        laws = {
            name: replace(law, law=part) if isinstance(law, Dependent) else part
            for (name, law), part in zip(self.laws.items(), self._reduced_parts, strict=True)
        }
        return Region("", [], laws).laws

    @cached_property
    def grid(self) -> tuple[Floats, Floats]:
        """Rows and their masses: a coarse rule, by which the policies and curves are placed."""
        spreads = [_spread_of(part, 16) for part in self._reduced_parts]
        picks = np.indices([len(own.values) for own in spreads]).reshape(len(spreads), -1)
        parts = np.column_stack(
            [own.values[pick] for own, pick in zip(spreads, picks, strict=True)]
        )
        mass = np.prod([own.mass[pick] for own, pick in zip(spreads, picks, strict=True)], axis=0)
        return parts @ np.linalg.inv(np.eye(len(spreads)) - self.links).T, mass


class World:
    """Region 0 is the target. A policy is first chosen as a `move`: how far it takes the index from
    today's, in standard deviations."""

    def __init__(self, features: Features) -> None:
        self.features = features
        self.reached: dict[str, float] = {}
        """The features that follow from the others."""
        self.weights = self._weights()
        regions = range(features.sources + 1)
        self.sizes = [features.n] + [
            max(round(features.n * features.source_size * 1.3 ** self._signed(f"size {k}")), 2)
            for k in regions[1:]
        ]
        self._set_people_and_coefficients()
        self.wage_scale = 0.15 + 0.25 * self._share("wage scale")
        """The standard deviation of x'γ in the target's log wage."""
        own_response = features.index_kind in ("minimum-wage", "single-index")
        self.responses = [
            np.exp(features.coefficient_gap * self._signed(f"response {k}"))
            if k and own_response
            else 1.0
            for k in regions
        ]
        """How strongly the policy moves each region's index, against the target's."""
        self.sign = 1 if features.direction == "up" else -1
        self.move = self._new_move()
        paths = [self._target_moves(), *map(self._source_moves, regions[1:])]
        self.regions = [
            Region("TABCDEFGH"[k], self._policy(paths[k], self.move).tolist(), self.people[k].laws)
            for k in regions
        ]
        x, mass = self.people[0].grid
        today = Spread(self._base(0, x), mass)
        new = Spread(today.values + self._moved(x, np.ones(1), self.move), mass)
        self.curves = Curves(features, self.weights, today, new, self._index_ends())
        self.reached |= {"explained": self.curves.explained, "distance": abs(new.mean)}
        for people in self.people:
            del people.grid  # It is large, and a study keeps hundreds of worlds.
        self.reached = {name: round(float(value), 3) for name, value in self.reached.items()}

    def index(self, k: int, x: Floats, policy: Floats) -> Floats:
        strength = self.features.policy_strength
        moved = self._moved(x, policy, self.move, strength)
        if self.responses[k] != 1:
            moved = strength * self.move + self.responses[k] * (moved - strength * self.move)
        return self._base(k, x) + moved

    def draw(
        self, k: int, x: Floats, policy: Floats, rng: np.random.Generator
    ) -> Floats | tuple[Floats, Floats]:
        index = self.index(k, x, policy)
        if self.features.index_kind != "minimum-wage":
            return self.curves.draw(k, index, rng)
        surplus = index - self.curves.thresholds(k, len(x), rng)
        # Productivity is as at full strength, so that the wage equation holds for any strength.
        scale, weakness = self.wage_scale / self.responses[k], 1 - self.features.policy_strength
        log_ratio = scale * surplus - weakness * np.log(policy / min(self.regions[k].policy))
        wage = policy * np.maximum(_WORKERS_SHARE * np.exp(log_ratio), 1)
        return (surplus >= 0).astype(float), np.where(surplus >= 0, wage, np.nan)

    def _share(self, name: str) -> float:
        return stream(self.features.world, name).random()

    def _signed(self, name: str) -> float:
        return 2 * self._share(name) - 1

    def _weights(self) -> Floats:
        count, place = self.features.sources, self.features.weights_at
        sizes, order, small = stream(self.features.world, "weights").random((3, 8))[:, :count]
        weights = 0.3 - np.log1p(-sizes)
        minor = {"inside": 0, "vertex": count - 1}.get(
            place, 1 + int(self._share("minor sources") * max(count - 2, 0))
        )
        is_minor = np.argsort(order) < minor
        slight = is_minor * (0.005 + 0.035 * small) * (place == "near-face")
        weights[is_minor] = 0
        return slight + weights / weights.sum() * (1 - slight.sum())

    def _set_people_and_coefficients(self) -> None:
        features, columns = self.features, range(self.features.covariates)
        parts = [_own_law(features, column, 0.0) for column in columns]
        spreads = [_spread_of(part) for part in parts]
        sds = np.array([own.sd for own in spreads])

        # Some covariates matter much, most little, and a fifth of the later ones not at all.
        effects = np.array([self._signed(f"effect {column}") for column in columns])
        effects *= [np.abs(effects[j]) * (j < 2 or self._share(f"idle {j}") > 0.2) for j in columns]
        effects[1:] *= np.sqrt((1 - features.first_share) / (effects[1:] @ effects[1:] or 1.0))
        effects[0] = np.sqrt(features.first_share)
        for column in columns[1:]:
            if isinstance(parts[column], Discrete):
                widest = _WIDEST_STEP * effects[0] * sds[column]
                effects[column] = np.clip(effects[column], -widest, widest)
        self.reached["first_share"] = effects[0] ** 2 / (effects @ effects)

        links, total_sds, r = np.zeros((len(parts), len(parts))), sds.copy(), features.correlation
        chain = [0, *(column for column in columns[1:] if isinstance(parts[column], Continuous))]
        for earlier, later in pairwise(chain):
            total_sds[later] = sds[later] / np.sqrt(1 - r**2)
            links[later, earlier] = r * total_sds[later] / total_sds[earlier]
        gamma = effects / total_sds
        # The covariates that follow x1 add to its effect, and never cancel it.
        if len(chain) > 1 and np.linalg.solve(np.eye(len(parts)) - links.T, gamma)[chain[1]] < 0:
            links[chain[1], 0] *= -1
        loadings = np.linalg.solve(np.eye(len(parts)) - links.T, gamma)
        scale = np.linalg.norm(loadings * sds)
        gamma, loadings = gamma / scale, loadings / scale

        self.people, self.gammas = [People(parts, links, loadings)], [gamma]
        for k, weight in enumerate(self.weights, 1):
            tilts = [features.covariate_gap * self._signed(f"tilt {k} {j}") for j in columns]
            own = [_own_law(features, column, tilts[column]) for column in columns]
            self.people.append(People(own, links, loadings))
            ratios = np.array([0, self._signed(f"x2 in {k}"), self._signed(f"others in {k}")])
            gap = 0 if weight else features.coefficient_gap
            self.gammas.append(gamma * np.exp(gap * ratios[np.minimum(columns, 2)]))
        x, mass = self.people[0].grid
        self.centres = [float(mass @ x @ own) for own in self.gammas]
        self.first_effect = gamma[0] * spreads[0].mean
        """The mean of x1's term in the index."""

    def _base(self, k: int, x: Floats) -> Floats:
        return x @ self.gammas[k] - self.centres[k]

    def _policy(self, moves: Floats, new: float) -> Floats:
        """The policies that make these moves, if the policy 1 makes the move `new`."""
        kind, ahead = self.features.index_kind, np.asarray(moves) - new
        if kind == "minimum-wage":
            return np.exp(-self.wage_scale * ahead)
        if kind == "scaled-coefficient":
            return np.exp(ahead / max(self.first_effect, 1.0))
        return 1 + ahead * (0.1 if kind == "single-index" else 1 / self.gammas[0][0])

    def _moved(self, x: Floats, policy: Floats, new: float, strength: float = 1.0) -> Floats:
        """What a policy adds to the target's index of today."""
        kind, today, first = (
            self.features.index_kind,
            self._policy(np.zeros(1), new),
            self.gammas[0][0],
        )
        if kind == "minimum-wage":
            return -strength * np.log(policy / today) / self.wage_scale
        if kind == "scaled-coefficient":
            ratio = (1 + strength * (policy - 1)) / (1 + strength * (today - 1))
            return first * x[:, 0] * (ratio - 1)
        change = strength * (policy - today) * (10 if kind == "single-index" else first)
        return change * x[:, 1] if kind == "targeted-subsidy" else change

    def _target_moves(self) -> Floats:
        """The past lies behind today, or ahead of it if everyone is to be matched."""
        side = self.sign if self.features.matched == 1 else -self.sign
        return side * self.features.policy_spread * np.array([1, 0.45, 0, 0])

    def _new_move(self) -> float:
        """By bisection, the move that leaves the wanted share matched."""
        x, mass = self.people[0].grid
        base = self._base(0, x)
        past = [
            base + self._moved(x, v, 0.0) for v in self._policy(self._target_moves()[:3, None], 0.0)
        ]
        low, high = Spread(np.concatenate(past), np.tile(mass, 3) / 3).quantiles(_EDGES)

        def matched(size: float) -> float:
            new = base + self._moved(x, np.ones(1), self.sign * size)
            return float(mass @ ((new >= low) & (new <= high)))

        near, far = _MOVES
        if self.features.index_kind == "scaled-coefficient":
            far = min(far, np.log(_MOST_SCALING) * max(self.first_effect, 1.0))
        if self.features.matched == 1:
            near = far = 0.8 * self.features.policy_spread
        for _ in range(16):
            middle = (near + far) / 2
            near, far = (
                (middle, far) if matched(middle) >= self.features.matched else (near, middle)
            )
        self.reached["matched"] = matched(near)
        return self.sign * near

    def _source_moves(self, k: int) -> Floats:
        """From about today's policy to beyond the new one, so that the source's people reach both
        ends of the target's people under the new policy."""
        ends = [
            Spread(self._base(k, x), mass).quantiles((0.01, 0.99))[:: self.sign]
            for x, mass in (self.people[0].grid, self.people[k].grid)
        ]
        behind, ahead = self.sign * (ends[0] - ends[1])
        start, second, third, beyond = stream(self.features.world, f"policies {k}").random(4)
        first = min(-0.5 * start, abs(self.move) + min(behind, 0) - 0.5)
        last = abs(self.move) + min(max(ahead, 0), 2) + 0.15 + 0.45 * beyond
        shares = np.array([0, 0.25 + 0.15 * second, 0.62 + 0.18 * third, 1])
        moves = self.sign * (first + (last - first) * shares)
        return self.move + (moves - self.move) / self.responses[k]

    def _index_ends(self) -> tuple[float, float]:
        """Bounds on every region's index at full strength, at all its policies."""
        target = self.people[0]
        ends = np.array([_ends_of(part) for part in target.parts])
        to_x = np.linalg.inv(np.eye(len(ends)) - target.links)
        found = []
        for k, region in enumerate(self.regions):
            base = np.sort(ends * (self.gammas[k] @ to_x)[:, None]).sum(axis=0) - self.centres[k]
            moved = [self._moved(ends.T, np.full(2, v), self.move) for v in (*region.policy, 1.0)]
            own = self.move + self.responses[k] * (np.array(moved) - self.move)
            found.append(base + np.array([min(own.min(), 0), max(own.max(), 0)]))
        return float(np.min(found)), float(np.max(found))


class Curves:
    """Each region's mean outcome is `height` times a function that rises from 0 to 1.

    A source's function has a main rise near the target's data, a second rise among the people under
    the new policy, so that the weights matter, and a slow drift.
    """

    def __init__(
        self,
        features: Features,
        weights: Floats,
        today: Spread,
        new: Spread,
        ends: tuple[float, float],
    ) -> None:
        self.features, self.weights, self.ends = features, weights, ends
        outcome, sign = features.outcome, np.sign(new.mean)
        place, width, rate = stream(features.world, "curve").random(3)
        own = stream(features.world, "sources' curves").random((8, 5))[: len(weights)].T
        self.is_binary = outcome in ("binary", "rare")
        self.step_at = float(np.clip(new.mean, -1, 1))
        self.height, self.drift = 1.0, 0.02 if outcome == "rare" else 0.1
        rate = 0.03 + 0.07 * rate
        self.centre = sign * (-0.5 + place * min(abs(new.mean) + 1.5, 3.0))
        if features.curve_shape == "parametric":
            latent = min(1.5 * features.explained, 0.9) if self.is_binary else 0.3
            self.width = np.sqrt(1 / latent - 1)
            if outcome == "rare":
                self.centre = -ndtri(rate) / np.sqrt(latent)
            self.height = 1.0 if self.is_binary else 0.15 * (ends[1] - ends[0])
        else:
            low, high = _WIDTHS[features.curve_shape]
            self.centre = 1.2 + 0.8 * place if outcome == "rare" else self.centre
            farthest = 2.0 if self.is_binary else 2.8
            self.main = np.clip(self.centre + 2 * own[0] - 1, -farthest, farthest)
            self.widths = (low + (high - low) * width) * 1.4 ** (2 * own[1] - 1)
            self.second = new.mean + 3 * own[2] - (0 if outcome == "rare" else 1.5)
            self.second_shares = 0.1 + 0.4 * own[3]
        # The outcome's level and noise are those of the unbroken world.
        today = today.plus(Spread(np.zeros(1), np.ones(1)), 128)

        def moments() -> Spread:
            return Spread(self.height * self._mix(self.weights, today.values), today.mass)

        def explained(noise: float) -> float:
            return moments().sd ** 2 / (moments().sd ** 2 + noise)

        def binary_noise() -> float:
            return float(today.mass @ (moments().values * (1 - moments().values)))

        odds = features.explained / (1 - features.explained)
        if features.curve_shape != "parametric" and outcome == "binary":
            while self.drift < 0.85 and explained(binary_noise()) > features.explained:
                self.drift += 0.05
        elif features.curve_shape != "parametric" and outcome == "rare":
            # A flat curve needs a higher rate, or the events would not show the index.
            needed = _LEAST_EXPLAINED * (moments().mean / moments().sd) ** 2
            self.height = min(np.clip(needed, rate, 0.15) / moments().mean, 1.0)
        elif outcome == "count":
            self.height *= np.clip(odds * moments().mean / moments().sd ** 2, 1, 50)
        self.noise = moments().sd / np.sqrt(odds)
        self.typical_mean = float(np.hypot(moments().mean, moments().sd))
        variance = moments().mean if outcome == "count" else self.noise**2
        self.explained = explained(binary_noise() if self.is_binary else variance)

    def mean(self, k: int, index: Floats) -> Floats:
        if k:
            return self.height * self._mix(np.eye(len(self.weights))[k - 1], index)
        mixed, bump = self._mix(self.weights, index + self.features.shift), self.features.bump
        if bump:
            mixed = (1 - bump) * mixed + bump * ndtr((index - self.step_at) / 0.15)
        return self.height * mixed

    def draw(self, k: int, index: Floats, rng: np.random.Generator) -> Floats:
        mean, outcome = self.mean(k, index), self.features.outcome
        if self.is_binary:
            return (rng.random(len(index)) < mean).astype(float)
        if outcome == "count":
            return rng.poisson(mean).astype(float)
        errors = rng.standard_normal(len(index))
        if outcome == "heavy-tailed":
            factor = np.exp(_HEAVY_TAIL * errors - _HEAVY_TAIL**2 / 2)
            errors = (factor - 1) / np.sqrt(np.expm1(_HEAVY_TAIL**2)) * mean / self.typical_mean
        return mean + self.noise * errors

    def thresholds(self, k: int, count: int, rng: np.random.Generator) -> Floats:
        """The index at which each person would find a job. The curve is its distribution."""
        return np.interp(rng.random(count), *_tabulated(self, k))

    def _mix(self, shares: Floats, index: Floats) -> Floats:
        """The sources' functions, mixed in these shares."""
        if self.features.curve_shape == "parametric":
            return self._around_parametric(shares, index)
        similarity = self.features.similarity
        shares = (1 - similarity) * shares
        total = similarity * self._rise(index - self.centre, self.widths[0]) if similarity else 0.0
        for k in np.flatnonzero(shares):
            main = self._rise(index - self.main[k], self.widths[k])
            second = expit((index - self.second[k]) / max(self.widths[k], 0.3))
            total = total + shares[k] * (main + self.second_shares[k] * (second - main))
        return (1 - self.drift) * total + self.drift * expit((index - self.centre) / 2.5)

    def _rise(self, distance: Floats, width: float) -> Floats:
        if self.features.curve_shape == "kinked":
            return np.clip(0.5 + distance / (4 * width), 0, 1)
        return expit(distance / width)

    def _around_parametric(self, shares: Floats, index: Floats) -> Floats:
        """A probit or a line, plus waves that keep it rising and cancel at the true weights."""
        probit = ndtr((index - self.centre) / self.width)
        waves, sizes = np.zeros_like(probit), shares - self.weights
        for k in np.flatnonzero(sizes):
            waves += sizes[k] * np.sin((k + 1) * np.pi * probit) / ((k + 1) * np.pi)
        waves *= (1 - self.features.similarity) / 2
        if self.is_binary:
            return np.clip(probit + waves, 0, 1)
        low, high = self.ends
        return np.maximum(index - low + 2.5 * self.width * waves, 0) / (high - low)


@lru_cache(maxsize=32)
def _tabulated(curves: Curves, k: int) -> tuple[Floats, Floats]:
    index = np.sinh(np.linspace(-4.5, 4.5, 16_001))
    return np.maximum.accumulate(curves.mean(k, index)), index
