"""How a report opens: the design, the estimand, and which estimator did best at what cost."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr

from sdsim.analysis.cells import cell_numbers, fields, label, rows
from sdsim.analysis.comparisons import compare
from sdsim.analysis.levels import percent, share
from sdsim.analysis.names import estimator_name, field_labels
from sdsim.analysis.replications import attribute

_MOST_LISTED = 6


def design_lines(summary: xr.Dataset, space: str = "") -> list[tuple[str, str]]:
    """A heading and a text for the design, for what the study varies, and for the estimand."""
    designs, stated = attribute(summary, "designs"), attribute(summary, "study").get("dgp")
    frame, words = rows(summary), field_labels(summary)
    if not designs and "kind" not in frame and isinstance(stated, dict) and "kind" in stated:
        designs = {str(stated["kind"]).rpartition(":")[2]: {}}
    if "kind" in frame:
        designs = {kind: designs.get(kind, {}) for kind in frame["kind"].unique()}
    lines = [
        ("Design", f"{kind}. {said.get('design', '')}".strip()) for kind, said in designs.items()
    ]
    if len(lines) > _MOST_LISTED // 2:
        lines = [("Designs", f"{', '.join(designs)}.")]
    varied = [
        f"{words[name]}: {_values(frame[name])}"
        for name in fields(summary["usable"])
        if name != "kind" and frame[name].nunique(dropna=False) > 1
    ]
    if space:
        lines.append(("Mapped", space))
    elif varied:
        more = f"; and {len(varied) - _MOST_LISTED} more" * (len(varied) > _MOST_LISTED)
        lines.append(("Varied", f"{'; '.join(varied[:_MOST_LISTED])}{more}."))
    estimands = {said.get("estimand") for said in designs.values()}
    text = (
        len(estimands) == 1 and estimands.pop()
    ) or "The quantity that the design returns as `truth`."
    for name, subject in [("truth", "Its true value"), ("true_effect", "The true effect")]:
        if name in frame and frame[name].notna().any():
            extent = _extent(frame[name], "z.3g")
            text += f" {subject} is {extent}{', depending on the cell' * (' to ' in extent)}."
    return [*lines, ("Estimand", text)]


def _values(values: pd.Series) -> str:
    distinct = [text for text in map(label, values.unique()) if text]
    if values.dtype.kind in "fiu" and len(distinct) > 4:
        return _extent(values, ".4g")
    listing = ", ".join(distinct)
    return listing if len(listing) <= 50 else f"{len(distinct):,} values"


def _extent(values: pd.Series, form: str) -> str:
    low, high = format(values.min(), form), format(values.max(), form)
    return low if low == high else f"{low} to {high}"


def best_and_cost(results: xr.Dataset, summary: xr.Dataset, checks: pd.DataFrame) -> Iterator[str]:
    """The estimator with the lowest RMSE, then what its interval is like.

    Estimators that do not run in every cell of the most widely run one are left out.
    """
    frame = rows(summary)
    frame["_cell"] = cell_numbers(frame, fields(summary["usable"]))
    frame = frame[np.isfinite(frame["rmse"])]
    if frame.empty or "estimator" not in frame:
        return
    every = {name: own.set_index("_cell") for name, own in frame.groupby("estimator", sort=False)}
    cells = max((own.index for own in every.values()), key=len)
    parts = {name: own for name, own in every.items() if own.index.equals(cells)}
    flagged = checks[checks["flagged"] & (checks["measure"] == "coverage")]
    short = set(flagged["estimator"])
    # Estimators that differ only in their intervals tie, and the one that covers goes first.
    best, *others = sorted(
        parts, key=lambda name: (round(_typical(parts[name]["rmse"]), 10), name in short)
    )
    own, name = parts[best], estimator_name(best)
    if others:
        yield _lead(results, summary, best, others[0], len(cells))
    else:
        yield f"{name} has an RMSE of {_extent(own['rmse'], '.2g')}."
    if own["coverage"].notna().any():
        yield _cost(best, own, {other: parts[other] for other in others[:1]}, best in short)
    elif others:
        yield f"But {name} gives no interval."
    valid = [n for n in others if n not in short and parts[n]["coverage"].notna().any()]
    if others and best in short:
        yield (
            f"Among the estimators with no evidence of undercoverage, {estimator_name(valid[0])} "
            "did best."
            if valid
            else "No other estimator's interval covers often enough in every cell either."
        )
    if apart := [estimator_name(name) for name in every if name not in parts]:
        listing = ", ".join(apart[:_MOST_LISTED]) + ", and more" * (len(apart) > _MOST_LISTED)
        yield (
            "This comparison leaves out estimators with results in a different set of cells: "
            f"{listing}."
        )


def _typical(values: pd.Series) -> float:
    """The geometric mean, so that no cell counts for more by its scale."""
    return float(np.exp(np.log(values.clip(lower=1e-300)).mean()))


def _lead(results: xr.Dataset, summary: xr.Dataset, best: str, second: str, cells: int) -> str:
    paired = rows(compare(results.sel(estimator=[best, second]), str(second)))
    paired = paired[np.isfinite(paired["rmse_ratio"]) & (paired["rmse_ratio"] > 0)]
    name, rival = estimator_name(best), estimator_name(second)
    if paired.empty:
        return f"{name} has the lowest RMSE."
    ratio = _typical(paired["rmse_ratio"])
    if np.allclose(paired["rmse_ratio"], 1):
        others = summary.sizes["estimator"] > 2
        return f"{name} and {rival} have the same RMSE{', which is the lowest' * others}."
    error = np.linalg.norm(paired["rmse_ratio_mcse"] / paired["rmse_ratio"]) / len(paired)
    text = f"its RMSE is {ratio:.2f} times that of the next best, {rival}"
    text += f", on average over {cells:,} cells" * (cells > 1)
    is_clear = -np.log(ratio) > 2 * error
    return (
        f"{name} did best{', though its lead is within Monte Carlo error' * (not is_clear)}: "
        f"{text}."
    )


def _cost(best: str, own: pd.DataFrame, rivals: dict[str, pd.DataFrame], is_short: bool) -> str:
    def lowest(part: pd.DataFrame) -> str:
        row = part.loc[part["coverage"].idxmin()]
        return share(row["coverage"], int(row["coverage_n"]))

    interval, where = (
        f"{percent(own['nominal'].iloc[0])} interval",
        " in its worst cell" * (len(own) > 1),
    )
    for name, rival in rivals.items():
        ratios = (own["length"] / rival["length"]).replace([0, np.inf], np.nan).dropna()
        if len(ratios) and rival["coverage"].notna().any():
            return (
                f"The {interval} of {estimator_name(best)} is {_typical(ratios):.2f} times as long "
                f"as that of {estimator_name(name)}, "
                f"{'but covers too rarely:' if is_short else 'and covers'} in {lowest(own)} samples"
                f"{where}, against {lowest(rival).removesuffix(' of')} for {estimator_name(name)}."
            )
    covers = f"covers in {lowest(own)} samples{where}{', which is too rarely' * is_short}"
    length = f"is {_extent(own['length'], '.2g')} long, and " * int(own["length"].notna().any())
    return f"The {interval} of {estimator_name(best)} {length}{covers}."
