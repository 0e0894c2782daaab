"""Three standard views of a study: over the simplex, over all cells, and into the intervals."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure

from sdsim.analysis.cells import captions, fields, is_crowded, label, numbered, rows, summarised
from sdsim.analysis.figures import style
from sdsim.analysis.figures.charts import by_estimator, draw_reference, measured_rows
from sdsim.analysis.names import (
    Labels,
    capital,
    estimator_name,
    field_labels,
    measure_words,
    relabelled,
    share,
    with_level,
)
from sdsim.analysis.replications import REPLICATION, Replications
from sdsim.errors import InputError

CORNERS = np.array([[0, 0], [1, 0], [0.5, 0.75**0.5]])
_MOST_INTERVALS = 400
_MOST_POINTS_LABELLED = 21
_VERTEX_WIDTH = 13
# Coverage less its level, in classes, so that one bad cell does not bleach all the others.
_EXCESSES = (-0.1, -0.05, -0.01, 0.01, 0.03)
_CLASSES = ("#67001F", "#C8372D", "#F4A340", "#8CC5DE", "#3F87BF", "#173F78")


def plot_simplex(
    dataset: xr.Dataset,
    measure: str = "coverage",
    *,
    labels: Labels | None = None,
    size: style.Size | None = None,
) -> Figure:
    """Coverage at each true weight vector of three sources, for each estimator.

    Where several cells have the same weights, it shows the lowest.

    Parameters
    ----------
    dataset : xarray.Dataset
        Results, or their summary, with the `true_weight` of three sources.
    measure : str
        `coverage`, or another coverage such as `weight_set_coverage`.
    labels : mapping, optional
        What to show for an estimator, a measure, a field, or a field's value that is text. Text
        between dollar signs is mathematics.
    size : tuple of float, optional
        The width and height in inches.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from sdsim import analysis
    >>> results = analysis.example_results()
    >>> weights = ("shift", "source"), [[1, 0, 0], [0.5, 0.5, 0], [0.2, 0.3, 0.5]]
    >>> results = results.assign(true_weight=weights).assign_coords(source=["A", "B", "C"])
    >>> figure = analysis.plot_simplex(results)
    """
    summary = relabelled(summarised(dataset), labels)
    if "true_weight" not in summary or summary.sizes.get("source") != 3:
        raise InputError(
            "A simplex shows results with the `true_weight` of three sources. With more, use "
            'plot_coverage(results, along="weights").'
        )
    sources = summary["source"].values
    columns = [f"true_weight[{source}]" for source in sources]
    frame = measured_rows(summary, [measure]).dropna(subset=measure)
    frame = frame.dropna(subset=columns, how="all")
    frame[columns] = frame[columns].fillna(0).round(6)
    parts = [(name, one.rows) for name, one in by_estimator(summary, frame, measure).items()]
    classes = BoundaryNorm(_EXCESSES, len(_CLASSES), extend="both")
    # Smaller triangles need their points further apart before a number fits on each.
    height, spacing = (2.6, 0.15) if len(parts) < 3 else (2.0, 0.2)
    above = style.LINE * (style.caption_lines(sources[2:], _VERTEX_WIDTH) - 1)
    below = style.LINE * (style.caption_lines(sources[:2], _VERTEX_WIDTH) - 1)
    figure, every = style.panels(len(parts), height=height + above + below)
    for axes, (estimator, part) in zip(every, parts, strict=True):
        lowest = part.loc[part.groupby(columns)[measure].idxmin()]
        # Where points overlap, the lowest coverage is drawn last and stays in sight.
        lowest = lowest.sort_values(measure, ascending=False)
        places = lowest[columns].to_numpy() @ CORNERS
        apart = np.linalg.norm(places[:, None] - places, axis=2) + np.eye(len(places))
        labelled = len(places) <= _MOST_POINTS_LABELLED and apart.min() > spacing
        draw_simplex(axes, sources)
        excess = (lowest[measure] - lowest["nominal"]).round(9)
        points = axes.scatter(
            places[:, 0],
            places[:, 1],
            c=excess,
            s=380 if labelled else 45,
            cmap=ListedColormap(_CLASSES),
            norm=classes,
            edgecolors="white",
            linewidths=0.5,
            zorder=3,
            clip_on=False,
        )
        for (x, y), rate, off in zip(places, lowest[measure], excess, strict=True):
            if labelled:
                colour = style.INK if classes(off) in (2, 3) else "white"
                axes.text(x, y, f"{rate:.3f}", ha="center", va="center", size=5.8, color=colour)
        title = f"{style.literal(estimator, 28)}\nlowest: {lowest[measure].min():.3f}".strip()
        axes.set_title(title, fontsize=style.FONT, pad=14 + 72 * above)
    bar = figure.colorbar(points, ax=every, shrink=0.7, aspect=25)
    name, (level, *others) = capital(measure_words(measure, summary)), frame["nominal"].unique()
    if not others:
        bar.set_ticks(_EXCESSES, labels=[f"{level + excess:.3g}" for excess in _EXCESSES])
    bar.set_label(style.literal(f"{name} less its level" if others else name), fontsize=style.FONT)
    bar.ax.tick_params(labelsize=style.FONT - 1)
    return style.finished(figure, size)


def draw_simplex(axes: Axes, sources: np.ndarray | tuple[str, ...]) -> None:
    axes.fill(*CORNERS.T, facecolor="none", edgecolor=style.GREY, linewidth=0.8, zorder=2)
    size = style.FONT if max(len(str(source)) for source in sources) <= 8 else style.FONT - 1.5
    # Names start beyond a marker's radius, and grow along the base and away from the triangle.
    anchors = [
        ((-4, -12), "left", "top"),
        ((4, -12), "right", "top"),
        ((0, 11), "center", "bottom"),
    ]
    for corner, source, (shift, across, up) in zip(CORNERS, sources, anchors, strict=True):
        axes.annotate(
            style.literal(source, _VERTEX_WIDTH),
            corner,
            shift,
            textcoords="offset points",
            ha=across,
            va=up,
            fontsize=size,
        )
    axes.set(xlim=(-0.12, 1.12), ylim=(-0.18, 1.06), aspect="equal")
    axes.set_axis_off()


def plot_nested_loop(
    dataset: xr.Dataset,
    measure: str = "bias",
    *,
    labels: Labels | None = None,
    size: style.Size | None = None,
) -> Figure:
    """A measure over all cells in the sweep's order, above steps that show each field's value.

    Parameters
    ----------
    dataset : xarray.Dataset
        The results of a sweep, or their summary.
    measure : str
        Any measure of the summary.
    labels : mapping, optional
        What to show for an estimator, a measure, a field, or a field's value that is text. Text
        between dollar signs is mathematics.
    size : tuple of float, optional
        The width and height in inches.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from sdsim import analysis
    >>> figure = analysis.plot_nested_loop(analysis.example_results(), "rmse")
    """
    summary = relabelled(summarised(dataset), labels)
    frame, names = measured_rows(summary, [measure]), fields(summary["usable"])
    if not names:
        raise InputError("A nested-loop plot needs a sweep. For one cell, use plot_accuracy.")
    steps = 0.42 * len(names)
    figure, (top, bottom) = style.panels(
        2, 1, (2.4 + steps) / 2, sharex=True, height_ratios=[2.4, steps]
    )
    looks, words, cells = {}, field_labels(summary), frame.drop_duplicates("_cell")
    edges = np.arange(len(cells) + 1)
    for estimator, (part, look) in by_estimator(summary, frame, measure).items():
        values = part.set_index("_cell")["_value"].reindex(cells["_cell"])
        if values.notna().any():
            line = {key: look[key] for key in ("color", "linestyle")}
            top.stairs(values, edges, baseline=None, linewidth=1.1, **line)
            dots: style.Look = {"linestyle": "", "markevery": len(cells) // 40 + 1}
            top.plot(edges[:-1] + 0.5, values, **look | dots)
            looks[estimator] = look
    draw_reference(top, frame, measure)
    top.set_ylabel(style.literal(capital(measure_words(measure, summary)), 40))
    top.tick_params(bottom=False)
    top.use_sticky_edges = False
    for line_number, name in enumerate(names):
        numeric = cells[name].dtype.kind in "fiu"
        codes, levels = pd.factorize(cells[name], sort=numeric, use_na_sentinel=False)
        heights = 0.4 * codes / max(len(levels) - 1, 1) - line_number
        bottom.stairs(heights, edges, baseline=None, color=style.GREY)
        text = f"{words[name]}: {'; '.join(label(level) or 'none' for level in levels)}"
        text = text if len(text) <= 105 else f"{text[:104]}…"
        bottom.text(0, 0.56 - line_number, style.literal(text, 105), fontsize=style.FONT - 1)
    bottom.set(xlim=(0, len(cells)), ylim=(0.9 - len(names), 0.9))
    bottom.set_axis_off()
    style.legend(figure, {name: look for name, look in looks.items() if name})
    return style.finished(figure, size)


def plot_zip(
    results: xr.Dataset, *, labels: Labels | None = None, size: style.Size | None = None
) -> Figure:
    """Each replication's interval minus the true value, ranked by how far it is from missing.

    There is a panel for each cell and estimator, so choose cells first with `.sel`. Misses rise to
    the top; empty intervals are crosses. Of many replications, evenly spaced ranks are drawn.

    Parameters
    ----------
    results : xarray.Dataset
        The replications, as `sdsim.run` returns them. A summary will not do.
    labels : mapping, optional
        What to show for an estimator, a measure, a field, or a field's value that is text. Text
        between dollar signs is mathematics.
    size : tuple of float, optional
        The width and height in inches.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from sdsim import analysis
    >>> figure = analysis.plot_zip(analysis.example_results().sel(n=100, shift=0))
    """
    runs = Replications(results)
    results = relabelled(runs.results, labels)
    runs = Replications(results) if labels else runs
    lower, upper = (limit - results["truth"] for limit in runs.limits())
    grid = runs.usable.sum(REPLICATION).transpose(..., "estimator", missing_dims="ignore")
    cells = xr.Dataset({"usable": grid, "nominal": runs.level})
    cells = numbered(cells) if is_crowded(cells) else cells
    frame = rows(cells)
    lows, highs = (
        limit.transpose(*grid.dims, REPLICATION).values.reshape(grid.size, -1)
        for limit in (lower, upper)
    )
    known = ~np.isnan(lows) & ~np.isnan(highs)
    shown = np.flatnonzero(known.any(axis=1))
    if not len(shown):
        raise InputError("No estimator in these results has an interval or a standard error.")
    figure, every = style.panels(len(shown), 4, sharex=True, sharey=True)
    columns = every[0].get_gridspec().ncols  # type: ignore[union-attr]
    names, words = fields(cells["usable"]), field_labels(results)
    titles, note = captions(frame.iloc[shown], names, 88 // columns, words)
    style.make_room(figure, every, titles, 88 // columns)
    for axes, position, title in zip(every, shown, titles, strict=True):
        row = frame.iloc[position]
        low, high = lows[position, known[position]], highs[position, known[position]]
        coverage = share(_zip(axes, low, high), len(low)).removesuffix(" of")
        axes.axhline(100 * row["nominal"], color=style.INK, linewidth=0.8, linestyle="--")
        who = with_level(
            estimator_name(row.get("estimator", ""), results), frame.iloc[[position]], "coverage"
        )
        first = f"{who} covers {coverage}".strip()
        style.title(axes, title, 88 // columns, first)
    for axes in every[-columns:]:
        axes.set_xlabel("Interval minus truth")
    style.footnote(figure, note)
    figure.supylabel("Samples, by distance from the truth (%)", fontsize=style.FONT)
    style.legend(figure, {"covers": {"color": style.PALE}, "misses": {"color": style.ALERT}})
    return style.finished(figure, size)


def _zip(axes: Axes, lower: np.ndarray, upper: np.ndarray) -> float:
    covered = (lower <= 0) & (upper >= 0)
    with np.errstate(all="ignore"):
        distance = np.where(lower > upper, np.inf, abs(lower + upper) / (upper - lower))
    ranks = np.linspace(0, len(lower) - 1, min(len(lower), _MOST_INTERVALS)).round().astype(int)
    chosen = np.lexsort((np.nan_to_num(distance, posinf=np.inf), ~covered))[ranks]
    centiles = 100 * (ranks + 0.5) / len(lower)
    ends = np.concatenate([lower, upper, [0]])
    ends = ends[np.isfinite(ends)]
    low, high = (limit[chosen].clip(ends.min(), ends.max()) for limit in (lower, upper))
    empty = lower[chosen] > upper[chosen]
    colours = np.where(covered[chosen], style.PALE, style.ALERT)
    width = np.clip(110 / len(ranks), 0.5, 3)
    axes.hlines(centiles[~empty], low[~empty], high[~empty], colors=colours[~empty], lw=width)
    axes.plot(np.zeros(empty.sum()), centiles[empty], "x", color=style.ALERT, markersize=3)
    axes.axvline(0, color=style.INK, linewidth=0.8)
    axes.set_ylim(0, 101)
    return covered.mean()
