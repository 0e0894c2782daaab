"""The files that stand beside results.nc."""

from pathlib import Path

import xarray as xr

from sdsim.activity import activity, tell
from sdsim.analysis import markup
from sdsim.analysis.cells import rows
from sdsim.analysis.maps import MAP
from sdsim.analysis.performance import performance
from sdsim.analysis.report import Preface, Section, page
from sdsim.analysis.worst_cases import NOTE, WORST, saved_worst, worst_table
from sdsim.errors import InputError
from sdsim.saving import replacing, write_text


@activity("Writing the report")
def write_outputs(
    results: xr.Dataset, folder: str | Path, source: Path | None = None
) -> xr.Dataset:
    """Write summary.nc, summary.csv and report.html, and return the summary.

    `source` is the run's folder, if another.
    """
    folder = Path(folder)
    summary = performance(results)
    with replacing(folder / "summary.nc") as path:
        summary.to_netcdf(path, engine="netcdf4")
    write_text(folder / "summary.csv", markup.csv(rows(summary)))
    write_text(folder / "report.html", page(results, summary, _preface(source or folder, summary)))
    return summary


def _preface(folder: Path, summary: xr.Dataset) -> Preface | None:
    if (worst := saved_worst(folder, summary)) is None:
        if (folder / WORST).exists():
            tell(
                f"Warning: {folder / WORST} was edited, or is of other results, so the report "
                "leaves out the search. Run `sdsim stress` in that folder again to restore it."
            )
        return None
    confirmed = Section("Least favourable designs", NOTE, worst_table(worst), len(worst))
    if not (folder / MAP).exists():
        return Preface([confirmed])
    # Only a map needs scikit-learn, which is slow to import.
    from sdsim.analysis.maps.fitted import Map
    from sdsim.analysis.maps.preface import preface

    try:
        return preface(Map.load(folder), worst, confirmed)
    except InputError as error:
        return Preface([confirmed._replace(note=f"{error} {NOTE}")])
