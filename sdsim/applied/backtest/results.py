"""From the runner's records to a backtest's Dataset, and its files."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sdsim.activity import activity
from sdsim.analysis.markup import csv
from sdsim.analysis.names import estimator_name
from sdsim.analysis.replications import Replications
from sdsim.applied.backtest import summary
from sdsim.applied.backtest.cases import Case
from sdsim.applied.backtest.measures import noise_of, widened, with_measures
from sdsim.data.all_regions import AllRegions
from sdsim.data.sample import Rows
from sdsim.estimators.parametric_errors import is_binary
from sdsim.saving import replacing, write_text

REPORT = "report.html"
_OVER_BOTH = ("case", "estimator")


@activity("Comparing with what was observed")
def backtest_results(
    records: xr.Dataset, table: AllRegions, cases: list[Case], levels: list[float], new: str | None
) -> xr.Dataset:
    """The records' cells are the cases and then, if `new` names one, the new prediction."""
    runs = Replications(records)
    lower, upper = runs.limits()
    outputs = {"estimate": runs["estimate"], "lower": lower, "upper": upper}
    outputs |= {
        name: records[name] for name in ("policy_strength", "status", "reason") if name in records
    }
    arrays = {name: _by_cell(values, records) for name, values in outputs.items()}
    count = len(cases)
    noise = np.array([noise_of(_hidden(table, case)) for case in cases])
    results = xr.Dataset(
        {name: (_OVER_BOTH, values[:count]) for name, values in arrays.items()}
        | {
            "observed": ("case", records["truth"].values[:count]),
            "observed_se": ("case", noise[:, 0]),
            "residual_se": ("case", noise[:, 1]),
            "sources": ("case", _sources(records)[:count]),
        },
        _coordinates(table, cases)
        | {"estimator": records["estimator"].values, "level": ("estimator", levels)},
        {
            "notes": json.dumps(_notes(table)),
            "warnings": json.dumps(list(dict.fromkeys(table.tally.warnings))),
        },
    )
    results = with_measures(results)
    if new is None:
        return results
    estimate, low, high = (arrays[name][-1] for name in ("estimate", "lower", "upper"))
    low, high = widened(estimate, low, high, results["added_margin"].values)
    if all(is_binary(rows.outcome) for rows in table.regions):
        low, high = np.clip([low, high], 0, 1)
    found = {"new_estimate": estimate, "new_lower": low, "new_upper": high}
    failures = [
        f"{estimator_name(name)} failed in the new prediction. {reason}"
        for name, status, reason in zip(
            results.estimator.values, arrays["status"][-1], arrays["reason"][-1], strict=True
        )
        if status != "ok"
    ]
    warnings = json.dumps(json.loads(results.attrs["warnings"]) + failures)
    results = results.assign({name: ("estimator", values) for name, values in found.items()})
    return results.assign_attrs(new_case=new, warnings=warnings)


@activity("Writing the report")
def write_files(results: xr.Dataset, folder: Path) -> None:
    from sdsim.analysis.figures.selection import picture
    from sdsim.applied.figures.backtest import plot_backtest
    from sdsim.applied.report import rendered

    with replacing(folder / "backtest.nc") as temporary:
        results.to_netcdf(temporary)
    by_case = [name for name, values in results.data_vars.items() if "case" in values.dims]
    for name, part in (("cases", results[by_case]), ("summary", results.drop_dims("case"))):
        write_text(folder / f"{name}.csv", csv(part.to_dataframe().reset_index()))
    caption = "Each case's error, with limits that also allow for the noise in the observed mean."
    page = rendered(
        "backtest.html.jinja",
        name="Backtest",
        findings=list(summary.findings(results)),
        warnings=summary.doubts(results),
        measures=summary.measures_table(results),
        how_to_read=summary.HOW_TO_READ,
        picture=picture(caption, partial(plot_backtest, results)),
        prediction_text=summary.prediction_text(results),
        prediction=summary.prediction_table(results),
        cases=summary.cases_table(results),
        notes=json.loads(results.attrs["notes"]),
    )
    write_text(folder / REPORT, page)


def _by_cell(values: xr.DataArray, records: xr.Dataset) -> np.ndarray:
    return (
        values.broadcast_like(records["status"])
        .isel(replication=0)
        .transpose("cell", "estimator")
        .values
    )


def _sources(records: xr.Dataset) -> list[str]:
    if "source_rank" not in records:
        return [""] * records.sizes["cell"]
    ranks = records["source_rank"].fillna(0)
    ranks = ranks.max([dim for dim in ranks.dims if dim not in ("cell", "source")]).transpose(
        "cell", "source"
    )
    names = ranks["source"].values
    return [", ".join(names[np.argsort(own)][np.sort(own) > 0]) for own in ranks.values]


def _hidden(table: AllRegions, case: Case) -> Rows:
    own = table.regions[case.region]
    return own.take(case.hidden(own))


def _coordinates(table: AllRegions, cases: list[Case]) -> dict[str, Any]:
    rows = []
    for case in cases:
        own = table.regions[case.region]
        # A policy that is hidden in every period may have been in force in only one.
        periods = np.unique(_hidden(table, case).period)
        period = table.periods[periods[0]] if len(periods) == 1 else ""
        when = f"at {case.new_policy:g}" if case.period is None else period
        rows.append(
            {
                "case": f"{own.region} {when}",
                "region": own.region,
                "period": period,
                "current_policy": case.current_policy(own.take(case.known(own))),
                "new_policy": case.new_policy,
                "rows": int(case.hidden(own).sum()),
            }
        )
    return {name: ("case", [row[name] for row in rows]) for name in rows[0]}


def _notes(table: AllRegions) -> list[str]:
    left_out = [f"{count:,} with {why}" for why, count in table.tally.left_out.items()]
    return [
        *dict.fromkeys(table.tally.notes),
        *[f"Rows left out: {', '.join(left_out)}."] * bool(left_out),
    ]
