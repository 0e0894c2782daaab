"""The files that stand beside results.nc."""

from pathlib import Path

import xarray as xr

from sdsim.activity import activity
from sdsim.analysis import markup
from sdsim.analysis.cells import rows
from sdsim.analysis.performance import performance
from sdsim.analysis.report import Section, page
from sdsim.analysis.worst_cases import NOTE, saved_table
from sdsim.saving import replacing, write_text


@activity("Writing the report")
def write_outputs(results: xr.Dataset, folder: str | Path, source: Path | None = None) -> None:
    """Write summary.nc, summary.csv and report.html. `source` is the run's folder, if another."""
    folder = Path(folder)
    summary = performance(results)
    with replacing(folder / "summary.nc") as path:
        summary.to_netcdf(path, engine="netcdf4")
    write_text(folder / "summary.csv", markup.csv(rows(summary)))
    worst = saved_table(source or folder, summary)
    first = [Section("Least favourable designs", NOTE, worst, len(worst.body))] if worst else []
    write_text(folder / "report.html", page(results, summary, first))
