"""Checks of a sample, which a user's own design may have put together."""

from typing import Any

import numpy as np

from sdsim.data.sample import Rows, Sample
from sdsim.errors import InputError


def check_sample(sample: Any) -> None:
    """Raise `InputError` unless the compiled kernels, which check nothing, can take this sample."""
    if not isinstance(sample, Sample):
        raise InputError(
            f"This estimator needs a Sample of regions, but the design draws a "
            f"{type(sample).__name__}. Use an estimator written for that design."
        )
    if not sample.sources:
        raise InputError("The sample has no source region. Give at least one.")
    columns = len(sample.covariates)
    for rows in (sample.target, *sample.sources):
        _check_rows(rows, f"Region {rows.region!r}", columns, ("policy", "outcome"))
    _check_rows(sample.population, "The target's population", columns, ())
    moved = sample.x_under_new_policy
    if moved.shape != sample.population.x.shape or not np.isfinite(moved).all():
        raise InputError("`new_x` must hold finite covariates for each of the population's rows.")


def _check_rows(rows: Rows, place: str, columns: int, finite: tuple[str, ...]) -> None:
    if not len(rows):
        raise InputError(f"{place} has no rows.")
    for name in ("x", "policy", "period", "outcome", "wage", "weight", "unit"):
        array, shape = getattr(rows, name), (len(rows), columns) if name == "x" else (len(rows),)
        if array is None:
            continue
        if np.shape(array) != shape:
            raise InputError(f"{place}: `{name}` has the shape {np.shape(array)}, not {shape}.")
        may_be_missing = name in ("policy", "outcome", "wage") and name not in finite
        if np.isinf(array).any() or (not may_be_missing and np.isnan(array).any()):
            raise InputError(f"{place}: `{name}` has values that are not finite numbers.")
    if rows.weight is not None and rows.weight.min() <= 0:
        raise InputError(f"{place}: survey weights must be positive.")
    if rows.unit is not None and rows.unit.min() < 0:
        raise InputError(f"{place}: units must be coded 0, 1, ...")
