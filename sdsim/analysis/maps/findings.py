"""What a map shows, how far its surfaces can be trusted, and what it cannot exclude."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from sdsim.analysis.limits import upper_limit
from sdsim.analysis.maps.axes import SIZE, Columns, sizes_of, taken
from sdsim.analysis.maps.surface import Z, excess_squares
from sdsim.analysis.maps.surfaces import EVEN, HELD_OUT, Surfaces, measured
from sdsim.analysis.maps.tallies import LENGTH, Target
from sdsim.arrays import Floats

POOR, GRAVE = 1.5, 4.0
"""Rates of faults, in multiples of the nominal one. The first is Bradley's liberal criterion."""
_RESAMPLED = 1000


def summary(found: Surfaces) -> pd.DataFrame:
    """A row for each estimator and measure."""
    rows = [
        {"estimator": target[0], "measure": target[1], "nominal": found.nominal(target)}
        | _over_the_space(found, target)
        | _on_held_out(found, target)
        for target in found.tallies
    ]
    return pd.DataFrame(rows)


def _over_the_space(found: Surfaces, target: Target) -> dict[str, Any]:
    label, measure = target
    tally = found.tallies[target]
    even = (found.rounds == EVEN) & (tally.trials > 0)
    means, surface = tally.mean[even], found.surface(target)
    x = found.x[(found.rounds != HELD_OUT) & (tally.trials > 0)]
    worst = found.at(target, x[[surface.value(x).argmax()]])
    row = {
        "mean": measured(measure, means.mean()) if even.any() else np.nan,
        "mean_mcse": means.std(ddof=1) / math.sqrt(len(means)) if len(means) > 1 else np.nan,
        "worst": worst.value[0],
        "worst_lower": worst.lower[0],
        "worst_upper": worst.upper[0],
    }
    if measure == LENGTH or not even.any():
        return row
    alpha = found.alphas[label]
    # A failed fit counts as a fault here, so that the bound holds whatever it would have given.
    counted = even | ((found.rounds == EVEN) & found.has_failed(label))
    faults = (tally.total + found.depths - tally.trials)[counted]
    return row | {
        "poor_share": np.mean(surface.value(found.x[even]) > POOR * alpha),
        "grave_share_limit": most_share_with(GRAVE * alpha, faults, found.depths[even].max()),
    }


def most_share_with(rate: float, faults: Floats, depth: int) -> float:
    """An upper limit for the share of the designs that have this rate or more. It needs no surface.

    Such a design shows more faults than that rate's mean with a known least chance. So their share
    is at most the share of the designs that show as many, over that chance.
    """
    if rate >= 1:
        return np.nan
    bar = math.floor(rate * depth + 1e-9)
    seen = upper_limit(int((faults > bar).sum()), len(faults))
    return min(seen / bdtrc(bar, depth, rate), 1.0)


def _on_held_out(found: Surfaces, target: Target) -> dict[str, Any]:
    unseen = (found.rounds == HELD_OUT) & (found.tallies[target].trials > 1)
    if unseen.sum() < 2:
        return {"held_out": int(unseen.sum())}
    tally, surface = found.tallies[target].of(unseen), found.surface(target)
    predicted = surface.at(found.x[unseen])
    squares = excess_squares(predicted.value, tally)
    unexplained = squares - predicted.error**2
    allowed = Z * np.sqrt(predicted.error**2 + surface.noise(predicted.value) / tally.trials)
    margin = Z / math.sqrt(len(squares))
    return {
        "held_out": len(squares),
        "stated_error": math.sqrt(np.mean(predicted.error**2)),
        "held_out_error": math.sqrt(max(squares.mean(), 0)),
        "held_out_error_upper": math.sqrt(max(squares.mean() + margin * squares.std(ddof=1), 0)),
        "held_out_within": np.mean(abs(tally.mean - predicted.value) <= allowed),
        "understates_error": bool(unexplained.mean() > margin * unexplained.std(ddof=1)),
    }


def influences(found: Surfaces) -> pd.DataFrame:
    """How much each field matters: the surface's standard deviation as that field alone varies.

    It is the root of Sobol's total effect, so it includes the field's interactions.
    """
    # A few designs are repeated, since a shuffle of so few may change nothing.
    even = np.flatnonzero(found.rounds == EVEN)
    columns = taken(found.columns, np.resize(even, _RESAMPLED))
    x = found.features(columns)
    others = {name: found.features(_redrawn(columns, name)) for name in found.fields()}
    rows = []
    for target in found.tallies:
        surface = found.surface(target)
        usual = surface.value(x)
        for name, other in others.items():
            influence = math.sqrt(np.mean((surface.value(other) - usual) ** 2) / 2)
            rows.append((*target, name, influence))
    return pd.DataFrame(rows, columns=["estimator", "measure", "field", "influence"])


def _redrawn(columns: Columns, name: str) -> Columns:
    """With one field shuffled. Weights keep their number, unless the field is that number."""
    own = name if name in columns else name.removesuffix(SIZE)
    values, rng = columns[own].copy(), np.random.default_rng(0)
    groups = sizes_of(values) if values.ndim > 1 and own == name else np.zeros(len(values))
    for group in np.unique(groups):
        values[groups == group] = rng.permutation(values[groups == group])
    return columns | {own: values}
