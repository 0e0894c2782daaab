"""An estimator on a user's own table."""

from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sdsim import registry
from sdsim.activity import activity, showing_progress
from sdsim.applied.checks import run_checks
from sdsim.applied.evidence import gather_evidence
from sdsim.applied.fit import Fit
from sdsim.applied.report import ReportOptions, fit_blocks
from sdsim.applied.sources import (
    SourceChoice,
    SourceOptions,
    asks_for_choice,
    choose_sources,
    doubtful_choices,
)
from sdsim.cores import usable_cores
from sdsim.data.layout import Columns, Layout
from sdsim.data.names import column_key
from sdsim.data.table import TableSample, read_once, sample_from_table
from sdsim.document import to_html
from sdsim.errors import InputError, suggest
from sdsim.estimators.base import Context, Estimator
from sdsim.fitting.clusters import PERIOD
from sdsim.saving import write_text


class Problem(NamedTuple):
    """A table that has been read, and what is asked of it."""

    estimator: Estimator
    table: TableSample
    context: Context
    choice: SourceChoice | None
    asked: ReportOptions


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

    Where the target's own data reach the index that a person would have under the new policy, the
    prediction comes from the target's curve. Elsewhere it comes from a mix of the sources' curves.

    Parameters
    ----------
    table : DataFrame, str or Path
        A frame or a file, with a row for each person and period.
    estimator : str or Estimator
        A name from `sdsim list`, "file.py:Class", a class or an instance.
    seed : int
        The seed of the bootstrap.
    threads : int, optional
        How many cores to use; by default all. The result is the same.
    progress : bool
        Whether a call that takes over two seconds says what it is doing.
    **options
        The flags of `sdsim estimate --help`, as keywords. `target`, `sources` (a list, or "auto"),
        `covariates` and `new_policy` are required. `region`, `period`, `policy`, `outcome` and
        `wage` name the columns, and `where` keeps only some rows. `sensitivity` and `details` print
        more, and `report` and `latex` name files to write. The rest, such as `policy_strength` and
        `bootstrap`, go to the estimator.

    Returns
    -------
    Fit
        Print it for a summary. The keys of its `to_dict()` are also attributes.

    Raises
    ------
    InputError
        If an option is wrong, or the table cannot answer the question.

    Examples
    --------
    >>> import numpy as np, sdsim
    >>> from dgps.minimum_wage import MinimumWage
    >>> from sdsim.design import as_frame
    >>> table = as_frame(MinimumWage(n=300).sample(np.random.default_rng(1)))
    >>> fit = sdsim.estimate(
    ...     table, target="T", sources="A,B,C", covariates="skill,male", new_policy=12, bootstrap=60
    ... )
    >>> print(f"{fit.theta:.2f} [{fit.lower:.2f}, {fit.upper:.2f}]")
    0.42 [0.32, 0.51]
    """
    with showing_progress(progress):
        chosen, read, context, choice, asked = prepare(table, estimator, seed, threads, options)
        evidence = gather_evidence(chosen, read, context, choice, asked.sensitivity)
        verdicts = run_checks(evidence)
        # The fit lets go of the refits that the context holds, which are large.
        fit = Fit(replace(evidence, context=replace(context, _done={})), verdicts, asked)
        if asked.latex is not None:
            write_text(asked.latex, fit.to_latex())
        if asked.report is not None:
            with activity("Writing the report"):
                full = evidence if asked.sensitivity else evidence.with_sensitivity_limits()
                write_text(asked.report, to_html(fit_blocks(full, verdicts, asked)))
    return fit


def prepare(
    table: pd.DataFrame | str | Path,
    estimator: Any,
    seed: int,
    threads: int | None,
    options: dict[str, Any],
) -> Problem:
    require_whole("seed", seed, least=0)
    if threads is not None:
        require_whole("threads", threads, least=1)
    layout, chosen, choosing, asked = _split_options(estimator, options)
    chosen, clusters = with_clusters(chosen, layout)
    _check_outputs(asked, table, layout.population)
    opened, choice = read_once(table, layout), None
    if asks_for_choice(opened, layout):
        choice = choose_sources(opened, layout, chosen, clusters, choosing.source_count)
        layout = layout.replace(sources=choice.chosen)
        opened = opened._replace(warnings=[*opened.warnings, *doubtful_choices(opened, layout)])
    elif choosing.model_fields_set:
        raise InputError("`source_count` applies only when `sources` is auto. Drop one of the two.")
    read = sample_from_table(opened, layout, clusters)
    seeds = np.random.SeedSequence(seed)
    context = Context(seeds, threads=threads or usable_cores(), _table=read.sample)
    return Problem(chosen, read, context, choice, asked)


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


def _split_options(
    estimator: Any, options: dict[str, Any]
) -> tuple[Layout, Estimator, SourceOptions, ReportOptions]:
    """Each keyword goes to the first of these that has it."""
    kind = estimator_class(estimator)
    owners = (Layout, kind, SourceOptions, ReportOptions)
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
    return layout, chosen, SourceOptions(**given[2]), ReportOptions(**given[3])


def with_clusters(estimator: Estimator, columns: Columns) -> tuple[Estimator, str | None]:
    """The estimator, and the column of its clusters unless they are the periods."""
    cluster_by = getattr(estimator, "cluster_by", None)
    if cluster_by is None or not estimator.capabilities.has_clusters:
        return estimator, None
    if column_key(cluster_by) in (PERIOD, column_key(columns.period)):
        return estimator.replace(cluster_by=PERIOD), None
    return estimator, cluster_by


def _check_outputs(asked: ReportOptions, *inputs: Any) -> None:
    """Before the fit, so that a slip costs neither the wait nor the data."""
    taken = [Path(each).resolve() for each in inputs if isinstance(each, str | Path)]
    for name, path in (("report", asked.report), ("latex", asked.latex)):
        if path is None:
            continue
        if path.is_dir() or path.resolve() in taken:
            what = "a folder" if path.is_dir() else "in use for the data or another output"
            raise InputError(f"`{name}` names {path}, which is {what}. Name a file to write.")
        taken.append(path.resolve())
