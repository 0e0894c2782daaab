"""The files that stand beside results.nc."""

from functools import partial
from pathlib import Path

import xarray as xr

from sdsim.activity import activity, tell
from sdsim.analysis.cells import rows
from sdsim.analysis.maps import MAP
from sdsim.analysis.names import capital
from sdsim.analysis.performance import performance
from sdsim.analysis.report import Search, page
from sdsim.analysis.worlds import saved_worlds
from sdsim.analysis.worst_cases import WORST, saved_worst, search_blocks
from sdsim.document import Finding, to_csv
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
    write_text(folder / "summary.csv", to_csv(rows(summary)))
    write_text(
        folder / "report.html", page(results, summary, _saved_search(source or folder, summary))
    )
    return summary


def _saved_search(folder: Path, summary: xr.Dataset) -> Search | None:
    if (worst := saved_worst(folder, summary)) is None:
        if (folder / WORST).exists():
            tell(
                f"Warning: {folder / WORST} was edited, or is of other results, so the report "
                "leaves out the search. Run `sdsim stress` in that folder again to restore it."
            )
        return None
    blocks = partial(search_blocks, worst, summary, worlds=saved_worlds(folder, worst))
    if not (folder / MAP).exists():
        return Search(list(blocks(None)))
    # Only a map needs scikit-learn, which is slow to import.
    from sdsim.analysis.maps.fitted import Map
    from sdsim.analysis.maps.report import space_in_words

    try:
        found = Map.load(folder)
        if not set(zip(worst["estimator"], worst["measure"], strict=True)) <= found.tallies.keys():
            raise InputError(f"{MAP} is of another study. Run `sdsim stress` in its folder again.")
    except InputError as error:
        return Search([Finding(str(error), bad=True), *blocks(None)])
    return Search(list(blocks(found)), f"{capital(space_in_words(found))}.")
