"""Colours and markers. A method has one look in every figure, and nothing else takes it.

Methods are shapes with an area. Other series, such as tests or regions, are strokes.
"""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from sdsim.analysis.figures.style import ACCENT, ALERT, Look
from sdsim.analysis.replications import attribute

# Okabe and Ito's palette without its yellow, which is too pale for a line; then darker ones.
_BLUE, _RED, _GREEN, _PINK = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
_ORANGE, _SKY, _BLACK = "#E69F00", "#56B4E9", "#000000"
_PURPLE, _BROWN, _GREY, _OLIVE, _WINE = "#7B3294", "#8C510A", "#707070", "#8A8A00", "#9E1B42"
_COLOURS = (_BLUE, _RED, _GREEN, _PINK, _ORANGE, _PURPLE, _SKY, _BROWN, _BLACK, _OLIVE, _WINE)
_SHAPES = "os^Dv<>PXph"
_DASHES = ("-", "--", "-.", ":")
_SERIES_COLOURS = (ACCENT, ALERT, "#44AA99", "#B8962E", "#AA4499", "#6688AA", "#225522")
_STROKES = "x+1234"


def _look(colour: str, marker: str, is_open: bool = False, dashes: int = 0) -> Look:
    """An open mark is larger, so that equal series do not hide each other."""
    return {
        "color": colour,
        "marker": marker,
        "linestyle": _DASHES[dashes % len(_DASHES)],
        "markersize": (5.5 if is_open else 4.0) + (marker in "PXph*"),
        "fillstyle": "none" if is_open else "full",
        "linewidth": 1.2,
    }


# Rivals of one family share a colour.
METHODS = {
    "synthetic": _look(_BLUE, "o"),
    "efficient": _look(_RED, "s", True),
    "paper": _look(_GREEN, "^"),
    "naive": _look(_PINK, "v", True),
    "robust": _look(_SKY, "D", True),
    "no-change": _look(_BLACK, "X"),
    "fixed-effects": _look(_ORANGE, "P"),
    "tobit": _look(_PURPLE, "p"),
    "joint-tobit": _look(_PURPLE, "h", True, 1),
    "probit": _look(_BROWN, "<"),
    "logit": _look(_BROWN, ">", True, 1),
    "linear": _look(_BROWN, "d", False, 2),
    "polynomial": _look(_BROWN, "*", False, 3),
    "index-polynomial": _look(_OLIVE, "*", True, 3),
    "best-source": _look(_GREY, "^", True),
    "equal-weights": _look(_GREY, "s", False, 1),
    "pooled": _look(_GREY, "o", True, 2),
    "true-weights": _look(_GREY, "D", False, 3),
    "true-index": _look(_BLACK, "d", True, 3),
    "cv": _look(_OLIVE, "<", True),
    "local-linear": _look(_WINE, ">"),
    "local-linear-cv": _look(_WINE, "H", True, 1),
}


def estimator_looks(among: xr.Dataset | Iterable[str]) -> dict[str, Look]:
    """Keywords for `Axes.plot`, by label, for some results or labels.

    A user's own label gets a colour and a shape that the known methods beside it do not have.
    Results remember their study's labels, so `.sel` changes no look.
    """
    if isinstance(among, xr.Dataset):
        present = np.atleast_1d(among.coords.get("estimator", "")).tolist()
        among = [*attribute(among, "estimators"), *present]
    labels = list(dict.fromkeys(among))
    looks = {label: dict(METHODS[label]) for label in labels if label in METHODS}
    colours = [c for c in _COLOURS if all(c != look["color"] for look in looks.values())]
    shapes = [s for s in _SHAPES if all(s != look["marker"] for look in looks.values())]
    colours, shapes = colours or list(_SERIES_COLOURS), shapes or list(_SHAPES)
    taken = {(look["color"], look["marker"]) for look in METHODS.values()}
    for position, label in enumerate(label for label in labels if label not in METHODS):
        lap, colour = position // len(colours), colours[position % len(colours)]
        used = [look["marker"] for look in looks.values()]
        tried = sorted(shapes, key=used.count)
        shape = next((shape for shape in tried if (colour, shape) not in taken), "8")
        taken.add((colour, shape))
        looks[label] = _look(colour, shape, position % 2 == 1, lap)
    return looks


def series_look(position: int) -> Look:
    """The look of a series that is not a method: a test, a region, a field's value."""
    lap, colour = divmod(position, len(_SERIES_COLOURS))
    look = _look(_SERIES_COLOURS[colour], _STROKES[position % len(_STROKES)], dashes=lap)
    return look | {"markersize": 5.0 + 1.5 * (look["marker"] != "x"), "markeredgewidth": 1.3}
