"""Saying so wherever a nominal level is not the usual 95%."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from sdsim.analysis.names import estimator_name
from sdsim.analysis.replications import USUAL_LEVEL

_MOST_NAMED = 6


def is_unusual(levels: Any) -> bool:
    return not np.allclose(np.asarray(levels, float), USUAL_LEVEL, rtol=0, atol=1e-9)


def depends_on_level(measure: str) -> bool:
    return any(word in measure for word in ("coverage", "length", "rejection"))


def percent(level: float) -> str:
    return f"{100 * level:.6g}%"


def share(rate: float, count: int) -> str:
    """`10 of 10` where a percentage would claim too much, and else `96.2% of`."""
    is_coarse = count < 100 or not 0.0005 < rate < 0.9995
    return f"{round(rate * count):,} of {count:,}" if is_coarse else f"{rate:.1%} of"


def level_columns(frame: pd.DataFrame, measures: Sequence[str]) -> list[str]:
    """The columns of levels that a table of these measures needs."""
    names = [name for name in ("nominal", "baseline_nominal") if name in frame]
    is_needed = any(map(depends_on_level, measures)) and is_unusual(frame[names])
    return [name for name in names if is_needed and name not in measures]


def with_level(name: str, rows: pd.DataFrame, measure: str) -> str:
    """An estimator's name in a figure of its rows: `ridge (50% level)`."""
    if not (depends_on_level(measure) and "nominal" in rows and is_unusual(rows["nominal"])):
        return name
    return f"{name} ({percent(rows['nominal'].iloc[0])} level)".strip()


def level_notes(frame: pd.DataFrame) -> list[tuple[bool, str]]:
    """A sentence on the estimators whose rates are judged at another level, if there are any."""
    rates = [name for name in frame if name.endswith("_n") and depends_on_level(name)]
    judged = frame[(frame[rates] > 0).any(axis=1)]
    pairs = zip(judged.get("estimator", ["all"] * len(judged)), judged["nominal"], strict=True)
    named = [
        f"{percent(level)} for {estimator_name(who)}"
        for who, level in dict(pairs).items()
        if is_unusual(level)
    ]
    if not named:
        return []
    listing = ", ".join(named[:_MOST_NAMED]) + ", and more" * (len(named) > _MOST_NAMED)
    return [(True, f"The nominal level, which is one minus the option `alpha`, is {listing}.")]
