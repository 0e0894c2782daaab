"""Checks of a sample, which a user's own design may have put together."""

from typing import Any

import numpy as np

from sdsim.data.sample import Rows, Sample
from sdsim.errors import InputError

LARGEST = 1e100
"""Beyond this size, the sums of squares and the ranges that the kernels take could overflow."""


def check_sample(sample: Any) -> None:
    """Raise `InputError` unless the compiled kernels, which check nothing, can take this sample."""
    if not isinstance(sample, Sample):
        raise InputError(
            f"This estimator needs a Sample of regions, but the design draws a "
            f"{type(sample).__name__}. Use an estimator written for that design or, for a "
            "DataFrame, subclass sdsim.design.TableDGP."
        )
    if not sample.sources:
        raise InputError("The sample has no source region. Give at least one.")
    for rows in (sample.target, *sample.sources):
        _check_rows(rows, f"Region {rows.region!r}", sample, ("policy", "outcome"))
    _check_rows(sample.population, "The target's population", sample, ())
    moved = sample.x_under_new_policy
    if moved.shape != sample.population.x.shape or not (np.abs(moved) <= LARGEST).all():
        raise InputError("`new_x` must hold finite covariates for each of the population's rows.")


def _check_rows(rows: Rows, place: str, sample: Sample, finite: tuple[str, ...]) -> None:
    columns = len(sample.covariates)
    if not len(rows):
        raise InputError(f"{place} has no rows.")
    for name in ("x", "policy", "period", "outcome", "wage", "weight", "unit", "cluster"):
        array, shape = getattr(rows, name), (len(rows), columns) if name == "x" else (len(rows),)
        if array is None:
            continue
        if np.shape(array) != shape:
            raise InputError(f"{place}: `{name}` has the shape {np.shape(array)}, not {shape}.")
        may_be_missing = name in ("policy", "outcome", "wage") and name not in finite
        if np.isinf(array).any() or (not may_be_missing and np.isnan(array).any()):
            raise InputError(f"{place}: `{name}` has values that are not finite numbers.")
    named = {"policy": rows.policy, "outcome": rows.outcome, "survey weight": rows.weight}
    for name, column in (*named.items(), *zip(sample.covariates, rows.x.T, strict=True)):
        if column is not None and (huge := np.abs(column) > LARGEST).any():
            raise InputError(
                f"{place}: {name!r} has the value {column[huge][0]:g}, too large to compute with. "
                "If that is a code for a missing value, leave the cell empty; otherwise rescale."
            )
    if rows.weight is not None and rows.weight.min() <= 0:
        raise InputError(f"{place}: survey weights must be positive.")
    # The target's codes run on over its population's rows.
    codes = len(rows) + max(len(sample.target), len(sample.population))
    if (unit := rows.unit) is not None and (
        unit.dtype.kind not in "iu" or unit.min() < 0 or unit.max() >= codes
    ):
        raise InputError(f"{place}: units must be coded 0, 1, ...")
