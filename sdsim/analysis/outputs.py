"""The files that stand beside results.nc."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from sdsim.analysis import markup
from sdsim.analysis.cells import rows
from sdsim.analysis.performance import performance
from sdsim.analysis.report import Section, page
from sdsim.analysis.worst_cases import NOTE, saved_table


def write_outputs(results: xr.Dataset, folder: str | Path) -> None:
    """Write summary.nc, summary.csv and report.html."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    summary = performance(results)
    with _replacing(folder / "summary.nc") as path:
        summary.to_netcdf(path)
    with _replacing(folder / "summary.csv") as path:
        path.write_text(markup.csv(rows(summary)), encoding="utf-8")
    worst = saved_table(folder)
    first = [Section("Least favourable designs", NOTE, worst, len(worst.body))] if worst else []
    with _replacing(folder / "report.html") as path:
        path.write_text(page(results, summary, first), encoding="utf-8")


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """A report may be asked for while a run writes its own, so each file appears whole."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
