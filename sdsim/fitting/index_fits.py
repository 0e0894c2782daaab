"""The first stage of a fit: each region's index, in the sample and in every bootstrap draw."""

from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from sdsim.activity import activity
from sdsim.arrays import Floats, Ints
from sdsim.data.checks import check_sample
from sdsim.data.sample import Sample
from sdsim.errors import EstimationError
from sdsim.fitting.clusters import check_clusters, of_whole_periods
from sdsim.fitting.indices.base import FittedIndex, IndexModel
from sdsim.fitting.indices.checked import fit_checked
from sdsim.fitting.indices.choose import index_model
from sdsim.fitting.indices.least_squares import FeatureIndex
from sdsim.fitting.indices.programme import (
    CovariatesOnly,
    ProgrammeIndex,
    ShiftedIndex,
    Trial,
    Yardstick,
    common_shift,
)
from sdsim.fitting.indices.strength import check_has_strength, fit_at_strength
from sdsim.fitting.indices.wage_index import fit_wage_index, is_wage_index
from sdsim.fitting.levels import Level, check_index, split_into_levels
from sdsim.fitting.options import CURVE_OPTIONS, FitOptions
from sdsim.fitting.region import FittedRegion, fit_curve, undersmoothed
from sdsim.fitting.resampling import Block, draw_keys, split_into_blocks

# Over all regions: enough to hide Python, few enough that the allocator reuses their memory.
_WEIGHTS_PER_BATCH = 2**21
_LEAST_BATCH = 3
_FEW_COVARIATES = 16

Shared = Callable[[Hashable, Callable[[], Any]], Any]
"""Runs a computation, or recalls its result for this sample and seed."""


def remembering() -> Shared:
    done: dict[Hashable, Any] = {}
    return lambda key, compute: done[key] if key in done else done.setdefault(key, compute())


def check_applies(
    sample: Sample, options: FitOptions, policies: Iterable[float] = ()
) -> IndexModel:
    """The index model to use, after the checks that need no fit."""
    check_sample(sample)
    model = index_model(sample.index if options.index is None else options.index)
    check_index(sample, model, options.by)
    for policy in (sample.new_policy, *policies):
        model.check_policy(policy)
    if options.policy_strength != 1:
        check_has_strength(model, sample, estimated=options.policy_strength == "estimate")
    if options.cluster_by is not None:
        check_clusters(sample, options.cluster_by)
    return model


@dataclass(frozen=True, eq=False)
class IndexFits:
    sample: Sample
    options: FitOptions
    model: IndexModel
    seed: np.random.SeedSequence
    threads: int
    shared: Shared

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        cluster_by = self.options.cluster_by
        return self.shared(
            ("blocks", cluster_by), partial(split_into_blocks, self.sample, cluster_by)
        )

    @cached_property
    def draws_periods(self) -> bool:
        return of_whole_periods(self.sample, self.options.cluster_by)

    @cached_property
    def levels(self) -> tuple[Level, ...]:
        return split_into_levels(self.sample, self.blocks, self.options.by)

    @cached_property
    def batches(self) -> list[Ints]:
        """The keys of the draws, a batch at a time."""
        draws = self.options.bootstrap
        keys = self.shared(
            (draw_keys, draws), lambda: draw_keys(self.seed, draws, len(self.blocks))
        )
        rows = sum(len(block.rows) for block in self.blocks)
        # A draw's time grows with the square of the covariates, and progress shows by the batch.
        slowness = max(len(self.sample.covariates) // _FEW_COVARIATES, 1) ** 2
        size = max(_WEIGHTS_PER_BATCH // (rows * slowness), _LEAST_BATCH)
        size = min(size, max(-(-len(keys) // self.threads), 1))
        return [keys[start : start + size] for start in range(0, len(keys), size)]

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        if self.threads == 1:
            return list(map(function, items))
        with ThreadPoolExecutor(self.threads) as pool:
            return list(pool.map(function, items))

    def map_draws(self, function: Callable[[Any], Any], batches: Iterable[Any]) -> list[Any]:
        """As `map`, over batches of keys, counting the draws for whoever waits."""
        if not self.options.bootstrap:
            return self.map(function, batches)
        with activity("Refitting the bootstrap draws", self.options.bootstrap) as draws:

            def counted(keys: Ints | None) -> Any:
                result = function(keys)
                draws.advance(0 if keys is None else len(keys))
                return result

            return self.map(counted, batches)

    def index(self, level: Level, k: int, strength: float) -> FittedIndex:
        """Region k's, fitted to the sample."""
        if self._borrows_shift(level, k):
            return self.shared(self.key(level, k, strength), partial(self._shifted_index, level, k))
        key, model, part = self.key(level, k, strength), self.model, level.regions[k]
        data = part.rows, level.covariates
        if is_wage_index(model):
            how = self.options.missing_wages == "reweight", self.draws_periods
            fitted = self.shared(key, partial(fit_wage_index, model, *data, *how))
            return replace(fitted, strength=strength)
        # A subclass with a `fit` of its own is a user's index like any other.
        robust = self.options.index_fit == "robust" and type(model).fit is FeatureIndex.fit
        if strength == 1 and not robust:
            return self.shared(key, partial(fit_checked, model, *data))
        rows = part.effective_size if robust else None
        return self.shared(key, partial(fit_at_strength, model, *data, strength, self.sample, rows))

    def region(self, level: Level, k: int, strength: float) -> FittedRegion:
        """Region k's index and curve. Both rules for the bandwidth share one cross-validation."""
        rule = self.options.bandwidth
        how = self.options.smoother, rule if isinstance(rule, float) else None
        region = self.shared(
            (FittedRegion, self.key(level, k, strength), strength, how),
            lambda: fit_curve(level.regions[k], self.index(level, k, strength), *how),
        )
        return undersmoothed(region) if rule == "undersmooth" else region

    def draws(self, level: Level, k: int, strength: float, keys: Ints, weights: Floats) -> Floats:
        """(draws, q): its coefficients under the block's weights for these keys; NaN if failed."""
        if self._borrows_shift(level, k):
            gamma = self._without_policy.draws(level, k, strength, keys, weights)
            shift = common_shift(self.trials(level), self.trial_draws(level, keys))
            return cast(ShiftedIndex, self.index(level, k, strength)).with_shift(gamma, shift)
        return self.shared(
            (self.key(level, k, strength), keys.tobytes()),
            lambda: self.index(level, k, strength).refit(level.regions[k].select(weights)),
        )

    def trials(self, level: Level) -> list[Trial]:
        """The regions from which the index `programme` learns its shift."""

        def trial(k: int) -> Trial:
            part, index = level.regions[k], self.index(level, k, 1.0)
            term = self.programme.term(part.rows.policy)
            variance = float(np.cov(term, aweights=part.rows.weights, ddof=0))
            yardstick = Yardstick.of(index, part.rows, level.population.rows)
            return Trial(k, index, yardstick, part.effective_size * variance)

        varied = [k for k in range(len(level.regions)) if not self._borrows_shift(level, k)]
        if not varied:
            raise EstimationError(
                "No region's policy varies in the rows that are fitted, so the programme's shift "
                "cannot be estimated. Add a source with both treated and untreated rows."
            )
        return [self.shared((Trial, self.key(level, k, 1.0)), partial(trial, k)) for k in varied]

    def trial_draws(self, level: Level, keys: Ints) -> list[Floats]:
        """Their coefficients, in the same draws that refit their curves."""
        return [
            self.draws(level, trial.k, 1.0, keys, self.blocks[trial.k].weights(keys))
            for trial in self.trials(level)
        ]

    @property
    def programme(self) -> ProgrammeIndex:
        assert isinstance(self.model, ProgrammeIndex)
        return self.model

    def _borrows_shift(self, level: Level, k: int) -> bool:
        return isinstance(self.model, ProgrammeIndex) and not np.ptp(level.regions[k].rows.policy)

    @cached_property
    def _without_policy(self) -> "IndexFits":
        return replace(self, model=CovariatesOnly(degree=self.programme.degree))

    def _shifted_index(self, level: Level, k: int) -> ShiftedIndex:
        trials, own = self.trials(level), self._without_policy.index(level, k, 1.0)
        (shift,) = common_shift(trials, [trial.fitted.coefficients[None] for trial in trials])
        yardstick = Yardstick.of(own, level.regions[k].rows, level.population.rows)
        return ShiftedIndex(self.programme, own, yardstick, float(shift))

    def key(self, level: Level, k: int, strength: float) -> Hashable:
        """Equal for the fits of region k's index that are the same."""
        refitted = None if is_wage_index(self.model) else strength
        return self.model, self._index_options, level.label, k, refitted

    @cached_property
    def _index_options(self) -> FitOptions:
        """All but those known not to matter here, so that a new option is never overlooked."""
        unused = ["index", "policy_strength", "bootstrap", *CURVE_OPTIONS]
        return FitOptions._within(self.options, unused + ["index_fit"] * is_wage_index(self.model))
