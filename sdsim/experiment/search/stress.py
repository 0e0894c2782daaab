"""A search for the least favourable design: successive halving, then fresh seeds."""

import math
import os
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from distributed import Client

from sdsim.activity import tell
from sdsim.analysis.cells import fields, rows
from sdsim.analysis.outputs import write_outputs
from sdsim.analysis.performance import performance
from sdsim.analysis.replications import null_of
from sdsim.analysis.worst_cases import WorstCases, save, worst_cases
from sdsim.errors import InputError, suggest
from sdsim.experiment.execution.clusters import connect
from sdsim.experiment.execution.runner import results_folder, run
from sdsim.experiment.search.file import load_stress
from sdsim.experiment.search.space import Starts, Stress, starting_points
from sdsim.experiment.store.folder import continued
from sdsim.experiment.store.manifest import Manifest
from sdsim.experiment.study.identity import digest
from sdsim.experiment.study.statement import Study

Target = tuple[str, str]
"""An estimator and a measure."""


def stress(
    study: Study | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    client: Client | None = None,
    *,
    retry: bool = False,
    progress: bool = True,
    **options: Any,
) -> WorstCases:
    """Search a design's fields for each estimator's lowest coverage or highest size.

    `options` are the keys of a study file's `[stress]` table, and come before the file's. The
    worst few designs are then run for the study's `replications` on seeds that the search never
    saw. As with `run`, what `out` already holds is not computed again, except for its failed
    records with `retry=True`.
    """
    study, plan = load_stress(study, **options)
    folder = results_folder(study, out, None)
    starts = starting_points(study, plan)
    # Refuse another study's folder now, and not after the search.
    continued(Manifest.of(study.replace(cells=starts.points)), folder)
    with nullcontext(client) if client else connect(study.cluster) as client:
        compute = partial(run, client=client, retry=retry, report=False, progress=progress)
        searched, ranking, spent = _search(study, plan, starts, folder, compute, progress)
        chosen = list(dict.fromkeys(point for points in ranking.values() for point in points))
        if progress:
            tell(f"Confirming {len(chosen)} designs on fresh seeds")
        account = _account(starts, spent, searched)
        confirmation = study.replace(
            cells=[starts.points[point] for point in chosen],
            description=f"{study.description} {account}".strip(),
        )
        results = compute(confirmation, folder)
    found = worst_cases(results, searched, ranking, chosen, account)
    save(found, folder)
    write_outputs(results, folder)
    return found


def _search(
    study: Study,
    plan: Stress,
    starts: Starts,
    folder: Path,
    compute: Callable[..., xr.Dataset],
    progress: bool,
) -> tuple[pd.DataFrame, dict[Target, list[int]], int]:
    """Each point's latest measures, each target's worst points, and the replications spent.

    A round sees only the first replications of each point, so a resumed search chooses alike.
    """
    seed = int(digest([study.seed, "search"])[:8], 16)
    points = list(range(len(starts.points)))
    ranking = {(label, measure): points for label in study.compared for measure in plan.measures}
    rounds, spent, depth, seen = plan.rounds(len(points)), 0, 0, []
    for number in range(rounds):
        more = (plan.budget - spent) // (rounds - number) // len(points)
        depth, spent = depth + more, spent + more * len(points)
        if progress:
            tell(
                f"Round {number + 1} of {rounds}: {len(points)} designs, to {depth:,} replications"
            )
        cells = [starts.points[point] for point in points]
        stage = study.replace(seed=seed, cells=cells, replications=depth, precision=None)
        summary = performance(compute(stage, folder / "search"))
        latest = _measured(summary, points, plan.measures)
        seen.append(latest)
        ranking = _halved(ranking, latest, plan.finalists if number == rounds - 1 else 0, plan)
        _check_measured(ranking, plan, summary, folder)
        points = sorted({point for kept in ranking.values() for point in kept})
    searched = pd.concat(seen)
    return searched[~searched.index.duplicated(keep="last")].sort_index(), ranking, spent


def _measured(summary: xr.Dataset, points: list[int], measures: tuple[str, ...]) -> pd.DataFrame:
    """A row for each point and estimator."""
    frame = rows(summary)
    labels = summary["estimator"].values
    frame.index = pd.MultiIndex.from_product([points, labels], names=["point", "estimator"])
    rates = [f"{measure}{suffix}" for measure in measures for suffix in ("", "_mcse", "_n")]
    nulls = dict.fromkeys(["null_holds", *(null_of(measure, frame) for measure in measures)])
    context = ["usable", "failures", "nominal", *nulls, "rmse", "length"]
    columns = [name for name in (*fields(summary["usable"]), *context, *rates) if name in frame]
    return frame[columns]


def _halved(
    ranking: dict[Target, list[int]], latest: pd.DataFrame, keep: int, plan: Stress
) -> dict[Target, list[int]]:
    """Each target's worse half, or its `keep` worst, the worst first."""
    halved = {}
    for (label, measure), points in ranking.items():
        if measure not in latest:
            continue
        own = latest.xs(label, level="estimator").loc[points].dropna(subset=measure)
        if measure.startswith("rejection"):
            null = null_of(measure, own)
            own = own[own[null] == 1] if null in own else own
            excess = own[measure] - (1 - own["nominal"])
        else:
            excess = own["nominal"] - own[measure]
        # Errors are counted, so a rate over a few usable replications cannot lead by luck. Early
        # counts often tie; then the larger error for its interval's length goes first.
        order = pd.DataFrame(
            {"errors": (excess * own[f"{measure}_n"]).round(6), "tie": own["rmse"] / own["length"]}
        ).sort_values(["errors", "tie"], ascending=False)
        if len(order):
            count = keep or max(math.ceil(len(order) / 2), plan.finalists)
            halved[label, measure] = order.index[:count].tolist()
    return halved


def _check_measured(
    ranking: dict[Target, list[int]], plan: Stress, summary: xr.Dataset, folder: Path
) -> None:
    for measure in set(plan.measures) - {measure for _, measure in ranking}:
        rates = [
            str(name)
            for name, values in summary.items()
            if f"{name}_n" in summary and values.dims == summary["usable"].dims
            if values.notnull().any()
        ]
        if not summary["usable"].any():
            remedy = f"Every replication failed: `sdsim report {folder / 'search'}` says why."
        elif measure in rates:
            remedy = 'A size needs designs whose null holds: set within = "null".'
        else:
            remedy = suggest(measure, rates)
        raise InputError(f"stress.measures: no design gave a {measure!r} to rank. {remedy}")


def _account(starts: Starts, spent: int, searched: pd.DataFrame) -> str:
    text = f"The search took {spent:,} replications over {len(starts.points):,} designs"
    text += f", and {searched['failures'].sum():,} of its fits failed."
    if starts.outside:
        text += f" Designs skipped by `within`: {starts.outside:,}."
    if starts.refusals:
        text += f" Designs refused: {len(starts.refusals):,}. The first: {starts.refusals[0]}"
    return text
