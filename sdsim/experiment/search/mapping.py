"""A map's rounds: many designs spread evenly, then more where a surface is bad or uncertain."""

from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

import numpy as np
import pandas as pd

from sdsim.activity import activity
from sdsim.analysis.maps.axes import columns_of, features
from sdsim.analysis.maps.fitted import EVEN, HELD_OUT, Map
from sdsim.analysis.maps.surface import Surface
from sdsim.analysis.maps.tallies import LENGTH, Tallies, Tally, Target, concatenated, tallies_of
from sdsim.analysis.performance import performance
from sdsim.analysis.replications import Replications
from sdsim.arrays import Floats
from sdsim.experiment.search.plan import MAP_ROUNDS
from sdsim.experiment.search.rounds import (
    Compute,
    Found,
    Say,
    check_measured,
    measured,
    round_folder,
    seed_of,
)
from sdsim.experiment.search.space import Space, Starts

_CANDIDATES = 1000
_APART = 0.5
"""Finalists lie this many length scales from each other, if they can."""
_SUSPECT_SHARE = 0.1
"""Finalists come from this worst share of the designs, however alike those are."""


def explore(space: Space, folder: Path, compute: Compute, say: Say) -> Found:
    run, (designs, replications) = _Rounds(space, folder, compute), space.plan.tenth
    for number, tenths in enumerate(MAP_ROUNDS, EVEN):
        seed, count = seed_of(space.study, "map", number), tenths * designs
        with activity("Choosing designs"):
            starts = space.evenly(count, seed) if number == EVEN else run.chosen(count, seed)
        say(f"Round {number} of {len(MAP_ROUNDS)}: {len(starts.points):,} designs")
        run.add(number, starts, tenths * replications, seed)
    with activity("Choosing the worst designs"):
        ranking = {target: run.worst(target) for target in run.targets}
    seed = seed_of(space.study, "map", HELD_OUT)
    starts = space.held_out(space.plan.held_out, seed)
    say(f"Checking the surface on {len(starts.points):,} other designs")
    run.add(HELD_OUT, starts, replications, seed)
    with activity("Fitting the surfaces"):
        fitted, searched = run.map(), pd.concat(run.frames)
    with activity("Fitting the surfaces", len(fitted.tallies)) as fitting:
        for target in fitted.tallies:
            _note_surface(searched, fitted, target)
            fitting.advance()
    return Found(run.starts, searched, ranking, sum(run.depths), run.frames[0], fitted)


def _note_surface(searched: pd.DataFrame, fitted: Map, target: Target) -> None:
    label, measure = target
    own, estimate = (
        searched.index.get_level_values("estimator") == label,
        fitted.at(target, fitted.x),
    )
    searched.loc[own, f"{measure}_surface"] = estimate.value
    searched.loc[own, f"{measure}_surface_mcse"] = estimate.error


class _Rounds:
    """Each round is an ordinary run with a seed of its own, so a design may come up again."""

    def __init__(self, space: Space, folder: Path, compute: Compute) -> None:
        self._space, self._folder, self._compute = space, folder, compute
        self._axes = space.axes()
        self.starts = Starts()
        self.frames: list[pd.DataFrame] = []
        self.depths: list[int] = []
        self._rounds: list[int] = []
        self._tallies: list[dict[Target, Tallies]] = []
        self._alphas: dict[str, float] = {}

    def add(self, number: int, starts: Starts, replications: int, seed: int) -> None:
        plan, first, count = self._space.plan, len(self.depths), len(starts.points)
        depth = replications // count
        with activity("Checking the designs"):
            stage = self._space.study.replace(
                seed=seed, cells=starts.points, replications=depth, precision=None
            )
        folder = round_folder(self._folder, number)
        results = self._compute(stage, folder)
        with activity("Summarising the round"):
            summary = performance(results)
            self._tallies.append(tallies_of(results))
        frame = measured(summary, range(first, first + count), plan.measures)
        self.frames.append(frame.assign(round=number))
        self.starts.extend(starts)
        self.depths += [depth] * count
        self._rounds += [number] * count
        self._alphas = Replications(results).alpha.to_series().to_dict()
        check_measured(self.targets, self._space, summary, folder)

    @property
    def targets(self) -> list[Target]:
        return self._having(self._space.plan.measures)

    def _having(self, measures: Sequence[str]) -> list[Target]:
        """The estimators and measures that the even round gave."""
        even = self._tallies[0]
        wanted = ((label, measure) for label in self._alphas for measure in measures)
        return [target for target in wanted if target in even and even[target].exact.trials.any()]

    def _tally(self, target: Target, part: str) -> Tally:
        counts = (len(frame) // len(self._alphas) for frame in self.frames)
        return concatenated(
            [
                getattr(own[target], part) if target in own else Tally(*np.zeros((3, count)))
                for own, count in zip(self._tallies, counts, strict=True)
            ]
        )

    def _features(self, shares: Sequence[Floats] | Floats) -> Floats:
        points = [self._space.flat(self._space.point(row)) for row in shares]
        return features(self._axes, columns_of(self._axes, points), self._space.usual_n)

    def _guide(self, target: Target, x: Floats) -> tuple[Surface, Tally]:
        tally = self._tally(target, "graded")
        return Surface(x, tally, is_rate=target[1] != LENGTH), tally

    def chosen(self, count: int, seed: int) -> Starts:
        """The targets and their three reasons to try a design take turns."""
        rng, shares = np.random.default_rng(seed), np.array(self.starts.shares)
        x, fresh = self._features(shares), self._space.at_random(max(_CANDIDATES, count), rng)
        fresh_x, queues = self._features(fresh), []
        for target in self.targets:
            guide, tally = self._guide(target, x)
            suspects = np.argsort(-guide.up_close(x, tally))
            # The few worst get most of the neighbours.
            mean_rank = max(count / len(self.targets) / 20, 2)
            ranks = np.minimum(rng.geometric(1 / mean_rank, len(fresh)), len(suspects)) - 1
            near = self._space.near(shares[suspects[ranks]], rng)
            far, close = guide.at(fresh_x), guide.at(self._features(near))
            # A random multiple of the error spreads the choices over all that may be worst.
            value, error = (np.append(far[part], close[part]) for part in (0, 1))
            hope = value + rng.exponential(1, len(value)) * error
            doubt = far.error * rng.uniform(0.5, 1, len(fresh))
            worst = np.vstack([fresh, near])[np.argsort(-hope)]
            queues += [near, worst[: len(fresh)], fresh[np.argsort(-doubt)]]
        turns: Iterator[Floats] = chain.from_iterable(zip(*queues, strict=True))
        return self._space.accepted(chain(turns, shares), count)

    def worst(self, target: Target) -> list[int]:
        """The finalists, the worst first. None is a near copy of another, if that can be helped."""
        x = self._features(self.starts.shares)
        guide, tally = self._guide(target, x)
        order = np.argsort(-guide.up_close(x, tally), kind="stable")
        most = max(int(_SUSPECT_SHARE * len(order)), 2 * self._space.plan.finalists)
        order, chosen = order[tally.trials[order] > 0][:most], list[int]()
        distance = np.full(len(order), np.inf)
        while len(chosen) < self._space.plan.finalists and distance.any():
            chosen.append(int(order[np.argmax(distance >= min(_APART, distance.max()))]))
            gaps = (x[order] - x[chosen[-1]]) / guide.scales
            distance = np.minimum(distance, np.linalg.norm(gaps, axis=1))
        return chosen

    def map(self) -> Map:
        measures = list(dict.fromkeys([*self._space.plan.measures, LENGTH]))
        searched = pd.concat(self.frames).reindex(columns=["usable", LENGTH]).reset_index()
        failed = searched[searched["usable"] == 0].groupby("estimator")["point"]
        return Map(
            axes=self._axes,
            usual_n=self._space.usual_n,
            points=[self._space.flat(point) for point in self.starts.points],
            rounds=np.array(self._rounds),
            depths=np.array(self.depths),
            tallies={target: self._tally(target, "exact") for target in self._having(measures)},
            alphas=self._alphas,
            failed={str(label): points.tolist() for label, points in failed},
            unbounded=sorted(set(searched["estimator"][searched[LENGTH] == np.inf])),
        )
