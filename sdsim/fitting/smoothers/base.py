"""What the pipeline asks of a smoother."""

from abc import abstractmethod
from typing import NamedTuple

from sdsim.arrays import Floats, Ints
from sdsim.spec import Spec

# Where a query lies: among the observations, outside their support, or in a gap inside it.
INSIDE, OUTSIDE, IN_GAP = 0, 1, 2


class Curve(NamedTuple):
    values: Floats
    """(draws, queries): the regression at each query, after any move."""
    places: Ints
    """(draws, queries), int8: INSIDE, OUTSIDE or IN_GAP. The last two were moved."""


class Smoother(Spec):
    """A regression of the outcome on an index of D dimensions. All arrays are C-ordered."""

    @abstractmethod
    def cross_validate(self, index: Floats, outcome: Floats, weights: Floats) -> Floats:
        """The D bandwidths for a (D, rows) index, leaving out together the rows that tie."""

    @abstractmethod
    def curve(
        self,
        index: Floats,
        outcome: Floats,
        weights: Floats,
        queries: Floats,
        query_weights: Floats,
        bandwidth: Floats,
    ) -> Curve:
        """Fit each draw and evaluate it at that draw's queries.

        `index` is (draws, D, rows), `weights` (draws, rows), `queries` (draws, D, queries) and
        `query_weights` (draws, queries). A row of weight 0 is absent. A query of weight 0 may be
        skipped, and then has the value 0.
        """
