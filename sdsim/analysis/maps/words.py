"""A map's findings as tables and sentences, for the terminal and the report alike."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sdsim.analysis.maps.findings import GRAVE, POOR
from sdsim.analysis.maps.fitted import Map
from sdsim.analysis.maps.surfaces import EVEN, HELD_OUT
from sdsim.analysis.markup import TextTable
from sdsim.analysis.names import estimator_name, measure_words

_MOST_FIELDS_NAMED = 3
_FEW_HELD_OUT = 20
_LEAST_SHARE_OF_LARGEST = 0.25


class Part(NamedTuple):
    title: str
    note: str
    table: TextTable


def parts(found: Map) -> list[Part]:
    rows = found.summary.to_dict("records")
    return [
        Part(
            "Over the whole range",
            "A design is one choice of the parameters. The mean is over designs spread evenly "
            "across the range, with its Monte Carlo error in parentheses. A smooth surface is "
            "fitted to the designs' results. By that surface, a design is poor if its interval "
            f"misses, or its test falsely rejects, over {POOR:g} times as often as it should.",
            _table(
                rows,
                {
                    "mean": lambda row: f"{_number(row['mean'])} ({_number(row['mean_mcse'])})",
                    "poor designs": lambda row: percent(row.get("poor_share")),
                },
            ),
        ),
        Part(
            "Which parameters matter",
            "In parentheses is the standard deviation of the fitted surface when only that "
            "parameter varies.",
            _table(rows, {"parameters": lambda row: _leading(found, row)}, labels=3),
        ),
        Part(
            "How accurate the surface is",
            f"{_held_out(found)} The table gives the root "
            "mean squared error that the surface states for itself. Beside that are its error on "
            "the held-out designs, net of their Monte Carlo error, and an upper bound on that "
            "error. About 95% of the held-out designs should lie within the surface's limits."
            + "".join(
                f" The surface for {_target(row)} is less accurate than it states."
                for row in rows
                if row.get("understates_error") is True
            ),
            _table(
                rows,
                {
                    "stated": lambda row: _number(row.get("stated_error")),
                    "held out": lambda row: _number(row.get("held_out_error")),
                    "at most": lambda row: _number(row.get("held_out_error_upper")),
                    "within limits": lambda row: percent(row.get("held_out_within")),
                },
            ),
        ),
        Part(
            "What the map cannot exclude",
            "The table bounds the share of designs in which misses or false "
            f"rejections are at least {GRAVE:g} times as frequent as they should be. The bound "
            f"has 95% confidence, and does not rely on the surface. {_unseen(found)}",
            _table(
                [row for row in rows if pd.notna(row.get("grave_share_limit"))],
                {
                    "share of such designs, at most": lambda row: percent(
                        row["grave_share_limit"], up=True
                    )
                },
            ),
        ),
    ]


def space_in_words(found: Map) -> str:
    return "; ".join(axis.described(axis.label) for axis in found.axes)


def _held_out(found: Map) -> str:
    count = (found.rounds == HELD_OUT).sum()
    text = f"The surface was fitted without {count:,} of the designs, which were held out."
    return text + " So few say little: raise the budget." * int(count < _FEW_HELD_OUT)


def _unseen(found: Map) -> str:
    even = found.rounds == EVEN
    return (
        f"The map spans {space_in_words(found)}. It says nothing about values outside that range, "
        f"or about parameters that were held fixed. The {even.sum():,} evenly spread designs "
        "could all have missed a part of the range smaller than "
        f"{percent(3 / even.sum(), up=True)}. Each design had {found.depths[even].max():,} "
        "replications, so the surface smooths away a dip that is both narrow and shallow."
    )


def _leading(found: Map, row: dict[str, Any]) -> str:
    influences = found.influences
    own = influences[
        (influences["estimator"] == row["estimator"]) & (influences["measure"] == row["measure"])
    ].nlargest(_MOST_FIELDS_NAMED, "influence")
    own = own[own["influence"] > _LEAST_SHARE_OF_LARGEST * own["influence"].max()]
    named = zip(own["field"], own["influence"], strict=True)
    return "; ".join(f"{found.fields()[name].label} ({_number(size)})" for name, size in named)


def _table(rows: list[dict[str, Any]], columns: dict[str, Any], labels: int = 2) -> TextTable:
    body = [
        [
            estimator_name(row["estimator"]),
            measure_words(row["measure"]),
            *(text(row) for text in columns.values()),
        ]
        for row in rows
    ]
    return TextTable(["estimator", "measure", *columns], body, labels)


def _target(row: dict[str, Any]) -> str:
    return f"the {measure_words(row['measure'])} of {estimator_name(row['estimator'])}"


def _number(value: Any) -> str:
    if pd.isna(value):
        return ""
    return f"{value:.3f}" if value == 0 or 0.0005 <= abs(value) < 100 else f"{value:.2g}"


def percent(value: Any, up: bool = False) -> str:
    """A limit is rounded up, so that it stays one."""
    if pd.isna(value):
        return ""
    tenths = math.ceil(1000 * value) if up else np.round(1000 * value)
    return f"{min(tenths, 1000) / 10:g}%"
