"""The figures that suit a study, as images for its report."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from sdsim.analysis.captions import CELL, is_crowded, numbered
from sdsim.analysis.cells import describe, fields, rows
from sdsim.analysis.figures import measures, overviews
from sdsim.analysis.figures.curves import panel_fields
from sdsim.analysis.names import field_labels
from sdsim.analysis.tables import available

_MOST_PANELS = 6
_MOST_ZIPS = 12
_LIMITS = "with 95% Monte Carlo limits"


class Picture(NamedTuple):
    caption: str
    source: str = ""
    """A data URL."""
    problem: str = ""


def pictures(results: xr.Dataset, summary: xr.Dataset) -> list[Picture]:
    return [picture(caption, draw) for caption, draw in _suitable(results, summary)]


def picture(caption: str, draw: Callable[[], Figure]) -> Picture:
    try:
        return Picture(caption, _data_url(draw))
    except Exception as error:  # The rest of the report is worth more than any one figure.
        return Picture(caption, problem=f"{type(error).__name__}: {error}")


def violation(summary: xr.Dataset) -> dict[str, Any]:
    """The numeric fields that break the null, each with the one value at which it holds."""
    if "null_holds" not in summary:
        return {}
    frame = rows(summary[["usable", "null_holds"]])
    holds = frame[frame["null_holds"] == 1]
    return {
        name: holds[name].iloc[0]
        for name in fields(summary["usable"])
        if name != CELL
        and frame[name].dtype.kind in "fiu"
        and holds[name].notna().all()
        and holds[name].nunique(dropna=False) == 1 < frame[name].nunique()
    }


def _suitable(
    results: xr.Dataset, summary: xr.Dataset
) -> Iterator[tuple[str, Callable[[], Figure]]]:
    summary = numbered(summary) if is_crowded(summary) else summary
    frame, names = rows(summary), fields(summary["usable"])
    cells = summary["usable"].size // summary.sizes.get("estimator", 1)
    along = _best_axis(frame, names, [*violation(summary), *names])
    if available(frame, ["coverage"]):
        yield (
            f"Coverage and length, {_LIMITS}. The dashed line is the nominal level.",
            lambda: measures.plot_coverage(summary, along),
        )
        # A violation moves the best weights, and the simplex would blame them for its misses.
        valid = frame[frame["null_holds"] != 0] if "null_holds" in frame else frame
        weights = valid.filter(like="true_weight[")
        if summary.sizes.get("source") == 3 and len(weights.round(6).drop_duplicates()) > 2:
            yield (
                "Coverage at each true weight vector. If several cells have the same weights, "
                "the lowest coverage is shown.",
                lambda: overviews.plot_simplex(summary),
            )
    tests = [name for name in frame if name.startswith("rejection") and f"{name}_n" in frame]
    if available(frame, tests):
        yield (
            f"Rejection rates, {_LIMITS}: the size where the null hypothesis is true, and the "
            "power elsewhere.",
            lambda: measures.plot_power(summary, along),
        )
    if available(frame, ["bias"]):
        yield f"Bias and RMSE, {_LIMITS}.", lambda: measures.plot_accuracy(summary, along)
        if len(names) > 1 and cells > 8:
            yield (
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
        yield (
            f"The intervals of the cell with the lowest coverage{f' ({where})' * bool(where)}. "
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


def _data_url(draw: Callable[[], Figure]) -> str:
    image = io.BytesIO()
    # The browser sets the text, so a letter that matplotlib's font lacks is no fault.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "sdsim", "text.usetex": False}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        figure = draw()
        # Saving would draw the whole figure a second time, only to lay it out.
        ConstrainedLayoutEngine().execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(image, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
