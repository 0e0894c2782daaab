"""The choice of sources, by whether their policies and index cover what the target needs.

It reads the target's covariates and policies, and never its outcomes or wages.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple, cast

import numpy as np
from pydantic import Field

from sdsim.activity import activity
from sdsim.data.doubts import coded_names
from sdsim.data.layout import Layout
from sdsim.data.names import key
from sdsim.data.records import read_regions
from sdsim.data.sample import Sample
from sdsim.data.table import OpenTable, sample_from_table
from sdsim.errors import InputError
from sdsim.estimators.base import Context, Estimator
from sdsim.estimators.on_pipeline import OnPipeline
from sdsim.fitting.matching import within_range
from sdsim.fitting.support import policy_reach
from sdsim.spec import Spec

AUTO = "auto"


class SourceOptions(Spec):
    kind = "estimate"

    source_count: int = Field(default=5, ge=1)
    """How many regions are chosen when the sources are "auto"."""


class Candidate(NamedTuple):
    policies: tuple[float, float]
    """Its lowest and highest."""
    policy_reach: float
    """How much of the way its policy went from the target's to the new one."""
    index_cover: float
    """The share of the population whose index under the new policy it has seen."""
    rows: int

    @property
    def varies(self) -> bool:
        return self.policies[0] < self.policies[1]

    @property
    def rank(self) -> tuple[float, bool, float, int]:
        """Scores that agree to a hundredth tie. Then a policy that varies wins, or more rows."""
        cover = 1.0 if np.isnan(self.index_cover) else self.index_cover
        return -round(self.policy_reach * cover, 2), not self.varies, -round(cover, 2), -self.rows


class SourceChoice(NamedTuple):
    chosen: list[str]
    ranking: dict[str, Candidate]
    """Every region that can be a source, the best first."""
    skipped: dict[str, str]
    """Why each other region cannot."""


def asks_for_choice(table: OpenTable, layout: Layout) -> bool:
    """A region that is really called auto is still that region."""
    if tuple(map(key, layout.sources)) != (AUTO,):
        return False
    return AUTO not in map(key, table.table[layout.region].texts)


def choose_sources(
    table: OpenTable, layout: Layout, estimator: Estimator, clusters: str | None, count: int
) -> SourceChoice:
    column = table.table[layout.region]
    of_target = read_regions(column, (layout.target,)) == 0
    spellings = {key(text): text for text in sorted(column.take(~of_target).texts) if text}
    keys = np.array([key(text) for text in column.texts])

    def pair(own: str) -> Sample:
        rows = OpenTable(table.table.take(of_target | (keys == own)[column.codes]), [])
        return sample_from_table(rows, layout.replace(sources=[spellings[own]]), clusters).sample

    pairs = {name: partial(pair, own) for own, name in sorted(spellings.items())}
    return rank_sources(pairs, estimator, count)


def rank_sources(
    pairs: Mapping[str, Callable[[], Sample]], estimator: Estimator, count: int
) -> SourceChoice:
    """`pairs` gives the sample in which each candidate is the only source."""
    ranking, skipped = {}, {}
    with activity("Ranking the sources", len(pairs)) as ranked:
        for name, pair in ranked.over(pairs.items()):
            try:
                ranking[name] = _candidate(pair(), estimator)
            except InputError as error:
                skipped[name] = str(error)
    if not ranking:
        reason = next(iter(skipped.values()), "The table has only the target.")
        # A fault that every pair shares lies with the target or the options.
        shared = len(skipped) > 1 and len(set(skipped.values())) == 1
        raise InputError(reason if shared else f"No other region can be a source. {reason}")
    names = sorted(ranking, key=lambda name: ranking[name].rank)
    chosen, varied = names[:count], [name for name in names if ranking[name].varies]
    # Without a change of policy somewhere, the index could be neither tested nor mended.
    if count > 1 and varied and varied[0] not in chosen:
        chosen[-1] = varied[0]
    return SourceChoice(chosen, {name: ranking[name] for name in names}, skipped)


def doubtful_choices(table: OpenTable, layout: Layout) -> list[str]:
    """The user did not name these regions, so one may be a code for "unknown"."""
    column = table.table[layout.region]
    warnings = list(coded_names(column, "a region that may be a source"))
    return [text for text in warnings if any(name in text for name in layout.sources)]


def _candidate(sample: Sample, estimator: Estimator) -> Candidate:
    (rows,), cover = sample.sources, np.nan
    if estimator.capabilities.fits_curves:
        estimator = cast(OnPipeline, estimator)
        # An estimated strength would depend on the target's outcomes.
        strength = 1.0 if estimator.policy_strength == "estimate" else estimator.policy_strength
        whole = estimator.replace(by=None, policy_strength=strength)
        fits = whole.index_fits(sample, Context(np.random.SeedSequence(0)))
        index, people = fits.index(fits.levels[0], 1, strength), sample.population
        new = sample.x_under_new_policy, np.full(len(people), sample.new_policy)
        needed, seen = (
            index.values(index.coefficients[None], *at) for at in (new, (rows.x, rows.policy))
        )
        inside = within_range(needed, seen, rows.weights[None])[0]
        cover = float(np.average(inside, weights=people.weights))
    policies = float(rows.policy.min()), float(rows.policy.max())
    return Candidate(policies, policy_reach(rows, sample), cover, len(rows))
