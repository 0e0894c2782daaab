"""What an estimator returns for a replication, and a design for its truth."""

from collections.abc import Mapping
from typing import NamedTuple


class Labelled(NamedTuple):
    """An output that is a vector, such as a weight for each source.

    An estimator or a design returns it in place of a number. In a study's results it becomes a
    variable with one more dimension.

    Parameters
    ----------
    dimension : str
        The name of that dimension.
    values : mapping of str to float
        The number at each of its labels. NaN means "not available".

    Examples
    --------
    >>> from sdsim import Labelled
    >>> outputs = {"theta": 0.48, "weights": Labelled("source", {"A": 0.75, "B": 0.25})}
    >>> outputs["weights"].dimension, outputs["weights"].values["A"]
    ('source', 0.75)
    """

    dimension: str
    values: Mapping[str, float]


Outputs = Mapping[str, float | Labelled]
"""Each name becomes a variable of the results. A yes or no is 1 or 0; NaN is "not available"."""
