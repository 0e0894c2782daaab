"""The figures that suit a study, for its report."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from sdsim.analysis.cells import CELL, available, describe, fields, is_crowded, numbered, rows
from sdsim.analysis.comparisons import null_values
from sdsim.analysis.figures import measures, overviews
from sdsim.analysis.figures.charts import panel_fields
from sdsim.analysis.names import field_labels
from sdsim.document import Figure

_MOST_PANELS = 6
_MOST_ZIPS = 12
_LIMITS = "with 95% Monte Carlo limits"


def suitable_figures(results: xr.Dataset, summary: xr.Dataset) -> Iterator[Figure]:
    summary = numbered(summary) if is_crowded(summary) else summary
    frame, names = rows(summary), fields(summary["usable"])
    cells = summary["usable"].size // summary.sizes.get("estimator", 1)
    along = _best_axis(frame, names, [*null_values(summary), *names])
    if available(frame, ["coverage"]):
        yield Figure(
            f"Coverage and length, {_LIMITS}. The dashed line is the nominal level.",
            lambda: measures.plot_coverage(summary, along),
        )
        # A violation moves the best weights, and the simplex would blame them for its misses.
        valid = frame[frame["null_holds"] != 0] if "null_holds" in frame else frame
        weights = valid.filter(like="true_weight[")
        if summary.sizes.get("source") == 3 and len(weights.round(6).drop_duplicates()) > 2:
            yield Figure(
                "Coverage at each true weight vector. If several cells have the same weights, "
                "the lowest coverage is shown.",
                lambda: overviews.plot_simplex(summary),
            )
    tests = [name for name in frame if name.startswith("rejection") and f"{name}_n" in frame]
    if available(frame, tests):
        yield Figure(
            f"Rejection rates, {_LIMITS}: the size where the null hypothesis is true, and the "
            "power elsewhere.",
            lambda: measures.plot_power(summary, along),
        )
    if available(frame, ["bias"]):
        yield Figure(f"Bias and RMSE, {_LIMITS}.", lambda: measures.plot_accuracy(summary, along))
        if len(names) > 1 and cells > 8:
            yield Figure(
                "RMSE over all cells. The steps below show the value of each parameter.",
                lambda: overviews.plot_nested_loop(summary, "rmse"),
            )
    if available(frame, ["coverage"]):
        coverage = summary["coverage"].fillna(np.inf)
        lowest = np.unravel_index(coverage.values.argmin(), coverage.shape)
        cell = {d: i for d, i in zip(coverage.dims, lowest, strict=True) if d != "estimator"}
        where = describe(
            {n: summary.isel(cell)[n].item() for n in names}, names, field_labels(summary)
        )
        some = {"estimator": slice(_MOST_ZIPS)}
        yield Figure(
            f"The intervals of the cell with the lowest coverage{f' ({where})' if where else ''}. "
            "Each line is one sample. If coverage were exactly nominal, the misses would begin "
            "at the dashed line.",
            lambda: overviews.plot_zip(results.isel(cell | some, missing_dims="ignore")),
        )


def _best_axis(frame: pd.DataFrame, names: list[str], candidates: list[str]) -> str | None:
    """The first numeric field that makes a few panels of curves with three points or more."""
    for name in candidates:
        if name == CELL or frame[name].dtype.kind not in "fiu" or frame[name].isna().any():
            continue
        others = panel_fields(frame, names, name)
        # A curve through cells that also differ in other fields would credit this one with all.
        if any(frame[other].nunique() > 1 for other in set(names) - {name, *others}):
            continue
        points = frame.groupby(others or np.zeros(len(frame)), dropna=False)[name].nunique()
        if len(points) <= _MOST_PANELS and points.min() >= 3:
            return name
    return None
