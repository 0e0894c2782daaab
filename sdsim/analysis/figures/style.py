"""The look that all figures share: a text's width, and small type."""

import io
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from matplotlib.text import Text

from sdsim.analysis.names import Labels, checked_labels
from sdsim.document.blocks import MATHS
from sdsim.document.text import wrapped
from sdsim.errors import InputError, suggest

Look = dict[str, Any]
"""Keywords for matplotlib."""
Size = tuple[float, float]
"""A width and a height, in inches."""

WIDTH = 6.5
FONT = 8.5
LINE = 0.14
"""The inches that a line of text takes."""
INK, GREY, SHADE = "#222222", "#777777", "#e9e9e9"
# No method has these colours.
ACCENT, ALERT, PALE = "#332288", "#EE6677", "#A9B4DC"
MOST_PANELS = 24
MOST_CAPTION_LINES = 8
_LEAST_INCHES, _MOST_INCHES = 1, 60
_LETTERS_AN_INCH, _MARGIN = 15, 0.7
_PLACEHOLDER = "\ufdd1"


def literal(text: object, width: int = 60, most_lines: int = 3) -> str:
    """A user's label, wrapped, in which only what is marked so is read as mathematics."""
    parts = re.split(f"{MATHS}([^{MATHS}]*){MATHS}", str(text))
    # A formula is one short word, so that no line ends inside it.
    lines = wrapped(_PLACEHOLDER.join(parts[::2]), width)
    shown = "\n".join(lines[:most_lines]) + ("…" if len(lines) > most_lines else "")
    shown = shown.replace("$", r"\$")
    for formula in parts[1::2]:
        try:
            MathTextParser("path").parse(f"${formula}$")
        except ValueError:
            raise InputError(
                f"Matplotlib cannot set the mathematics ${formula}$ of a label. It knows LaTeX's "
                "usual symbols, but no packages or macros."
            ) from None
        shown = shown.replace(_PLACEHOLDER, f"${formula}$", 1)
    return shown


def unjoined(look: Look) -> Look:
    """The same marks, with no line between them."""
    return look | {"linestyle": ""}


class _ShownFigure(Figure):
    """A notebook shows it even if pyplot, which would otherwise arrange that, is never used."""

    def savefig(self, fname: Any, **options: Any) -> None:
        """Journals refuse the Type 3 fonts that matplotlib writes by default."""
        # A `PdfPages` writes its fonts when it closes, and they must match those used here.
        fonts: Any = {} if isinstance(fname, PdfPages) else {"pdf.fonttype": 42, "ps.fonttype": 42}
        with matplotlib.rc_context(fonts):
            super().savefig(fname, **options)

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
    _place_legend(figure, handles, labels)


def _place_legend(figure: Figure, handles: list[Any], labels: list[str]) -> None:
    # Columns are as wide as their longest entries.
    widths = sorted((len(label) + 8 for label in labels), reverse=True)
    most = max(int((np.cumsum(widths) <= 104 * figure.get_figwidth() / WIDTH).sum()), 1)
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


def finished(figure: Figure, size: Size | None, labels: Labels | None = None) -> Figure:
    """At a user's size, with the type as large as it was. `labels` replace whole texts."""
    if labels is not None:
        _replace_texts(figure, checked_labels(labels))
    if size is None:
        return figure
    inches = np.asarray(size if isinstance(size, tuple | list) else ())
    is_pair = inches.shape == (2,) and inches.dtype.kind in "fiu"
    if not (is_pair and ((inches >= _LEAST_INCHES) & (inches <= _MOST_INCHES)).all()):
        raise InputError(
            f"`size` is a width and a height in inches, from {_LEAST_INCHES} to {_MOST_INCHES}, as "
            f"in (6.5, 3). It is not {size!r}."
        )
    figure.set_figwidth(inches[0])
    for key in list(figure.legends):
        key.remove()
        _place_legend(figure, key.legend_handles, [text.get_text() for text in key.get_texts()])
    figure.set_figheight(inches[1])
    for text in figure.texts:
        _rewrap(text, inches[1] if text.get_rotation() else inches[0])
    for axes in figure.axes:
        if (place := axes.get_subplotspec()) and axes.get_label() != "<colorbar>":
            rows, columns = place.get_gridspec().get_geometry()
            titles = [each for each in axes.get_children() if isinstance(each, Text)]
            for text in (*(t for t in titles if t not in axes.texts), axes.xaxis.label):
                _rewrap(text, (inches[0] - _MARGIN) / columns)
            _rewrap(axes.yaxis.label, (inches[1] - _MARGIN) / rows)
    return figure


def _rewrap(text: Text, inches: float) -> None:
    """Break the lines that are longer than this, but never inside a formula."""
    letters, lines = inches * _LETTERS_AN_INCH, []
    for line in text.get_text().splitlines():
        first, *words = re.findall(r"(?:(?<!\\)\$[^$]*\$|\S)+", line) or [""]
        lines.append(first)
        for word in words:
            if len(re.sub(r"\$[^$]*\$", "x", f"{lines[-1]} {word}")) > letters:
                lines.append(word)
            else:
                lines[-1] += f" {word}"
    text.set_text("\n".join(lines))


def _replace_texts(figure: Figure, labels: dict[str, str]) -> None:
    def words(text: Text) -> str:
        return " ".join(text.get_text().split())

    every_axis = [axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)]
    texts = [tick for axis in every_axis for tick in axis.get_ticklabels()] + figure.findobj(Text)
    texts = list(dict.fromkeys(texts))
    olds = list(map(words, texts))
    known = [shown for shown in olds if re.search("[A-Za-z]", shown)]
    for name in labels:
        if name not in known:
            raise InputError(f"This figure has no text {name!r}. {suggest(name, known)}")
    # Ticks are labelled anew at each drawing, so their axis must be told.
    for axis in every_axis:
        ticks = axis.get_ticklabels()
        if any(words(tick) in labels for tick in ticks):
            new = [literal(labels[words(t)]) if words(t) in labels else t.get_text() for t in ticks]
            axis.set_ticks(axis.get_ticklocs(), new)
    for text, old in zip(texts, olds, strict=True):
        if old in labels:
            text.set_text(literal(labels[old]))
