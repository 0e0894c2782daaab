"""The least favourable designs: found by a search or on a map, then confirmed on fresh seeds."""

import os
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr
from distributed import Client

from sdsim.activity import activity, showing_progress, tell
from sdsim.analysis.outputs import write_outputs
from sdsim.analysis.worst_cases import WorstCases, save, worst_cases
from sdsim.experiment.execution.clusters import connect
from sdsim.experiment.execution.runner import execute, labels_to_redo, results_folder
from sdsim.experiment.package.writing import Package
from sdsim.experiment.search.halving import halve
from sdsim.experiment.search.plan import Stress, load_stress
from sdsim.experiment.search.rounds import Found
from sdsim.experiment.search.worlds import Worlds, space_of
from sdsim.experiment.store.folder import continued
from sdsim.experiment.store.manifest import Manifest
from sdsim.experiment.study.statement import Study

_DESIGNS_CHECKED_FIRST = 32


def stress(
    study: Study | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    client: Client | None = None,
    *,
    estimators: Mapping[str, Any] | None = None,
    worlds: Sequence[int] | None = None,
    retry: bool = False,
    redo: str | Sequence[str] = (),
    with_data: bool = False,
    progress: bool = True,
    **options: Any,
) -> WorstCases:
    """Search a design's fields for each estimator's lowest coverage or highest size.

    The worst few designs are then run for the study's `replications` on new samples. A search over
    the field `world` also says which features of the worlds go with failure.

    Parameters
    ----------
    study
        A `Study`, a study file with a `[stress]` table, or the name of a bundled search.
    out
        The folder of results. What it already holds is not computed again.
    client
        A Dask client. By default the study's cluster is started.
    estimators
        By label, estimators to try in place of the study's.
    worlds
        The first and the last world to try. It is short for `ranges.world`.
    retry, redo, with_data, progress
        As in `run`.
    **options
        The keys of the `[stress]` table, such as `budget`, `ranges`, `measures` and `map`. They
        override the file's.

    Returns
    -------
    WorstCases
        Print it. It has the finalists in `worst`, every design in `searched`, the confirmation in
        `results`, and, where they apply, `map` and `over_worlds`.

    Examples
    --------
    >>> import sdsim
    >>> study = sdsim.Study(
    ...     dgp={"kind": "minimum-wage", "n": 50}, estimators={"no-change": {}}, replications=20
    ... )
    >>> plan = {"ranges": {"new_policy": [7.25, 12]}, "budget": 100, "finalists": 1}
    >>> found = sdsim.stress(study, "runs/worst", progress=False, **plan)
    >>> found.worst[["measure", "confirmed"]]
        measure  confirmed
    0  coverage        0.0
    """
    with showing_progress(progress):
        loaded, plan = load_stress(study, estimators=estimators, worlds=worlds, **options)
        return _stress(loaded, plan, out, client, retry, redo, with_data, progress)


def _stress(
    study: Study,
    plan: Stress,
    out: str | os.PathLike[str] | None,
    client: Client | None,
    retry: bool,
    redo: str | Sequence[str],
    with_data: bool,
    progress: bool,
) -> WorstCases:
    folder, space = results_folder(study, out, None), space_of(study, plan)
    # Refuse a space without designs, or another study's folder, now and not after the search.
    first = space.evenly(_DESIGNS_CHECKED_FIRST, study.seed).points
    redo, begun = labels_to_redo(study, redo), set[Path]()
    continued(Manifest.of(study.replace(cells=first)), folder, redo)
    package = Package(folder, study, with_data=with_data).of_search(
        plan.model_dump(exclude_defaults=True)
    )
    say = tell if progress else lambda text: None
    with nullcontext(client) if client else connect(study.cluster) as client:

        def compute(stage: Study, place: Path) -> xr.Dataset:
            labels = () if place in begun else redo  # the rounds of a search share a store
            begun.add(place)
            return execute(
                stage,
                place,
                client,
                retry=retry,
                redo=labels,
                report=False,
                progress=progress,
                package=package,
            )

        if plan.map:
            from sdsim.experiment.search.mapping import explore

            found = explore(space, folder, compute, say)
        else:
            found = halve(space, folder, compute, say)
        ranking, chosen = _each_design_once(found, study)
        say(f"Confirming {len(chosen)} design{'s' * (len(chosen) > 1)} on new samples")
        account = _account(found, plan)
        confirmation = study.replace(
            cells=[found.starts.points[point] for point in chosen],
            description=f"{study.description} {account}".strip(),
        )
        results = compute(confirmation, folder)
    with activity("Writing the report"):
        worst = worst_cases(results, found.searched, ranking, chosen, account, found.map)
        if isinstance(space, Worlds):
            worst = replace(worst, over_worlds=space.findings(found.even, found.starts.points))
        save(worst, folder)
        write_outputs(results, folder)
    return worst


def _each_design_once(found: Found, study: Study) -> tuple[dict[Any, list[int]], list[int]]:
    """The ranking and the points to confirm. A map may have met one design in several rounds."""
    first: dict[str, int] = {}

    def once(point: int) -> int:
        cell = study.replace(cells=[found.starts.points[point]]).grid[0]
        return first.setdefault(cell.key, point)

    ranking = {key: list(dict.fromkeys(map(once, own))) for key, own in found.ranking.items()}
    return ranking, list(first.values())


def _account(found: Found, plan: Stress) -> str:
    starts, what = found.starts, "map" if found.map else "search"
    text = f"The {what} took {found.spent:,} replications over {len(starts.points):,} designs"
    text += f", and {found.searched['failures'].sum():,} of its fits failed."
    ranked = {measure for _, measure in found.ranking}
    if absent := [measure for measure in plan.measures if measure not in ranked]:
        text += f" No estimator gave these measures: {', '.join(absent)}."
    if starts.outside:
        text += f" Designs skipped by `within`: {starts.outside:,}."
    if starts.refusals:
        text += f" Designs refused: {len(starts.refusals):,}. The first: {starts.refusals[0]}"
    return text
