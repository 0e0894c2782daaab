"""A backtest as a study: a cell for each case, with one replication."""

import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import pandas as pd
import xarray as xr

from sdsim.activity import activity, showing_progress
from sdsim.applied.backtest.cases import Case, Plan, find_cases, positions
from sdsim.applied.backtest.design import Blinded, CaseDesign
from sdsim.applied.backtest.measures import BENCHMARK, backtest_results
from sdsim.applied.estimate import estimator_class, require_whole, with_clusters
from sdsim.applied.evidence import estimator_alpha
from sdsim.applied.sources import AUTO
from sdsim.data.all_regions import AllRegions, all_regions
from sdsim.data.layout import Columns
from sdsim.data.names import in_a_sentence, key, listed
from sdsim.data.stored import StoredRows
from sdsim.data.table import read_once
from sdsim.errors import InputError, suggest
from sdsim.estimators.base import Estimator
from sdsim.estimators.no_change import NoChange
from sdsim.experiment.study.statement import Study

if TYPE_CHECKING:
    from distributed import Client

ESTIMATORS = ("synthetic", "efficient", "fixed-effects")


class Prepared(NamedTuple):
    study: Study
    table: AllRegions
    cases: list[Case]
    new_case: str | None
    arguments: dict[str, Any]
    """Those of `prepare`."""


def backtest(
    table: pd.DataFrame | str | Path,
    *,
    estimators: Sequence[Any] | Mapping[str, Any] | str = ESTIMATORS,
    seed: int = 0,
    out: str | Path | None = None,
    client: "Client | None" = None,
    workers: int | None = None,
    redo: str | Sequence[str] = (),
    with_data: bool = False,
    progress: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Predict past policy changes in a table, and compare with what was observed.

    Each change is called a case. Its outcomes are hidden from the estimators.

    Parameters
    ----------
    table : DataFrame, str or Path
        A frame or a file, with a row for each person and period.
    estimators : list or dict
        Names or instances, or a dict of them by label. `no-change` is always added.
    seed : int
        The seed of the bootstrap.
    out : str or Path, optional
        A folder for the results and the report. A second call resumes from it.
    client, workers, redo, with_data
        As in `sdsim.run`.
    progress : bool
        Whether a slow call says what it is doing.
    **options
        The flags of `sdsim backtest --help`, as keywords. Columns are named as in `sdsim.estimate`,
        and `covariates` is required. `targets`, `periods`, `new_policies`, `min_rows` and `where`
        restrict the cases and rows. `hide="highest"`, or a condition such as `hide="arm == 2"`,
        hides an experiment's arm. `sources` is a list or "auto". `predict` and `new_policy` add a
        forecast. Any other keyword goes to each estimator that has it.

    Returns
    -------
    xarray.Dataset
        `estimate`, `lower`, `upper`, `failed_checks` and `warnings` by `case` and `estimator`;
        `observed` by case; and each estimator's measures, such as `bias`, `rmse` and `coverage`.
        An experiment also has `effect`, `observed_effect` and measures such as `effect_rmse`.

    Examples
    --------
    >>> import numpy as np, sdsim
    >>> from dgps.minimum_wage import MinimumWage
    >>> from sdsim.design import as_frame
    >>> table = as_frame(MinimumWage(n=300).sample(np.random.default_rng(1)))
    >>> results = sdsim.backtest(table, covariates="skill,male", targets="A", estimators="tobit")
    >>> results["case"].values.tolist()
    ['A 2', 'A 3', 'A 4']
    >>> float(results["rmse_ratio"].sel(estimator="tobit")) < 1
    True
    """
    with showing_progress(progress):
        prepared = prepare(table, estimators, seed, options)
        return execute(
            prepared,
            None if out is None else Path(out).expanduser(),
            client,
            workers,
            progress,
            redo,
            with_data,
        )


def prepare(table: Any, estimators: Any, seed: int, options: Mapping[str, Any]) -> Prepared:
    require_whole("seed", seed, least=0)
    columns = Columns(**{k: v for k, v in options.items() if k in Columns.model_fields})
    plan = Plan(**{k: v for k, v in options.items() if k in Plan.model_fields and v is not None})
    known = {*Columns.model_fields, *Plan.model_fields}
    compared = _estimators(estimators, {k: v for k, v in options.items() if k not in known}, known)
    clustered = {label: with_clusters(each, columns) for label, each in compared.items()}
    clusters = {column for _, column in clustered.values() if column is not None}
    if len(clusters) > 1:
        raise InputError(
            f"The estimators cluster by {' and '.join(sorted(clusters))}. Choose one column."
        )
    opened, cluster = read_once(table, columns), next(iter(clusters), None)
    read = all_regions(opened, columns, cluster, plan.predict, plan.condition, plan.strata)
    names = [rows.region for rows in read.regions]
    if len(names) < 2:
        raise InputError(
            f"The table has only the region {names[0]!r}, and a backtest needs sources."
        )
    cases = find_cases(read, plan)
    cells = [case._asdict() for case in cases]
    new_case = None
    if plan.predict is not None:
        (region,) = positions([plan.predict], names, "region")
        cells.append({"region": region, "new_policy": plan.new_policy, "is_new": True})
        new_case = f"{in_a_sentence(names[region])} under the new policy {plan.new_policy:g}"
    chooses = tuple(map(key, plan.sources)) == (AUTO,) and AUTO not in map(key, names)
    on_index = [each for each, _ in clustered.values() if each.capabilities.fits_curves]
    facts: dict[str, Any] = {"covariates": read.covariates, "categories": read.categories}
    if read.meets is not None:
        facts["meets"] = [meets.nonzero()[0].tolist() for meets in read.meets]
    parts = read.regions
    if read.people is not None:
        parts, facts["people"] = (*parts, read.people), True
    design = {
        "kind": CaseDesign,
        "data": StoredRows.of(parts, facts),
        "sources": range(len(names)) if chooses else positions(plan.sources, names, "region"),
        "source_count": plan.source_count if chooses else None,
        "ranker": next(iter(on_index), NoChange()) if chooses else None,
    }
    wanted = {"effects": plan.hide != "changes", "checks": plan.checks}
    blinded = {
        label: Blinded(estimator=each, seed=seed, alpha=estimator_alpha(each), **wanted)
        for label, (each, _) in clustered.items()
    }
    with activity("Checking the cases"):
        study = Study(
            name="backtest", dgp=design, cells=tuple(cells), estimators=blinded, replications=1
        )
    return Prepared(
        study,
        read,
        cases,
        new_case,
        {"table": table, "estimators": estimators, "seed": seed, "options": options},
    )


def execute(
    prepared: Prepared,
    folder: Path | None,
    client: "Client | None",
    workers: int | None,
    progress: bool,
    redo: str | Sequence[str] = (),
    with_data: bool = False,
) -> xr.Dataset:
    from sdsim.experiment.execution.runner import execute as run_study
    from sdsim.experiment.execution.runner import with_workers
    from sdsim.experiment.package.writing import Package

    study = with_workers(prepared.study, client, workers)
    counted = "cases" if prepared.new_case is None else "cases (one is the new prediction)"
    with ExitStack() as stack:
        place = folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        package = Package(place, study, with_data=with_data).of_backtest(**prepared.arguments)
        records = run_study(
            study,
            place / "records",
            client,
            redo=redo,
            report=False,
            progress=progress,
            package=package,
            counted=counted,
        ).load()
    results = results_of(prepared, records)
    if (results["status"] != "ok").all():
        reason = results["reason"].values[0, 0].rpartition("Error: ")[2]
        first = in_a_sentence(results["case"].values[0])
        raise InputError(f"Every fit failed. In {first}: {reason}")
    if folder is not None:
        from sdsim.applied.backtest.report import write_files

        write_files(results, folder)
    return results


def results_of(prepared: Prepared, records: xr.Dataset) -> xr.Dataset:
    estimators = [cast(Blinded, each).estimator for each in prepared.study.compared.values()]
    return backtest_results(records, prepared.table, prepared.cases, estimators, prepared.new_case)


def _estimators(given: Any, options: dict[str, Any], known: set[str]) -> dict[str, Estimator]:
    """By label. An estimator's own setting wins over one that is given for all."""
    if not isinstance(given, Mapping):
        each = [given] if isinstance(given, Estimator | type) else listed(given)
        labels = [_label(one) for one in each]
        if twice := [label for label in labels if labels.count(label) > 1]:
            raise InputError(
                f"{twice[0]} is among the estimators twice. Give them by label, in a dict."
            )
        given = dict(zip(labels, each, strict=True))

    def build(label: str, choice: Any) -> Estimator:
        own = dict(choice) if isinstance(choice, Mapping) else {"kind": choice}
        kind = own.pop("kind", label)
        if isinstance(kind, Estimator):
            own = {name: getattr(kind, name) for name in kind.model_fields_set} | own
        cls = estimator_class(kind)
        known.update(cls.model_fields)
        return cls(**{k: v for k, v in options.items() if k in cls.model_fields} | own)

    compared = {label: build(label, choice) for label, choice in given.items()}
    if BENCHMARK not in compared:
        compared[BENCHMARK] = build(BENCHMARK, BENCHMARK)
    elif NoChange not in map(type, compared.values()):  # Another estimator took its label.
        compared[f"{BENCHMARK} (benchmark)"] = build(BENCHMARK, BENCHMARK)
    if unknown := [name for name in options if name not in known]:
        raise InputError(
            f"Neither the backtest nor any of its estimators has the option {unknown[0]!r}. "
            + suggest(unknown[0], sorted(known))
        )
    return compared


def _label(estimator: Any) -> str:
    if isinstance(estimator, str):
        return estimator.rpartition(":")[2]
    cls = estimator_class(estimator)
    return vars(cls).get("kind") or cls.__name__
