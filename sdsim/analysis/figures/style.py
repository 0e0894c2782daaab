"""The look that all figures share: a text's width, and small type."""

import io
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from sdsim.document.text import wrapped
from sdsim.errors import InputError

Look = dict[str, Any]
"""Keywords for matplotlib."""

WIDTH = 6.5
FONT = 8.5
LINE = 0.14
"""The inches that a line of text takes."""
INK, GREY, SHADE = "#222222", "#777777", "#e9e9e9"
# No method has these colours.
ACCENT, ALERT, PALE = "#332288", "#EE6677", "#A9B4DC"
MOST_PANELS = 24
MOST_CAPTION_LINES = 8


def literal(text: object, width: int = 60, most_lines: int = 3) -> str:
    """A user's label, wrapped, and safe from being read as mathematics."""
    lines = wrapped(str(text), width)
    shown = "\n".join(lines[:most_lines]) + ("…" if len(lines) > most_lines else "")
    return shown.replace("$", r"\$")


def unjoined(look: Look) -> Look:
    """The same marks, with no line between them."""
    return look | {"linestyle": ""}


class _ShownFigure(Figure):
    """A notebook shows it even if pyplot, which would otherwise arrange that, is never used."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def panels(
    count: int, columns: int = 3, height: float = 2.1, **sharing: Any
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels in even rows of at most `columns`."""
    if count > MOST_PANELS:
        raise InputError(
            f"This figure would have {count} panels, and {MOST_PANELS} is the most that can be "
            "read. Choose cells or estimators first, with .sel(...) on the results."
        )
    lines = math.ceil(count / columns)
    columns = math.ceil(count / lines)
    figure = _ShownFigure(figsize=(WIDTH, lines * height + 0.7), layout="constrained", dpi=150)
    every = list(np.ravel(figure.subplots(lines, columns, **sharing)))
    for position in range(count, len(every)):
        every[position].remove()
        every[position - columns].tick_params(labelbottom=True)
    for axes in every[:count]:
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_color(GREY)
        axes.tick_params(which="both", labelsize=FONT - 1, color=GREY)
        for axis in (axes.xaxis, axes.yaxis):
            axis.label.set_fontsize(FONT)
            axis.get_offset_text().set_fontsize(FONT - 1)
    return figure, every[:count]


def title(axes: Axes, text: str, width: int, first: str = "") -> None:
    lines = (literal(line, width, MOST_CAPTION_LINES) for line in (first, text) if line)
    axes.set_title("\n".join(lines), fontsize=FONT, loc="left")


def stripe(axes: Axes, top: float, bottom: float) -> None:
    axes.axhspan(top, bottom, color="#f3f3f3", linewidth=0, zorder=0)


def caption_lines(texts: Iterable[str], width: int) -> int:
    """How many lines the longest of these captions takes."""
    return max(literal(text, width, MOST_CAPTION_LINES).count("\n") + 1 for text in texts)


def make_room(figure: Figure, every: list[Axes], titles: Iterable[str], width: int) -> None:
    """Heighten the figure, so that titles of several lines do not squeeze the panels."""
    rows = every[0].get_gridspec().nrows  # type: ignore[union-attr]
    figure.set_figheight(figure.get_figheight() + rows * LINE * (caption_lines(titles, width) - 1))


def footnote(figure: Figure, text: str) -> None:
    """Small print under the panels."""
    if text:
        shown = literal(text, 105, MOST_CAPTION_LINES)
        figure.set_figheight(figure.get_figheight() + LINE * (shown.count("\n") + 1))
        figure.supxlabel(shown, fontsize=FONT - 1, x=0.01, ha="left")


def legend(figure: Figure, entries: Mapping[str, Any]) -> None:
    """A key above the panels. An entry is an artist, or the look of a line."""
    if not entries:
        return
    labels = [literal(name) for name in entries]
    handles = [Line2D([], [], **e) if isinstance(e, dict) else e for e in entries.values()]
    # Columns are as wide as their longest entries.
    widths = sorted((len(label) + 8 for label in labels), reverse=True)
    most = max(int((np.cumsum(widths) <= 104).sum()), 1)
    lines = math.ceil(len(labels) / most)
    figure.set_figheight(figure.get_figheight() + 0.17 * (lines - 1))
    figure.legend(
        handles,
        labels,
        loc="outside upper center",
        ncols=math.ceil(len(labels) / lines),
        frameon=False,
        fontsize=FONT,
    )
