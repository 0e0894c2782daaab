"""How closely a calibrated design's samples resemble its table."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdsim.activity import activity
from sdsim.analysis.markup import TextTable
from sdsim.applied.calibration.design import Calibrated
from sdsim.applied.calibration.fitted import fitted_regions, stored
from sdsim.arrays import Floats
from sdsim.data.sample import Rows
from sdsim.errors import InputError
from sdsim.fitting.missing_wages import lacks_wage

_ROWS_DRAWN = 20_000
_BINS = 10
_WAGE_QUANTILES = {"Wage, 10%": 0.1, "Wage, median": 0.5, "Wage, 90%": 0.9}


class BinnedCurve(NamedTuple):
    """Means in bins of one region's first index."""

    place: Floats
    table: Floats
    error: Floats
    """The standard error of the table's mean."""
    design: Floats
    mass: Floats


def binned_curve(design: Calibrated, k: int) -> BinnedCurve:
    world = design.world()
    rows = world.regions[k].rows
    index = world.regions[k].index(rows.x, rows.policy)[0]
    edges = np.unique(np.quantile(index, np.linspace(0, 1, _BINS + 1)[1:-1]))
    place = np.unique(np.searchsorted(edges, index), return_inverse=True)[1]
    shares = rows.weights / (mass := np.bincount(place, rows.weights).astype(float))[place]
    at, table, stated = (
        np.bincount(place, shares * values).astype(float)
        for values in (index, rows.outcome, world.mean_outcome(k, rows.x, rows.policy))
    )
    error = np.sqrt(np.bincount(place, (shares * (rows.outcome - table[place])) ** 2))
    return BinnedCurve(at, table, error, stated, mass / mass.sum())


def mimicry(design: Calibrated) -> dict[str, dict[str, tuple[float, float]]]:
    """By region and measure: the table's value, and that of one large sample of the design."""
    regions = design.world().regions
    fewest = min(len(region.rows) for region in regions)
    most = max(len(region.rows) for region in regions)
    large = design.replace(scale=max(min(_ROWS_DRAWN / fewest, 10 * _ROWS_DRAWN / most), 1))
    sample = replace(large.sample(np.random.default_rng(0)), index=None)
    try:
        refitted = fitted_regions(stored(sample), design.index, design.policy_strength)
    except InputError:
        refitted = None
    found = {}
    for k, (region, drawn) in enumerate(
        zip(regions, (sample.target, *sample.sources), strict=True)
    ):
        rows, wages = region.rows, region.wage_index is not None
        both = zip(_measures(rows, wages), _measures(drawn, wages), strict=True)
        own = found[rows.region] = {name: (one, other) for (name, one), (_, other) in both}
        if refitted is not None:
            index, again = (each.index(rows.x, rows.policy)[0] for each in (region, refitted[k]))
            own["Index, spread"] = float(index.std()), float(again.std())
            own["Index, correlation"] = 1.0, float(np.corrcoef(index, again)[0, 1])
        curve = binned_curve(design, k)
        noise, miss = (
            np.sqrt(curve.mass @ each**2) for each in (curve.error, curve.table - curve.design)
        )
        own["Curve, noise and miss"] = float(noise), float(miss)
    return found


@activity("Comparing the design with the table")
def mimicry_table(design: Calibrated) -> TextTable:
    found = mimicry(design)
    body = [
        [name if not at else "", measure, *(f"{value:.3f}" for value in values)]
        for name, measures in found.items()
        for at, (measure, values) in enumerate(measures.items())
    ]
    return TextTable(["Region", "Measure", "Table", "Design"], body, 2)


def _measures(rows: Rows, wages: bool) -> Iterator[tuple[str, float]]:
    yield "Mean outcome", float(np.average(rows.outcome, weights=rows.weights))
    if not wages or rows.wage is None:
        return
    working, lacking = rows.outcome != 0, lacks_wage(rows)
    yield "Wages missing", float(np.average(lacking[working], weights=rows.weights[working]))
    paid = rows.take(working & ~lacking)
    assert paid.wage is not None
    for name, share in _WAGE_QUANTILES.items():
        quantile = np.quantile(paid.wage, share, weights=paid.weights, method="inverted_cdf")
        yield name, float(quantile)
