"""A page of findings, with the summary and the figures beside it.

A page is written from a run's replications, or again from the CSV files in its own folder.
"""

import io
import re
import textwrap
from collections.abc import Callable, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import sdsim
from results.summaries import summary_of
from results.terms import TERMS
from sdsim import document
from sdsim.analysis.cells import keys, rows, summarised
from sdsim.analysis.tables import mcse_of, measure_columns, measures_table
from sdsim.document import Block, Bullets, Heading, Markdown, Paragraph, Table, to_csv, to_markdown
from sdsim.experiment.store.folder import open_results
from sdsim.experiment.study.file import load_study

LIMITS = "Bars are 95% Monte Carlo limits. Dashed lines are nominal or reference values."
_OUTDATED = "outdated.txt"
"""Says which of a folder's numbers the code no longer gives. A new run removes it."""
_NUMBER = re.compile(r"[-−\d.,]+(?![\w:])")


class Document:
    def __init__(self, run: Path | None, folder: Path) -> None:
        """Without a `run`, the numbers are those that the folder keeps."""
        self._run, self.folder = run, folder
        self._kept: dict[str, str] = {}
        self._blocks: list[Block] = []

    @property
    def run(self) -> Path:
        if self._run is None:
            raise SystemExit(f"{self.folder.name} needs its replications. Leave out --redraw.")
        return self._run

    @property
    def has_replications(self) -> bool:
        return self._run is not None

    def kept(self, name: str, compute: Callable[[], pd.DataFrame]) -> pd.DataFrame:
        """Numbers that need the replications. They are kept in NAME.csv for a redrawing."""
        file = self.folder / f"{name}.csv"
        if self._run is None and not file.exists():
            raise SystemExit(f"There is no {file} to redraw from. Leave out --redraw.")
        text = to_csv(compute()) if self._run else file.read_text(encoding="utf-8")
        self._kept[file.name] = text
        return pd.read_csv(io.StringIO(text))

    def add(self, *blocks: Block) -> None:
        self._blocks += blocks

    def text(self, text: str) -> None:
        """Markdown with a blank line between its headings, paragraphs and lists."""
        for part in textwrap.dedent(text).strip().split("\n\n"):
            first, *items = (Markdown(" ".join(each.split())) for each in re.split("(?m)^- ", part))
            if first.startswith("#"):
                marks, _, title = first.partition(" ")
                self.add(Heading(Markdown(title), len(marks)))
            else:
                self.add(Paragraph(first), Bullets(items))

    def table(self, dataset: xr.Dataset, measures: Sequence[str] | None = None) -> None:
        frame = rows(summary := summarised(dataset))
        columns = measure_columns(summary, frame, measures)
        self.add(measures_table(frame, keys(summary), columns, summary))

    def frame(self, frame: pd.DataFrame) -> None:
        """A table whose entries are Markdown already. Its numbers come after its labels."""
        lines = [list(frame.columns), *frame.to_numpy().tolist()]
        header, *body = ([Markdown(entry) for entry in line] for line in lines)
        is_number = [any(map(_NUMBER.match, column)) for column in zip(*body, strict=True)]
        self.add(Table(header, body, [*is_number, True].index(True, 1)))

    def terms(self, *names: str) -> None:
        """A paragraph that defines these entries of `TERMS`."""
        self.text(" ".join(["**Terms.**", *(TERMS[name] for name in names)]))

    def figure(self, name: str, figure: Figure, caption: str, key: str = "") -> None:
        """`key` says how to read the figure, and follows the caption below it."""
        words, file = Markdown(caption), f"{name}.png"
        self.add(document.Figure(words, lambda: figure, note=Markdown(key), file=file))

    def write(self) -> None:
        """Nothing is touched until every figure is drawn, since the folder may be the only copy."""
        blocks, kept, notice = list(self._blocks), dict(self._kept), self.folder / _OUTDATED
        if not self._run and notice.exists():
            kept[_OUTDATED] = notice.read_text(encoding="utf-8")
            blocks.insert(1, Paragraph(Markdown(" ".join(kept[_OUTDATED].split()))))
        texts = kept | {"README.md": to_markdown(blocks)}
        files = {file: text.encode() for file, text in texts.items()}
        figures = (block for block in self._blocks if isinstance(block, document.Figure))
        files |= {figure.file: png(figure.draw()) for figure in figures}
        self.folder.mkdir(exist_ok=True)
        for stale in [path for path in self.folder.iterdir() if path.name not in files]:
            stale.unlink()
        for file, content in files.items():
            (self.folder / file).write_bytes(content)


class Page(Document):
    """Of one bundled study."""

    def __init__(self, run: Path | None, folder: Path) -> None:
        super().__init__(run, folder)
        if run:
            self.summary = sdsim.performance(self.results)
        table = self.kept("summary", lambda: rows(self.summary))
        if not run:
            self.summary = summary_of(table, load_study(folder.name)[0])
        self.rows = rows(self.summary)
        self.replications = int((self.rows["usable"] + self.rows["failures"]).max())
        if self.rows["pending"].any():
            raise SystemExit(f"The study in {run} has not finished.")

    @cached_property
    def results(self) -> xr.Dataset:
        """The replications. A page that uses them only within `kept` can be redrawn."""
        return open_results(self.run)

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

    def value(self, measure: str, decimals: int = 3, /, **values: Any) -> str:
        """The same without its error, for prose."""
        (found,) = self.where(**values)[measure].dropna()
        return number(found, decimals)

    def span(self, measure: str, decimals: int = 3, /, **values: Any) -> str:
        """The least and the greatest of a measure over the rows with these values."""
        return extent(self.where(**values)[measure], decimals)

    def cells(self, **values: Any) -> xr.Dataset:
        """The results of the listed cells with these values."""
        return listed(self.results, **values)

    def save(self) -> None:
        name, count = self.folder.name, self.replications
        self.text(
            f"""
            From [`studies/{name}.toml`](../../studies/{name}.toml), with {count:,} replications a
            cell and 200 bootstrap draws; {self.rows["failures"].sum():,} fits failed. Monte Carlo
            standard errors are in parentheses. [summary.csv](summary.csv) has every measure.
            `make results STUDY={name}` writes this folder.
            """
        )
        self.write()


def png(figure: Figure) -> bytes:
    figure.savefig(image := io.BytesIO(), format="png", dpi=130, metadata={"Software": None})
    return image.getvalue()


def listed(dataset: xr.Dataset, **values: Any) -> xr.Dataset:
    """The listed cells with these values."""
    chosen = [dataset[name].isin(value) for name, value in values.items()]
    return dataset.isel(cell=np.flatnonzero(np.all(chosen, axis=0)))


def number(value: float, decimals: int = 3) -> str:
    return _typeset(document.number(value, decimals, missing="nan"))


def extent(values: pd.Series, decimals: int = 3) -> str:
    return _typeset(document.extent(values, decimals) or "nan")


def with_error(value: float, error: float) -> str:
    return _typeset(str(document.with_error(value, error, 4 if 0 < error < 0.0005 else 3)) or "nan")


def _typeset(text: str) -> str:
    """With true minus signs. A missing value stays "nan", which a test looks for in every page."""
    return text.replace("-", "−")
