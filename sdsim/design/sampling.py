"""Samples from a design's statement, under each scheme of sampling."""

from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from sdsim.arrays import Floats, Ints
from sdsim.data.sample import Rows, Sample
from sdsim.design.covariates import Aggregate, independent_parts, with_dependence
from sdsim.design.model import Region, RegionalModel

# In a panel, the chance that a row has its unit's lasting shocks and not fresh ones.
_PERSISTENCE = 0.8
# In a survey, the chance that a row responds when its outcome is at or below its mean.
_LOW_RESPONSE = 0.4


def draw_sample(model: RegionalModel, rng: np.random.Generator, sampling: str) -> Sample:
    scheme = {"panel": _panel, "survey": _survey}.get(sampling, _cross_sections)
    regions = model.regions()
    target, *sources = (
        scheme(_Place(model, k, region, model.period_shocks(k, rng)), rng)
        for k, region in enumerate(regions)
    )
    periods = len(regions[0].policy)
    population = target.take(target.period == periods)
    if periods > 1:
        target = target.take(target.period < periods)
    if sampling == "reference":
        x = _covariates(model.population_region(), population.period - 1, rng)
        population = replace(population, x=x, outcome=np.full(len(x), np.nan), wage=None)
    elif periods == 1:
        target = population = replace(target, unit=np.arange(len(target)))
    moved = model.under_new_policy(population.x)
    return Sample(
        target=target,
        sources=tuple(sources),
        population=population,
        covariates=tuple(regions[0].covariates),
        new_policy=model.new_policy,
        new_x=None if moved is population.x else moved,
        index=model.index_model(),
    )


@dataclass(frozen=True)
class _Place:
    """One region of one sample."""

    model: RegionalModel
    k: int
    region: Region
    shocks: Floats | None

    def rows(self, x: Floats, period: Ints, rng: np.random.Generator) -> Rows:
        """`period` counts from 0 here, and from 1 in the rows."""
        policy = np.asarray(self.region.policy, dtype=float)[period]
        shock = None if self.shocks is None else self.shocks[period]
        drawn = self.model.observe(self.k, self.model.named(x), policy, shock, rng)
        outcome, wage = drawn if isinstance(drawn, tuple) else (drawn, None)
        return Rows(self.region.name, x, policy, period + 1, np.asarray(outcome, dtype=float), wage)

    @property
    def size(self) -> tuple[int, int]:
        """The rows of a period, and the periods."""
        return self.model.rows_a_period(self.k), len(self.region.policy)


def _cross_sections(place: _Place, rng: np.random.Generator) -> Rows:
    size, periods = place.size
    period = np.repeat(np.arange(periods), size)
    return place.rows(_covariates(place.region, period, rng), period, rng)


def _panel(place: _Place, rng: np.random.Generator) -> Rows:
    """Units keep their own covariates, and mostly their shocks. Each period's law is unchanged."""
    units, periods = place.size
    period = np.repeat(np.arange(periods), units)
    unit = np.tile(np.arange(units), periods)
    x = _parts(place.region, period, rng)
    own = [not isinstance(law, Aggregate) for law in place.region.laws]
    x[:, own] = x[unit][:, own]
    x = with_dependence(place.region.laws, x)
    fresh = place.rows(x, period, rng)
    # Generators at one state give a unit the same shocks in every period.
    shocks = np.random.default_rng(rng.integers(2**63, size=2))
    lasting = [
        place.rows(x[period == t], period[period == t], deepcopy(shocks)) for t in range(periods)
    ]
    keeps = rng.random(len(x)) < _PERSISTENCE
    chosen = np.arange(len(x)) + len(x) * keeps
    return replace(_stacked([fresh, *lasting]).take(chosen), unit=unit)


def _survey(place: _Place, rng: np.random.Generator) -> Rows:
    """Rows with low outcomes respond less often, and weigh the inverse of their chance."""
    size, periods = place.size
    batches: list[Rows] = []
    responses = np.zeros(periods, dtype=int)
    while responses.min() < size:
        asked = _cross_sections(place, rng)
        is_low = asked.outcome <= place.model.mean_outcome(place.k, asked.x, asked.policy)
        chance = np.where(is_low, _LOW_RESPONSE, 1.0)
        batches.append(replace(asked, weight=1 / chance).take(rng.random(len(asked)) < chance))
        responses += np.bincount(batches[-1].period - 1, minlength=periods)
    rows = _stacked(batches)
    first = [np.flatnonzero(rows.period == t + 1)[:size] for t in range(periods)]
    return rows.take(np.concatenate(first))


def _covariates(region: Region, period: Ints, rng: np.random.Generator) -> Floats:
    return with_dependence(region.laws, _parts(region, period, rng))


def _parts(region: Region, period: Ints, rng: np.random.Generator) -> Floats:
    parts = [law.draw(rng, period) for law in independent_parts(region.laws)]
    return np.column_stack(parts)


def _stacked(parts: list[Rows]) -> Rows:
    names = [name for name, column in vars(parts[0]).items() if isinstance(column, np.ndarray)]
    columns = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return Rows(parts[0].region, **columns)
