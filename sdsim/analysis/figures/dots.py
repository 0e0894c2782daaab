"""Measures with a line for each cell, or for each estimator within it."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sdsim.analysis.captions import Captions
from sdsim.analysis.figures import style
from sdsim.analysis.figures.charts import Chart, draw_reference, scale_measure

LABEL_WIDTH = 36
_MOST_IN_A_LEGEND = 5
_MOST_LINES = 72
_MOST_COLUMNS = 4

_Places = dict[tuple[int, str], float]
"""The height of each cell's series."""


def dots(frame: pd.DataFrame, cells: Captions, charts: list[Chart]) -> Figure:
    """Many estimators are named beside their dots, since a legend of them could not be read."""
    slots: dict[int, list[str]] = {cell: [] for cell in range(len(cells.texts))}
    for name in dict.fromkeys(name for chart in charts for name in chart.series):
        own = [chart.series[name].rows for chart in charts if name in chart.series]
        for cell in {cell for rows in own for cell in rows["_cell"]}:
            slots[cell].append(name)
    most, lines = max(map(len, slots.values())), sum(len(names) + 1 for names in slots.values())
    is_named = (most > _MOST_IN_A_LEGEND or len(slots) == 1) and lines <= _MOST_LINES
    layout = _by_series if is_named else _by_cell
    figure, every, places = layout(slots, cells.texts, len(charts))
    columns = every[0].get_gridspec().ncols  # type: ignore[union-attr]
    for axes, chart in zip(every, charts, strict=True):
        for name, (part, look) in chart.series.items():
            place = [places[cell, name] for cell in part["_cell"]]
            axes.hlines(place, part["_low"], part["_high"], color=look["color"], linewidth=1)
            axes.plot(part["_value"], place, **style.unjoined(look))
        axes.set_xlabel(style.literal(chart.name, 64 // columns))
        axes.tick_params(axis="y", length=0)
        axes.locator_params(axis="x", nbins=5 if columns < 3 else 3, steps=[1, 2, 5, 10])
        draw_reference(axes, frame, chart.measure, vertical=True)
        scale_measure(axes, chart, vertical=False)
    style.footnote(figure, cells.note)
    if not is_named:
        looks = {name: one.look for chart in charts for name, one in chart.series.items() if name}
        style.legend(figure, {name: style.unjoined(look) for name, look in looks.items()})
    return figure


def _by_cell(
    slots: dict[int, list[str]], labels: list[str], count: int
) -> tuple[Figure, list[Axes], _Places]:
    marks = 0.07 * max(map(len, slots.values()))
    row = 0.1 + max(marks, style.LINE * style.caption_lines(labels, LABEL_WIDTH))
    height = max(len(labels) * row + 0.2, 1)
    figure, every = style.panels(count, _MOST_COLUMNS, height, sharey=True)
    for axes in every:
        for position in range(0, len(labels) * any(labels), 2):
            style.stripe(axes, position - 0.5, position + 0.5)
    texts = [style.literal(text, LABEL_WIDTH, style.MOST_CAPTION_LINES) for text in labels]
    every[0].set_yticks(range(len(labels)), texts)
    every[0].set_ylim(len(labels) - 0.5, -0.5)
    places = {
        (cell, name): cell + 0.76 * ((position + 0.5) / len(names) - 0.5)
        for cell, names in slots.items()
        for position, name in enumerate(names)
    }
    return figure, every, places


def _by_series(
    slots: dict[int, list[str]], labels: list[str], count: int
) -> tuple[Figure, list[Axes], _Places]:
    places: _Places = {}
    headings, line = [], 0.0
    for cell, names in slots.items():
        if labels[cell]:
            text = style.literal(labels[cell], LABEL_WIDTH, style.MOST_CAPTION_LINES)
            tall = text.count("\n") + 1.3
            headings.append((line + tall / 2 - 0.5, tall, text))
            line += tall
        places |= {(cell, name): line + position for position, name in enumerate(names)}
        line += len(names)
    figure, every = style.panels(count, _MOST_COLUMNS, max(0.15 * line, 0.6), sharey=True)
    names = [style.literal(name, LABEL_WIDTH, 1) for _, name in places]
    every[0].set_yticks(
        [*(place for place, _, _ in headings), *places.values()],
        [*(text for _, _, text in headings), *names],
    )
    for heading in every[0].get_yticklabels()[: len(headings)]:
        heading.set_fontweight("bold")
    every[0].set_ylim(line - 0.3, -0.7)
    for axes in every:
        across = axes.get_yaxis_transform()
        heights = np.array(list(places.values()))
        axes.hlines(heights, 0, 1, color=style.SHADE, linewidth=0.5, transform=across, zorder=0)
        for place, tall, _ in headings:
            style.stripe(axes, place - tall / 2, place + tall / 2)
    return figure, every, places
