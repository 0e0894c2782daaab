"""The files that stand beside results.nc."""

from pathlib import Path

import xarray as xr

from sdsim.analysis import markup
from sdsim.analysis.cells import rows
from sdsim.analysis.performance import performance


def write_outputs(results: xr.Dataset, folder: str | Path) -> None:
    """Write summary.nc, summary.csv and report.html."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    summary = performance(results)
    summary.to_netcdf(folder / "summary.nc")
    (folder / "summary.csv").write_text(markup.csv(rows(summary)), encoding="utf-8")
