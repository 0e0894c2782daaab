"""A case as a design with one sample, so that the runner can compute it."""

import warnings
from dataclasses import replace
from functools import partial
from textwrap import shorten
from typing import Any

import numpy as np

from sdsim.applied.backtest.cases import Case, Split
from sdsim.applied.checks import run_checks
from sdsim.applied.evidence import evidence_for
from sdsim.applied.sources import rank_sources
from sdsim.data.outputs import Labelled, Outputs
from sdsim.data.records import Tally
from sdsim.data.sample import Rows, Sample, dummy_names
from sdsim.data.stored import Stored
from sdsim.data.table import TableSample, in_order, with_dense_units, with_policy
from sdsim.design.base import DGP
from sdsim.errors import InputError
from sdsim.estimators.base import Context, Estimator, Result
from sdsim.estimators.fixed_effects import FixedEffects

KEPT = ("estimate", "se", "lower", "upper", "policy_strength")
EFFECT = ("effect", "effect_lower", "effect_upper")
_LONGEST_WARNING = 480  # A record would cut a longer one within a word.


class DoubtfulFit(UserWarning):
    """What a fit on a table would warn of. The runner keeps it with the case's record."""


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
        hidden = rows.take(self._split.hidden)
        return {"truth": float(np.average(hidden.outcome, weights=hidden.weights))}

    @property
    def _split(self) -> Split:
        parts, facts, _ = self.data.contents
        rows, meets = parts[self.region], None
        if "meets" in facts:
            meets = np.isin(np.arange(len(rows)), facts["meets"][self.region])
        return Case(self.region, self.period, self.new_policy).split(rows, meets)

    def _target_and_population(self) -> list[Rows]:
        rows = self.data.contents.parts[self.region]
        if self.is_new:
            return self._for_a_new_prediction(rows)
        split = self._split
        known, hidden = rows.take(split.known), rows.take(split.hidden)
        blank, policy = np.full(len(hidden), np.nan), split.current_policy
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
    effects: bool = False
    checks: bool = False

    def estimate(self, sample: Any, context: Context) -> Outputs:
        blind = replace(context, design=None, seed=np.random.SeedSequence(self.seed), _table=sample)
        outputs = self.estimator.estimate(sample, blind)
        kept = {name: outputs[name] for name in KEPT if name in outputs}
        if self.effects:
            kept |= self._effect(outputs, sample, blind)
        if self.checks and "estimate" in kept:
            kept |= self._checked(outputs, sample, blind)
        return kept

    def _effect(self, outputs: Outputs, sample: Sample, context: Context) -> Outputs:
        """Its own, or else the prediction less that for the same people at the current policy."""
        if "effect" in outputs or "estimate" not in outputs:
            return {name: outputs[name] for name in EFFECT if name in outputs}
        unchanged = replace(sample, new_policy=float(sample.population.policy[0]))
        try:
            if type(self.estimator) is FixedEffects:
                theta = Result(outputs).prediction.value
                return {"effect": theta - self.estimator.point_estimate(unchanged)}
            before = self.estimator.estimate(unchanged, Context(context.seed, _table=unchanged))
            return {"effect": outputs["estimate"] - before["estimate"]}
        except (InputError, TypeError, KeyError):  # The prediction itself still counts.
            return {}

    def _checked(self, outputs: Outputs, sample: Sample, context: Context) -> Outputs:
        table = TableSample(sample, [], {}, [])
        try:
            evidence = evidence_for(outputs, self.estimator, table, context, None, "for checks")
            checks, doubts = run_checks(evidence)
        except InputError as error:
            checks, doubts = {}, [f"The assumptions could not be checked. {error}"]
        of_checks = [
            f"{name.capitalize()}: {finding} {advice}".strip()
            for name, status, finding, advice in checks.values()
            if advice or status == "failed"
        ]
        for text in (*doubts, *of_checks):
            warnings.warn(
                shorten(text, _LONGEST_WARNING, placeholder=" ..."), DoubtfulFit, stacklevel=1
            )
        failed = {name: float(check.status == "failed") for name, check in checks.items()}
        return {"failed_check": Labelled("check", failed)} if failed else {}
