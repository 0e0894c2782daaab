"""What the rounds of a search and of a map have in common."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd
import xarray as xr

from sdsim.analysis.cells import fields, rows
from sdsim.analysis.maps.tallies import Target
from sdsim.analysis.replications import null_of
from sdsim.errors import InputError, suggest
from sdsim.experiment.search.space import Space, Starts
from sdsim.experiment.study.identity import digest
from sdsim.experiment.study.statement import Study

if TYPE_CHECKING:
    from sdsim.analysis.maps.fitted import Map

Compute = Callable[[Study, Path], xr.Dataset]
Say = Callable[[str], None]


class Found(NamedTuple):
    starts: Starts
    searched: pd.DataFrame
    """Each point's latest measures."""
    ranking: dict[Target, list[int]]
    """Each target's worst points."""
    spent: int
    even: pd.DataFrame
    """The measures of the first round, whose designs were not chosen for their results."""
    map: "Map | None" = None


def seed_of(study: Study, *use: str | int) -> int:
    """One that the confirmation, which has the study's own, never sees."""
    return int(digest([study.seed, *use])[:8], 16)


def round_folder(folder: Path, number: int) -> Path:
    """Where a map keeps the store of one round."""
    return folder / "map" / (f"round-{number}" if number else "held-out")


def measured(summary: xr.Dataset, points: Sequence[int], measures: tuple[str, ...]) -> pd.DataFrame:
    """A row for each point and estimator."""
    frame = rows(summary)
    labels = summary["estimator"].values
    frame.index = pd.MultiIndex.from_product([points, labels], names=["point", "estimator"])
    rates = [f"{measure}{suffix}" for measure in measures for suffix in ("", "_mcse", "_n")]
    nulls = dict.fromkeys(["null_holds", *(null_of(measure, frame) for measure in measures)])
    context = ["usable", "failures", "nominal", *nulls, "rmse", "length"]
    columns = dict.fromkeys([*fields(summary["usable"]), *context, *rates])
    return frame[[name for name in columns if name in frame]]


def check_measured(
    targets: Iterable[Target], space: Space, summary: xr.Dataset, folder: Path
) -> None:
    given = {measure for _, measure in targets}
    # One search over worlds serves any estimator, even one that has no test.
    if given and space.plan.names_worlds:
        return
    for measure in sorted(set(space.plan.measures) - given):
        rates = [
            str(name)
            for name, values in summary.items()
            if f"{name}_n" in summary and values.dims == summary["usable"].dims
            if values.notnull().any()
        ]
        if not summary["usable"].any():
            remedy = f"Every replication failed: `sdsim report {folder}` says why."
        elif measure in rates:
            remedy = (
                "A test's size needs designs in which its null hypothesis is true: set "
                'within = "null".'
            )
        else:
            remedy = suggest(measure, rates)
        raise InputError(f"stress.measures: no design gave a {measure!r} to rank. {remedy}")
