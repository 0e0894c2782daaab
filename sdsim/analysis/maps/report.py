"""A map's findings as blocks, for the terminal, the report and the pages of results alike."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import pandas as pd

from sdsim.analysis.judgement import CONFIDENCE
from sdsim.analysis.maps.fitted import EVEN, GRAVE, HELD_OUT, POOR, Map
from sdsim.analysis.maps.tallies import LENGTH
from sdsim.analysis.names import capital, estimator_name, measure_words
from sdsim.document import Block, Figure, Finding, Heading, Table, WithError, number, percent

Row = dict[Any, Any]
"""Of `Map.summary`."""

_MOST_FIELDS_NAMED = 3
_FEW_HELD_OUT = 20
_LEAST_SHARE_OF_LARGEST = 0.25


def findings(found: Map, worst: pd.DataFrame) -> list[Finding]:
    """What the map comes to, for each estimator and measure."""
    means = found.summary.set_index(["estimator", "measure"])["mean"]
    rates = worst[(worst["measure"] != LENGTH) & worst["confirmed"].notna()]
    targets = rates.groupby(["estimator", "measure"], sort=False)
    said = [_verdict(target, means[target], finalists) for target, finalists in targets]
    return [*said, *map(Finding, [*_left_out(found), *_shortest(found, rates)])]


def _verdict(target: Any, mean: float, finalists: pd.DataFrame) -> Finding:
    (label, measure), nominal = target, finalists["nominal"].iloc[0]
    rates, limits = finalists["confirmed"], finalists["limit"]
    if measure.endswith("coverage"):
        side, worst, bound = "below", rates.min(), f"at least {number(limits.min(), 3)}"
    else:
        side, worst, bound = "above", rates.max(), f"at most {number(limits.max(), 3)}"
    is_flagged = bool(finalists["flagged"].any())
    verdict = "was found" if is_flagged else "was not found"
    return Finding(
        f"The {measure_words(measure)} of {estimator_name(label)} {verdict} to be {side} "
        f"{nominal:g} at the worst designs. The mean over the whole range is {mean:.3f}. At the "
        f"worst design found, the rate is {worst:.3f} ({bound}, with {CONFIDENCE:.0%} confidence).",
        bad=is_flagged,
    )


def _left_out(found: Map) -> Iterator[str]:
    even = found.rounds == EVEN
    for label in found.alphas:
        if count := int(found.has_failed(label)[even].sum()):
            yield (
                f"Every fit of {estimator_name(label)} failed in {count:,} of the {even.sum():,} "
                "evenly spread designs. Its means and surfaces leave those designs out."
            )
        if label in found.unbounded and (label, LENGTH) in found.tallies:
            yield (
                f"Some intervals of {estimator_name(label)} are infinite. Its mean length and "
                "its surface of lengths leave those intervals out."
            )


def _shortest(found: Map, rates: pd.DataFrame) -> Iterator[str]:
    """Lengths can be compared only if they are finite, and at one nominal level."""
    summary = found.summary[~found.summary["estimator"].isin(found.unbounded)]
    is_short = rates[rates["measure"] == "coverage"].groupby("estimator")["flagged"].any()
    lengths = summary[summary["measure"] == LENGTH].set_index("estimator")["mean"]
    valid = lengths[lengths.index.isin(is_short.index[~is_short])].sort_values()
    if len(valid) > 1 and len({found.alphas[label] for label in valid.index}) == 1:
        best, second = map(estimator_name, valid.index[:2])
        yield (
            f"Among the estimators with no evidence of undercoverage, {best} has the shortest "
            f"interval. On average that interval is {valid.iloc[0] / valid.iloc[1]:.2f} times as "
            f"long as the next shortest, from {second}."
        )


def tables(found: Map, level: int = 3) -> Iterator[Block]:
    """Each table under its heading, which has this `level`."""
    rows = found.summary.to_dict("records")
    yield Heading("Over the whole range", level)
    yield _table(
        rows,
        {
            "mean": lambda row: WithError(_number(row["mean"]), _number(row["mean_mcse"])),
            "poor designs": lambda row: in_percent(row.get("poor_share")),
        },
        "A design is one choice of the parameters. The mean is over designs spread evenly "
        "across the range, with its Monte Carlo error in parentheses. A smooth surface is "
        "fitted to the designs' results. By that surface, a design is poor if its interval "
        f"misses, or its test falsely rejects, over {POOR:g} times as often as it should.",
    )
    yield Heading("Which parameters matter", level)
    yield _table(
        rows,
        {"parameters": lambda row: _leading_fields(found, row)},
        "In parentheses is the standard deviation of the fitted surface when only that "
        "parameter varies.",
        labels=3,
    )
    yield Heading("How accurate the surface is", level)
    yield _table(
        rows,
        {
            "stated": lambda row: _number(row.get("stated_error")),
            "held out": lambda row: _number(row.get("held_out_error")),
            "at most": lambda row: _number(row.get("held_out_error_upper")),
            "within limits": lambda row: in_percent(row.get("held_out_within")),
        },
        " ".join(_accuracy(found, rows)),
    )
    yield Heading("What the map cannot exclude", level)
    yield _table(
        [row for row in rows if pd.notna(row.get("grave_share_limit"))],
        {
            "share of such designs, at most": lambda row: in_percent(
                row["grave_share_limit"], up=True
            )
        },
        f"The table bounds the share of designs in which misses or false rejections are at least "
        f"{GRAVE:g} times as frequent as they should be. The bound has 95% confidence, and does "
        f"not rely on the surface. {_unseen(found)}",
    )


def figures(found: Map) -> Iterator[Figure]:
    fields = found.fields().values()
    triangles = [a for a in fields if a.kind == "simplex" and a.values[0] <= 3 <= a.values[1]]
    measures = dict.fromkeys(measure for _, measure in found.tallies)
    for measure in measures:
        words, draw = capital(measure_words(measure)), partial(_plot, found, measure=measure)
        if any(axis.kind != "simplex" for axis in fields):
            yield Figure(f"{words} against each parameter, with a 95% band.", draw)
        for axis in triangles if measure != LENGTH or len(measures) == 1 else []:
            yield Figure(f"{words} over three {axis.label}.", partial(draw, axis.name))


def _plot(found: Map, *fields: str, measure: str) -> Any:
    # Imported here, since the terminal's text needs no matplotlib.
    from sdsim.analysis.figures.maps import plot_map

    return plot_map(found, *fields, measure=measure)


def space_in_words(found: Map) -> str:
    return "; ".join(axis.described(axis.label) for axis in found.axes)


def _accuracy(found: Map, rows: Sequence[Row]) -> Iterator[str]:
    count = (found.rounds == HELD_OUT).sum()
    yield f"The surface was fitted without {count:,} of the designs, which were held out."
    if count < _FEW_HELD_OUT:
        yield "So few say little: raise the budget."
    yield (
        "The table gives the root mean squared error that the surface states for itself. Beside "
        "that are its error on the held-out designs, net of their Monte Carlo error, and an upper "
        "bound on that error. About 95% of the held-out designs should lie within the surface's "
        "limits."
    )
    for row in rows:
        if row.get("understates_error") is True:
            target = f"{measure_words(row['measure'])} of {estimator_name(row['estimator'])}"
            yield f"The surface for the {target} is less accurate than it states."


def _unseen(found: Map) -> str:
    even = found.rounds == EVEN
    return (
        f"The map spans {space_in_words(found)}. It says nothing about values outside that range, "
        f"or about parameters that were held fixed. The {even.sum():,} evenly spread designs "
        "could all have missed a part of the range smaller than "
        f"{in_percent(3 / even.sum(), up=True)}. Each design had {found.depths[even].max():,} "
        "replications, so the surface smooths away a dip that is both narrow and shallow."
    )


def _leading_fields(found: Map, row: Row) -> str:
    influences = found.influences
    own = influences[
        (influences["estimator"] == row["estimator"]) & (influences["measure"] == row["measure"])
    ].nlargest(_MOST_FIELDS_NAMED, "influence")
    own = own[own["influence"] > _LEAST_SHARE_OF_LARGEST * own["influence"].max()]
    named = zip(own["field"], own["influence"], strict=True)
    return "; ".join(f"{found.fields()[name].label} ({_number(size)})" for name, size in named)


def _table(
    rows: Sequence[Row],
    columns: dict[str, Callable[[Row], str | WithError]],
    note: str,
    labels: int = 2,
) -> Table:
    body = [
        [
            estimator_name(row["estimator"]),
            measure_words(row["measure"]),
            *(text(row) for text in columns.values()),
        ]
        for row in rows
    ]
    return Table(["estimator", "measure", *columns], body, labels, note=note)


def _number(value: float | None) -> str:
    """Three decimals, unless those would hide the value or overstate its precision."""
    return number(value, 3 if not value or 0.0005 <= abs(value) < 100 else ".2g")


def in_percent(share: Any, up: bool = False) -> str:
    """To a tenth of a percent. A limit is rounded `up`, so that it stays one."""
    if pd.isna(share):
        return ""
    tenths = math.ceil(1000 * share) if up else round(1000 * share)
    return percent(min(tenths, 1000) / 1000)
