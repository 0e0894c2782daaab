"""A page of findings, with the summary and the figures beside it."""

import re
import shutil
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import sdsim
from sdsim import analysis
from sdsim.analysis import markup
from sdsim.analysis.cells import rows
from sdsim.analysis.tables import mcse_of
from sdsim.experiment.store.folder import open_results

_WIDTH = 100
_KEPT_TOGETHER = re.compile(r"\w = \d|\d \(\d|`[^`]*`|\[[^]]*]")


class Document:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._parts: list[str] = []
        self._figures: dict[str, Figure] = {}

    def text(self, text: str) -> None:
        """Markdown in which each paragraph or bullet is wrapped afresh."""
        for block in textwrap.dedent(text).strip().split("\n\n"):
            items = [" ".join(item.split()) for item in re.split(r"\n(?=- )", block)]
            self._parts.append("\n".join(map(_wrapped, items)))

    def table(self, dataset: xr.Dataset, measures: Sequence[str] | None = None) -> None:
        self._parts.append(analysis.table(dataset, measures).strip())

    def frame(self, frame: pd.DataFrame) -> None:
        """A table whose entries are Markdown already."""
        lines = [list(frame.columns), ["---"] * frame.shape[1], *frame.to_numpy().tolist()]
        self._parts.append("\n".join(f"| {' | '.join(map(str, line))} |" for line in lines))

    def figure(self, name: str, figure: Figure, caption: str) -> None:
        self._figures[f"{name}.png"] = figure
        self._parts.append(f"![{caption}]({name}.png)")

    def write(self, summary: pd.DataFrame) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir()
        for file, figure in self._figures.items():
            figure.savefig(self.folder / file, dpi=130, metadata={"Software": None})
        texts = {"README.md": "\n\n".join(self._parts) + "\n", "summary.csv": markup.csv(summary)}
        for file, text in texts.items():
            (self.folder / file).write_text(text, encoding="utf-8")


class Page(Document):
    """Of one bundled study."""

    def __init__(self, run: Path, folder: Path) -> None:
        super().__init__(folder)
        self.run = run
        self.results = open_results(run)
        self.summary = sdsim.performance(self.results)
        self.rows = rows(self.summary)
        if self.rows["pending"].any():
            raise SystemExit(f"The study in {run} has not finished.")

    def where(self, **values: Any) -> pd.DataFrame:
        """The summary's rows with these values; a list stands for any of its entries."""
        chosen = self.rows
        for name, value in values.items():
            chosen = chosen[chosen[name].isin(value if isinstance(value, list) else [value])]
        if chosen.empty:
            raise ValueError(f"No row has {values}.")
        return chosen

    def one(self, measure: str, **values: Any) -> str:
        """A measure in the only row with these values, with its Monte Carlo error."""
        (row,) = self.where(**values).to_dict("records")
        if np.isnan(row[measure]):
            raise ValueError(f"The row with {values} has no {measure}.")
        return with_error(row[measure], row[mcse_of(measure)])

    def span(self, measure: str, **values: Any) -> str:
        """The least and the greatest of a measure over the rows with these values."""
        return extent(self.where(**values)[measure])

    def cells(self, **values: Any) -> xr.Dataset:
        """The results of the listed cells with these values."""
        chosen = [self.results[name].isin(value) for name, value in values.items()]
        return self.results.isel(cell=np.flatnonzero(np.all(chosen, axis=0)))

    def save(self) -> None:
        name, count = self.folder.name, self.results.sizes["replication"]
        self.text(
            f"""
            From [`studies/{name}.toml`](../../studies/{name}.toml), with {count:,} replications a
            cell and 200 bootstrap draws; {self.rows["failures"].sum():,} fits failed. Monte Carlo
            standard errors are in parentheses. [summary.csv](summary.csv) has every measure.
            `make results STUDY={name}` writes this folder.
            """
        )
        self.write(self.rows)


def extent(values: pd.Series) -> str:
    low, high = f"{values.min():z.3f}", f"{values.max():z.3f}"
    return low if low == high else f"{low} to {high}"


def with_error(value: float, error: float) -> str:
    decimals = 4 if 0 < error < 0.0005 else 3
    return f"{value:z.{decimals}f} ({error:.{decimals}f})"


def _wrapped(item: str) -> str:
    indent = "  " if item.startswith("- ") else ""
    lines = textwrap.fill(
        _KEPT_TOGETHER.sub(lambda found: found[0].replace(" ", "\0"), item),
        _WIDTH,
        subsequent_indent=indent,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return lines.replace("\0", " ")
