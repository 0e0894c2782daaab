"""A map's findings as tables and sentences, for the terminal and the report alike."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sdsim.analysis.maps.findings import GRAVE, POOR
from sdsim.analysis.maps.fitted import Map
from sdsim.analysis.maps.surfaces import EVEN
from sdsim.analysis.markup import TextTable
from sdsim.analysis.names import estimator_name, measure_words

_MOST_FIELDS_NAMED = 3
_LEAST_SHARE_OF_LARGEST = 0.25


class Part(NamedTuple):
    title: str
    note: str
    table: TextTable


def parts(found: Map) -> list[Part]:
    rows = found.summary.to_dict("records")
    return [
        Part(
            "Over the whole space",
            "The mean is that of the evenly spread designs, with its Monte Carlo error. The worst "
            "is the surface's, with 95% limits. A design is poor where the surface has over "
            f"{POOR:g} times the nominal rate of misses or of false rejections.",
            _table(
                rows,
                {
                    "mean": lambda row: f"{_number(row['mean'])} ({_number(row['mean_mcse'])})",
                    "worst": lambda row: (
                        f"{_number(row['worst'])} "
                        f"[{_number(row['worst_lower'])}, {_number(row['worst_upper'])}]"
                    ),
                    "poor designs": lambda row: _share(row.get("poor_share")),
                },
            ),
        ),
        Part(
            "Which fields matter",
            "In parentheses is the surface's standard deviation as that field alone varies.",
            _table(rows, {"fields": lambda row: _leading(found, row)}, labels=3),
        ),
        Part(
            "The surface's own error",
            "Held-out designs, which no surface saw, show its root mean squared error beyond their "
            "own Monte Carlo error. About 95% of them should lie within its limits."
            + "".join(
                f" The surface of {_target(row)} errs by more than it states."
                for row in rows
                if row.get("understates_error") is True
            ),
            _table(
                rows,
                {
                    "stated": lambda row: _number(row.get("stated_error")),
                    "held out": lambda row: _number(row.get("held_out_error")),
                    "at most": lambda row: _number(row.get("held_out_error_upper")),
                    "within limits": lambda row: _share(row.get("held_out_within")),
                },
            ),
        ),
        Part(
            "What the map cannot exclude",
            f"{_unseen(found)} The table gives a 95% upper limit, which needs no surface, for the "
            f"share of the space with {GRAVE:g} times the nominal rate of faults or more.",
            _table(
                [row for row in rows if pd.notna(row.get("grave_share_limit"))],
                {"share at most": lambda row: _share(row["grave_share_limit"], up=True)},
            ),
        ),
    ]


def space_in_words(found: Map) -> str:
    return "; ".join(axis.described(axis.label) for axis in found.axes)


def _unseen(found: Map) -> str:
    even = found.rounds == EVEN
    return (
        f"The map spans {space_in_words(found)}. It says nothing beyond that, or of other values "
        f"of the remaining fields. A region that holds under {_share(3 / even.sum(), up=True)} "
        f"of the space may have had none of the {even.sum():,} even designs. Each had "
        f"{found.depths[even].max():,} replications, so a dip that is both narrow and shallow is "
        "smoothed away."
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


def _share(value: Any, up: bool = False) -> str:
    """A limit is rounded up, so that it stays one."""
    if pd.isna(value):
        return ""
    tenths = math.ceil(1000 * value) if up else np.round(1000 * value)
    return f"{min(tenths, 1000) / 10:g}%"
