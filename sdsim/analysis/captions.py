"""Short names for cells, where their fields in full would crowd a figure or a table."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd
import xarray as xr

from sdsim.analysis.cells import describe, fields, label

CELL = "cell"
_LONGEST = 90


class Captions(NamedTuple):
    texts: list[str]
    """One for each row."""
    note: str = ""
    """What they leave out."""


def captions(
    frame: pd.DataFrame, names: Sequence[str], width: int, words: Mapping[str, str] | None = None
) -> Captions:
    """Each row's fields. If some take more than `width`, a value that most cells share moves to
    the note."""
    records = list(frame[list(names)].to_dict("index").values())
    full = [describe(row, names, words) for row in records]
    cells = list(dict(zip(full, records, strict=True)).values())
    if len(cells) < 2 or max(map(len, full)) <= width:
        return Captions(full)
    usual = {}
    for name in names:
        counts = Counter(label(cell[name]) for cell in cells)
        ((value, count),) = counts.most_common(1)
        # The note would give a value to a cell that lacks the field.
        if 2 * count > len(cells) and "" not in counts:
            usual[name] = value
    if not usual:
        return Captions(full)
    texts = [describe(r, [n for n in names if label(r[n]) != usual.get(n)], words) for r in records]
    note = f"Unless stated: {describe(usual, usual, words)}"
    return Captions([text or "base case" for text in texts], note)


def listed_cells(dataset: xr.Dataset) -> pd.DataFrame:
    """The fields of a study's listed cells, by their numbers. It is empty if none are listed."""
    if CELL not in dataset.dims:
        return pd.DataFrame()
    names = [name for name in fields(dataset[CELL]) if name != CELL]
    return pd.DataFrame({name: dataset[name].values for name in names}, dataset[CELL].values)


def is_crowded(dataset: xr.Dataset) -> bool:
    """Whether listed cells differ in too much to be named by their fields."""
    cells = listed_cells(dataset)
    return not cells.empty and max(map(len, captions(cells, list(cells), 0).texts)) > _LONGEST


def numbered(dataset: xr.Dataset) -> xr.Dataset:
    """The dataset without the fields of its listed cells, which then go by their numbers."""
    return dataset.drop_vars(list(listed_cells(dataset)))
