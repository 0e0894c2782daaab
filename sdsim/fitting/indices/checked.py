"""A guard between an index, which may be a user's code, and the kernels, which check nothing."""

from typing import Any

import numpy as np

from sdsim.arrays import Floats
from sdsim.data.checks import LARGEST
from sdsim.data.sample import Rows
from sdsim.errors import EstimationError, InputError
from sdsim.fitting.indices.base import FittedIndex, IndexModel


def fit_checked(model: IndexModel, rows: Rows, covariates: tuple[str, ...]) -> FittedIndex:
    return checked(model.fit(rows, covariates), model, rows)


def checked(fitted: FittedIndex, model: IndexModel, rows: Rows) -> FittedIndex:
    return _Checked(fitted, f"The index {type(model).__name__}, in region {rows.region!r}", rows)


class _Checked:
    def __init__(self, fitted: FittedIndex, place: str, rows: Rows) -> None:
        self._fitted, self._place = fitted, place
        for member in ("names", "coefficients", "refit", "values"):
            if not hasattr(fitted, member):
                raise InputError(
                    f"{place}: `fit` returned a {type(fitted).__name__} without `{member}`. It "
                    "needs `names`, `coefficients`, `refit` and `values`."
                )
        self.names = tuple(fitted.names)
        self.coefficients = self._array("coefficients", fitted.coefficients, names=len(self.names))
        first = fitted.values(self.coefficients[None], rows.x, rows.policy)
        self._dimensions = max(np.shape(first)[1], 1) if np.ndim(first) == 3 else 1

    def refit(self, weights: Floats) -> Floats:
        draws = self._fitted.refit(weights)
        return self._array("refit", draws, draws=len(weights), names=len(self.names))

    def values(self, coefficients: Floats, x: Floats, policy: Floats) -> Floats:
        given = self._fitted.values(coefficients, x, policy)
        values = self._array(
            "values", given, draws=len(coefficients), indices=self._dimensions, rows=len(x)
        )
        if not (usable := np.abs(values) <= LARGEST).all():
            raise EstimationError(
                f"{self._place}: it takes the value {values[~usable][0]:g}, first at the policy "
                f"{policy[np.nonzero(~usable)[2][0]]:g}. An index must be a number of at most "
                f"{LARGEST:g} in size; a draw that fails must get NaN from `refit`."
            )
        return values

    def _array(self, member: str, given: Any, **sizes: int) -> Floats:
        shape = tuple(sizes.values())
        try:
            array = np.array(given, dtype=float, order="C")
            if array.shape == shape:
                return array
            found = f"of shape {array.shape}"
        except (TypeError, ValueError):
            found = f"a {type(given).__name__}"
        raise InputError(
            f"{self._place}: `{member}` must give numbers of shape ({', '.join(sizes)}), here "
            f"{shape}, not {found}."
        )
