"""How closely a calibrated design's samples resemble its table."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sdsim.activity import activity
from sdsim.applied.calibration.design import Calibrated
from sdsim.applied.calibration.regions import fitted_regions, stored
from sdsim.applied.checks import in_words
from sdsim.arrays import Floats
from sdsim.data.names import in_a_sentence
from sdsim.data.sample import Rows
from sdsim.document import Table, number
from sdsim.errors import InputError
from sdsim.estimators.regression import dense
from sdsim.fitting.missing_wages import lacks_wage

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS_DRAWN = 20_000
_BINS = 10
_WAGE_QUANTILES = {"Wage, 10%": 0.1, "Wage, median": 0.5, "Wage, 90%": 0.9}
_LEAST_CORRELATION = 0.9
_MOST_STANDARD_ERRORS = 2
_SIDE_BY_SIDE = (
    "The design is the data-generating process fitted to your table. The column Design comes from "
    "one large simulated sample. The two columns should be close."
)
_CLOSENESS = (
    "The index was fitted again on that sample, and its correlation with the table's index should "
    f"be above {_LEAST_CORRELATION}. The curve's distance is the root mean square gap between the "
    "design's curve and the table's. A distance matters if it is over twice the standard error of "
    "the table's curve."
)


class Likeness(NamedTuple):
    """Of one region."""

    measures: dict[str, tuple[float, float]]
    """The table's value, and that of one large sample of the design."""
    index_correlation: float
    curve_distance: float
    curve_error: float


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
    # A panel's person may have several rows in a bin, and their errors are correlated.
    person = dense(place, np.arange(len(rows)) if rows.unit is None else rows.unit)
    totals = np.bincount(person, shares * (rows.outcome - table[place]))
    error = np.sqrt(np.bincount(place[np.unique(person, return_index=True)[1]], totals**2))
    return BinnedCurve(at, table, error, stated, mass / mass.sum())


def mimicry(design: Calibrated) -> dict[str, Likeness]:
    """By region, with the target first."""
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
        own = {name: (one, other) for (name, one), (_, other) in both}
        correlation = np.nan
        if refitted is not None:
            index, again = (each.index(rows.x, rows.policy)[0] for each in (region, refitted[k]))
            correlation = float(np.corrcoef(index, again)[0, 1])
            # Only wages fix an index's scale and sign. Any other is normalised by one coefficient.
            if wages:
                own["Index, spread"] = float(index.std()), float(again.std())
            else:
                correlation = abs(correlation)
        curve = binned_curve(design, k)
        distance, error = (
            float(np.sqrt(curve.mass @ each**2))
            for each in (curve.table - curve.design, curve.error)
        )
        found[rows.region] = Likeness(own, correlation, distance, error)
    return found


@activity("Comparing the design with the table")
def mimicry_tables(design: Calibrated) -> list[Table]:
    found = mimicry(design)
    measures = [
        [name if not at else "", measure, *(number(value, 3) for value in values)]
        for name, own in found.items()
        for at, (measure, values) in enumerate(own.measures.items())
    ]
    closeness = [
        [name, *(number(value, 3, "n/a") for value in own[1:])] for name, own in found.items()
    ]
    header = ["Region", "Index's correlation", "Curve's distance", "Curve's standard error"]
    return [
        Table(["Region", "Measure", "Table", "Design"], measures, 2, note=_SIDE_BY_SIDE),
        Table(header, closeness, note=f"{_CLOSENESS} {discrepancies(found)}"),
    ]


def discrepancies(found: dict[str, Likeness]) -> str:
    """Which of the indices and curves are far enough from the table's to matter."""
    target, sentences = next(iter(found)), []
    loose = [name for name, own in found.items() if own.index_correlation < _LEAST_CORRELATION]
    far = [
        name
        for name, own in found.items()
        if own.curve_distance > _MOST_STANDARD_ERRORS * own.curve_error
    ]
    if target in far:
        far.remove(target)
        sentences.append(
            "The target's distance matters. Its simulated curve is a mix of the sources' curves, "
            'so read the study\'s cell "own" too.'
        )
    if far:
        sentences.append(
            f"The design's smooth curve misses the table's in {in_words(map(in_a_sentence, far))}, "
            "so the study may understate the errors."
        )
    if loose:
        sentences.append(
            f"The index is poorly determined in {in_words(map(in_a_sentence, loose))}. Try other "
            "covariates."
        )
    return " ".join(sentences) or "No discrepancy here is that large."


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


def plot_calibration(
    design: Calibrated,
    *,
    labels: Mapping[str, str] | None = None,
    size: tuple[float, float] | None = None,
) -> "Figure":
    """Each region's mean outcome in bins of its index: the table's, and the design's.

    Parameters
    ----------
    design : Calibrated
        What `sdsim.calibrate` returned.
    labels : mapping, optional
        New words for texts of the figure, as in `{"Mean outcome": "Employment"}`.
    size : tuple of float, optional
        The width and height in inches.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np, sdsim
    >>> from dgps.minimum_wage import MinimumWage
    >>> from sdsim import analysis
    >>> from sdsim.design import as_frame
    >>> table = as_frame(MinimumWage(n=300).sample(np.random.default_rng(1)))
    >>> design = sdsim.calibrate(
    ...     table, target="T", sources="A,B,C", covariates="skill,male", new_policy=12, bootstrap=40
    ... )
    >>> figure = analysis.plot_calibration(design)
    """
    from sdsim.analysis.figures import style

    if not isinstance(design, Calibrated):
        raise InputError(f"Give what sdsim.calibrate returned, not a {type(design).__name__}.")
    table: style.Look = {"color": style.ACCENT, "marker": "o", "markersize": 3, "linestyle": ""}
    line: style.Look = {"color": style.ALERT, "linewidth": 1.6}
    regions = design.world().regions[: style.MOST_PANELS]
    figure, every = style.panels(len(regions), 3, 1.8, sharey=True)
    for k, (axes, region) in enumerate(zip(every, regions, strict=True)):
        curve = binned_curve(design, k)
        axes.errorbar(curve.place, curve.table, 1.96 * curve.error, elinewidth=0.8, **table)
        axes.plot(curve.place, curve.design, **line)
        axes.set_xlabel("Index")
        if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            axes.set_ylabel("Mean outcome")
        style.title(axes, region.rows.region if k else f"{region.rows.region} (target)", 28)
    style.legend(figure, {"the table, with 95% limits": table, "the design": line})
    return style.finished(figure, size, labels)
