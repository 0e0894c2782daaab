"""What an estimator returns for a replication, and a design for its truth."""

from collections.abc import Mapping
from typing import NamedTuple


class Labelled(NamedTuple):
    """Numbers along a named dimension of the results: `Labelled("source", {"A": 1, "B": 0})`."""

    dimension: str
    values: Mapping[str, float]


Outputs = Mapping[str, float | Labelled]
"""Each name becomes a variable of the results. A yes or no is 1 or 0; NaN is "not available"."""
