"""The page of a map. It keeps the map itself, so that readers can draw and query it."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from results.page import Document, number, with_error
from sdsim.analysis.cells import rows
from sdsim.analysis.maps import MAP
from sdsim.analysis.maps.fitted import EVEN, Map, measured
from sdsim.analysis.maps.report import tables
from sdsim.analysis.maps.tallies import tallies_of
from sdsim.analysis.names import estimator_name, measure_words
from sdsim.analysis.performance import performance
from sdsim.experiment.store.folder import open_results

INTERVALS = ["paper", "synthetic", "efficient", "naive"]
SURFACE = "Bands and bars are the surface's 95% limits. The dashed line is the nominal level."
COLOURS = (
    "Blue is at or above the nominal level. Hatching marks where the map cannot tell a coverage "
    "from 0.95."
)
ZERO = "With 0 levels, skill is continuous."
_DIRECT = ["coverage", "length", "rejection", "weight_set_coverage"]

Grouping = Callable[[Mapping[str, Any]], list[str]]
"""The groups to which a design belongs."""


class MapPage(Document):
    def __init__(self, run: Path | None, folder: Path) -> None:
        super().__init__(run, folder)
        self.map = Map.load(run or folder)
        self._kept[MAP] = ((run or folder) / MAP).read_text(encoding="utf-8")
        self.worst = self.kept("stress", lambda: pd.read_csv(self.run / "stress.csv"))
        self.rows = self.kept("summary", lambda: rows(performance(open_results(self.run))))
        self._summary = self.map.summary.set_index(["estimator", "measure"])

    def over_space(self, column: str, estimator: str, measure: str = "coverage") -> float:
        return self._summary.loc[(estimator, measure), column]

    def mean(self, estimator: str, measure: str = "coverage") -> str:
        return number(self.over_space("mean", estimator, measure))

    def finalist(self, estimator: str, measure: str = "coverage") -> dict[str, Any]:
        """The confirmed design with the most misses or false rejections."""
        own = self.worst.query("estimator == @estimator and measure == @measure")
        return own.sort_values("confirmed", ascending=measure == "coverage").iloc[0].to_dict()

    def confirmed(self, estimator: str, measure: str = "coverage") -> str:
        return number(self.finalist(estimator, measure)["confirmed"])

    def direct(self, groups: list[str], grouping: Grouping) -> pd.DataFrame:
        """Plain means over the evenly spread designs. They do not rely on the surfaces."""
        found = self.kept("groups", lambda: self._means(grouping))
        return found.set_index(["group", "measure", "estimator"]).loc[groups]

    def _means(self, grouping: Grouping) -> pd.DataFrame:
        tallies = tallies_of(open_results(self.run / "map" / f"round-{EVEN}"))
        groups = list(map(grouping, self.map.points[: sum(self.map.rounds == EVEN)]))
        designs = [
            pd.DataFrame({"group": groups, "value": measured(measure, tally.mean)})
            .loc[tally.trials > 0]
            .assign(measure=measure, estimator=estimator)
            for (estimator, measure), (tally, _) in tallies.items()
            if measure in _DIRECT
        ]
        grouped = pd.concat(designs).explode("group").groupby(["group", "measure", "estimator"])
        return grouped["value"].agg(mean="mean", mcse="sem", designs="count").reset_index()

    def direct_table(self, means: pd.DataFrame, measure: str) -> None:
        own = means.xs(measure, level="measure")
        text = pd.Series(map(with_error, own["mean"], own["mcse"]), own.index)
        wide = text.unstack(sort=False)
        wide = wide[[label for label in INTERVALS if label in wide]].rename(columns=estimator_name)
        self.frame(wide.rename_axis("designs").reset_index())

    def tables(self) -> None:
        """The worst designs, then all that `sdsim stress` prints of the surfaces."""
        self.text(
            """
            ## The worst designs

            Each rate is from new samples, so choosing the design does not bias it. The limit is
            one-sided, at 95% confidence: the least coverage, or the greatest size.
            """
        )
        self.frame(pd.DataFrame(map(self._worst_row, self.worst.to_dict("records"))))
        self.add(*tables(self.map, level=2))

    def _worst_row(self, row: dict[str, Any]) -> dict[str, str]:
        design = (f"{axis.label} = {_brief(row[axis.name])}" for axis in self.map.axes)
        return {
            "estimator": estimator_name(row["estimator"]),
            "measure": measure_words(row["measure"]),
            "confirmed": with_error(row["confirmed"], row["confirmed_mcse"]),
            "limit": number(row["limit"]),
            "design": ", ".join(design),
        }

    def save(self) -> None:
        name, depths = self.folder.name, self.map.depths
        each = int((self.rows["usable"] + self.rows["failures"]).max())
        confirming = each * self.worst["cell"].nunique()
        self.text(
            f"""
            From [`studies/{name}.toml`](../../studies/{name}.toml): {depths.sum():,} replications
            over {len(depths):,} designs, and {confirming:,} more to confirm the worst. Each has 200
            bootstrap draws. [summary.csv](summary.csv) has every measure of the worst designs.
            `make results STUDY={name}` writes this folder. To draw your own view of the map, give
            this folder to `sdsim.analysis.plot_map`.
            """
        )
        self.write()


def _brief(value: Any) -> str:
    return re.sub(r"\d+\.\d+", lambda found: f"{round(float(found[0]), 2):g}", str(value))
