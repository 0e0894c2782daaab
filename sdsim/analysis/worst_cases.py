"""What a search for the least favourable design found."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from sdsim.analysis.cells import available, beside, describe, fields, listed_cells, numbered, rows
from sdsim.analysis.judgement import CONFIDENCE, upper_limit
from sdsim.analysis.maps import MAP
from sdsim.analysis.names import measure_words
from sdsim.analysis.performance import performance
from sdsim.analysis.report import Measured, closing_lines
from sdsim.analysis.tables import measures_table
from sdsim.analysis.worlds import OverWorlds, save_worlds
from sdsim.document import Block, Facts, Heading, Note, ReportOnly, Table, to_csv, to_text
from sdsim.document.csv import inert
from sdsim.saving import write_text

if TYPE_CHECKING:
    from sdsim.analysis.maps.fitted import Map

_HOW_TO_READ = (
    "Each cell is one choice of the parameters, called a design. The search's rates set the "
    "rank. They tend to look too bad, because these designs were chosen for looking bad. The "
    "confirmed rates come from new samples, so each is unbiased. With 95% confidence, none of "
    "the designs listed for an estimator has a true coverage below the limit shown, or a true "
    "size above it."
)
WORST, _SEARCHED = "stress.csv", "search.csv"
_NAMES = ["estimator", "measure", "rank", "cell"]
_RATES = ["nominal", "search", "confirmed", "limit"]


@dataclass(frozen=True, eq=False, repr=False)
class WorstCases:
    """Print it for the table of the worst designs, and for what a map shows."""

    worst: pd.DataFrame
    """For each estimator and measure, the worst designs, with their `confirmed` rates."""
    searched: pd.DataFrame
    """Every design that the search tried, as it was last measured."""
    results: xr.Dataset
    """The replications that confirmed the worst designs, on new samples."""
    _account: str
    map: "Map | None" = None
    """With `map=True`, the surfaces: `summary`, `influences` and `predict(**fields)`."""
    over_worlds: OverWorlds | None = None
    """If `world` was searched: the `means` over the worlds, and the `features` of failure."""

    def __repr__(self) -> str:
        summary = performance(self.results)
        found = search_blocks(self.worst, summary, self.map, self.over_worlds)
        confirmation = Measured(numbered(self.results), summary)
        return to_text([*found, Note(self._account), *closing_lines(confirmation)])


def search_blocks(
    worst: pd.DataFrame, summary: xr.Dataset, found: "Map | None", worlds: OverWorlds | None = None
) -> Iterator[Block]:
    """The sections of a search or a map, for the terminal and the report alike.

    `summary` is of the confirmation. The report moves findings and figures to its own places.
    """
    if worlds:
        yield from worlds.blocks()
    if found:
        # Only a map needs scikit-learn, which is slow to import.
        from sdsim.analysis.maps import report

        yield from report.findings(found, worst)
        yield from report.tables(found)
        yield from report.figures(found)
    if found or worlds:
        yield Heading("The worst designs", 3)
    else:
        yield ReportOnly([Heading("Least favourable designs", 3)])
    yield worst_table(worst)
    cells = listed_cells(summary).to_dict("index")
    yield Facts([(f"cell {number}", describe(row, row)) for number, row in cells.items()])
    yield Note(_HOW_TO_READ)


def worst_table(worst: pd.DataFrame) -> Table:
    named = worst.assign(measure=worst["measure"].map(measure_words))
    return measures_table(named, _NAMES, available(worst, _RATES))


def worst_cases(
    results: xr.Dataset,
    searched: pd.DataFrame,
    ranking: Mapping[tuple[str, str], Sequence[int]],
    confirmed: Sequence[int],
    account: str,
    found: "Map | None" = None,
) -> WorstCases:
    """`ranking` has the finalists by estimator and measure; `confirmed`, the point of each cell."""
    summary = performance(results)
    frame = rows(summary)
    frame.index = pd.MultiIndex.from_product([confirmed, summary["estimator"].values])
    parts = []
    for (estimator, measure), points in ranking.items():
        keys = [(point, estimator) for point in points]
        fresh, guess = frame.loc[keys], f"{measure}_surface" if found else measure
        nominal = 1 - fresh["nominal"] if measure.startswith("rejection") else fresh["nominal"]
        columns: dict[str, Any] = {
            "estimator": estimator,
            "measure": measure,
            "rank": range(1, len(points) + 1),
            "cell": [confirmed.index(point) for point in points],
            "usable": fresh["usable"],
            "failures": fresh["failures"],
            "nominal": np.nan if measure == "length" else nominal.round(12),
            "search": searched.loc[keys, guess].to_numpy(),
            "search_mcse": searched.loc[keys, f"{guess}_mcse"].to_numpy(),
            "confirmed": fresh.get(measure, float("nan")),
            "confirmed_mcse": fresh.get(f"{measure}_mcse", float("nan")),
        }
        columns["limit"], columns["flagged"] = _judged(fresh, measure)
        parts.append(beside(fresh[fields(summary["usable"])], columns))
    tried = searched.reset_index("estimator").reset_index(drop=True)
    return WorstCases(pd.concat(parts, ignore_index=True), tried, results, account, found)


def _judged(finalists: pd.DataFrame, measure: str) -> tuple[np.ndarray, np.ndarray]:
    """The worst that each rate may be, and whether it is shown to be worse than nominal.

    Both are exact and one-sided, and hold for all the finalists at once by Bonferroni's bound.
    """
    if f"{measure}_n" not in finalists:
        return np.full(len(finalists), np.nan), np.zeros(len(finalists), bool)
    is_size, trials = measure.startswith("rejection"), finalists[f"{measure}_n"].to_numpy()
    events = (finalists[measure].fillna(0).to_numpy() * trials).round()
    confidence = 1 - (1 - CONFIDENCE) / len(finalists)
    faults = events if is_size else trials - events
    most = np.ceil(1000 * upper_limit(faults, trials, confidence)) / 1000
    flagged = upper_limit(trials - faults, trials, confidence) < finalists["nominal"].to_numpy()
    return most if is_size else (1 - most).round(3), flagged


def save(found: WorstCases, folder: Path) -> None:
    for name, frame in ((WORST, found.worst), (_SEARCHED, found.searched)):
        write_text(folder / name, to_csv(frame))
    save_worlds(found.over_worlds, folder)
    if found.map:
        found.map.save(folder)
    else:
        (folder / MAP).unlink(missing_ok=True)


def saved_worst(folder: Path, summary: xr.Dataset) -> pd.DataFrame | None:
    """The finalists of the search in this folder, if these are the results that it confirmed."""
    try:
        types: dict[Any, Any] = {"estimator": str} | dict.fromkeys(_RATES, float)
        worst = pd.read_csv(folder / WORST, keep_default_na=False, na_values=[""], dtype=types)
        labels = {inert(label): label for label in summary["estimator"].values.tolist()}
        worst["estimator"] = [labels[saved] for saved in worst["estimator"]]
        confirmed = worst.dropna(subset="confirmed")
        if worst.empty or not set(confirmed["measure"]) <= set(summary):
            return None
        # An unfinished search with other finalists gives the cells' numbers to other designs.
        for row in confirmed.to_dict("records"):
            rate = summary[row["measure"]].sel(cell=row["cell"], estimator=row["estimator"])
            if not np.isclose(rate, row["confirmed"]):
                return None
        return worst if {*_NAMES, "usable", "failures"} <= set(worst) else None
    except (OSError, ValueError, KeyError):
        return None
