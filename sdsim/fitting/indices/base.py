"""What the pipeline asks of an index model."""

from abc import abstractmethod
from typing import Protocol

import numpy as np

from sdsim.arrays import Bools, Floats
from sdsim.data.sample import Rows
from sdsim.spec import Spec


class FittedIndex(Protocol):
    """One region's index μ(x, v; γ), with q coefficients and D dimensions (usually one)."""

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the coefficients."""

    @property
    def coefficients(self) -> Floats:
        """The estimate of γ."""

    def refit(self, weights: Floats) -> Floats:
        """γ for each row of `weights`: (draws, rows) -> (draws, q), NaN where a draw fails.

        A draw's result must not depend on the draws beside it. Threads call this at once.
        """

    def values(self, coefficients: Floats, x: Floats, policy: Floats) -> Floats:
        """μ for each draw's coefficients, as a C-ordered (draws, D, rows) array.

        Equal rows must give equal bits: ties decide the matched group and cross-validation.
        """


class IndexModel(Spec):
    """How covariates and policy enter a region's response, and how that is estimated."""

    def check(self, rows: Rows, covariates: tuple[str, ...]) -> None:
        """Raise `InputError` if data of this form lack something that the model needs."""

    def check_policy(self, policy: float) -> None:
        """Raise `InputError` if the index is not defined at this new policy."""

    def rows_left_out(self, rows: Rows) -> Bools:
        """The rows that this step cannot use. They still shape the region's curve."""
        return np.zeros(len(rows), dtype=bool)

    @abstractmethod
    def fit(self, rows: Rows, covariates: tuple[str, ...]) -> FittedIndex:
        """Fit one region that passed `check`. A row of weight 2 counts as two of weight 1."""
