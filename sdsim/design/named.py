"""The covariates as a design's methods get them: an array whose columns also go by name."""

from typing import Any

import numpy as np

from sdsim.arrays import Floats
from sdsim.errors import InputError, suggest


class _Named(np.ndarray):
    """A copy or a choice of rows keeps the names. Whatever is computed from it is a plain array."""

    names: tuple[str, ...] = ()

    def __getitem__(self, key: Any) -> Any:
        plain = self.view(np.ndarray)
        if isinstance(key, str):
            return plain[:, self._column(key)]
        part = plain[key]
        is_rows = np.ndim(part) == 2 and not isinstance(key, tuple)
        return named(part, self.names) if is_rows else part

    def __setitem__(self, key: Any, value: Any) -> None:
        place = (slice(None), self._column(key)) if isinstance(key, str) else key
        self.view(np.ndarray)[place] = value

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array

    def copy(self, order: Any = "C") -> Any:
        return named(self.view(np.ndarray).copy(order), self.names)

    def _column(self, name: str) -> int:
        if name not in self.names:
            raise InputError(
                f"The design has no covariate {name!r} here. {suggest(name, self.names)}"
            )
        return self.names.index(name)


def named(x: Floats, names: tuple[str, ...]) -> Floats:
    view = np.asarray(x).view(_Named)
    view.names = names
    return view
