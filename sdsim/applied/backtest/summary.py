"""A backtest in words and tables."""

import json
from collections.abc import Iterator

import numpy as np
import xarray as xr

from sdsim.analysis.incidents import without_numbers
from sdsim.analysis.markup import TextTable, paragraph
from sdsim.analysis.names import estimator_name
from sdsim.applied.backtest.measures import BENCHMARK, groups_of
from sdsim.data.names import in_a_sentence
from sdsim.inference.draws import critical_value

HOW_TO_READ = (
    "Each case is an observed policy whose outcome was hidden and then predicted. An error is "
    "the prediction minus the observed mean. That mean has sampling noise, which the net RMSE "
    "removes and the coverage allows for. The RMSE ratio compares an estimator with the forecast "
    "of no change, in the same cases. Standard errors are in parentheses."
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
_MOST_FAILURES_SHOWN = 10
_FEW_GROUPS = 4


def measures_table(results: xr.Dataset) -> TextTable:
    body = []
    for name in results.estimator.values:
        own = results.sel(estimator=name)
        row = [_labelled(own), str(int(own["cases"]))]
        for measure, (_, decimals) in _COLUMNS.items():
            value, error = float(own[measure]), float(own[f"{measure}_se"])
            # A rate of 0 or 1 has a jackknife error of 0, which is no measure of anything.
            shown = measure in _WITH_ERRORS and error > 0
            text = _number(value, decimals) + f" ({error:.{decimals}f})" * shown
            row.append(_WHOLE.get(value, text) if measure == "coverage" else text)
        body.append(row)
    return TextTable(["Estimator", "Cases", *(title for title, _ in _COLUMNS.values())], body, 1)


def prediction_table(results: xr.Dataset) -> TextTable | None:
    """The new prediction with its widened interval, if one was asked for."""
    if "new_estimate" not in results:
        return None
    each = (results.sel(estimator=name) for name in results.estimator.values)
    body = [[_labelled(own), *(_number(float(own[name]), 4) for name in _NEW)] for own in each]
    return TextTable(["Estimator", *_NEW.values()], body, 1)


def prediction_text(results: xr.Dataset) -> str:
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
    if (groups := len(set(groups_of(results)))) < _FEW_GROUPS:
        what = "no margin" if groups == 1 else "only a rough and very wide margin"
        text += f" With so few cases or periods there is {what}."
    return text


def cases_table(results: xr.Dataset) -> TextTable:
    names, body = results.estimator.values.tolist(), []
    for label in results.case.values:
        own = results.sel(case=label)
        policies = f"{float(own['current_policy']):g} to {float(own['new_policy']):g}"
        numbers = [_number(float(value), 4) for value in (own["observed"], *own["estimate"].values)]
        body.append(
            [str(label), policies, str(own["sources"].item()), f"{int(own['rows']):,}", *numbers]
        )
    return TextTable(
        ["Case", "Policy", "Sources", "Rows", "Observed", *map(estimator_name, names)], body, 3
    )


def findings(results: xr.Dataset) -> Iterator[str]:
    count, groups = results.sizes["case"], len(set(groups_of(results)))
    rivals = results.drop_sel(estimator=BENCHMARK).dropna("estimator", subset=["rmse_ratio"])
    if rivals.sizes["estimator"]:
        best = rivals.isel(estimator=int(rivals["rmse_ratio"].values.argmin()))
        name, ratio, error = (
            estimator_name(best["estimator"].item()),
            float(best["rmse_ratio"]),
            float(best["rmse_ratio_se"]),
        )
        if ratio < 1:
            text = f"{name} did best, with {ratio:.2f} times the RMSE of forecasting no change."
        else:
            text = (
                f"No estimator beat the forecast of no change. The best, {name}, had {ratio:.2f} "
                "times that forecast's RMSE."
            )
        if not (groups > 1 and abs(ratio - 1) > critical_value(0.05, groups - 1) * error):
            text += " With these cases, that difference could be chance."
        yield text
    periods = set(results["period"].values)
    if len(periods) == 1 and "" not in periods and count > 1:
        yield (
            f"All {count} cases are in one period. Whatever else happened then is part of the "
            "bias, and the standard errors cannot allow for it."
        )
    elif len(periods) > 1:
        yield f"The standard errors are clustered by period, over {len(periods)} periods."


def doubts(results: xr.Dataset) -> list[str]:
    failed = results["reason"].where(results["status"] != "ok").to_series().dropna()
    lines = []
    for _, own in failed.groupby(without_numbers(failed), sort=False):
        cases = ", ".join(map(in_a_sentence, own.index.unique("case")))
        names = ", ".join(map(estimator_name, own.index.unique("estimator")))
        first = "In the first of these: " * (own.nunique() > 1)
        lines.append(f"{names} failed in {cases}. {first}{own.iloc[0].rpartition('Error: ')[2]}")
    if (more := len(lines) - _MOST_FAILURES_SHOWN) > 0:
        lines[_MOST_FAILURES_SHOWN:] = [f"There are {more} more reasons for failure, in `reason`."]
    return [*json.loads(results.attrs["warnings"]), *lines]


def summary(results: xr.Dataset) -> str:
    count, prediction = results.sizes["case"], prediction_table(results)
    sections = [
        f"Backtest of {count} {'case' if count == 1 else 'cases'}",
        paragraph(" ".join(findings(results))),
        measures_table(results).text(),
        paragraph(HOW_TO_READ),
        paragraph(prediction_text(results)),
        prediction.text() if prediction else "",
        "\n".join(
            [
                *(paragraph(f"Warning: {text}") for text in doubts(results)),
                *(paragraph(f"Note: {text}") for text in json.loads(results.attrs["notes"])),
            ]
        ),
    ]
    return "\n\n".join(section.rstrip() for section in sections if section)


def _labelled(own: xr.Dataset) -> str:
    level = float(own["level"])
    return estimator_name(own["estimator"].item()) + f" ({level:.6g} level)" * (
        not np.isclose(level, 0.95)
    )


def _number(value: float, decimals: int) -> str:
    return "" if np.isnan(value) else f"{value:z.{decimals}f}"
