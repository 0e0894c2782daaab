"""The swept fields, as the coordinates of the results."""

import math
from typing import Any

import numpy as np
import pandas as pd

from sdsim.experiment.store.manifest import Manifest
from sdsim.experiment.study.cells import LISTED
from sdsim.experiment.study.identity import label


def swept_coordinates(manifest: Manifest, taken: set[str]) -> tuple[dict[str, Any], dict[str, int]]:
    """The coordinates, and the size of each swept dimension."""

    def free(field: str) -> str:
        field = field.replace("/", "_")  # netCDF forbids it
        return f"dgp_{field}" if field in taken | {LISTED} else field

    coords: dict[str, Any] = {}
    sizes = {}
    for dimension, fields in manifest.dimensions.items():
        name = free(dimension) if dimension in fields else dimension
        for field, values in fields.items():
            is_index = dimension in fields
            labels: Any = _coordinate(values, may_lack=not is_index)
            if labels.dtype.kind == "f" and manifest.format_version > 1:
                labels = _as_printed(labels, is_index)
            title = manifest.titles.get(field)
            coords[free(field)] = name, labels, {"long_name": title} if title else {}
            sizes[name] = len(values)
        coords.setdefault(name, np.arange(sizes[name]))
    return coords, sizes


def _coordinate(values: list[Any], *, may_lack: bool) -> np.ndarray:
    """Numbers, or else texts. A listed cell that lacks the field has NaN, or an empty text."""
    lacks = [may_lack and value is None for value in values]
    pairs = list(zip(values, lacks, strict=True))
    if all(lacking or type(value) in (int, float) for value, lacking in pairs):
        return np.array([np.nan if lacking else value for value, lacking in pairs])
    return np.array(["" if lacking else label(value) for value, lacking in pairs])


def _as_printed(values: np.ndarray, is_index: bool) -> Any:
    """0.3 for 0.1 + 0.2, unless that makes two labels one."""
    tidy = np.array([_without_noise(value) for value in values])
    if np.array_equal(tidy, values) or len(np.unique(tidy)) < len(np.unique(values)):
        return values
    return _Forgiving._simple_new(tidy) if is_index else tidy


def _without_noise(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    printed = float(f"{value:.10g}")
    return printed if math.isclose(printed, value, rel_tol=1e-13) else value


class _Forgiving(pd.Index):
    """Labels that `.sel` also finds by the values that the study gave."""

    def get_loc(self, key: Any) -> Any:
        return super().get_loc(_without_noise(key))

    def get_indexer(self, target: Any, *more: Any, **options: Any) -> Any:
        return super().get_indexer([_without_noise(key) for key in target], *more, **options)
