"""The one path from a sample to its `Moments`: index, curves, matched group, in every draw."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sdsim.arrays import Bools, Floats, Ints
from sdsim.data.sample import Sample
from sdsim.errors import EstimationError
from sdsim.fitting.batch import Batch, Question
from sdsim.fitting.clusters import freedom
from sdsim.fitting.curve_errors import curve_errors
from sdsim.fitting.index_fits import IndexFits, Shared, check_applies, remembering
from sdsim.fitting.indices.base import IndexModel
from sdsim.fitting.levels import Level, check_levels_cover_sources
from sdsim.fitting.matching import MatchedGroup
from sdsim.fitting.moments import Moments
from sdsim.fitting.options import CURVE_OPTIONS, Extras, FitOptions
from sdsim.fitting.period_shocks import with_last_shock
from sdsim.fitting.region import ROWS_THAT_STAY_CACHED, FittedRegion
from sdsim.fitting.smoothers.base import INSIDE


class FittedLevel(NamedTuple):
    level: Level
    regions: tuple[FittedRegion, ...]
    """The target, then the sources."""
    groups: Mapping[Question, MatchedGroup]
    """For each question that has one here."""
    matched: Bools
    """The population rows that are matched at the new policy."""
    shares: Floats
    """Each population row's share of the whole population."""
    places: Ints
    """(K + 1, population rows): where each row's query at the new policy lay, in each region."""

    @property
    def moved_share(self) -> float:
        """The population for whom a curve that the estimate uses was read at a moved query."""
        moved = self.places != INSIDE
        return float(self.shares @ (moved[1:].any(axis=0) | (moved[0] & self.matched)))


@dataclass(frozen=True, eq=False)
class Fitted:
    model: IndexModel
    levels: tuple[FittedLevel, ...]
    answers: Mapping[Question, tuple[Moments, ...]]
    """A `Moments` a level. The new policy is first; a question with nobody matched is absent."""
    source_means: Floats | None
    """(draws, K): each source's mean outcome under the new policy in its own last period."""
    failed_draws: int

    @property
    def moments(self) -> tuple[Moments, ...]:
        """Those of the mean outcome under the new policy."""
        return next(iter(self.answers.values()))


def fit_sample(
    sample: Sample,
    options: FitOptions,
    extras: Extras,
    seed: np.random.SeedSequence,
    threads: int = 1,
    shared: Shared | None = None,
    with_curve_errors: bool = False,
) -> Fitted:
    """Fit the sample and refit every draw. The result does not depend on `threads`."""
    shared = shared or remembering()
    model = shared(
        (check_applies, FitOptions._within(options, CURVE_OPTIONS), extras.policies),
        partial(check_applies, sample, options, extras.policies),
    )
    if extras.decomposition and options.by is not None:
        check_levels_cover_sources(sample, options.by)
    _keep_freed_memory()
    fits = IndexFits(sample, options, model, seed, threads, shared)
    questions = [Question(sample.new_policy)]
    questions += [Question(policy) for policy in extras.policies]
    questions += [Question(sample.new_policy, threshold) for threshold in extras.thresholds]
    run = _Run(fits, float(options.policy_strength), extras.decomposition)
    levels = tuple(run.fit_level(level, questions) for level in fits.levels)
    questions = [q for q in dict.fromkeys(questions) if all(q in level.groups for level in levels)]
    sums = fits.map_draws(partial(run.sum_batch, levels, questions), [None, *fits.batches])
    return _assemble(
        fits, levels, sums, run.curve_errors(levels, questions) if with_curve_errors else {}
    )


def at_other_bandwidths(fitted: Fitted, fits: IndexFits, factor: float) -> tuple[Moments, ...]:
    """The new policy's `Moments` with the same indices and draws, and every bandwidth scaled."""
    levels = tuple(
        level._replace(
            regions=tuple(replace(r, bandwidth=factor * r.bandwidth) for r in level.regions)
        )
        for level in fitted.levels
    )
    run = _Run(fits, float(fits.options.policy_strength), decomposition=False)
    questions = [Question(fits.sample.new_policy)]
    sums = fits.map_draws(partial(run.sum_batch, levels, questions), [None, *fits.batches])
    errors = {} if fitted.moments[0].curve_errors is None else run.curve_errors(levels, questions)
    return _assemble(fits, levels, sums, errors).moments


class _Sums(NamedTuple):
    """What a batch of draws leaves behind."""

    refitted: Bools
    answers: dict[Question, list[tuple[Floats, Floats, Floats]]]
    source_means: Floats | None


@dataclass(frozen=True)
class _Run:
    fits: IndexFits
    strength: float
    decomposition: bool
    _of_sample: dict[Level, Batch] = field(default_factory=dict)

    def fit_level(self, level: Level, questions: list[Question]) -> FittedLevel:
        new_policy = self.fits.sample.new_policy
        try:
            fit = partial(self.fits.region, level, strength=self.strength)
            regions = tuple(self.fits.map(fit, range(len(level.regions))))
            if len(level.new_x) > ROWS_THAT_STAY_CACHED:
                index = regions[0].index_at(level.new_x, new_policy)[0]
                level = level.with_population_in(np.argsort(index, kind="stable"))
            batch, _ = self._batch(level, regions, self._weights(None), None)
            curves = [batch.curve(k, questions[0]) for k in range(len(regions))]
            batch = self._of_sample[level] = replace(batch, known={questions[0]: curves})
            groups = {q: group for q in questions if (group := batch.matched_group(q))}
            if questions[0] not in groups:
                raise _nobody_matched(level, regions[0], new_policy)
        except EstimationError as error:
            if level.label is None:
                raise
            raise EstimationError(
                f"Where {self.fits.options.by} = {level.label}: {error}"
            ) from None
        places = np.concatenate([curve.places for curve in curves])
        return FittedLevel(
            level, regions, groups, groups[questions[0]].matched, batch.shares[0], places
        )

    def sum_batch(
        self, levels: tuple[FittedLevel, ...], questions: list[Question], keys: Ints | None
    ) -> _Sums:
        """The sums of the draws with these keys or, for None, of the sample."""
        weights = self._weights(keys)
        refitted = np.ones(len(weights[0]), dtype=bool)
        answers: dict[Question, list[Any]] = {question: [] for question in questions}
        means = np.zeros((len(refitted), len(self.fits.sample.sources)))
        for level, regions, groups, *_ in levels:
            batch, succeeded = self._batch(level, regions, weights, keys)
            refitted &= succeeded
            for question in questions:
                answers[question].append(batch.sums(question, groups[question]))
            for k in range(1, len(regions) if self.decomposition else 0):
                period = self.fits.blocks[k].rows.period
                means[:, k - 1] += batch.source_mean(k, questions[0], period == period.max())
        return _Sums(refitted, answers, means if self.decomposition else None)

    def curve_errors(
        self, levels: tuple[FittedLevel, ...], questions: list[Question]
    ) -> dict[tuple[Question, int], Floats]:
        """For each question, and each level by its position."""
        batches = [self._batch(*each[:2], self._weights(None), None)[0] for each in levels]
        return {
            (question, place): curve_errors(batch, question, levels[place].groups[question])
            for question in questions
            for place, batch in enumerate(batches)
        }

    def _weights(self, keys: Ints | None) -> tuple[Floats, ...]:
        if keys is None:
            return tuple(block.rows.weights[None] for block in self.fits.blocks)
        return tuple(block.weights(keys) for block in self.fits.blocks)

    def _batch(
        self,
        level: Level,
        regions: tuple[FittedRegion, ...],
        weights: tuple[Floats, ...],
        keys: Ints | None,
    ) -> tuple[Batch, Bools]:
        """A batch with its indices refitted, and which of its draws that worked for."""
        succeeded, coefficients = np.ones(len(weights[0]), dtype=bool), []
        if keys is None and level in self._of_sample:
            return self._of_sample[level], succeeded
        for k, region in enumerate(regions):
            draws = region.index.coefficients[None]
            if keys is not None:
                draws = self.fits.draws(level, k, self.strength, keys, weights[k])
            finite = np.asarray(np.isfinite(draws).all(axis=1))
            succeeded &= finite
            # A failed draw is carried along on finite numbers, and dropped at the end.
            coefficients.append(np.where(finite[:, None], draws, region.index.coefficients))
        matching = self.fits.options.matching
        return Batch(level, regions, matching, tuple(coefficients), weights), succeeded


def _keep_freed_memory() -> None:
    """Spare each batch the page faults of fresh memory, a quarter of a replication's time.

    glibc returns freed memory to the system past twice the largest block that it has seen freed.
    This block is never touched, so it costs nothing, there or elsewhere.
    """
    np.empty(24 * 2**20, np.uint8)


def _assemble(
    fits: IndexFits,
    levels: tuple[FittedLevel, ...],
    batches: list[_Sums],
    errors: Mapping[tuple[Question, int], Floats],
) -> Fitted:
    """Join the batches and drop the draws that failed."""
    sample, cluster_by = fits.sample, fits.options.cluster_by
    size, degrees = len(sample.population), freedom(sample, cluster_by)
    refitted = np.concatenate([batch.refitted for batch in batches])
    answers, usable_draws = {}, []
    for question in batches[0].answers:
        usable, joined = refitted.copy(), []
        for pieces in zip(*(batch.answers[question] for batch in batches), strict=True):
            binned, b, baseline = map(np.concatenate, zip(*pieces, strict=True))
            usable &= np.isfinite(binned.sum(axis=(1, 2, 3)) + b.sum(axis=1))
            usable &= binned[:, :, 0, 0].any(axis=1)
            joined.append((binned, b, baseline))
        if not usable[0]:
            raise EstimationError(
                "The fitted curves are not finite numbers. Rescale the outcome and the covariates."
            )
        outcome = question.outcome(sample.target.outcome)
        binary = bool(((outcome == 0) | (outcome == 1)).all())
        answers[question] = tuple(
            Moments(size, *_usable(sums, usable), binary, degrees, errors.get((question, place)))
            for place, sums in enumerate(joined)
        )
        usable_draws.append(usable)
    if fits.draws_periods:
        first, targets = next(iter(answers)), [level.regions[0] for level in levels]
        answers[first] = with_last_shock(answers[first], targets, sample, fits.seed)
    means = [batch.source_means for batch in batches if batch.source_means is not None]
    source_means = np.concatenate(means)[usable_draws[0]] if means else None
    return Fitted(fits.model, levels, answers, source_means, int((~usable_draws[0]).sum()))


def _usable(sums: tuple[Floats, Floats, Floats], usable: Bools) -> tuple[Floats, Floats, Floats]:
    return sums[0][usable], sums[1][usable], sums[2][usable]


def _nobody_matched(level: Level, target: FittedRegion, policy: float) -> EstimationError:
    new, seen = target.index_at(level.new_x, policy)[0], target.observed[0]
    return EstimationError(
        f"The matched group is empty: under the new policy {policy:g} the target's index runs "
        f"from {new.min():.3g} to {new.max():.3g}, and nobody's index lies in the range seen "
        f"before (the fitted rows span {seen.min():.3g} to {seen.max():.3g}), so the weights "
        "cannot be fitted. Choose a new policy nearer to those observed, or add covariates that "
        "widen the index."
    )
