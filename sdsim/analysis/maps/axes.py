"""The fields that a map spans, and designs as the numbers that its surface is a function of."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from sdsim.arrays import Floats, Ints
from sdsim.errors import InputError

Columns = dict[str, np.ndarray]
"""Designs by field. A simplex has a row of weights for each, filled out with NaN."""

SIZE = ".size"
"""Added to a simplex's name, it stands for the number of weights."""


@dataclass(frozen=True)
class Axis:
    name: str
    label: str
    kind: Literal["range", "choice", "simplex"]
    values: list[Any]
    """[low, high], the choices, or the fewest and the most weights."""
    logarithmic: bool = False

    @property
    def varies_in_size(self) -> bool:
        return self.kind == "simplex" and self.values[0] < self.values[1]

    def column(self, given: Sequence[Any]) -> np.ndarray:
        """Some designs' values, which must lie on this axis."""
        if self.kind == "choice":  # a map spells a switch as a study file does
            given = [str(value).lower() if isinstance(value, bool) else value for value in given]
        if strays := [value for value in given if not self._holds(value)]:
            raise InputError(f"The map spans {self}, and says nothing of {strays[0]!r}.")
        if self.kind != "simplex":
            return np.array(given, float if self.kind == "range" else object)
        padded = [[*row, *[np.nan] * (self.values[1] - len(row))] for row in given]
        return np.array(padded, float).reshape(len(given), self.values[1])

    def _holds(self, value: Any) -> bool:
        if self.kind == "choice":
            return value in self.values
        try:
            if self.kind == "range":
                return bool(self.values[0] <= value <= self.values[1])
            fits = self.values[0] <= len(value) <= self.values[1]
            return fits and min(value) >= 0 and abs(sum(value) - 1) < 1e-6
        except (TypeError, ValueError):
            return False

    def __str__(self) -> str:
        return self.described(self.name)

    def described(self, name: str) -> str:
        if self.kind == "choice":
            return f"{name} in {{{', '.join(map(str, self.values))}}}"
        low, high = self.values
        if self.kind == "range":
            return f"{name} from {low:g} to {high:g}"
        return f"{name} on the simplex of {low}{f' to {high}' * (low < high)}"


def columns_of(axes: Sequence[Axis], points: Sequence[Mapping[str, Any]]) -> Columns:
    return {axis.name: axis.column([point[axis.name] for point in points]) for axis in axes}


def taken(columns: Columns, rows: Any) -> Columns:
    return {name: values[rows] for name, values in columns.items()}


def sizes_of(weights: Floats) -> Ints:
    return np.isfinite(weights).sum(axis=1)


def features(axes: Sequence[Axis], columns: Columns, usual_n: float) -> Floats:
    """(designs, features), each of which spans about [0, 1]."""
    n = columns.get("n", np.array([usual_n]))
    n = np.array([value if isinstance(value, int | float) else usual_n for value in n.tolist()])
    parts: list[Any] = []
    for axis in axes:
        values = columns[axis.name]
        if axis.kind == "range":
            scale = np.log if axis.logarithmic else np.asarray
            low, high = scale(axis.values)
            parts.append((scale(values) - low) / (high - low))
        elif axis.kind == "choice":
            levels = axis.values[1:] if len(axis.values) == 2 else axis.values
            parts += [values == level for level in levels]
        else:
            parts += _of_weights(axis, values, n)
    return np.column_stack(parts).astype(float)


def _of_weights(axis: Axis, weights: Floats, n: Floats) -> list[Floats]:
    # The share of the weights within about 1/√n of zero: how many constraints nearly bind.
    binding = np.nanmean(np.exp(-weights * np.sqrt(n)[:, None]), axis=1)
    parts = [*np.nan_to_num(weights).T, binding]
    if axis.varies_in_size:
        fewest, most = axis.values
        parts += [(sizes_of(weights) - fewest) / (most - fewest), np.nanmax(weights, axis=1)]
    return parts
