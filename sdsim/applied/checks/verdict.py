"""The result of one check, and the wording that the checks share."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple

Values = Mapping[str, Any]
"""A fit's numbers under the keys of its JSON, with NaN for what is not available."""


class Check(NamedTuple):
    status: Literal["passed", "failed", "not tested"]
    finding: str
    advice: str = ""
    """What to do about a doubt. A check that has advice is also one of the fit's warnings."""


def p_is(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def in_words(names: Iterable[str]) -> str:
    *first, last = names
    return f"{', '.join(first)} and {last}" if first else last


def robust_remedy(weight_rule: str | None) -> str:
    """`robust` needs simplex weights, which are the default."""
    return "set `robust`" + " and change `weight_rule` to simplex" * (weight_rule == "span")
