"""An index that the user states as a function."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator, PlainSerializer

from sdsim.arrays import Floats
from sdsim.data.sample import Rows
from sdsim.errors import InputError
from sdsim.fitting.indices.base import FittedIndex
from sdsim.fitting.indices.least_squares import Columns, Covariates, FeatureIndex, Features
from sdsim.registry import named


def _checked(function: Any) -> Any:
    function = named(function) if isinstance(function, str) else function
    try:
        inspect.signature(function).bind("x", "policy")
    except (TypeError, ValueError):
        raise InputError(
            f"{_name(function)} must be a function of two arguments: the covariates by name, and "
            "the policy."
        ) from None
    return function


def _name(function: Any) -> str:
    return getattr(function, "__name__", type(function).__name__)


class FunctionIndex(FeatureIndex):
    """`function(x, policy)` gives the index, or a mapping of features whose coefficients to fit.

    For several indices it gives a list of these. `x` maps each covariate's name to its column.
    """

    kind: ClassVar[str] = "function"

    function: Annotated[Callable[..., Any], BeforeValidator(_checked), PlainSerializer(_name)]
    """The function, or its place: "file.py:name" or "package.module:name"."""

    def features(self, x: Columns, policy: Floats) -> list[Columns]:
        parts = self._parts(x, policy)
        return [
            part if isinstance(part, Mapping) else {f"index {d}": part}
            for d, part in enumerate(parts, 1)
        ]

    def check(self, rows: Rows, covariates: tuple[str, ...]) -> None:
        whole = self.checked_features(covariates, rows.x, rows.policy)
        # Every other row, in reverse: a mean or a rank over the rows comes out differently.
        some = np.arange(len(rows))[::-2]
        part = self.checked_features(covariates, rows.x[some], rows.policy[some])
        if [list(index) for index in whole] != [list(index) for index in part] or not all(
            np.allclose(values[some], other[name], rtol=1e-9, atol=1e-12)
            for index, other in zip(whole, part, strict=True)
            for name, values in index.items()
        ):
            raise InputError(
                f"The index {_name(self.function)} gives a row another value when the rows beside "
                "it change. Compute each row from its own covariates and policy alone: put fixed "
                "numbers in place of means, ranks or random draws."
            )

    def fit_features(
        self,
        rows: Rows,
        covariates: tuple[str, ...],
        features: Features,
        robust_rows: float | None = None,
    ) -> FittedIndex:
        parts = self._parts(Covariates(covariates, rows.x), rows.policy)
        if any(isinstance(part, Mapping) for part in parts):
            return super().fit_features(rows, covariates, features, robust_rows)
        return _Known(features)

    def _parts(self, x: Columns, policy: Floats) -> list[Any]:
        try:
            found = self.function(x, policy.copy())
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"The index {_name(self.function)} raised {type(error).__name__}: {error}. It gets "
                "a mapping from covariates' names to arrays, and an array of policies."
            ) from error
        is_several = isinstance(found, list | tuple) and not any(map(np.isscalar, found))
        parts = list(found) if is_several else [found]
        if not parts or any(p is None or (isinstance(p, Mapping) and not p) for p in parts):
            raise InputError(
                f"The index {_name(self.function)} returned nothing. Return an array, a mapping of "
                "features, or a list of these."
            )
        return parts


@dataclass(frozen=True, eq=False)
class _Known:
    """Indices with no coefficient to estimate."""

    features: Features
    names: tuple[str, ...] = ()

    @property
    def coefficients(self) -> Floats:
        return np.empty(0)

    def refit(self, weights: Floats) -> Floats:
        return np.empty((len(weights), 0))

    def values(self, coefficients: Floats, x: Floats, policy: Floats) -> Floats:
        indices = [values for index in self.features(x, policy) for values in index.values()]
        return np.tile(indices, (len(coefficients), 1, 1))
