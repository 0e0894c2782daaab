"""What a search for the least favourable design found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from sdsim.analysis import markup
from sdsim.analysis.captions import numbered
from sdsim.analysis.cells import beside, describe, fields, rows
from sdsim.analysis.markup import TextTable, paragraph
from sdsim.analysis.performance import performance
from sdsim.analysis.tables import footnotes, text_table
from sdsim.saving import write_text

NOTE = (
    "The confirmed rates are from fresh seeds, so each is free of selection. The search's own "
    "rates, which set the rank, overstate the fault."
)
_WORST, _SEARCHED = "stress.csv", "search.csv"


@dataclass(frozen=True, eq=False, repr=False)
class WorstCases:
    """Print it for the table of the worst designs."""

    worst: pd.DataFrame
    """For each estimator and measure, the finalists in the search's order, with `confirmed`."""
    searched: pd.DataFrame
    """Every design that the search tried, as it was last measured."""
    results: xr.Dataset
    """The replications of the confirmation."""
    _account: str

    def __repr__(self) -> str:
        cells = self.worst.drop_duplicates("cell").to_dict("records")
        design = _design(self.worst)
        key = [_described(f"cell {cell['cell']}: ", describe(cell, design)) for cell in cells]
        notes = paragraph(NOTE), paragraph(self._account)
        closing = footnotes(numbered(self.results), performance(self.results))
        return "\n".join([_table(self.worst).text(), *key, "", *notes, closing])


def worst_cases(
    results: xr.Dataset,
    searched: pd.DataFrame,
    ranking: Mapping[tuple[str, str], Sequence[int]],
    confirmed: Sequence[int],
    account: str,
) -> WorstCases:
    """`ranking` has the finalists by estimator and measure; `confirmed`, the point of each cell."""
    summary = performance(results)
    frame = rows(summary)
    frame.index = pd.MultiIndex.from_product([confirmed, summary["estimator"].values])
    parts = []
    for (estimator, measure), points in ranking.items():
        keys = [(point, estimator) for point in points]
        fresh = frame.loc[keys]
        is_size = measure.startswith("rejection")
        columns = {
            "estimator": estimator,
            "measure": measure,
            "rank": range(1, len(points) + 1),
            "cell": [confirmed.index(point) for point in points],
            "usable": fresh["usable"],
            "failures": fresh["failures"],
            "nominal": (1 - fresh["nominal"] if is_size else fresh["nominal"]).round(12),
            "search": searched.loc[keys, measure].to_numpy(),
            "search_mcse": searched.loc[keys, f"{measure}_mcse"].to_numpy(),
            "confirmed": fresh.get(measure, float("nan")),
            "confirmed_mcse": fresh.get(f"{measure}_mcse", float("nan")),
        }
        parts.append(beside(fresh[fields(summary["usable"])], columns))
    tried = searched.reset_index("estimator").reset_index(drop=True)
    return WorstCases(pd.concat(parts, ignore_index=True), tried, results, account)


def save(found: WorstCases, folder: Path) -> None:
    for name, frame in ((_WORST, found.worst), (_SEARCHED, found.searched)):
        write_text(folder / name, markup.csv(frame))


def saved_table(folder: Path, summary: xr.Dataset) -> TextTable | None:
    """The table of the search that wrote to this folder, if these are the results it confirmed."""
    try:
        worst = pd.read_csv(
            folder / _WORST, keep_default_na=False, na_values=[""], dtype={"estimator": str}
        )
        labels = {markup.inert(label): label for label in summary["estimator"].values.tolist()}
        worst["estimator"] = [labels[saved] for saved in worst["estimator"]]
        # An unfinished search with other finalists gives the cells' numbers to other designs.
        for row in worst.dropna(subset="confirmed").to_dict("records"):
            rate = summary[row["measure"]].sel(cell=row["cell"], estimator=row["estimator"])
            if not np.isclose(rate, row["confirmed"]):
                return None
        return _table(worst)
    except (OSError, ValueError, KeyError):
        return None


def _design(worst: pd.DataFrame) -> list[str]:
    return list(worst.loc[:, :"estimator"])[:-1]


def _described(name: str, design: str) -> str:
    return name + f"\n{' ' * len(name)}".join(markup.wrapped(design, markup.WIDTH - len(name)))


def _table(worst: pd.DataFrame) -> TextTable:
    names = ["estimator", "measure", "rank", "cell"]
    return text_table(worst, names, ["nominal", "search", "confirmed"])
