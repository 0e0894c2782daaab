"""An estimator on a user's own table."""

from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sdsim import registry
from sdsim.activity import activity, showing_progress
from sdsim.applied.assess import assess
from sdsim.applied.fit import Fit
from sdsim.applied.problem import Problem
from sdsim.applied.requests import Requests
from sdsim.applied.sources import asks_for_choice, choose_sources, doubtful_choices
from sdsim.cores import usable_cores
from sdsim.data.layout import Columns, Layout
from sdsim.data.names import column_key
from sdsim.data.table import TableSample, read_once, sample_from_table
from sdsim.errors import InputError, suggest
from sdsim.estimators.base import Context, Estimator
from sdsim.fitting.clusters import PERIOD, ClusterOptions
from sdsim.saving import write_text


class Options(NamedTuple):
    layout: Layout
    estimator: Estimator
    clusters: str | None
    """The column of the estimator's clusters, unless they are the periods."""
    requests: Requests


def estimate(
    table: pd.DataFrame | str | Path,
    *,
    estimator: str | Estimator | type[Estimator] = "synthetic",
    seed: int = 0,
    threads: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Fit:
    """Predict the target's mean outcome under a new policy, and check the assumptions.

    `table` is a frame or a file, with a row for each person. The keywords are the options of
    `sdsim estimate`: `target`, `sources` (a list, or "auto"), `covariates` and `new_policy` are
    required; `region`, `period`, `policy`, `outcome` and `wage` name the columns; `where` keeps
    only some rows; `sensitivity` and `details` print more; `report` and `latex` name files to
    write; the rest, such as `policy_strength` and `bootstrap`, go to the estimator. `seed` decides
    the bootstrap. `threads` defaults to all cores and does not change the result. A call that takes
    over two seconds says what it is doing, unless `progress=False`.
    """
    with showing_progress(progress):
        problem, read, requests, choice = prepare(table, estimator, seed, threads, options)
        fit = assess(problem, read, requests, choice)
        if requests.latex is not None:
            write_text(requests.latex, fit.to_latex())
        if requests.report is not None:
            with activity("Writing the report"):
                from sdsim.applied.report import page

                write_text(requests.report, page(fit, problem))
    return fit


def prepare(
    table: pd.DataFrame | str | Path,
    estimator: Any,
    seed: int,
    threads: int | None,
    options: dict[str, Any],
) -> tuple[Problem[Estimator], TableSample, Requests, dict[str, Any] | None]:
    """The problem, how its table was read, what else was asked, and why these sources."""
    require_whole("seed", seed, least=0)
    if threads is not None:
        require_whole("threads", threads, least=1)
    layout, chosen, clusters, requests = split_options(estimator, options)
    _check_outputs(requests, table, layout.population)
    opened, choice = read_once(table, layout), None
    if asks_for_choice(opened, layout):
        choice = choose_sources(opened, layout, chosen, clusters, requests.source_count)
        layout = layout.replace(sources=choice["chosen"])
        opened = opened._replace(warnings=[*opened.warnings, *doubtful_choices(opened, layout)])
    elif "source_count" in requests.model_fields_set:
        raise InputError("`source_count` applies only when `sources` is auto. Drop one of the two.")
    read = sample_from_table(opened, layout, clusters)
    context = Context(np.random.SeedSequence(seed), threads=threads or usable_cores())
    return Problem(chosen, read.sample, context), read, requests, choice


def require_whole(name: str, value: Any, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def estimator_class(estimator: Any) -> type[Estimator]:
    kind = type(estimator) if isinstance(estimator, Estimator) else estimator
    if isinstance(kind, str):
        kind = registry.load("estimators", kind)
    if not (isinstance(kind, type) and issubclass(kind, Estimator)):
        raise InputError(f"The estimator {estimator!r} is not a subclass of sdsim.Estimator.")
    if missing := sorted(kind.__abstractmethods__):
        raise InputError(f"The estimator {kind.__name__} needs the method {missing[0]}().")
    return kind


def split_options(estimator: Any, options: dict[str, Any]) -> Options:
    """Each keyword goes to the first that has it of the layout, the estimator and the requests."""
    kind = estimator_class(estimator)
    owners = (Layout, kind, Requests)
    given: list[dict[str, Any]] = [{} for _ in owners]
    for name, value in options.items():
        has_it = [name in owner.model_fields for owner in owners]
        if not any(has_it):
            raise InputError(
                f"The {kind.kind or kind.__name__} estimator has no option {name!r}. "
                + suggest(name, [known for owner in owners for known in owner.model_fields])
            )
        given[has_it.index(True)][name] = value
    layout = Layout(**given[0])
    chosen = estimator.replace(**given[1]) if isinstance(estimator, Estimator) else kind(**given[1])
    return Options(layout, *with_clusters(chosen, layout), Requests(**given[2]))


def with_clusters(estimator: Estimator, columns: Columns) -> tuple[Estimator, str | None]:
    """The estimator, and the column of its clusters unless they are the periods."""
    if not isinstance(estimator, ClusterOptions) or estimator.cluster_by is None:
        return estimator, None
    if column_key(estimator.cluster_by) in (PERIOD, column_key(columns.period)):
        return estimator.replace(cluster_by=PERIOD), None
    return estimator, estimator.cluster_by


def _check_outputs(requests: Requests, *inputs: Any) -> None:
    """Before the fit, so that a slip costs neither the wait nor the data."""
    taken = [Path(each).resolve() for each in inputs if isinstance(each, str | Path)]
    for name, path in (("report", requests.report), ("latex", requests.latex)):
        if path is None:
            continue
        if path.is_dir() or path.resolve() in taken:
            what = "a folder" if path.is_dir() else "in use for the data or another output"
            raise InputError(f"`{name}` names {path}, which is {what}. Name a file to write.")
        taken.append(path.resolve())
