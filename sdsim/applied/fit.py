"""The result of an estimator on a user's table."""

import html
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdsim.applied.requests import Requests
from sdsim.applied.summary import summary
from sdsim.applied.tables import for_a_paper
from sdsim.estimators.decomposition import Analysis


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A prediction with its interval and the checks of its assumptions.

    Print it for a summary. `to_dict()` has everything, and its keys can be read as attributes:
    `fit.theta`, `fit.lower`, `fit.weights`, `fit.warnings`.
    """

    _values: Mapping[str, Any]
    _analysis: Analysis | None
    """The fitted curves, moments and weight set, for the estimators that fit weights."""
    _requests: Requests

    def to_dict(self) -> dict[str, Any]:
        """Plain values, as `sdsim estimate --json` prints them. What is not available is None."""
        return plain_values(self._values)

    def to_latex(self) -> str:
        """The prediction, the weights and the tests as a table. It needs the package booktabs."""
        return for_a_paper(self.to_dict()).latex()

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self._values:
            return plain_values(self._values[name])
        raise AttributeError(f"This fit has no {name!r}. See to_dict() for what it has.")

    def __dir__(self) -> list[str]:
        return ["to_dict", "to_latex", *self._values]

    def __repr__(self) -> str:
        return summary(self.to_dict(), self._requests)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def plain_values(value: Any) -> Any:
    """Values that strict JSON can hold."""
    if isinstance(value, np.ndarray | np.generic):
        return plain_values(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): plain_values(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_values(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
