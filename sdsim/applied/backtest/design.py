"""A case as a design with one sample, so that the runner can compute it."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sdsim.applied.backtest.cases import Case
from sdsim.applied.sources import rank_sources
from sdsim.data.outputs import Labelled, Outputs
from sdsim.data.records import Tally
from sdsim.data.sample import Rows, Sample, dummy_names
from sdsim.data.stored import Stored
from sdsim.data.table import in_order, with_dense_units, with_policy
from sdsim.design.base import DGP
from sdsim.errors import InputError
from sdsim.estimators.base import Context, Estimator

KEPT = ("estimate", "se", "lower", "upper", "policy_strength")


class CaseDesign(DGP):
    """A case of a backtest. Its truth is the mean outcome that was observed."""

    kind = "backtest"

    data: Stored
    sources: tuple[int, ...]
    source_count: int | None
    """If given, this many of the sources are chosen."""
    ranker: Any
    """The estimator whose index ranks them."""
    region: int
    period: int | None = None
    new_policy: float
    is_new: bool = False
    """Nothing is hidden: this is a new prediction, for the people of the region's last period."""

    def sample(self, rng: np.random.Generator) -> Sample:
        regions, facts, _ = self.data.contents
        target, population = self._target_and_population()
        pair = Sample(target, (), population, tuple(facts["covariates"]), self.new_policy)
        pair = replace(pair, categories={k: tuple(v) for k, v in facts["categories"].items()})
        known = (regions[k] for k in self.sources if k != self.region)
        if self.period is not None:
            known = (rows.take(rows.period <= self.period) for rows in known)
        candidates = {rows.region: with_dense_units(rows)[0] for rows in known if len(rows)}
        if not candidates:
            raise InputError(
                "There is no source: no other region has rows in or before this case's period."
            )

        def with_sources(*names: str) -> Sample:
            return _without_unseen(replace(pair, sources=tuple(candidates[name] for name in names)))

        if self.source_count is None:
            return with_sources(*candidates)
        pairs = {name: partial(with_sources, name) for name in candidates}
        return with_sources(*rank_sources(pairs, self.ranker, self.source_count).chosen)

    def sample_estimands(self, sample: Sample) -> Outputs:
        ranks = {name: rank for rank, name in enumerate(sample.source_names, 1)}
        return {"source_rank": Labelled("source", ranks)}

    def estimands(self) -> Outputs:
        if self.is_new:
            return {"truth": np.nan}
        rows = self.data.contents.parts[self.region]
        hidden = rows.take(self._case.hidden(rows))
        return {"truth": float(np.average(hidden.outcome, weights=hidden.weights))}

    @property
    def _case(self) -> Case:
        return Case(self.region, self.period, self.new_policy)

    def _target_and_population(self) -> list[Rows]:
        rows = self.data.contents.parts[self.region]
        if self.is_new:
            return self._for_a_new_prediction(rows)
        known, hidden = rows.take(self._case.known(rows)), rows.take(self._case.hidden(rows))
        blank, policy = np.full(len(hidden), np.nan), self._case.current_policy(known)
        blind = replace(hidden, outcome=blank, wage=None, policy=np.full(len(hidden), policy))
        # Sorted afresh, since their order followed their outcomes.
        return with_dense_units(known, in_order(blind)[0])

    def _for_a_new_prediction(self, rows: Rows) -> list[Rows]:
        parts, facts, _ = self.data.contents
        if not facts.get("people"):  # The region has one period.
            unit = np.arange(len(rows)) if rows.unit is None else rows.unit
            return with_dense_units(replace(rows, unit=unit)) * 2
        people = replace(parts[-1], region=rows.region)
        known = rows.take(rows.period < people.period[0])
        return with_dense_units(known, with_policy(people, known, Tally()))


def _without_unseen(sample: Sample) -> Sample:
    """A category that only other regions or later periods have gets no dummy."""
    parts = (sample.target, *sample.sources, sample.population)
    categories, unseen = {}, set()
    for name, values in sample.categories.items():
        dummies = dummy_names(name, values)
        x = np.vstack(
            [rows.x[:, [sample.covariates.index(each) for each in dummies]] for rows in parts]
        )
        seen = [not x.any(axis=1).all(), *map(np.any, x.T)]
        categories[name] = tuple(value for value, found in zip(values, seen, strict=True) if found)
        unseen |= set(dummies) - set(dummy_names(name, categories[name]))
    if not unseen:
        return sample
    kept = [column for column, name in enumerate(sample.covariates) if name not in unseen]
    target, *sources, population = (replace(rows, x=rows.x[:, kept]) for rows in parts)
    return replace(
        sample,
        target=target,
        sources=tuple(sources),
        population=population,
        covariates=tuple(sample.covariates[column] for column in kept),
        categories=categories,
    )


class Blinded(Estimator):
    """An estimator that cannot see the design, which holds the hidden rows.

    It refuses no design beforehand, so a case that it cannot fit fails alone. Its seed is the
    user's, since a cell's own stream depends on all the data.
    """

    estimator: Any
    seed: int
    alpha: float

    def estimate(self, sample: Any, context: Context) -> Outputs:
        blind = replace(context, design=None, seed=np.random.SeedSequence(self.seed))
        outputs = self.estimator.estimate(sample, blind)
        return {name: outputs[name] for name in KEPT if name in outputs}
