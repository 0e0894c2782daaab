"""A backtest in words, tables and a figure, and its files."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from sdsim import document
from sdsim.activity import activity
from sdsim.analysis.figures import style
from sdsim.analysis.incidents import without_numbers
from sdsim.analysis.names import estimator_name
from sdsim.applied.backtest.measures import (
    FEW_GROUPS,
    Ranking,
    error_limits,
    groups_of,
    ranking,
    scores_effects,
)
from sdsim.applied.checks import in_words
from sdsim.data.names import in_a_sentence
from sdsim.document import (
    Block,
    Heading,
    Note,
    Paragraph,
    ReportOnly,
    Table,
    to_csv,
    to_html,
    warning,
)
from sdsim.document.numbers import WithError, counted, number, with_error
from sdsim.errors import InputError
from sdsim.saving import replacing, write_text

REPORT = "report.html"
_INTRODUCTION = (
    "Each case is a policy that one region really had. Each estimator predicts the outcome without "
    "seeing it, and the prediction is compared with what was observed. The benchmark is the "
    "forecast that nothing changes."
)
HOW_TO_READ = (
    "Each case is an observed policy whose outcome was hidden and then predicted. An error is "
    "the prediction minus the observed mean. That mean has sampling noise, which the net RMSE "
    "removes and the coverage allows for. The RMSE ratio compares an estimator with the forecast "
    "of no change, in the same cases. Standard errors are in parentheses."
)
HOW_TO_READ_EFFECTS = (
    "The experiment's effect is the hidden arm's mean less that of the arm whose policy is "
    "nearest. It has an error of its own, which the net RMSE removes and the coverage allows for. "
    "The RMSE ratio compares an estimator with the forecast of no effect."
)
_COLUMNS = {
    "bias": ("Bias", 4),
    "rmse": ("RMSE", 4),
    "net_rmse": ("Net RMSE", 4),
    "rmse_ratio": ("RMSE ratio", 2),
    "coverage": ("Coverage", 2),
    "length": ("Interval length", 3),
}
_NEW = {
    "new_estimate": "Prediction",
    "unexplained_error": "Unexplained error",
    "added_margin": "Margin",
    "new_lower": "Widened lower",
    "new_upper": "Widened upper",
}
_WITH_ERRORS = ("bias", "rmse_ratio", "coverage")
_WHOLE = {0.0: "none", 1.0: "all"}
_MOST_SHOWN = 10
_HIT: style.Look = {"color": style.ACCENT, "marker": "o", "markersize": 3, "linestyle": ""}
_MISS: style.Look = {"color": style.ALERT, "marker": "x", "markersize": 4, "linestyle": ""}


def backtest_blocks(results: xr.Dataset) -> Iterator[Block]:
    yield Heading(f"Backtest of {counted(results.sizes['case'], 'case')}", 1)
    yield ReportOnly([Paragraph(_INTRODUCTION)])
    yield Paragraph(" ".join(findings(results)), lead=True)
    yield from map(warning, _doubts(results))
    if scores_effects(results):
        yield ReportOnly([Heading("Effects")])
        yield effects_table(results)
        yield replace(measures_table(results, "effect_"), note=HOW_TO_READ_EFFECTS)
    yield ReportOnly([Heading("Errors")])
    yield replace(measures_table(results), note=HOW_TO_READ)
    caption = "Each case's error, with limits that also allow for the noise in the observed mean."
    yield document.Figure(caption, partial(plot_backtest, results))
    yield from _checks(results)
    yield ReportOnly([Heading("A new prediction")])
    yield Paragraph(_prediction_text(results))
    if "new_estimate" in results:
        yield _prediction_table(results)
    yield ReportOnly([Heading("Cases"), _cases_table(results)])
    yield from (Note(text, "Note") for text in json.loads(results.attrs["notes"]))


@activity("Writing the report")
def write_files(results: xr.Dataset, folder: Path) -> None:
    with replacing(folder / "backtest.nc") as temporary:
        results.to_netcdf(temporary)
    by_case = [name for name, values in results.data_vars.items() if "case" in values.dims]
    for name, part in (("cases", results[by_case]), ("summary", results.drop_dims("case"))):
        write_text(
            folder / f"{name}.csv", to_csv(part.drop_vars("kind").to_dataframe().reset_index())
        )
    write_text(folder / REPORT, to_html(backtest_blocks(results)))


def measures_table(results: xr.Dataset, prefix: str = "") -> Table:
    """Of the predicted levels or, with the prefix `effect_`, of the effects."""
    body = []
    for name in results.estimator.values:
        own = results.sel(estimator=name)
        row: list[str | WithError] = [_labelled(own), str(int(own[f"{prefix}cases"]))]
        for measure, (_, decimals) in _COLUMNS.items():
            value, error = float(own[prefix + measure]), float(own[f"{prefix}{measure}_se"])
            entry = with_error(value, error if measure in _WITH_ERRORS else None, decimals)
            row.append(_WHOLE.get(value, entry) if measure == "coverage" else entry)
        body.append(row)
    first = "Errors in the effect" if prefix else "Estimator"
    if not prefix and "effect_cases" in results:
        first = "Errors in the level"
    return Table([first, "Cases", *(title for title, _ in _COLUMNS.values())], body)


def effects_table(results: xr.Dataset) -> Table:
    """Each case's effect in the experiment, and as each estimator predicted it."""
    body: list[list[str | WithError]] = []
    for label in results.case.values:
        own = results.sel(case=label)
        observed = with_error(float(own["observed_effect"]), float(own["observed_effect_se"]))
        body.append([str(label), observed, *map(number, own["effect"].values)])
    return Table(["Effect in", "Experiment", *map(estimator_name, results.estimator.values)], body)


def _checks(results: xr.Dataset) -> Iterator[Block]:
    """Each fit's failed checks, then its other warnings. The report has all, fit by fit."""
    if "failed_checks" not in results:  # Version 0.2 ran none.
        return
    fits = results[["failed_checks", "warnings"]].to_dataframe(["case", "estimator"])
    fits = fits[(fits["failed_checks"] != "") | (fits["warnings"] != "")]
    if fits.empty:
        return
    body, details, others = [], list[Block](), []
    for (case, label), failed, text in fits[["failed_checks", "warnings"]].itertuples():
        lines, name = text.splitlines(), estimator_name(label)
        of_checks = tuple(f"{check.capitalize()}: " for check in failed.split(", "))
        others += [(case, label, line) for line in lines if not line.startswith(of_checks)]
        body.append([case, name, failed or "none", str(len(lines))])
        details += [Paragraph(f"{name} in {in_a_sentence(case)}:"), document.Bullets(lines)]
    note = (
        "A fit that is not listed had no failed check and no warning. The report and cases.csv "
        "have each fit's warnings."
    )
    yield ReportOnly([Heading("Checks")])
    yield Table(["Case", "Estimator", "Failed checks", "Warnings"], body, 3, note=note)
    texts = pd.DataFrame(others, columns=["case", "estimator", "text"])
    for line in _grouped(texts.set_index(["case", "estimator"])["text"], "warned", "warnings"):
        yield Note(line, "Note")
    yield ReportOnly([document.Folded("Each fit's warnings", details)])


def _prediction_table(results: xr.Dataset) -> Table:
    """The new prediction with its widened interval."""
    each = (results.sel(estimator=name) for name in results.estimator.values)
    body = [[_labelled(own), *(number(float(own[name]), 4) for name in _NEW)] for own in each]
    return Table(["Estimator", *_NEW.values()], body)


def _prediction_text(results: xr.Dataset) -> str:
    if "new_estimate" not in results:
        return (
            "For a new prediction whose interval allows for these errors, set `predict` and "
            "`new_policy`."
        )
    text = (
        f"The new prediction is for {results.attrs['new_case']}. The unexplained error is the part "
        "of the net RMSE beyond the standard error that the estimator's own intervals imply. It "
        "can be positive even if every interval covered. The margin is that error times Student's "
        "critical value, which is large when cases or periods are few. Each side of the "
        "estimator's own interval, of length d, is widened to sqrt(d^2 + margin^2). The widened "
        "interval is valid only if the new case resembles the past ones."
    )
    if (groups := len(set(groups_of(results)))) < FEW_GROUPS:
        what = "no margin" if groups == 1 else "only a rough and very wide margin"
        text += f" With so few cases or periods there is {what}."
    return text


def _cases_table(results: xr.Dataset) -> Table:
    names, body = results.estimator.values.tolist(), []
    for label in results.case.values:
        own = results.sel(case=label)
        policies = f"{float(own['current_policy']):g} to {float(own['new_policy']):g}"
        numbers = [number(float(value), 4) for value in (own["observed"], *own["estimate"].values)]
        body.append(
            [str(label), policies, str(own["sources"].item()), f"{int(own['rows']):,}", *numbers]
        )
    return Table(
        ["Case", "Policy", "Sources", "Rows", "Observed", *map(estimator_name, names)], body, 3
    )


def findings(results: xr.Dataset) -> Iterator[str]:
    count = results.sizes["case"]
    levels = ranking(results)
    if scores_effects(results) and (effects := ranking(results, of_effects=True)):
        yield f"For the effect, {_winner(effects, 'no effect')}"
        if levels:
            yield f"For the level, {_winner(levels, 'no change')}"
    elif levels:
        yield _winner(levels, "no change", first=True)
    periods = set(results["period"].values)
    if len(periods) == 1 and "" not in periods and count > 1:
        yield (
            f"All {count} cases are in one period. Whatever else happened then is part of the "
            "bias, and the standard errors cannot allow for it."
        )
    elif len(periods) > 1:
        yield f"The standard errors are clustered by period, over {len(periods)} periods."


def _winner(found: Ranking, forecast: str, first: bool = False) -> str:
    name, times = estimator_name(found.best), f"{found.ratio:.2f} times"
    if found.ratio >= 1:
        chance = "" if found.differs_from_no_change else " That difference could be chance."
        return (
            f"{'No' if first else 'no'} estimator beat the forecast of {forecast}. The best, "
            f"{name}, had {times} that forecast's RMSE.{chance}"
        )
    if not found.differs_from_no_change:
        return (
            f"{'These' if first else 'these'} cases name no winner. The lowest RMSE, that of "
            f"{name}, was {times} that of forecasting {forecast}, but that could be chance."
        )
    if found.as_good:
        return (
            f"{name} beat the forecast of {forecast}, with {times} its RMSE. These cases cannot "
            f"rank it against {in_words(map(estimator_name, found.as_good))}."
        )
    return f"{name} did best, with {times} the RMSE of forecasting {forecast}."


def _doubts(results: xr.Dataset) -> list[str]:
    failed = results["reason"].where(results["status"] != "ok").to_series().dropna()
    reasons = failed.map(lambda reason: reason.rpartition("Error: ")[2])
    return [*json.loads(results.attrs["warnings"]), *_grouped(reasons, "failed", "reason")]


def _grouped(texts: pd.Series, verb: str, variable: str) -> list[str]:
    """A line for the texts, by case and estimator, that differ only in their numbers."""
    lines = []
    for _, own in texts.groupby(without_numbers(texts), sort=False) if len(texts) else ():
        cases = ", ".join(map(in_a_sentence, own.index.unique("case")))
        names = ", ".join(map(estimator_name, own.index.unique("estimator")))
        first = "In the first of these: " if own.nunique() > 1 else ""
        lines.append(f"{names} {verb} in {cases}. {first}{own.iloc[0]}")
    if (more := len(lines) - _MOST_SHOWN) > 0:
        lines[_MOST_SHOWN:] = [
            f"There are {more} more of these, in the column {variable} of cases.csv."
        ]
    return lines


def _labelled(own: xr.Dataset) -> str:
    name, level = estimator_name(own["estimator"].item()), float(own["level"])
    return name if np.isclose(level, 0.95) else f"{name} ({level:.6g} level)"


def plot_backtest(
    results: xr.Dataset,
    *,
    labels: Mapping[str, str] | None = None,
    size: tuple[float, float] | None = None,
) -> Figure:
    """Each estimator's error against the size of the policy's change, with limits that also allow
    for the noise in the observed mean.

    Parameters
    ----------
    results : xarray.Dataset
        What `sdsim.backtest` returned.
    labels : mapping, optional
        New words for texts of the figure, as in `{"Change of the policy": "Rise"}`.
    size : tuple of float, optional
        The width and height in inches.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import numpy as np, sdsim
    >>> from dgps.minimum_wage import MinimumWage
    >>> from sdsim import analysis
    >>> from sdsim.design import as_frame
    >>> table = as_frame(MinimumWage(n=300).sample(np.random.default_rng(1)))
    >>> results = sdsim.backtest(table, covariates="skill,male", targets="A", estimators="tobit")
    >>> figure = analysis.plot_backtest(results)
    """
    if not (isinstance(results, xr.Dataset) and "observed_se" in results):
        raise InputError("Give the Dataset that sdsim.backtest returned.")
    names = results.estimator.values
    figure, every = style.panels(len(names), 3, 1.9, sharex=True, sharey=True)
    change = (results["new_policy"] - results["current_policy"]).values
    # Equal changes stand side by side, so that none hides another.
    order = np.argsort(np.argsort(change, kind="stable")) - np.searchsorted(np.sort(change), change)
    change = change + 0.012 * (np.ptp(change) or abs(change[0])) * order
    for axes, name in zip(every, names, strict=True):
        own = results.sel(estimator=name)
        estimate, (low, high) = (own["estimate"] - own["observed"]).values, error_limits(own)
        missed = (low > 0) | (high < 0)
        for chosen, look in ((~missed, _HIT), (missed, _MISS)):
            axes.vlines(
                change[chosen], low[chosen], high[chosen], color=look["color"], linewidth=0.6
            )
            axes.plot(change[chosen], estimate[chosen], **look)
        axes.axhline(0, color=style.INK, linewidth=0.7)
        title = f"RMSE {float(own['rmse']):.2g}" if own["cases"] else "no case was fitted"
        style.title(axes, title, 28, first=estimator_name(name))
        if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            axes.set_ylabel("Predicted minus observed")
    figure.supxlabel("Change of the policy", fontsize=style.FONT)
    style.legend(figure, {"covers the observed mean": _HIT, "misses the observed mean": _MISS})
    return style.finished(figure, size, labels)
