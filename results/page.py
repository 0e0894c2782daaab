"""A page of findings, with the summary and the figures beside it."""

import re
import shutil
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import sdsim
from sdsim import analysis
from sdsim.analysis import markup
from sdsim.analysis.cells import rows
from sdsim.experiment.store import open_results

_WIDTH = 100


class Page:
    def __init__(self, run: Path, folder: Path) -> None:
        self.run, self.folder = run, folder
        self.results = open_results(run)
        self.summary = sdsim.performance(self.results)
        self.rows = rows(self.summary)
        if self.rows["pending"].any():
            raise SystemExit(f"The study in {run} has not finished.")
        self._parts: list[str] = []
        self._figures: dict[str, Figure] = {}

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
        return with_error(row[measure], row[f"{measure}_mcse"])

    def span(self, measure: str, **values: Any) -> str:
        """The least and the greatest of a measure over the rows with these values."""
        column = self.where(**values)[measure]
        low, high = f"{column.min():z.3f}", f"{column.max():z.3f}"
        return low if low == high else f"{low} to {high}"

    def text(self, text: str) -> None:
        """Markdown in which each paragraph or bullet is wrapped afresh."""
        for block in textwrap.dedent(text).strip().split("\n\n"):
            items = [" ".join(item.split()) for item in re.split(r"\n(?=- )", block)]
            self._parts.append("\n".join(map(_wrapped, items)))

    def table(self, dataset: xr.Dataset, measures: Sequence[str] | None = None) -> None:
        self._parts.append(analysis.table(dataset, measures).strip())

    def frame(self, frame: pd.DataFrame) -> None:
        lines = [list(frame.columns), ["---"] * frame.shape[1], *frame.to_numpy().tolist()]
        self._parts.append("\n".join(f"| {' | '.join(map(str, line))} |" for line in lines))

    def figure(self, name: str, figure: Figure, caption: str) -> None:
        self._figures[f"{name}.png"] = figure
        self._parts.append(f"![{caption}]({name}.png)")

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
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir()
        for file, figure in self._figures.items():
            figure.savefig(self.folder / file, dpi=130, metadata={"Software": None})
        texts = {"README.md": "\n\n".join(self._parts) + "\n", "summary.csv": markup.csv(self.rows)}
        for file, text in texts.items():
            (self.folder / file).write_text(text, encoding="utf-8")


def with_error(value: float, error: float) -> str:
    decimals = 4 if 0 < error < 0.0005 else 3
    return f"{value:z.{decimals}f} ({error:.{decimals}f})"


def _wrapped(item: str) -> str:
    indent = "  " if item.startswith("- ") else ""
    return textwrap.fill(
        item, _WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
