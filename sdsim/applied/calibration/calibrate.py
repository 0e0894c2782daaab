"""From a user's table to a design with a known truth, and a study that is ready to run."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sdsim.activity import activity, showing_progress
from sdsim.applied.calibration.design import Calibrated
from sdsim.applied.calibration.mimicry import mimicry_tables, plot_calibration
from sdsim.applied.calibration.regions import stored
from sdsim.applied.calibration.study_file import DATA, about_the_study, study_text
from sdsim.applied.checks import p_is
from sdsim.applied.estimate import Problem, prepare
from sdsim.applied.evidence import index_tester
from sdsim.applied.report import ReportOptions
from sdsim.data.layout import Layout
from sdsim.data.names import in_a_sentence
from sdsim.document import (
    Block,
    Figure,
    Heading,
    Note,
    Paragraph,
    ReportOnly,
    Table,
    to_html,
    warning,
)
from sdsim.errors import EstimationError, InputError
from sdsim.estimators.base import Estimator
from sdsim.fitting.clusters import of_whole_periods
from sdsim.fitting.indices.choose import index_model
from sdsim.fitting.indices.strength import policy_varies
from sdsim.saving import write_text

STUDY, PAGE = "study.toml", "calibration.html"
_HOLDS_ROWS = f"{DATA} holds rows of your table. Share it only as you would share the table."


class Calibration(NamedTuple):
    design: Calibrated
    warnings: list[str]
    mimicry: Sequence[Table] = ()
    """They are computed only when the files are written."""
    about_study: str = ""

    def blocks(self) -> Iterator[Block]:
        design, truth = self.design, self.design.truth()
        yield Heading(
            f"A design calibrated to {in_a_sentence(design.world().table.target.region)}", 1
        )
        yield Paragraph(
            f"In the design, the mean outcome under the new policy {design.new_policy:g} is "
            f"{truth.theta:.4f}, an effect of {truth.effect:+.4f}. That is the simulation's true "
            "value. It is not an estimate for the real region."
        )
        yield from map(warning, self.warnings)
        yield ReportOnly([Heading("How well it mimics the table")])
        caption = "Each region's mean outcome in bins of its index, in the table and in the design."
        yield Figure(caption, partial(plot_calibration, design))
        yield from self.mimicry
        yield ReportOnly([Heading("The study")])
        yield Paragraph(self.about_study)
        yield Note(_HOLDS_ROWS, "Note")


def calibrate(
    table: pd.DataFrame | str | Path,
    *,
    out: str | Path | None = None,
    estimator: str | Estimator | type[Estimator] = "synthetic",
    seed: int = 0,
    threads: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Calibrated:
    """Fit a design (a data-generating process) that mimics the table and has a known true value.

    A study of the design shows what bias and coverage to expect on data like yours. The design
    holds the table's rows, so share it only as you would share the table.

    Parameters
    ----------
    table : DataFrame, str or Path
        A frame or a file, with a row for each person and period.
    out : str or Path, optional
        A folder for the design's file, a study of the estimator and its usual rivals, and a page on
        how well the design mimics the table.
    estimator : str or Estimator
        The estimator that the study is about, as in `sdsim.estimate`.
    seed : int
        The seed of the study, and of the index test.
    threads : int, optional
        How many cores to use; by default all. The result is the same.
    progress : bool
        Whether a call that takes over two seconds says what it is doing.
    **options
        The keywords of `sdsim.estimate`, except those that ask for its report.

    Returns
    -------
    Calibrated
        The design. Whatever the table has and the design lacks is issued as a warning.

    Examples
    --------
    >>> import numpy as np, sdsim
    >>> from dgps.minimum_wage import MinimumWage
    >>> from sdsim.design import as_frame
    >>> table = as_frame(MinimumWage(n=300).sample(np.random.default_rng(1)))
    >>> design = sdsim.calibrate(
    ...     table, target="T", sources="A,B,C", covariates="skill,male", new_policy=12, bootstrap=40
    ... )
    >>> round(design.truth().theta, 1)
    0.4
    """
    with showing_progress(progress):
        found = calibration(table, out, estimator, seed, threads, options)
    for text in found.warnings:
        warnings.warn(text, stacklevel=2)
    return found.design


def calibration(
    table: pd.DataFrame | str | Path,
    out: str | Path | None,
    estimator: Any,
    seed: int,
    threads: int | None,
    options: dict[str, Any],
) -> Calibration:
    if unused := [name for name in ReportOptions.model_fields if name in options]:
        raise InputError(f"`{unused[0]}` describes a fit, so it applies only to estimate. Drop it.")
    folder = None if out is None else Path(out).expanduser()
    if folder is not None and (
        taken := [name for name in (STUDY, DATA) if (folder / name).exists()]
    ):
        raise InputError(f"{folder} already has {taken[0]}. Delete it, or choose another `out`.")
    problem = prepare(table, estimator, seed, threads, options)
    read = problem.table
    strength, rejected, doubts = _strengths(problem)
    index = getattr(problem.estimator, "index", None) or read.sample.index
    with activity("Fitting the design"):
        design = Calibrated(
            data=stored(read.sample),
            new_policy=read.sample.new_policy,
            index=index,
            policy_strength=strength,
        )
        doubts += _left_out(problem, design)
    if folder is None:
        return Calibration(design, [*read.warnings, *doubts])
    own = {name: value for name, value in options.items() if name not in Layout.model_fields}
    if cluster_by := getattr(problem.estimator, "cluster_by", None):
        own["cluster_by"] = cluster_by
    given = options.get("index") or problem.estimator.model_dump(mode="json").get("index")
    try:
        index_model(given or index)
    except InputError:
        given = index  # The study file refuses it, and says how to name it.
    study = study_text(design, given, estimator, own, rejected, seed)
    about = about_the_study(design, rejected)
    found = Calibration(design, [*read.warnings, *doubts], mimicry_tables(design), about)
    design.data.write(folder / DATA)
    write_text(folder / STUDY, study)
    with activity("Writing the report"):
        write_text(folder / PAGE, to_html(found.blocks()))
    return found


@activity("Testing the index")
def _strengths(problem: Problem) -> tuple[float, float | None, list[str]]:
    """The design's strength; the estimate, if the table rejects that one; and a warning of it."""
    chosen, sample, context = index_tester(problem.estimator), problem.table.sample, problem.context
    if chosen.policy_strength == "estimate":
        return round(chosen.strength(sample, context).estimate, 3), None, []
    assumed = chosen.policy_strength
    try:
        p_value = chosen.index_p_value(sample, context) if policy_varies(sample) else 1.0
        if not p_value <= chosen.alpha:
            return assumed, None, []
        estimate = (
            chosen.strength(sample, context).estimate if chosen.has_strength(sample) else None
        )
    except EstimationError:
        return assumed, None, []  # The design names the region that cannot be fitted.
    text = (
        f"The table fails the index test ({p_is(p_value)}), while the design passes it by "
        "construction. So the method will look better in the simulation than it is on your data."
    )
    if estimate is not None:
        text += f" The table shows a `policy_strength` of {estimate:.2f}; simulate that one too."
    else:
        text += (
            " No cell of the study mimics this failure, because this index has no "
            "`policy_strength` to weaken. Try other covariates or another index, or judge the "
            "method by a backtest."
        )
    return assumed, estimate, [text]


def _left_out(problem: Problem, design: Calibrated) -> Iterator[str]:
    """What the table or the estimator has, and the design lacks."""
    estimator, sample = problem.estimator, problem.table.sample
    mixed, own = design.truth().effect, design.replace(weights="own").truth().effect
    if abs(mixed - own) > max(abs(own) / 4, sample.target.outcome.std() / 50):
        yield (
            f"The sources' curves are unlike the target's. The policy's effect is {mixed:.3g} if "
            f"the target's curve is a mix of the sources' curves, and {own:.3g} if the target "
            "keeps its own curve. Read the study's results for both."
        )
    if by := getattr(estimator, "by", None):
        yield f"The design has one curve and one mix for all levels of {by}, whatever `by` says."
    if of_whole_periods(sample, getattr(estimator, "cluster_by", None)):
        yield "The design has no shocks common to a period until you set its field common_shock."
    values, counts = np.unique(sample.target.outcome, return_counts=True)
    if len(values) > 2 and counts[0] > len(sample.target) / 10:
        yield (
            f"Many outcomes equal the lowest value, {values[0]:g}. Simulated outcomes have the "
            "table's mean and spread, but do not bunch at that value and can fall below it."
        )
