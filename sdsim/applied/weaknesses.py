"""What makes an interval miss, or a test reject, although the method's assumptions hold.

The thresholds were set on random worlds, so that `synthetic` seldom misses without a warning and
the reference design seldom raises one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sdsim.arrays import Floats
from sdsim.data.names import in_a_sentence
from sdsim.data.sample import Rows, Sample
from sdsim.estimators.base import Context
from sdsim.estimators.decomposition import Analysis, Decomposition
from sdsim.estimators.efficient import Efficient
from sdsim.fitting.index_fits import IndexFits
from sdsim.fitting.pipeline import FittedLevel

_FEW_VALUES = 100
_THIN_SHARE = 0.01
_INDEX_NOISE = 0.15
"""In standard deviations of the index."""
_FEW_ROWS = 20
_DRAWS = 40


class Weakness(NamedTuple):
    name: str
    finding: str
    remedy: str
    spoils_tests: bool = False
    """Whether no test can be trusted, not even that of `efficient`."""


def find_weaknesses(
    estimator: Decomposition, sample: Sample, context: Context, analysis: Analysis
) -> list[Weakness]:
    """Those that the fit has, each with the region in which it is worst."""
    fits, levels = estimator.index_fits(sample, context), analysis.fitted.levels
    given = estimator.policy_strength
    strength = estimator.strength(sample, context).estimate if given == "estimate" else given
    # The target's curve counts in full, and a source's by its weight.
    stakes = np.insert(np.abs(analysis.inference.weights), 0, 1.0, axis=1)
    is_efficient = isinstance(estimator, Efficient)
    found = (
        _coarse_index(levels, estimator),
        _thin_overlap(levels, stakes, sample.new_policy, estimator),
        _noisy_index(levels, stakes, fits, strength, is_efficient),
        small_effective_sample(sample),
    )
    return [each for each in found if each]


def _coarse_index(levels: tuple[FittedLevel, ...], estimator: Decomposition) -> Weakness | None:
    counts = [
        (values, region.rows.region)
        for level in levels
        for region in level.regions
        # With more values than this, the gaps between them shrink as the sample grows.
        if (values := np.unique(region.observed, axis=1).shape[1]) <= region.part.size / 2
    ]
    values, region = min(counts, key=lambda each: each[0], default=(_FEW_VALUES, ""))
    if values >= _FEW_VALUES:
        return None
    finding = (
        f"The index takes only {values} values in {in_a_sentence(region)}, and the data cannot "
        "show the curve between them."
    )
    if values == 1:
        finding = f"The index is constant in {in_a_sentence(region)}, so the data show no curve."
    is_efficient = isinstance(estimator, Efficient)
    # `curve_errors` covers the gaps only of a single index that varies.
    can_allow = values > 1 and len(levels[0].regions[0].observed) == 1
    if is_efficient and can_allow and estimator.bootstrap:
        finding += (
            " The interval allows for that, but the test of transferability has little power."
        )
    helps = can_allow and not is_efficient
    other = "or use the estimator `efficient`" if helps else "if you have one"
    return Weakness("coarse index", finding, f"Add a covariate with more values, {other}.")


def _thin_overlap(
    levels: tuple[FittedLevel, ...], stakes: Floats, policy: float, estimator: Decomposition
) -> Weakness | None:
    """A curve is used for the matched if it is the target's, and for the others if a source's."""
    shares = np.zeros(stakes.shape[1])
    for level, own in zip(levels, stakes, strict=True):
        for k, region in enumerate(level.regions):
            dense = region.covers_densely(region.index_at(level.level.new_x, policy), level.shares)
            shares[k] += own[k] * (level.shares @ (~dense & (level.matched == (k == 0))))
    if shares.sum() <= _THIN_SHARE:
        return None
    worst = int(shares.argmax())
    finding = (
        f"For {shares.sum():.0%} of the population the prediction rests on a handful of rows, "
        f"at a thin end of the index in {in_a_sentence(levels[0].regions[worst].rows.region)}."
    )
    if worst:
        remedy = "Add sources whose policy went beyond the new one."
    elif estimator.matching == "trimmed":
        remedy = "Choose a new policy nearer to those observed."
    elif isinstance(estimator, Efficient):
        remedy = "Set `matching` to trimmed, which leaves those people to the sources."
    else:
        remedy = "Use the estimator `efficient`, which leaves those people to the sources."
    return Weakness("thin overlap", finding, remedy)


def _noisy_index(
    levels: tuple[FittedLevel, ...],
    stakes: Floats,
    fits: IndexFits,
    strength: float,
    is_efficient: bool,
) -> Weakness | None:
    noise = np.zeros(stakes.shape[1])
    for place, level in enumerate(levels):
        for k in np.flatnonzero(stakes[place]):
            noise[k] += stakes[place, k] * _index_variance(level, place, int(k), fits, strength)
    spread = np.sqrt([noise[0], noise[1:].sum()])
    if spread.max() <= _INDEX_NOISE:
        return None
    where = "the sources" if spread.argmax() else in_a_sentence(fits.sample.target.region)
    finding = (
        f"In {where}, a person's index under the new policy is uncertain by {spread.max():.2f} of "
        "its standard deviation, which biases the curves."
    )
    if is_efficient:
        finding += " The interval allows for only part of that."
    other = "or choose a nearer policy" if is_efficient else "or use the estimator `efficient`"
    return Weakness("noisy index", finding, f"Drop covariates that explain little, {other}.")


def _index_variance(
    level: FittedLevel, place: int, k: int, fits: IndexFits, strength: float
) -> float:
    """That of the standardised index over some draws, summed over the level's population."""
    region, drawn = level.regions[k], [level.regions[k].index.coefficients]
    for keys in fits.batches:
        if len(drawn) <= _DRAWS:
            found = fits.draws(fits.levels[place], k, strength, keys, fits.blocks[k].weights(keys))
            drawn += list(found[np.isfinite(found).all(axis=1)])
    rows, people, coefficients = region.rows, level.level.new_x, np.array(drawn[: 1 + _DRAWS])
    seen = region.index.values(coefficients, rows.x, rows.policy)
    new = region.index.values(coefficients, people, np.full(len(people), fits.sample.new_policy))
    centre = np.average(seen, axis=2, weights=rows.weights)[..., None]
    spread = np.sqrt(np.average((seen - centre) ** 2, axis=2, weights=rows.weights))[..., None]
    z = (new - centre) / np.where(spread > 0, spread, np.inf)
    return float(((z[1:] - z[0]) ** 2 @ level.shares).mean()) if len(z) > 1 else 0.0


def small_effective_sample(sample: Sample) -> Weakness | None:
    """This one needs no curves, and so applies to every estimator."""
    name, everyone = "small effective sample", (sample.population, sample.target, *sample.sources)
    if heavy := list(_heavy_weights(everyone)):
        remedy = "Check that weight, and cap it if it is right."
        return Weakness(name, max(heavy)[1], remedy, spoils_tests=True)
    count, rows = min(((_rows_behind_noise(each), each) for each in everyone), key=lambda at: at[0])
    if count >= _FEW_ROWS:
        return None
    finding = (
        f"The noise in {in_a_sentence(rows.region)} is that of about {count:.0f} of {len(rows):,} "
        "rows, as happens with few rows, rare events, a long-tailed outcome or unequal weights. "
        "The interval may then be too short."
    )
    return Weakness(name, finding, "Add rows, or cap the largest outcomes or weights.")


def _heavy_weights(everyone: tuple[Rows, ...]) -> Iterator[tuple[float, str]]:
    """A row with over 1/√N of the weight can move a mean by more than its standard error."""
    for rows in everyone:
        weights = rows.weights
        if (share := weights.max() / weights.sum()) > len(rows) ** -0.5:
            yield (
                share,
                f"One survey weight in {in_a_sentence(rows.region)}, {weights.max():,.6g}, is "
                f"{share:.0%} of the total of {len(rows):,} rows, whose median weight is "
                f"{np.median(weights):,.6g}. That one row can decide the result.",
            )


def _rows_behind_noise(rows: Rows) -> float:
    """Satterthwaite's count of the rows that make up the variance of the weighted mean."""
    seen = ~np.isnan(rows.outcome)
    if not seen.any() or not np.ptp(outcome := rows.outcome[seen]):
        return np.inf
    weights = rows.weights[seen]
    parts = weights * (outcome - np.average(outcome, weights=weights))
    squares = (parts / np.abs(parts).max()) ** 2
    return float(squares.sum() ** 2 / (squares @ squares))
